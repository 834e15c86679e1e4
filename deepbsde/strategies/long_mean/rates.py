"""The sums of many basin runs, and whether they show one steady rate of exit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from deepbsde.integrators.segments import RUNNING
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.basin_runs import Launching
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.ratios import ReplicaSums
from deepbsde.statistics.tally import Tally

# Two rates differ if they are this many standard errors apart.
_DIFFERENT = 3.5
_LEAST_EFFECTIVE_RUNS = 40


@dataclass(frozen=True)
class MeanRun:
    """The mean of some `BasinRuns`. `survival` is the share that settled without stopping."""

    cost: Any
    survival: Any
    costs: np.ndarray
    times: np.ndarray
    exits: np.ndarray
    exits_by_stop: np.ndarray
    early: np.ndarray
    early_time: np.ndarray
    detour_cost: Any
    detour_time: Any
    is_back: Any
    unit: float

    def rest(self, sums: np.ndarray) -> float:
        """What the runs in the basin have yet to run up, of which the trees ran up `sums`."""
        return self.is_back * sums.sum() / (self.exits.sum() * self.unit) if self.is_back else 0.0

    def total(self) -> float:
        return self.cost + self.detour_cost + self.rest(self.costs)


class RateTally(Tally):
    """Keeps a row for each run. Its samples are the estimate, linearised about all rows' mean."""

    parts = (*Tally.parts, "runs")

    def __init__(
        self, estimator: Estimator, problem: Problem, launching: Launching, unsettled: str | None
    ) -> None:
        super().__init__(estimator, problem)
        self.launching, self.unsettled = launching, unsettled
        shapes: dict[str, tuple[int, ...]] = {}
        shapes |= dict.fromkeys(("cost", "survival", "detour_cost", "detour_time", "is_back"), ())
        shapes |= dict.fromkeys(("costs", "times", "exits"), (4,))
        shapes |= dict.fromkeys(("exits_by_stop", "early", "early_time"), (len(problem.levels),))
        self.runs = ReplicaSums(shapes)

    def add(self, paths: Any, *, checked: bool = False) -> np.ndarray:
        early = paths.early[:, None] == np.arange(len(self.problem.levels))
        found = {"survival": paths.early == RUNNING, "early_time": early * paths.time[:, None]}
        self.runs.add(**vars(paths) | found | {"early": early})
        self.samples, self.weights = Moments(), Moments()
        self.samples.add(samples := np.nan_to_num(self.linearised(MeanRun.total)))
        self.weights.add(self.runs["exits"].sum(axis=1))
        self.count_steps(paths, checked)
        return samples[-len(paths) :]

    def linearised(self, function: Callable[[MeanRun], float]) -> np.ndarray:
        unit = math.exp(self.launching.level)
        return self.runs.linearised(lambda means: function(MeanRun(**means, unit=unit)))

    @property
    def variance_reduction(self) -> None:
        return None

    def doubt(self) -> str | None:
        if not self.weights.effective_size >= min(_LEAST_EFFECTIVE_RUNS, self.count / 3):
            share = np.nan_to_num(self.weights.effective_size)
            return f"The exits of {self.count} groups of trees count as those of {share:.1f}."
        if self.weights.heavy_tailed:
            return "The weights of the exits have a tail too heavy for a variance."
        for first, second in (([0, 1], [2, 3]), ([0, 2], [1, 3])):

            def change(means: MeanRun, a: list[int] = first, b: list[int] = second) -> float:
                exits, times = means.exits, means.times
                return np.log(exits[a].sum() / times[a].sum() * times[b].sum() / exits[b].sum())

            samples = self.linearised(change)
            if not abs(samples.mean()) <= _DIFFERENT * samples.std() / math.sqrt(self.count):
                return f"The rate of exit has not settled: it changes by {abs(samples.mean()):.0%}."
        if self.unsettled:
            return self.unsettled
        return None if math.isfinite(self.samples.variance) else "The samples are not finite."
