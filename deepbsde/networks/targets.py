"""What a network learns. A target knows its transform of the cost, and the control it implies."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.integrators.segments import Segment
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.drivers import GivenDriver, Quadratic
from deepbsde.problems.functions import Constant, Function
from deepbsde.problems.problem import Problem

# A path whose −log ψ exceeds that of x0 by this much has missed the horizon, or is escaping.
HOPELESS = 8.0
# The scale of −log ψ.
_LOG_SIZE = 5.0


@dataclass(frozen=True)
class Target(ABC):
    """The V of a solution at the risk parameter `alpha`."""

    alpha: float
    # As stored with a solution, and as shown for V(x0).
    name: ClassVar[str]
    label: ClassVar[str]
    # Whether V is fitted to a Markov model. If not, it is learned from segments, and Γ with it.
    is_fitted: ClassVar[bool] = False
    # Whether V is c on the boundary, with no more to say, if every terminal cost is c.
    keeps_constants: ClassVar[bool] = True
    # V where nothing was learned, so far out that a path is as good as gone.
    far_value: ClassVar[float] = 0.0
    # The power of V's scale that relates Γ to the square of Z.
    bending_power: ClassVar[int] = 2
    # Whether samples and pictures show paths under the control, since plain ones would show little.
    steers_samples: ClassVar[bool] = False
    # Whether the answer is drawn on a logarithmic scale.
    spans_decades: ClassVar[bool] = False
    # How many times the usual work the paths of a picture get.
    picture_room: ClassVar[int] = 1

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.risk)

    def driver(self, problem: Problem) -> Quadratic | GivenDriver:
        return self.quadratic

    @property
    @abstractmethod
    def risk(self) -> float:
        """The control is u = −risk Z."""

    def terminal_value(self, cost: Tensor) -> Tensor:
        """What V must be where the terminal cost is `cost`."""
        return cost

    def priced(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        """A segment's running cost in V's own terms, and the factor on the V at its end."""
        return segment.running_cost, np.exp(segment.log_factor)

    def blend(self, ends: list[tuple[Node, Node]]) -> Node:
        """V, given the logarithm of the chance of each ending and the V there."""
        return sum((apply("exp", log_share) * value for log_share, value in ends), constant(0))

    def cost_scale(self, fixed: float | None, seen: Tensor) -> tuple[float, float]:
        """The middle and the spread of V on a stop, whose cost is `fixed` or was `seen`."""
        return float(seen.mean()), (float(seen.std(correction=0)) or 1.0) * (fixed is None)

    @property
    def own_size(self) -> float | None:
        """The scale of V, unless that is the scale of the costs."""
        return None

    @abstractmethod
    def answer(self, value: Tensor, problem: Problem) -> Tensor:
        """The free energy, or the mean at α = 0, where the network gives `value`."""

    @abstractmethod
    def unit(self, y0: float, size: float) -> float:
        """The error of V that is an error of 100% in the answer."""

    def misfit(self, problem: Problem) -> str | None:
        """Why a network of this target cannot serve `problem`, if it cannot."""
        return None

    def costs(self, problem: Problem) -> list[Function]:
        """The terminal costs that the network is to meet."""
        return problem.costs

    def pins(self, cost: Function) -> bool:
        """Whether V is finite on a stop with this cost."""
        return True

    def hopeless(self, y0: float, problem: Problem, pilot: Pilot) -> float:
        """The V beyond which a training path has lost its way."""
        return math.inf

    def damping(self, z: Tensor, elapsed: Tensor) -> Tensor | float:
        """What a segment's residual is divided by."""
        return 1.0


class FreeEnergyTarget(Target):
    """V = −log E[exp(−αS)] / α, which is the mean at α = 0."""

    name, label = "free_energy", "Y0"

    @property
    def risk(self) -> float:
        return self.alpha

    def answer(self, value: Tensor, problem: Problem) -> Tensor:
        return value

    def unit(self, y0: float, size: float) -> float:
        return max(abs(y0), 0.1 * size)


class DriverTarget(FreeEnergyTarget):
    """The V of a problem with a driver of its own."""

    name = "driver"

    def driver(self, problem: Problem) -> GivenDriver:
        assert problem.functional.driver is not None
        return problem.functional.driver


class RareEventTarget(Target):
    """V = −log E[S], for a terminal cost that few paths earn."""

    name, label = "rare_event", "−log E[S]"
    keeps_constants, far_value, bending_power = False, 100.0, 1
    steers_samples = spans_decades = True

    @property
    def risk(self) -> float:
        return 1.0

    def terminal_value(self, cost: Tensor) -> Tensor:
        return -torch.log(cost)

    def priced(self, segment: Segment) -> tuple[np.ndarray, np.ndarray]:
        return segment.running_cost - segment.log_factor, np.ones(len(segment))

    def blend(self, ends: list[tuple[Node, Node]]) -> Node:
        terms = [log_share - value for log_share, value in ends]
        top = functools.reduce(functools.partial(apply, "max"), terms)
        return -top - apply("log", sum((apply("exp", a - top) for a in terms), constant(0)))

    def cost_scale(self, fixed: float | None, seen: Tensor) -> tuple[float, float]:
        return -math.log(fixed or float(seen.max()) or 1.0), _LOG_SIZE * (fixed is None)

    @property
    def own_size(self) -> float:
        return _LOG_SIZE

    def answer(self, value: Tensor, problem: Problem) -> Tensor:
        mean = (-value).exp()
        if not self.alpha:
            return mean
        # Exact when the event has one reward.
        reward = max((c.value for c in problem.costs if isinstance(c, Constant)), default=0) or 1.0
        return -(mean / reward * math.expm1(-self.alpha * reward)).log1p() / self.alpha

    def unit(self, y0: float, size: float) -> float:
        return 1.0

    def misfit(self, problem: Problem) -> str | None:
        cause = "learned a rare event, which allows no running cost"
        return cause if problem.has_running_cost else None

    def pins(self, cost: Function) -> bool:
        return cost != Constant(0.0)

    def hopeless(self, y0: float, problem: Problem, pilot: Pilot) -> float:
        return y0 + HOPELESS if problem.horizon or pilot.range < math.inf else math.inf

    def damping(self, z: Tensor, elapsed: Tensor) -> Tensor | float:
        # Where the control is singular V is steep, and a few segments would drown the rest.
        return 1 + z.square().sum(1) * elapsed


class FittedEventTarget(RareEventTarget):
    name, is_fitted = "charted_event", True


@dataclass(frozen=True)
class LongMeanTarget(FittedEventTarget):
    """V = −log ψ, the guide to a mean of about `mean`. `MarkovModel` says what ψ is."""

    mean: float
    name, label = "long_wait", "−log ψ"
    spans_decades, picture_room = False, 6

    def answer(self, value: Tensor, problem: Problem) -> Tensor:
        # A path that does not stop before it settles has the whole wait ahead.
        return -self.mean * torch.expm1(-value.clamp(min=0))

    def misfit(self, problem: Problem) -> str | None:
        return None if problem.has_running_cost else "learned a long mean of a running cost"

    def costs(self, problem: Problem) -> list[Function]:
        return [Constant(1.0)] * len(problem.costs)


def target_from(stored: dict[str, Any]) -> Target:
    """The target whose name and fields were stored."""
    kinds: dict[str, type[Target]] = {
        kind.name: kind
        for kind in (
            FreeEnergyTarget,
            DriverTarget,
            RareEventTarget,
            FittedEventTarget,
            LongMeanTarget,
        )
    }
    return kinds[stored["name"]](**{key: v for key, v in stored.items() if key != "name"})
