"""The slow process between basins, from the mean cycles: its cost, its outcomes and its time."""

import functools
import math
from typing import Any

import numpy as np

from deepbsde.exploration.chain import BasinChain, absorbed
from deepbsde.problems.problem import Problem
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.ratios import Means, ReplicaSums
from deepbsde.statistics.tally import Tally

# The exits of each basin that matters must count as those of this many replicas.
_LEAST_EFFECTIVE = 20


class BasinNetwork:
    """A basin without trees, or none of whose trees has left, gets the figures of the `chain`."""

    def __init__(self, means: Means, chain: BasinChain) -> None:
        count, trees = len(chain), means["trees"].clip(min=1e-300)
        ends, costs, times = (
            means["ends"] / trees[:, None],
            means["costs"] / trees,
            means["times"] / trees,
        )
        known = ends[:count].any(axis=1)
        self.chances = np.where(known[:, None], ends[:count, :count], chain.chances)
        guessed = chain.stops[:, None] * np.ones(ends.shape[1] - count) / (ends.shape[1] - count)
        self.exits = np.where(known[:, None], ends[:count, count:], guessed)
        self.costs = np.where(known, costs[:count], chain.costs)
        self.times = np.where(known, times[:count], chain.lengths * chain.lag)
        self.first_cost, self.first_time = costs[count], times[count]
        self.arrivals, self.early = ends[count, :count], ends[count, count:]
        self.early_times = means["stop_times"] / trees[count]
        # The weights that end sum to 1 only in the mean, so the smaller part fixes the larger.
        if (late := self.arrivals.sum()) < 0.5 and self.early.any():
            factor = (1 - late) / self.early.sum()
            self.early, self.early_times = self.early * factor, self.early_times * factor
        elif late:
            self.arrivals = self.arrivals * (1 - self.early.sum()) / late

    def solved(self, costs: np.ndarray) -> np.ndarray:
        return absorbed(self.chances, self.exits.sum(axis=1), costs)

    def total(self) -> float:
        return float(self.first_cost + self.arrivals @ self.solved(self.costs))

    def chance(self, pieces: np.ndarray) -> float:
        late = self.solved(self.exits[:, pieces].sum(axis=1))
        return float(self.early[pieces].sum() + self.arrivals @ late)

    def mean_time(self, pieces: np.ndarray) -> float:
        late = self.solved(self.exits[:, pieces].sum(axis=1))
        waited = self.arrivals @ (self.solved(self.times * late) + self.delay * late)
        return float((self.early_times[pieces].sum() + waited) / self.chance(pieces))

    @property
    def delay(self) -> float:
        """The mean time before the first basin, of the paths that get to one."""
        return max(self.first_time - self.early_times.sum(), 0.0) / (self.arrivals.sum() or 1.0)

    def rate(self, basin: int, other: int | None = None) -> float:
        """Of going on to the `other` basin, or with None to a stop."""
        chance = self.exits[basin].sum() if other is None else self.chances[basin, other]
        return float(chance / self.times[basin])

    def dwell(self, basin: int) -> float:
        return float(self.times[basin] / (self.chances[basin].sum() + self.exits[basin].sum()))

    def share(self, basin: int) -> float:
        """Of the mean time."""
        own = self.arrivals @ self.solved(self.times * (np.arange(len(self.times)) == basin))
        return float(own / (self.first_time + self.arrivals @ self.solved(self.times)))

    @functools.cached_property
    def _generator(self) -> np.ndarray:
        leaving = self.chances.sum(axis=1) + self.exits.sum(axis=1)
        return (self.chances - np.diag(leaving)) / self.times[:, None]

    def survival(self, time: float) -> float:
        """P(τ > time), once the paths that stop before any basin have done so."""
        from scipy.linalg import expm  # It is slow to import.

        return float(
            self.arrivals @ expm(self._generator * max(time - self.delay, 0.0)).sum(axis=1)
        )

    def quantile(self, level: float) -> float:
        from scipy.optimize import brentq  # It is slow to import.

        longest = self.delay + 100 * float(self.solved(self.times).max())
        excess = lambda log: self.survival(math.exp(log)) - (1 - level)  # noqa: E731
        return math.exp(brentq(excess, math.log(longest) - 60, math.log(longest), xtol=1e-13))


class CycleTally(Tally):
    """Keeps a row for each replica. `matter` marks the basins on which the answer depends."""

    parts = (*Tally.parts, "replicas")

    def __init__(
        self, estimator: Estimator, problem: Problem, chain: BasinChain, matter: np.ndarray
    ) -> None:
        super().__init__(estimator, problem)
        self.chain, self.matter = chain, matter
        origins, stops = len(chain) + 1, len(problem.levels)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("trees", "costs", "times"), (origins,))
        self.replicas = ReplicaSums(
            shapes | {"ends": (origins, len(chain) + stops), "stop_times": (stops,)}
        )

    def add(self, paths: Any, *, checked: bool = False) -> np.ndarray:
        self.replicas.add(**vars(paths))
        self.samples, self.weights = Moments(), Moments()
        samples = np.nan_to_num(self.linearised(BasinNetwork.total))
        self.samples.add(samples)
        self.weights.add(samples)
        self.count_steps(paths, checked)
        return samples[-len(paths) :]

    def linearised(self, function: Any) -> np.ndarray:
        return self.replicas.linearised(lambda means: function(BasinNetwork(means, self.chain)))

    def effective_ends(self, origin: int, ends: np.ndarray) -> float:
        """How many replicas the weight counts as that went from `origin` to the `ends`."""
        weights = self.replicas["ends"][:, origin] @ ends
        return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0

    @property
    def variance_reduction(self) -> None:
        return None

    def doubt(self) -> str | None:
        chain, stops = self.chain, np.ones(len(self.problem.levels))
        for basin in np.flatnonzero(self.matter).tolist():
            to_cores, to_stop = chain.gaps(basin)
            found = self.effective_ends(basin, np.append(to_cores, to_stop * stops))
            if not found >= min(_LEAST_EFFECTIVE, self.count / 3):
                return (
                    f"The exits of a basin count as those of {found:.1f} of {self.count} replicas."
                )
        found = self.effective_ends(len(chain), np.append(chain.values, 0 * stops))
        if not found >= min(_LEAST_EFFECTIVE, self.count / 3):
            return f"The arrivals at the basins count as those of {found:.1f} replicas."
        if self.samples.carriers < 3 or self.weights.heavy_tailed:
            return "A few replicas carry the variance."
        return None if math.isfinite(self.samples.variance) else "The samples are not finite."
