"""V, Z = σᵀ∇V and Γ at given states, from the default network or from a user's."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.networks.compiled import CompiledNetwork
from deepbsde.networks.targets import FreeEnergy, Target
from deepbsde.networks.value import ValueNetwork
from deepbsde.paths.segments import Paths
from deepbsde.problems.functions import Function, is_timed
from deepbsde.problems.problem import Problem


@dataclass(frozen=True)
class Reading:
    """A guide's V (n,), Z (n, sources) and coefficients of Γ, at the starts of segments."""

    value: Tensor
    z: Tensor
    gamma: Tensor | None = None


class Guide(Protocol):
    """Whatever supplies Z along paths. The control is u = −risk Z."""

    @property
    def target(self) -> Target: ...

    @property
    def risk(self) -> float: ...

    @property
    def work(self) -> float:
        """Rough seconds of one core for reading one state."""

    def read(self, paths: Paths) -> Reading: ...

    def second_order(self, reading: Reading, dw: Tensor, elapsed: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class GivenZ:
    """A Z that was written down rather than learned, as a function of the state."""

    function: Function
    risk: float = 0.0
    work: float = 2e-7

    @property
    def target(self) -> Target:
        return FreeEnergy(self.risk)

    def read(self, paths: Paths) -> Reading:
        arguments = (paths.x, paths.time) if is_timed(self.function) else (paths.x,)
        with torch.no_grad():
            z = self.function(*map(torch.from_numpy, arguments)).float()
        return Reading(torch.zeros(len(paths), dtype=torch.float64), z)

    def second_order(self, reading: Reading, dw: Tensor, elapsed: Tensor) -> Tensor:
        return torch.zeros_like(elapsed)


def free_energy(cost: np.ndarray, alpha: float) -> float:
    """−log mean(exp(−α cost)) / α, with no overflow at large α and no lost digits at small α."""
    if not alpha:
        return float(cost.mean())
    return float(cost.min() - np.log1p(np.expm1(-alpha * (cost - cost.min())).mean()) / alpha)


class UserNetwork(nn.Module):
    """A user's module as V. It takes (n, dim), with time as one more column if V depends on it."""

    def __init__(self, module: nn.Module, timed: bool) -> None:
        super().__init__()
        self.module, self.timed = module, timed

    def forward(self, x: Tensor, time: Tensor) -> tuple[Tensor, None]:
        inputs = torch.cat([x, time[:, None]], dim=1) if self.timed else x
        dtype = next(self.module.parameters()).dtype
        return self.module(inputs.to(dtype)).reshape(x.shape[0]).double(), None


class Model(nn.Module):
    """The learned solution of `target`."""

    anchor: Tensor

    def __init__(self, problem: Problem, network: nn.Module, target: Target) -> None:
        super().__init__()
        self.network, self.target, self.risk = network, target, target.risk
        self.problem = problem
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @property
    def compiled(self) -> CompiledNetwork | None:
        """The network without torch's dispatch, if it is the default one and on a CPU."""
        if not isinstance(self.network, ValueNetwork) or self.anchor.device.type != "cpu":
            return None
        return CompiledNetwork.of(self.problem, self.network)

    @property
    def work(self) -> float:
        dim = self.problem.dim
        return 1e-9 * (250 + 6 * dim if self.compiled else 1500 + 25 * dim)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.anchor.device)

    @torch.no_grad()
    def value(self, paths: Paths) -> Tensor:
        if compiled := self.compiled:
            return compiled.value(self.network, paths)
        return self.network(self.tensor(paths.x), self.tensor(paths.time))[0]

    def start_value(self) -> float:
        """V at the start, which for a random one is the V of the whole mixture."""
        problem = self.problem
        starts = problem.draw_starts(np.random.default_rng(0), 4096 if problem.start else 1)
        values = self.value(Paths.start(starts, np.arange(len(starts))))
        return free_energy(values.cpu().numpy(), self.risk)

    def read(self, paths: Paths, *, learn_value: bool = False, learn_z: bool = False) -> Reading:
        """Evaluate at `paths`. V and Γ, or Z too, stay differentiable in the weights if asked."""
        x, time, learn = self.tensor(paths.x), self.tensor(paths.time), learn_value or learn_z
        gamma: Any
        if not learn_z and (compiled := self.compiled):
            value, slope, gamma = compiled.read(self.network, paths, learn=learn)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                x = x.clone().requires_grad_()
                value, gamma = self.network(x, time.clone())
                (slope,) = torch.autograd.grad(
                    value.sum(), x, retain_graph=learn, create_graph=learn_z
                )
            x = x.detach()
            if not learn:
                value, gamma = value.detach(), None if gamma is None else gamma.detach()
        z = self.problem.noise.transposed_times(x, time, slope).float()
        if np.any(beyond := self.is_beyond_range(paths)):
            unknown = self.tensor(beyond)[:, None]
            z, gamma = z.masked_fill(unknown, 0.0), gamma.masked_fill(unknown, 0.0)
        return Reading(value, z, gamma)

    def is_beyond_range(self, paths: Paths) -> Any:
        """Which states of an open space lie so far out that nothing is learned there."""
        if not (isinstance(network := self.network, ValueNetwork) and network.is_open):
            return False
        scaled = (self.tensor(paths.x) - network.center) / network.unit
        return (scaled.abs().amax(dim=1) > network.range).cpu().numpy()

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
            along * (float(network.size) if network.is_logarithm else 1.0),
        ]
        return torch.linalg.vecdot(reading.gamma, torch.cat(terms, dim=1)).double() * network.size
