"""What a problem's own functions say about its scales, at given states. Nothing here has units."""

import math

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.problems.functions import Function, value_and_gradient
from deepbsde.problems.problem import Problem, apply_sigma, apply_sigma_transposed

# Finite differences move this many noise deviations of the time scale at hand.
_NUDGE = 1e-2


def noise_across(problem: Problem, gradient: Tensor) -> Tensor:
    """|σᵀ∇ℓ|: how fast noise moves a level."""
    return apply_sigma_transposed(torch.from_numpy(problem.sigma), gradient).norm(dim=1)


def _kicks(problem: Problem, rng: np.random.Generator, n: int) -> Tensor:
    return torch.from_numpy(apply_sigma(problem.sigma, rng.standard_normal((n, problem.dim))))


@torch.no_grad()
def first_times(problem: Problem, rng: np.random.Generator) -> tuple[float, float]:
    """From x0, the time in which a path could reach a stop, and in which the drift changes."""
    x0 = torch.from_numpy(problem.x0)[None]
    times = 4.0 ** torch.arange(-50, 50, dtype=torch.float64).repeat_interleave(16)
    kicks = _kicks(problem, rng, 16).repeat(100, 1) * times.sqrt()[:, None]

    def first(happened: Tensor) -> float:
        return float(times[happened][0]) if happened.any() else math.inf

    reach, change, moved = problem.horizon or math.inf, math.inf, x0 + kicks
    if problem.drift is not None:
        b = problem.drift(x0)
        change = first((problem.drift(moved) - b).norm(dim=1) * times > 0.25 * kicks.norm(dim=1))
        moved = moved + b * times.clamp(max=change)[:, None]
    for function in problem.levels:
        level, gradient = value_and_gradient(function, x0)
        straight = (level / noise_across(problem, gradient)).nan_to_num(math.inf, math.inf) ** 2
        reach = min(reach, float(straight), first(function(moved) <= 0))
    if not math.isfinite(min(reach, change)):
        raise InputError("stop: no stop set lies in any direction that a path from x0 can take")
    return (reach if math.isfinite(reach) else change), change


@torch.no_grad()
def drift_rates(problem: Problem, x: Tensor, time: float, rng: np.random.Generator) -> Tensor:
    """The spectral radius of ∇b at each state, by power iteration on finite differences."""
    if problem.drift is None:
        return x.new_zeros(len(x))
    b, nudge = problem.drift(x), _kicks(problem, rng, len(x)) * (_NUDGE * math.sqrt(time))
    size, growths = nudge.norm(dim=1, keepdim=True), []
    for _ in range(12):
        change = problem.drift(x + nudge) - b
        growths.append(change.norm(dim=1, keepdim=True) / size)
        nudge = (change / growths[-1]).nan_to_num(0.0)
    # Complex eigenvalues make single growth factors swing, so average several.
    return torch.cat(growths[6:], dim=1).log().mean(dim=1).exp().nan_to_num(0.0, 0.0)


def level_bending(problem: Problem, level: Function, x: Tensor, time: float) -> Tensor:
    """The eigenvalues (n, dim) of −σᵀ∇²ℓ σ, at as many of the states as is cheap."""
    dim = problem.dim
    x = x[: max(1, 200_000 // dim**2)]
    sigma, nudge = torch.from_numpy(problem.sigma_matrix), _NUDGE * math.sqrt(time)
    near = value_and_gradient(level, (x[:, None] + nudge * sigma.T).reshape(-1, dim))[1]
    change = near.view(-1, dim, dim) - value_and_gradient(level, x)[1][:, None]
    hessian = (change @ sigma / nudge).nan_to_num(0.0, 0.0, 0.0)
    return -torch.linalg.eigvalsh(hessian + hessian.mT) / 2


def curvature_bound(bending: Tensor, margin: float) -> float:
    """A rate that ½ ξᵀHξ exceeds about as rarely as a normal exceeds `margin`.

    The bound is Lemma 1 of Laurent and Massart (2000), at most states rather than the worst one,
    which may sit on a kink.
    """
    h = bending.clamp(min=0)
    bound = h.sum(dim=1) + math.sqrt(2) * margin * h.norm(dim=1) + margin**2 * h.amax(dim=1)
    return float(bound.quantile(0.9)) / 2


def onto_boundary(level: Function, x: Tensor) -> Tensor:
    """Project states onto {level = 0} by Newton's method, and keep those that arrive."""
    start = level(x).detach().abs()
    for _ in range(40):
        value, gradient = value_and_gradient(level, x)
        arrived = value.abs() <= 1e-3 * start
        if arrived.all():
            break
        step = (value / gradient.square().sum(dim=1))[:, None] * gradient
        x = torch.where(arrived[:, None], x, x - step)
    return x[arrived]
