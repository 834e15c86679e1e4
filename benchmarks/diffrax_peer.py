"""The built-in problems in diffrax: Euler steps, jitted and vmapped, with a shifted stop event."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from benchmarks.measuring import Row, Stepper, best_rate
from benchmarks.workload import Workload

# −ζ(½) / √(2π), as in our engines. Importing it from there would add torch to diffrax's memory.
_BOUNDARY_SHIFT = 0.5825971579390107


@dataclass(frozen=True)
class _Diffusion:
    """`is_within` says whether a state is within a distance of the stop set."""

    dim: int
    x0: float
    eps: float
    drift: Callable[[Any], Any] | None
    is_within: Callable[[Any, float], Any]


def _chain(x: Any) -> Any:
    return jnp.pad(x[:-1], (1, 0)) - 2 * x + jnp.pad(x[1:], (0, 1))


def _near_sphere(x: Any, distance: float) -> Any:
    # Our engines' distance, (R² − |x|²) / 2|x|, so that both run the very same chain.
    return x @ x >= (math.hypot(10, distance) - distance) ** 2


_PROBLEMS = {
    "brownian_ball": _Diffusion(100, 0.0, 0.05, None, _near_sphere),
    "ou_chain": _Diffusion(100, 0.0, 0.05, _chain, _near_sphere),
    "double_well": _Diffusion(
        1, -1.0, 0.25, lambda x: 4 * x * (1 - x * x), lambda x, distance: x[0] >= 1 - distance
    ),
}


def _steps_of_one_path(problem: _Diffusion, workload: Workload, key: Any) -> Any:
    sigma = lineax.DiagonalLinearOperator(jnp.full(problem.dim, math.sqrt(2 * problem.eps)))
    shift = _BOUNDARY_SHIFT * math.sqrt(2 * problem.eps * workload.dt)
    # The fastest noise that diffrax has; it is unsafe only for adaptive steps.
    noise = diffrax.UnsafeBrownianPath((problem.dim,), key)
    terms: Any = diffrax.ControlTerm(lambda t, x, args: sigma, noise)
    if (drift := problem.drift) is not None:
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, x, args: drift(x)), terms)
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Euler(),
        0.0,
        workload.steps * workload.dt,
        workload.dt,
        jnp.full(problem.dim, problem.x0),
        event=diffrax.Event(lambda t, y, args, **_: problem.is_within(y, shift)),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    )
    return solution.stats["num_steps"]


def rate(name: str, workload: Workload) -> Row:
    problem = _PROBLEMS[name]

    def prepare(batch: int) -> Stepper:
        keys = jax.random.split(jax.random.key(0), batch)
        solve = jax.jit(jax.vmap(lambda key: _steps_of_one_path(problem, workload, key)))
        compiled = solve.lower(keys).compile()
        return lambda: int(np.asarray(compiled(keys)).sum()) * problem.dim

    return best_rate(prepare, workload.batches, workload.seconds) | {"dim": problem.dim}
