"""What one estimator has seen at one step size, and whether its spread can be trusted."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from deepbsde.graphs.graph import uses_state
from deepbsde.problems.functions import node_of
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Outcomes
from deepbsde.statistics.endings import Endings
from deepbsde.statistics.moments import Moments

if TYPE_CHECKING:
    from deepbsde.statistics.estimator import Estimator

_LEAST_EFFECTIVE_SIZE = 50
_LEAST_EVENTS, _LEAST_CARRIERS = 10, 3
# A share of the answer.
_LITTLE = 0.02
# A martingale drifts if its mean is this many standard errors, and more than a rounding error.
_DRIFTING, _ROUNDING = 8.0, 1e-6
# What comes back from beyond the escape level is taken to be at most this multiple of what came
# back from half-way there, on a logarithmic scale. Two-dimensional diffusion just reaches 1.
_RETURN_ALLOWANCE = 2.0
# An event that was never seen in n paths has a chance below this over n, at 95%.
UNSEEN = 3.0


class Tally:
    # A bound on an error that no path and no step shows, if the estimator has one.
    remainder: float | None = None
    # A doubt that no number of paths can lift.
    verdict: str | None = None
    # The attributes that hold sums of their own, for the journal.
    parts: tuple[str, ...] = ("samples", "weights", "endings", "martingale")

    def __init__(self, estimator: "Estimator", problem: Problem, far: float = math.inf) -> None:
        self.estimator, self.problem, self.far = estimator, problem, far
        self.samples, self.weights, self.endings = Moments(), Moments(), Endings(problem)
        # What the control variate took from the samples. Its mean must be 0.
        self.martingale = Moments()
        self.steps = self.segments = self.time = self.plain_squares = self.longest = 0.0
        # Paths that were checked, their steps, and the surprises in those.
        self.checked = self.checked_steps = self.surprises = 0.0
        # Paths that escaped; the stakes of those that came back; all stakes; their squares.
        self.escaped = self.returned = self.stakes = self.squared_stakes = 0.0
        self.faded = 0.0

    def add(self, paths: Outcomes, *, checked: bool = False) -> np.ndarray:
        """Take in some paths, and return their samples."""
        estimator = self.estimator
        self.samples.add(samples := estimator.samples(paths))
        self.weights.add(estimator.weights(paths))
        if any(estimator.beta):
            self.martingale.add(estimator.raw(paths) - samples)
        self.endings.add(paths, estimator.path_weights(paths))
        self.plain_squares += float(estimator.plain_square(paths, self.samples.mean).sum())
        self.count_steps(paths, checked)
        self.faded += float(paths.has_faded.sum())
        if self.problem.can_escape:
            self.escaped += float(
                ((paths.stop == len(self.problem.levels)) > paths.has_faded).sum()
            )
            stakes = abs(estimator.raw(paths) - estimator.raw(replace(paths, cost=0 * paths.cost)))
            self.returned += float(stakes[paths.farthest > math.sqrt(self.far)].sum())
            self.stakes += float(stakes.sum())
            self.squared_stakes += float(np.square(stakes).sum())
        return samples

    def count_steps(self, paths: Outcomes, checked: bool) -> None:
        self.steps += float(paths.steps.sum())
        self.segments += float(paths.segments.sum())
        self.time += float(paths.time.sum())
        self.longest = max(self.longest, float(paths.steps.max()))
        if checked:
            self.checked += len(paths)
            self.checked_steps += float(paths.steps.sum())
            self.surprises += float(paths.surprises.sum())

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def variance_reduction(self) -> float | None:
        if not (self.estimator.controlled or any(self.estimator.beta)):
            return 1.0
        ratio = np.divide(self.plain_squares / self.count, self.samples.variance)
        return float(ratio) if 0 < ratio < math.inf else None

    @property
    def cut_off(self) -> tuple[float, float]:
        """A bound on what escaped paths would still have earned: as seen, and as not yet seen."""
        samples = self.samples
        if self.estimator.seeks_event and samples.variance * self.count < UNSEEN * samples.mean**2:
            # Under so good a control, the few paths that miss the event have not been drawn yet.
            return 0.0, UNSEEN * abs(samples.mean) / self.count
        if not self.escaped:
            return 0.0, self._unseen_endings or 0.0
        unseen = UNSEEN * self.squared_stakes / self.stakes if self.stakes else 0.0
        return _RETURN_ALLOWANCE * self.returned / self.count, unseen / self.count

    @property
    def _unseen_endings(self) -> float | None:
        """What endings that few paths showed could add, if costs are bounded and that is little."""
        payoffs, estimator = self.problem.functional.payoffs, self.estimator
        is_plain = estimator.quantity == "mean" and not (estimator.controlled or self.escaped)
        if not (payoffs and is_plain) or self.weights.carriers >= _LEAST_EVENTS:
            return None
        bound = _LEAST_EVENTS * (max(payoffs) - min(payoffs)) / self.count
        return bound if bound < _LITTLE * abs(self.samples.mean) else None

    def is_surprised(self, tolerance: float) -> bool:
        """Whether steps jump over something more often than their margins explain."""
        return self.surprises > 2 + tolerance * (self.checked / 2 + 1e-4 * self.checked_steps)

    def doubt(self) -> str | None:
        """Why the samples' spread cannot be trusted as an error bar, if it cannot."""
        problem, weights, weighted = self.problem, self.weights, self.estimator.is_weighted
        if self.verdict:
            return self.verdict
        if (taken := self.martingale).count and abs(taken.mean) > _DRIFTING * taken.stderr + (
            _ROUNDING * abs(self.samples.mean)
        ):
            return "The control variate's mean is not 0, so it would shift the answer."
        if _is_certain(problem) and not self.estimator.controlled and not self.escaped:
            return None
        if self._unseen_endings is not None:
            return None
        if weights.variance == 0 and not (self.estimator.controlled and weights.mean):
            return f"All {self.count} paths gave the same cost, so no other outcome was seen."
        if weighted and not weights.effective_size >= min(_LEAST_EFFECTIVE_SIZE, self.count / 3):
            return (
                f"The weights collapsed: {self.count} paths count as "
                f"{np.nan_to_num(weights.effective_size):.1f}."
            )
        if weights.heavy_tailed and weighted:
            return "The weights have a tail too heavy for a variance."
        if weights.heavy_tailed:
            return "The costs have a tail too heavy for a variance, and the mean may be infinite."
        least = _LEAST_CARRIERS if problem.has_running_cost else _LEAST_EVENTS
        if not self.estimator.controlled and not weights.carriers >= least:
            return f"Only about {weights.carriers:.0f} of {self.count} paths showed the event."
        return None if math.isfinite(self.samples.variance) else "The samples are not finite."


def _is_certain(problem: Problem) -> bool:
    """Whether S is the same on every path that stops, by the problem's construction."""
    functional = problem.functional
    if not problem.levels:
        parts = [*functional.integrands, *functional.terminal_costs]
        nodes = [node_of(part, problem.dim) for part in parts]
        return all(node is not None and not uses_state([node]) for node in nodes)
    return len(set(functional.payoffs or ())) == 1
