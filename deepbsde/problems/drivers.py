"""The driver F(x, t, V, Z) of a BSDE: the part of its equation that is not linear in V."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.problems import callables
from deepbsde.problems.functions import Function, Native, is_timed


class Tangent(NamedTuple):
    """F at each state, with its slopes ∂F/∂V and ∂F/∂Z. The second is the best control."""

    rate: np.ndarray
    growth: np.ndarray
    control: np.ndarray


@dataclass(frozen=True)
class Quadratic:
    """The driver −α/2 |Z|² of the free energy, with α as `risk`. It takes arrays or tensors."""

    risk: float

    def rate(self, paths: Any, y: Any, z: Any) -> Any:
        return -self.risk / 2 * (z * z).sum(1)

    def control(self, paths: Any, y: Any, z: Any) -> Any:
        return z * -self.risk


@dataclass(frozen=True)
class GivenDriver:
    """A user's driver, as a `function` of the state with V and Z appended, and of the time.

    Its methods read the states and times of `paths`.
    """

    function: Function

    @property
    def timed(self) -> bool:
        return is_timed(self.function)

    def rate(self, paths: Any, y: Tensor, z: Tensor) -> Tensor:
        x, t = (torch.as_tensor(a, device=y.device) for a in (paths.x, paths.time))
        return self.function(torch.cat([x, y[:, None].double(), z.double()], dim=1), t)

    def control(self, paths: Any, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self.tangent(paths, y, z).control

    def tangent(self, paths: Any, y: np.ndarray, z: np.ndarray) -> Tangent:
        """At a kink any slope between those of its sides will do."""
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (y, z)]
            rate = self.rate(paths, *inputs)
            slopes = [torch.zeros_like(each) for each in inputs]
            if rate.requires_grad:
                slopes = list(torch.autograd.grad(rate.sum(), inputs, materialize_grads=True))
        growth, control = (each.nan_to_num(0.0, 0.0, 0.0).numpy() for each in slopes)
        return Tangent(rate.detach().numpy(), growth, control.astype(np.float32))


@dataclass(frozen=True)
class _Apart:
    """A function of (x, v, z) or (x, t, v, z), as one of the three side by side."""

    function: Any
    dim: int

    def __call__(self, joined: Tensor) -> Tensor:
        dim = self.dim
        return self.function(joined[:, :dim], joined[:, dim], joined[:, dim + 1 :])

    def with_time(self, joined: Tensor, t: Tensor) -> Tensor:
        dim = self.dim
        return self.function(joined[:, :dim], t, joined[:, dim], joined[:, dim + 1 :])


def probe_point(x0: np.ndarray, sources: int) -> np.ndarray:
    """A state with a V and a Z at which a driver can be tried."""
    return np.concatenate([x0, np.full(1 + sources, 0.5)])


def as_driver(given: Any, x0: np.ndarray, sources: int) -> GivenDriver | None:
    if given is None or isinstance(given, Native):
        return GivenDriver(given) if given else None
    count = callables.required_arguments(given) if callable(given) else 0
    if count not in (3, 4):
        raise InputError(
            "driver must be a function of (x, v, z) or of (x, t, v, z). A term that has neither "
            "V nor Z is a running_cost."
        )
    apart = _Apart(given, len(x0))
    joined = apart if count == 3 else apart.with_time
    return GivenDriver(callables.checked("driver", joined, probe_point(x0, sources), finite=False))
