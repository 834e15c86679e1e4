"""From the samples at two step sizes to an interval for the continuous-time answer."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.special

from deepbsde.estimators.moments import Moments
from deepbsde.estimators.samples import Estimator
from deepbsde.networks.rollout import Outcomes
from deepbsde.problems.functions import Constant
from deepbsde.problems.problem import Problem

# The bias is allowed for at this multiple of its estimate, for the terms of higher order.
BIAS_ALLOWANCE = 1.5
_LEAST_EFFECTIVE_SIZE = 50
_LEAST_EVENTS, _LEAST_CARRIERS = 10, 3


class Tally:
    """What one estimator has seen at one step size."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator
        self.samples, self.weights = Moments(), Moments()
        self.steps = self.time = self._plain_squares = 0.0

    def add(self, paths: Outcomes) -> None:
        self.samples.add(self.estimator.samples(paths))
        self.weights.add(self.estimator.weights(paths))
        self._plain_squares += self.estimator.plain_square(paths, self.samples.mean).sum()
        self.steps += paths.steps.sum()
        self.time += paths.time.sum()

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def variance_reduction(self) -> float | None:
        if self.estimator.method == "mc":
            return 1.0
        ratio = np.divide(self._plain_squares / self.count, self.samples.variance)
        return float(ratio) if 0 < ratio < math.inf else None

    def doubt(self, problem: Problem) -> str | None:
        """Why the samples' spread cannot be trusted as an error bar, if it cannot."""
        weights, weighted = self.weights, self.estimator.is_weighted
        if _is_certain(problem) and not self.estimator.controlled:
            return None
        if weights.variance == 0 and not (self.estimator.controlled and weights.mean):
            return f"All {self.count} paths gave the same cost, so no other outcome was seen."
        if weighted and not weights.effective_size >= min(_LEAST_EFFECTIVE_SIZE, self.count / 3):
            return (
                f"The weights collapsed: {self.count} paths count as "
                f"{np.nan_to_num(weights.effective_size):.1f}."
            )
        if weights.heavy_tailed:
            return f"The {'weights' if weighted else 'costs'} have a tail too heavy for a variance."
        least = _LEAST_CARRIERS if problem.has_running_cost else _LEAST_EVENTS
        if not self.estimator.controlled and not weights.carriers >= least:
            return f"Only about {weights.carriers:.0f} of {self.count} paths showed the event."
        return None if math.isfinite(self.samples.variance) else "The samples are not finite."


def _is_certain(problem: Problem) -> bool:
    """Whether S is the same on every path, by the problem's construction."""
    cost, running = problem.costs[0], problem.running_cost
    alike = isinstance(cost, Constant) and all(other == cost for other in problem.costs)
    timed = isinstance(running, Constant) and not problem.levels
    return alike and (timed or not problem.has_running_cost)


@dataclass(frozen=True)
class Interval:
    """An interval for the samples' continuous-time mean: mean ± (noise + allowance for bias)."""

    mean: float
    stderr: float
    bias: float
    bias_stderr: float
    noise: float

    @classmethod
    def of(cls, main: Moments, other: Moments, ratio: float) -> "Interval":
        """`other` has `ratio` times the bias of `main`, and is independent of it."""
        share = 1 / (ratio - 1)
        # The spread of the extrapolated mean, main − bias.
        spread = math.hypot((1 + share) * main.stderr, share * other.stderr)
        z = float(scipy.special.stdtrit(max(1, main.count - 1), 0.975))
        # The first Edgeworth term: skewed samples make one side of the usual interval too short.
        z += abs(main.skewness) * (2 * z**2 + 1) / (6 * math.sqrt(main.count))
        bias_stderr = abs(share) * math.hypot(main.stderr, other.stderr)
        return cls(
            main.mean, main.stderr, share * (other.mean - main.mean), bias_stderr, z * spread
        )

    @property
    def half_width(self) -> float:
        return self.noise + BIAS_ALLOWANCE * abs(self.bias)

    @property
    def sure_bias(self) -> float:
        """The part of the bias that is not its estimate's noise."""
        return max(0.0, abs(self.bias) - 2 * self.bias_stderr)
