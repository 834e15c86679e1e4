"""What a network learns. A target knows its transform of the cost, and the control it implies."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from deepbsde.problems.functions import Constant, Function
from deepbsde.problems.problem import Problem

# A path whose −log ψ exceeds that of x0 by this much has missed the horizon, or is escaping.
HOPELESS = 8.0


@dataclass(frozen=True)
class Target(ABC):
    """The V of a solution at the risk parameter `alpha`."""

    alpha: float
    # As stored with a solution, and as shown for V(x0).
    name: ClassVar[str]
    label: ClassVar[str]
    # Whether V is the logarithm of the answer.
    is_logarithm: ClassVar[bool] = False
    # Whether V is fitted to a Markov model. If not, it is learned from segments, and Γ with it.
    is_fitted: ClassVar[bool] = False

    @property
    @abstractmethod
    def risk(self) -> float:
        """The control is u = −risk Z."""

    @abstractmethod
    def terminal_value(self, cost: Tensor) -> Tensor:
        """What V must be where the terminal cost is `cost`."""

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

    def hopeless(self, y0: float, problem: Problem, is_open: bool) -> float:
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

    def terminal_value(self, cost: Tensor) -> Tensor:
        return cost

    def answer(self, value: Tensor, problem: Problem) -> Tensor:
        return value

    def unit(self, y0: float, size: float) -> float:
        return max(abs(y0), 0.1 * size)


class RareEventTarget(Target):
    """V = −log E[S], for a terminal cost that few paths earn."""

    name, label = "rare_event", "−log E[S]"
    is_logarithm = True

    @property
    def risk(self) -> float:
        return 1.0

    def terminal_value(self, cost: Tensor) -> Tensor:
        return -torch.log(cost)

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

    def hopeless(self, y0: float, problem: Problem, is_open: bool) -> float:
        return y0 + HOPELESS if problem.horizon or is_open else math.inf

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
        for kind in (FreeEnergyTarget, RareEventTarget, FittedEventTarget, LongMeanTarget)
    }
    return kinds[stored["name"]](**{key: v for key, v in stored.items() if key != "name"})
