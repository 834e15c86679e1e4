"""V, Z = σᵀ∇V and Γ at given states, from the default network or from a user's."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.networks.value import ValueNetwork
from deepbsde.paths.segments import Paths
from deepbsde.problems.functions import Function
from deepbsde.problems.problem import Problem, apply_sigma_transposed


@dataclass(frozen=True)
class Reading:
    """A guide's V (n,), Z (n, dim) and coefficients of Γ, at the starts of segments."""

    value: Tensor
    z: Tensor
    gamma: Tensor | None = None


class Guide(Protocol):
    """Whatever supplies Z along paths. The control is u = −risk Z."""

    @property
    def risk(self) -> float: ...

    def read(self, paths: Paths) -> Reading: ...

    def second_order(self, reading: Reading, dw: Tensor, elapsed: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class GivenZ:
    """A Z that was written down rather than learned, as a function of the state."""

    function: Function
    risk: float = 0.0

    def read(self, paths: Paths) -> Reading:
        with torch.no_grad():
            z = self.function(torch.from_numpy(paths.x)).float()
        return Reading(torch.zeros(len(paths), dtype=torch.float64), z)

    def second_order(self, reading: Reading, dw: Tensor, elapsed: Tensor) -> Tensor:
        return torch.zeros_like(elapsed)


class UserNetwork(nn.Module):
    """A user's module as V. It takes (n, dim), with time as one more column under a horizon."""

    def __init__(self, module: nn.Module, timed: bool) -> None:
        super().__init__()
        self.module, self.timed = module, timed

    def forward(self, x: Tensor, time: Tensor) -> tuple[Tensor, None]:
        inputs = torch.cat([x, time[:, None]], dim=1) if self.timed else x
        dtype = next(self.module.parameters()).dtype
        return self.module(inputs.to(dtype)).reshape(x.shape[0]).double(), None


class Model(nn.Module):
    """The learned solution. For a rare event its V is −log E[S], and its risk is 1."""

    sigma: Tensor

    def __init__(self, problem: Problem, network: nn.Module, alpha: float, rare: bool) -> None:
        super().__init__()
        self.network, self.alpha, self.rare = network, alpha, rare
        self.risk = 1.0 if rare else alpha
        self.register_buffer("sigma", torch.from_numpy(problem.sigma), persistent=False)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.sigma.device)

    def terminal_value(self, cost: Tensor) -> Tensor:
        """What V must be where the terminal cost is `cost`."""
        return -cost.log() if self.rare else cost

    def value(self, paths: Paths) -> Tensor:
        return self.network(self.tensor(paths.x), self.tensor(paths.time))[0]

    @torch.no_grad()
    def value_at(self, x0: np.ndarray) -> float:
        return float(self.value(Paths.start(x0, np.arange(1))))

    def read(self, paths: Paths, *, learn_value: bool = False, learn_z: bool = False) -> Reading:
        """Evaluate at `paths`. V and Γ, or Z too, stay differentiable in the weights if asked."""
        learn = learn_value or learn_z
        with torch.enable_grad():
            x = self.tensor(paths.x).requires_grad_()
            value, gamma = self.network(x, self.tensor(paths.time))
            (slope,) = torch.autograd.grad(value.sum(), x, retain_graph=learn, create_graph=learn_z)
            z = apply_sigma_transposed(self.sigma, slope).float()
        if learn:
            return Reading(value, z, gamma)
        return Reading(value.detach(), z, None if gamma is None else gamma.detach())

    def second_order(self, reading: Reading, dw: Tensor, elapsed: Tensor) -> Tensor:
        """½ (ΔWᵀ Γ ΔW − tr Γ Δt): the next term of V's increment after Z·ΔW.

        Its mean is zero for any Γ. Here Γ is a learned sum of the identity and of the squares of
        the leading axes and of Z, which stands in for σᵀ∇²V σ without second derivatives.
        """
        if reading.gamma is None or not isinstance(self.network, ValueNetwork):
            return torch.zeros_like(elapsed)
        dim, network = dw.shape[1], self.network
        unit = math.sqrt(network.size / network.gamma_size)
        dw, dt = dw / unit, (elapsed / unit**2).float()[:, None]
        z = reading.z.detach() * (unit / float(network.size))
        squared = torch.linalg.vecdot(z, z)[:, None]
        along = torch.linalg.vecdot(z, dw)[:, None] ** 2 - squared * dt
        terms = [
            ((dw @ network.directions) ** 2 - dt) / network.directions.shape[1],
            (torch.linalg.vecdot(dw, dw)[:, None] - dim * dt) / dim,
            along / (squared + 1e-12),
            along * (self.risk * float(network.size) if self.rare else 1.0),
        ]
        return torch.linalg.vecdot(reading.gamma, torch.cat(terms, dim=1)).double() * network.size
