"""From a user's choices and a problem's scales to a scheme and an engine."""

import math
from dataclasses import dataclass, replace

import torch

from deepbsde.engines.engine import Engine
from deepbsde.engines.fused import FusedEngine
from deepbsde.engines.torch_engine import TorchEngine
from deepbsde.errors import InputError, require_choice, require_number
from deepbsde.integrators import linear
from deepbsde.integrators.scheme import LOOSEST, Scheme
from deepbsde.problems.functions import LinearDrift
from deepbsde.problems.problem import Problem

# The widest margin that a default scheme uses; curvatures are bounded for it.
WIDEST_MARGIN = 5.0
# The level at which a path that spreads freely has escaped, for a tolerance of 1%.
FAR = 1e12


@dataclass(frozen=True)
class Scales:
    """A problem's times: of a path, of the drift (as a rate), and of the boundary layer.

    The rest is as in `Scheme`, where `floor` and `far` are those for a tolerance of 1%.
    """

    duration: float
    rate: float
    boundary_time: float
    curvatures: tuple[float, ...]
    floor: float = 0.0
    quiet: tuple[float, ...] = ()
    integrand_noises: tuple[float, ...] = ()
    far: float = math.inf
    units: tuple[float, ...] = ()
    # The share of its age that a path's step may reach, at a tolerance of 1.
    growth: float = 0.0
    # The rate that bounds the drift everywhere, if the pilot's steps showed no feature in it.
    even_rate: float | None = None
    # The share of `rate` that the longest step must resolve, since enclosures see to the rest.
    rate_share: float = 1.0
    fade: float = math.inf
    # How often a usual path jumps.
    jump_rate: float = 0.0

    @property
    def step_rate(self) -> float:
        return self.even_rate or self.rate * self.rate_share


@dataclass(frozen=True)
class Simulation:
    """How paths are simulated.

    Attributes:
        engine: `fused` (compiled, for formulas and traced functions on a CPU), `torch`, or `auto`.
        integrator: `exact` (linear drift), `heun` (order 2), or `auto` for the better of them,
            all with steps that adapt to the problem; or `euler`, with a fixed step.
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
                "engine=fused needs functions that can be compiled, and here is one that cannot "
                f"({problem.obstacle}). Use engine=auto, or write it as a problem file."
            )
        by_default = self.engine == "auto" and problem.is_native and self.device == "cpu"
        return self.engine == "fused" or by_default

    def method(self, problem: Problem) -> str:
        if self.integrator == "auto":
            exact = linear.has_exact_transitions(problem, linear.MOST_TABULATED_BY_DEFAULT)
            return "exact" if exact else "heun"
        exact = linear.has_exact_transitions(problem, linear.MOST_TABULATED)
        if self.integrator == "exact" and not exact:
            raise InputError(
                "integrator=exact needs a constant square sigma, and a linear drift that decouples "
                f"or has {linear.MOST_TABULATED} dimensions or fewer. Use integrator=auto."
            )
        return self.integrator

    def build(self, problem: Problem, scheme: Scheme) -> Engine:
        if self.is_fused(problem):
            return FusedEngine(problem, scheme)
        return TorchEngine(problem, scheme, self.device)

    def scheme(self, problem: Problem, scales: Scales, rtol: float) -> Scheme:
        """A first guess at the scheme whose relative bias is well below `rtol`."""
        method, rtol = self.method(problem), min(rtol, LOOSEST)
        rate = (scales.even_rate or scales.rate) if method == "euler" else scales.step_rate
        slowest = min(scales.duration / 2, 1 / rate if rate else math.inf)
        if self.dt is not None and method != "exact" and self.dt * scales.rate > 2:
            raise InputError(
                f"dt = {self.dt:g} is unstable for this drift, whose fastest rate is "
                f"{scales.rate:.3g}. Use dt < {1 / scales.rate:.2g}, or leave dt unset."
            )
        tighter = 1e-2 / rtol
        far = scales.far * tighter**4 if scales.far >= FAR else scales.far
        shared = Scheme(method, 0, 0, quiet=scales.quiet, far=far, units=scales.units)
        shared = replace(shared, integrand_noises=scales.integrand_noises, fade=scales.fade)
        if method == "euler":
            dt = self.dt or min(rtol, 1e-2) * min(slowest, 4 * scales.boundary_time)
            return replace(shared, largest=dt, smallest=dt)
        largest, drift = 2 * math.sqrt(rtol) * slowest, problem.drift
        # Only steps that are exact, or that enclosures bound, may outgrow the pilot's scales.
        may_grow = problem.is_native and not (
            isinstance(drift, LinearDrift) and not drift.is_constant
        )
        if method == "exact" and problem.functional.is_constant:
            # Only a drift that turns within a step can hide a crossing from the step rule.
            turns = isinstance(drift, LinearDrift) and not drift.is_symmetric
            largest = slowest / 4 if turns else scales.duration / 4
            if isinstance(drift, LinearDrift) and not turns:
                largest = min(largest, linear.growth_time(drift) / 4)
        largest = self.dt or largest
        return replace(
            shared,
            largest=largest,
            smallest=min(0.15 * rtol * scales.boundary_time, largest / 4),
            margin=0.3 + math.sqrt(2 * math.log(10 / rtol)),
            curvatures=scales.curvatures,
            tolerance=rtol,
            is_even=scales.even_rate is not None and self.dt is None,
            floor=scales.floor / tighter**2,
            growth=math.sqrt(rtol) * scales.growth * (may_grow and self.dt is None),
        )
