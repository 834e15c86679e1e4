"""V, Z = σᵀ∇V and Γ at given states, from the default network or from a user's."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde import costs
from deepbsde.integrators.segments import Paths
from deepbsde.lanes.matrices import times
from deepbsde.networks.compiled import SLOPES, VALUE, CompiledNetwork
from deepbsde.networks.targets import FreeEnergyTarget, Target
from deepbsde.networks.value import ValueNetwork, shaped_for
from deepbsde.problems.functions import Function, is_timed
from deepbsde.problems.problem import Problem

# The usual size of Γ's diagonal next to Z, in units of one over the root of the time.
_DIAGONAL = 2.0
# A control changes the logarithm of a rate of jumps by this much at most.
_STRONGEST_TILT = 12.0


@dataclass(frozen=True)
class Reading:
    """A guide's V (n,), Z (n, sources) and coefficients of Γ, at the starts of segments.

    They are numpy arrays, or tensors where a loss learns from them.
    """

    value: Any
    z: Any
    gamma: Any = None
    # What V would gain by a jump of each kind, (n, kinds). It plays the part of Z for them.
    gains: Any = None


class Guide(Protocol):
    """Whatever supplies Z along paths. The control is u = −risk Z."""

    @property
    def target(self) -> Target: ...

    @property
    def risk(self) -> float: ...

    @property
    def work(self) -> float:
        """Rough seconds of one core for reading one state."""

    def read(self, paths: Paths) -> Reading:
        """A Z that is not finite is given as 0, which is as adapted as any other choice."""

    def gains(self, paths: Paths, value: np.ndarray, landings: np.ndarray) -> np.ndarray:
        """V at the `landings` (n, kinds, dim) of the paths, less their own `value`."""

    def second_order(self, reading: Reading, dw: Any, elapsed: Any) -> Any: ...

    def moved(self, problem: Problem) -> "Guide":
        """This guide for a problem that differs from its own by a little."""


@dataclass(frozen=True)
class GivenZ:
    """A Z that was written down rather than learned, as a function of the state."""

    function: Function
    risk: float = 0.0
    work: float = costs.GIVEN_READING

    @property
    def target(self) -> Target:
        return FreeEnergyTarget(self.risk)

    def read(self, paths: Paths) -> Reading:
        arguments = (paths.x, paths.time) if is_timed(self.function) else (paths.x,)
        with torch.no_grad():
            z = self.function(*map(torch.from_numpy, arguments)).float().numpy()
        return Reading(np.zeros(len(paths)), finite(z))

    def gains(self, paths: Paths, value: np.ndarray, landings: np.ndarray) -> np.ndarray:
        return np.zeros(landings.shape[:2])

    def second_order(self, reading: Reading, dw: Any, elapsed: Any) -> Any:
        return 0 * elapsed

    def moved(self, problem: Problem) -> Guide:
        return self


def finite(values: np.ndarray) -> np.ndarray:
    """`values`, with 0 for whatever is not finite."""
    return values if np.isfinite(values).all() else np.nan_to_num(values, True, 0.0, 0.0, 0.0)


def dots(a: Any, b: Any) -> Any:
    """Row by row, for arrays or tensors."""
    return np.einsum("ij,ij->i", a, b) if isinstance(a, np.ndarray) else torch.linalg.vecdot(a, b)


def free_energy(cost: np.ndarray, alpha: float) -> float:
    """−log mean(exp(−α cost)) / α, with no overflow at large α and no lost digits at small α."""
    if not alpha:
        return float(cost.mean())
    return float(cost.min() - np.log1p(np.expm1(-alpha * (cost - cost.min())).mean()) / alpha)


@torch.no_grad()
def jump_gains(
    problem: Problem,
    target: Target,
    value_at: Callable[[Paths], np.ndarray],
    paths: Paths,
    value: np.ndarray,
    landings: np.ndarray,
) -> np.ndarray:
    """`Guide.gains`, for a guide whose V inside the stops' boundaries is `value_at`."""
    (n, kinds, dim), risk = landings.shape, target.risk
    x = problem.wrapped(landings.reshape(-1, dim))
    later = value_at(after := Paths.start(x, np.arange(len(x)), paths.time.repeat(kinds)))
    states = torch.from_numpy(after.x), torch.from_numpy(after.time)
    stop = problem.stop_at(*states)
    for i in stop[stop >= 0].unique().tolist():
        cost = target.costs(problem)[i](*(each[stop == i] for each in states))
        later[(stop == i).numpy()] = target.terminal_value(cost).clamp(max=1e300).numpy()
    gains = finite(later.reshape(n, kinds) - value[:, None])
    return gains.clip(-_STRONGEST_TILT / risk, _STRONGEST_TILT / risk) if risk else gains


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
        self.network: Any = network
        self.problem, self.target, self.risk = problem, target, target.risk
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @property
    def compiled(self) -> CompiledNetwork | None:
        """The network without torch's dispatch, if it is the default one and on a CPU."""
        if not isinstance(self.network, ValueNetwork) or self.anchor.device.type != "cpu":
            return None
        return CompiledNetwork.of(self.problem, self.network)

    @property
    def work(self) -> float:
        return costs.network_reading(self.problem.dim, bool(self.compiled))

    def moved(self, problem: Problem) -> "Model":
        """The same weights between the boundaries of `problem`, if they fit there."""
        known, found = problem.compiled.get("moved", (None, None))
        if known is self or problem.compiled is self.problem.compiled:
            return found if known is self else self
        network = self.network
        if isinstance(network, ValueNetwork):
            weights = network.state_dict()
            with contextlib.suppress(RuntimeError):
                rebuilt = shaped_for(weights, problem, self.target, *network.shape)
                rebuilt.load_state_dict(weights)
                network = rebuilt.to(self.anchor.device)
        problem.compiled["moved"] = (
            self,
            Model(problem, network, self.target).to(self.anchor.device),
        )
        return problem.compiled["moved"][1]

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.anchor.device)

    @torch.no_grad()
    def value(self, paths: Paths) -> np.ndarray:
        if compiled := self.compiled:
            return compiled.run(self.network, paths, VALUE)[0]
        return self.network(self.tensor(paths.x), self.tensor(paths.time))[0].cpu().numpy()

    def start_value(self) -> float:
        """V at the start, which for a random one is the V of the whole mixture."""
        problem = self.problem
        starts = problem.draw_starts(np.random.default_rng(0), 4096 if problem.start else 1)
        return free_energy(self.value(Paths.start(starts, np.arange(len(starts)))), self.risk)

    def read(self, paths: Paths) -> Reading:
        noise = self.problem.noise
        gamma: np.ndarray | None
        if compiled := self.compiled:
            value, slope, gamma, _ = compiled.run(self.network, paths, SLOPES)
        else:
            *parts, bends = self._by_autograd(paths, keep=False, twice=False)
            value, slope = (part.detach().cpu().numpy() for part in parts)
            gamma = None if bends is None else bends.detach().cpu().numpy()
        if noise.function is None and noise.is_diagonal:
            z = np.multiply(slope, noise.at_start, dtype=np.float32, casting="same_kind")
        else:
            with torch.no_grad():
                rows = map(torch.from_numpy, (paths.x, paths.time, slope))
                z = noise.transposed_times(*rows).float().numpy()
        if (beyond := self.is_beyond_range(paths)) is not False:
            z[beyond] = 0.0
            if gamma is not None:
                gamma[beyond] = 0.0
            value[beyond] = self.target.far_value
        return Reading(value, finite(z), gamma)

    def gains(self, paths: Paths, value: np.ndarray, landings: np.ndarray) -> np.ndarray:
        def value_at(after: Paths) -> np.ndarray:
            later = self.value(after)
            later[np.flatnonzero(self.is_beyond_range(after))] = self.target.far_value
            return later

        return jump_gains(self.problem, self.target, value_at, paths, value, landings)

    def learn(self, paths: Paths, *, z_too: bool = False) -> Reading:
        """A reading in tensors, whose V and Γ, or Z too, are differentiable in the weights."""
        if not z_too and (compiled := self.compiled):
            value, slope, gamma = compiled.learn(self.network, paths)
        else:
            value, slope, gamma = self._by_autograd(paths, keep=True, twice=z_too)
        z = self.problem.noise.transposed_times(
            self.tensor(paths.x), self.tensor(paths.time), slope
        )
        return Reading(value, z.float(), gamma)

    def _by_autograd(self, paths: Paths, keep: bool, twice: bool) -> tuple[Any, Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            x = self.tensor(paths.x).clone().requires_grad_()
            value, gamma = self.network(x, self.tensor(paths.time).clone())
            (slope,) = torch.autograd.grad(value.sum(), x, retain_graph=keep, create_graph=twice)
        return value, slope, gamma

    def is_beyond_range(self, paths: Paths) -> Any:
        """Which states lie so far out that nothing is learned there."""
        if not getattr(self.network, "has_range", False):
            return False
        return self.network.is_beyond_range(self.tensor(paths.x)).cpu().numpy()

    def second_order(self, reading: Reading, dw: Any, elapsed: Any) -> Any:
        """½ (ΔWᵀ Γ ΔW − tr Γ Δt): the next term of V's increment after Z·ΔW.

        Its mean is zero for any Γ. Here Γ is a learned sum of the identity and of the squares of
        the leading axes and of Z, which stands in for σᵀ∇²V σ without second derivatives.
        """
        # Without diffusion no ΔW is drawn, and so there is none to cancel the trace.
        if reading.gamma is None or self.problem.noise.is_silent:
            return 0 * elapsed
        network, gamma, z, sources = self.network, reading.gamma, reading.z, dw.shape[1]
        size, directions = float(network.size), network.directions
        time_unit, modes = size / float(network.gamma_size), directions.shape[1]
        if isinstance(dw, Tensor):
            z, on_axes = z.detach(), dw @ directions
        else:
            on_axes = times(dw, directions.cpu().numpy())
        by_axis, squared = gamma[:, :modes], dots(z, z)
        # An axis along which no noise acts has the direction 0.
        lengths = directions.square().sum(dim=0)
        lengths = lengths if isinstance(dw, Tensor) else lengths.cpu().numpy()
        total = (dots(by_axis, on_axes * on_axes) - (by_axis * lengths).sum(1) * elapsed) / modes
        total = total + gamma[:, modes] * (dots(dw, dw) / sources - elapsed)
        along = dots(z, dw) ** 2 - squared * elapsed
        of_z = gamma[:, modes + 1] / (squared + 1e-12 * size**2 / time_unit)
        of_z = of_z + gamma[:, modes + 2] * (time_unit / size**self.target.bending_power)
        if gamma.shape[1] > modes + 3:
            # The best of many terms bends along each of them in proportion to its slope.
            diagonal = dots(z, dw * dw) - z.sum(1) * elapsed
            total = total + gamma[:, -1] * diagonal * (_DIAGONAL * time_unit**0.5 / size)
        return (total + of_z * along) * (size / time_unit)
