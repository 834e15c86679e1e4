"""From a user's choices and a problem's scales to a scheme and an engine."""

import math
from dataclasses import dataclass

import torch

from deepbsde.errors import InputError, require_choice, require_number
from deepbsde.paths import linear
from deepbsde.paths.batched import TorchEngine
from deepbsde.paths.engine import Engine
from deepbsde.paths.fused import FusedEngine
from deepbsde.paths.scheme import Scheme
from deepbsde.problems.functions import Constant, LinearDrift
from deepbsde.problems.problem import Problem

# The widest margin that a default scheme uses; curvatures are bounded for it.
WIDEST_MARGIN = 5.0


@dataclass(frozen=True)
class Scales:
    """A problem's times: of a path, of the drift (as a rate), and of the boundary layer."""

    duration: float
    rate: float
    boundary_time: float
    curvatures: tuple[float, ...]


@dataclass(frozen=True)
class Simulation:
    """How paths are simulated.

    Attributes:
        engine: `fused` (numba, for built-in and formula problems on a CPU), `torch`, or `auto`.
        integrator: `exact` (linear drift), `heun` (order 2), or `auto` for the better of them,
            all with steps that shrink near a boundary; or `euler`, with a fixed step.
        dt: Euler's step, or the longest step of the others. None takes it from the problem.
        device: Where the torch engine and the network run during evaluation.
    """

    engine: str = "auto"
    integrator: str = "auto"
    dt: float | None = None
    device: str = "cpu"

    def __post_init__(self) -> None:
        require_choice("engine", self.engine, ("auto", "fused", "torch"))
        require_choice("integrator", self.integrator, ("auto", "euler", "heun", "exact"))
        if self.dt is not None:
            require_number("dt", self.dt, above=0)
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"device {self.device!r} cannot be used: {cause}") from None

    def check(self, problem: Problem) -> None:
        """Refuse an engine or an integrator that does not fit the problem."""
        self.is_fused(problem)
        self.method(problem)

    def is_fused(self, problem: Problem) -> bool:
        if self.engine == "fused" and not problem.is_native:
            raise InputError(
                "engine=fused needs a built-in problem or formulas, and this problem has Python "
                "functions. Use engine=auto, or write it as a problem file."
            )
        by_default = self.engine == "auto" and problem.is_native and self.device == "cpu"
        return self.engine == "fused" or by_default

    def method(self, problem: Problem) -> str:
        exact = linear.has_exact_transitions(problem)
        if self.integrator == "exact" and not exact:
            raise InputError(
                "integrator=exact needs a linear drift, given as formulas, that decouples or has "
                f"{linear.MOST_COUPLED_DIMENSIONS} dimensions or fewer. Use integrator=auto."
            )
        return self.integrator if self.integrator != "auto" else "exact" if exact else "heun"

    def build(self, problem: Problem, scheme: Scheme) -> Engine:
        if self.is_fused(problem):
            return FusedEngine(problem, scheme)
        return TorchEngine(problem, scheme, self.device)

    def scheme(self, problem: Problem, scales: Scales, rtol: float) -> Scheme:
        """A first guess at the scheme whose relative bias is well below `rtol`."""
        method, rtol = self.method(problem), min(rtol, 1e-2)
        slowest = min(scales.duration / 2, 1 / scales.rate if scales.rate else math.inf)
        if self.dt is not None and method != "exact" and self.dt * scales.rate > 2:
            raise InputError(
                f"dt = {self.dt:g} is unstable for this drift, whose fastest rate is "
                f"{scales.rate:.3g}. Use dt < {1 / scales.rate:.2g}, or leave dt unset."
            )
        if method == "euler":
            dt = self.dt or rtol * min(slowest, 4 * scales.boundary_time)
            return Scheme(method, dt, dt)
        largest = 2 * math.sqrt(rtol) * slowest
        if method == "exact" and isinstance(problem.running_cost, Constant):
            # Only a drift that turns within a step can hide a crossing from the step rule.
            turns = isinstance(problem.drift, LinearDrift) and not linear.is_symmetric(problem)
            largest = slowest / 4 if turns else scales.duration / 4
            if isinstance(problem.drift, LinearDrift) and not turns:
                largest = min(largest, linear.growth_time(problem.drift) / 4)
        largest = self.dt or largest
        smallest = min(rtol * scales.boundary_time, largest / 4)
        margin = 0.3 + math.sqrt(2 * math.log(10 / rtol))
        return Scheme(method, largest, smallest, margin, scales.curvatures)
