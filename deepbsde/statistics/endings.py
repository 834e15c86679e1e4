"""Where and when paths ended, in bounded memory."""

import numpy as np

from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Outcomes
from deepbsde.statistics.moments import Moments

# Stopping times that are kept for quantiles. They then have an error of about 0.3%.
_KEPT_TIMES = 1 << 19


def outcome_count(problem: Problem) -> int:
    """One outcome for each stop as the user wrote it, and then one for a horizon."""
    return len(set(problem.origins)) + (problem.horizon is not None)


def outcomes_of(problem: Problem, stop: np.ndarray) -> np.ndarray:
    """The outcome of each stop. An escape has the number after the last."""
    return np.array([*problem.origins, len(set(problem.origins))])[stop]


class Endings:
    """For each outcome, the sums of 1, w, w², wτ, w²τ and w²τ² over the paths that had it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.sums = np.zeros((6, outcome_count(problem) + 1))
        self.times = np.zeros(0)
        self.outcomes = np.zeros(0, np.int16)

    def add(self, paths: Outcomes, weights: np.ndarray | None) -> None:
        outcome, t = outcomes_of(self.problem, paths.stop), paths.time
        w = np.ones(len(t)) if weights is None else weights
        for row, terms in zip(
            self.sums, (None, w, w * w, w * t, w * w * t, (w * t) ** 2), strict=True
        ):
            row += np.bincount(outcome, terms, len(row))
        if weights is None and (room := _KEPT_TIMES - len(self.times)) > 0:
            never = outcome[:room] == outcome_count(self.problem)
            self.times = np.concatenate([self.times, np.where(never, np.inf, t[:room])])
            self.outcomes = np.concatenate([self.outcomes, outcome[:room].astype(np.int16)])

    def has_heavy_tail(self, outcome: int) -> bool:
        times, moments = self.times[self.outcomes == outcome], Moments()
        if len(times):
            moments.add(times)
        return moments.heavy_tailed
