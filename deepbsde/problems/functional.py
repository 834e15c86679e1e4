"""What a path is worth, and the increment of the BSDE that follows from it.

    S = ∫ Λ f dt + Λ_τ g(X_τ),        −dY = (f + F(Y, Z) − u·Z) dt + Y dΛ/Λ − Z·dW

Λ is the factor by which a path's past scales its later costs, and F is the driver. The kernel
accumulates the `integrands`, and knows nothing else of the costs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from deepbsde.problems.drivers import GivenDriver
from deepbsde.problems.functions import Constant, Function

# Numbers for each path, in whatever arithmetic: lanes, tensors or arrays.
Numbers = TypeVar("Numbers", bound=Any)


class Worth(NamedTuple):
    """A stretch of a path is worth `running`, and what follows counts exp(`log_factor`) times."""

    running: np.ndarray
    log_factor: np.ndarray


@dataclass(frozen=True)
class Functional:
    """The running cost f, a terminal cost g for each stop and then for the horizon, and r.

    With a `discount` r, Λ = exp(−∫ r dt). With a `driver`, V is no mean of S any more, but the
    solution of the BSDE.
    """

    running_cost: Function
    terminal_costs: Sequence[Function]
    discount: Function | None = None
    driver: GivenDriver | None = None

    @property
    def integrands(self) -> list[Function]:
        return [self.running_cost, *([self.discount] if self.discount else [])]

    @property
    def is_constant(self) -> bool:
        """Whether a step of any length gets the integrals exactly."""
        return all(isinstance(integrand, Constant) for integrand in self.integrands)

    @property
    def payoffs(self) -> list[float] | None:
        """What a path is worth at each ending, if nothing else about it matters."""
        values = [cost.value for cost in self.terminal_costs if isinstance(cost, Constant)]
        is_free = all(integrand == Constant(0.0) for integrand in self.integrands)
        is_free = is_free and self.driver is None
        return values if is_free and len(values) == len(self.terminal_costs) else None

    @property
    def is_time(self) -> bool:
        """Whether a path is worth its stopping time."""
        others = [*self.integrands[1:], *self.terminal_costs]
        return (
            self.driver is None
            and self.running_cost == Constant(1.0)
            and all(c == Constant(0.0) for c in others)
        )

    def opened(
        self, xp: Any, sums: Sequence[Numbers], rates: Sequence[Numbers], step: Numbers
    ) -> list[Numbers]:
        """The integrals after a step over which the integrands keep their first values `rates`."""
        if self.discount is None:
            return [sums[0] + step * rates[0]]
        decay = step * rates[1]
        if self.running_cost == Constant(0.0):
            return [sums[0], sums[1] + decay]
        within = xp.where(abs(decay) > 1e-12, -xp.apply("expm1", -decay) / decay, 1.0)
        return [sums[0] + xp.apply("exp", -sums[1]) * within * step * rates[0], sums[1] + decay]

    def closed(
        self, xp: Any, sums: Sequence[Numbers], changes: Sequence[Numbers], step: Numbers
    ) -> list[Numbers]:
        """Complete the trapezoids of the last step, over which the integrands made `changes`."""
        halves = [0.5 * step * change for change in changes]
        if self.discount is None:
            return [sums[0] + halves[0]]
        if isinstance(self.running_cost, Constant):
            return [sums[0], sums[1] + halves[1]]
        return [sums[0] + xp.apply("exp", -sums[1]) * halves[0], sums[1] + halves[1]]

    def worth(self, integrals: np.ndarray) -> Worth:
        """From the integrals (n, integrands) over a stretch."""
        return Worth(integrals[:, 0], -integrals[:, 1:].sum(axis=1))


def increment(cost: Numbers, factor: Any, later: Any, driven: Any, martingale: Any) -> Numbers:
    """The Y at a segment's start that leads to `later` at its end.

    `driven` is (F − u·Z) Δt, and `martingale` is Z·ΔW.
    """
    return cost + factor * later + driven - martingale
