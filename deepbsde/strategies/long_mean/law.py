"""Outcomes and quantiles of a long wait, which is exponential once paths have settled."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deepbsde.results import Estimate, Outcome, Survival
from deepbsde.statistics.distribution import (
    CURVE_POINTS,
    LEVELS,
    Distribution,
    missing,
    smooth_leaf,
)
from deepbsde.statistics.sequential import Finding
from deepbsde.strategies.long_mean.rates import MeanRun, RateTally

_LEAST_EFFECTIVE_SIZE = 10


class ExponentialLaw:
    def __init__(self, finding: Finding, tally: RateTally) -> None:
        self.finding, self.tally = finding, tally
        self.settling = tally.launching.settling

    def distribution(self) -> Distribution:
        origins = np.array(self.tally.problem.origins)
        outcomes = [self._outcome(origins == k) for k in np.unique(origins)]
        quantiles = {str(level): self._quantile(level) for level in LEVELS}
        return Distribution(outcomes, quantiles, self._survival())

    def _wait(self, means: MeanRun) -> float:
        return (means.detour_time + means.rest(means.times)) / means.survival

    def _leaf(self, quantity: str, function: Callable[[MeanRun], float]) -> Estimate:
        return smooth_leaf(self.finding, quantity, function)

    def _outcome(self, pieces: np.ndarray) -> Outcome:
        def late(means: MeanRun) -> float:
            return means.survival * means.exits_by_stop[pieces].sum() / means.exits.sum()

        def chance(means: MeanRun) -> float:
            return means.early[pieces].sum() + late(means)

        def mean_time(means: MeanRun) -> float:
            waited = late(means) * (self.settling + self._wait(means))
            return (means.early_time[pieces].sum() + waited) / chance(means)

        exits = self.tally.runs["exits_by_stop"][:, pieces].sum(axis=1)
        if not exits.sum() ** 2 > _LEAST_EFFECTIVE_SIZE * (exits @ exits):
            advice = "Too few trees left by this stop. Ask about it with a cost of its own."
            return Outcome(missing("probability", advice), missing("mean_time", advice))
        probability = self._leaf("probability", chance)
        if pieces.all():
            probability = replace(probability, value=1.0, ci95=(1.0, 1.0))
        return Outcome(probability, self._leaf("mean_time", mean_time))

    def _quantile(self, level: float) -> Estimate:
        survival = self.tally.runs["survival"]
        if survival.mean() - 4 * survival.std() / math.sqrt(len(survival)) <= 1 - level:
            return missing("quantile", "This quantile lies before the paths have settled.")
        return self._leaf(
            "quantile", lambda m: self.settling + self._wait(m) * math.log(m.survival / (1 - level))
        )

    def _survival(self) -> Survival | None:
        """The band is that of the two parameters, each at 97.5%."""
        wait, share = self._leaf("", self._wait), self._leaf("", lambda means: means.survival)
        if wait.status != "ok" or wait.value is None or share.value is None:
            return None
        waited = -wait.value * np.log1p(-np.linspace(0, 0.995, CURVE_POINTS - 1))
        curves = []
        for side in (0.0, -1.15, 1.15):
            scale = max(wait.value + side * wait.half_width, 1e-300)
            curve = (share.value + side * share.half_width) * np.exp(-waited / scale)
            curves.append([1.0, *curve.clip(0, 1).tolist()])
        return Survival([0.0, *(self.settling + waited).tolist()], *curves)
