"""Outcomes, quantiles and the list of basins, from the slow process between them."""

import functools
from dataclasses import replace

import numpy as np

from deepbsde.exploration.basins import BasinMap
from deepbsde.results import Basin, Estimate, Outcome, Survival
from deepbsde.statistics.distribution import (
    CURVE_POINTS,
    LEVELS,
    Distribution,
    missing,
    smooth_leaf,
)
from deepbsde.statistics.sequential import Finding
from deepbsde.strategies.basins.network import BasinNetwork, CycleTally

_LEAST_EFFECTIVE_SIZE = 10


class BasinLaw:
    def __init__(self, finding: Finding, tally: CycleTally, mapped: BasinMap) -> None:
        self.tally, self.mapped = tally, mapped
        self.network = BasinNetwork(tally.replicas.means, tally.chain)
        self.leaf = functools.partial(smooth_leaf, finding)

    def distribution(self) -> Distribution:
        origins = np.array(self.tally.problem.origins)
        outcomes = [self._outcome(origins == k) for k in np.unique(origins)]
        quantiles = {str(level): self._quantile(level) for level in LEVELS}
        return Distribution(outcomes, quantiles, self._survival(), self._basins())

    def _outcome(self, pieces: np.ndarray) -> Outcome:
        tally, count = self.tally, len(self.tally.chain)
        ends = np.append(np.zeros(count), pieces)
        if max(tally.effective_ends(k, ends) for k in range(count + 1)) < _LEAST_EFFECTIVE_SIZE:
            advice = "Too few trees left by this stop. Ask about it with a cost of its own."
            return Outcome(missing("probability", advice), missing("mean_time", advice))
        chance = self.leaf("probability", lambda network: network.chance(pieces))
        if pieces.all():
            chance = replace(chance, value=1.0, ci95=(1.0, 1.0))
        return Outcome(chance, self.leaf("mean_time", lambda network: network.mean_time(pieces)))

    def _quantile(self, level: float) -> Estimate:
        # Only times far beyond the way to the first basin are those of the slow process.
        if not self.network.survival(20 * self.network.delay) > 1.05 * (1 - level):
            return missing("quantile", "This quantile lies before the paths have settled.")
        return self.leaf("quantile", lambda network: network.quantile(level))

    def _survival(self) -> Survival | None:
        """The band is that of the mean, as a stretch of the time."""
        network, mean = self.network, self.leaf("", BasinNetwork.total)
        if mean.status != "ok" or not mean.value or network.arrivals.sum() < 0.5:
            return None
        times = np.linspace(0, network.quantile(1 - 0.005 * network.arrivals.sum()), CURVE_POINTS)
        stretch = 1 + 1.5 * mean.half_width / abs(mean.value)
        curves = (
            [1.0, *map(network.survival, times[1:] * each)] for each in (1, stretch, 1 / stretch)
        )
        return Survival(times.tolist(), *curves)

    def _basins(self) -> list[Basin]:
        shown = np.flatnonzero(self.tally.matter).tolist()
        places = {
            k: self.mapped.bins.coordinates(self.mapped.in_core(k)).mean(axis=0) for k in shown
        }
        order = sorted(shown, key=lambda k: tuple(places[k]))
        return [
            Basin(
                self.mapped.in_core(k).x.mean(axis=0).tolist(),
                places[k].tolist(),
                self.network.share(k),
                self.leaf("mean_time", lambda network, k=k: network.dwell(k)),
                [self.network.rate(k, other) for other in order],
                self.network.rate(k),
            )
            for k in order
        ]
