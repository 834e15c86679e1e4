"""What a problem's own functions say about its scales, at given states. Nothing here has units."""

import math

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.problems.functions import Function, Sphere, value_and_gradient
from deepbsde.problems.problem import Problem

# Finite differences move this many noise deviations of the time scale at hand.
_NUDGE = 1e-2


def noise_across(problem: Problem, x: Tensor, t: Tensor | None, gradient: Tensor) -> Tensor:
    """|σᵀ∇ℓ|: how fast noise moves a level."""
    return problem.noise.transposed_times(x, t, gradient).norm(dim=1)


@torch.no_grad()
def where_inside(problem: Problem, function: Function, x: Tensor, t: Tensor) -> Tensor:
    """`function` at the states where paths can be, and NaN at the others, where it is not asked."""
    inside = problem.is_inside(x, t)
    if inside.all():
        return function(x, t)
    values = function(torch.where(inside[:, None], x, torch.from_numpy(problem.x0)), t * inside)
    return values.index_fill(0, (~inside).nonzero()[:, 0], math.nan)


def _kicks(problem: Problem, x: Tensor, t: Tensor, rng: np.random.Generator) -> Tensor:
    normals = torch.from_numpy(rng.standard_normal((len(x), problem.noise.sources)))
    return problem.noise.times(x, t, normals).nan_to_num(0.0, 0.0, 0.0)


@torch.no_grad()
def first_times(problem: Problem, rng: np.random.Generator) -> tuple[float, float]:
    """From x0, the time in which a path could reach a stop, and in which the drift changes."""
    x0 = torch.from_numpy(problem.x0)[None]
    times = 4.0 ** torch.arange(-50, 50, dtype=torch.float64).repeat_interleave(16)
    b = x0 * 0 if problem.drift is None else problem.drift(x0)
    base, clock = x0.expand(len(times), -1), 0 * times
    kicks = _kicks(problem, base, clock, rng) * times.sqrt()[:, None]
    if problem.noise.function is not None:
        # Noise that is silent at x0 sets in once the time, the drift or other noise has moved on.
        later = _kicks(problem, base + kicks + b * times[:, None], times, rng)
        is_silent = problem.noise.sizes(x0) == 0
        kicks = torch.where(is_silent, later * times.sqrt()[:, None], kicks)

    def first(happened: Tensor) -> float:
        return float(times[happened][0]) if happened.any() else math.inf

    reach, change, moved = problem.horizon or math.inf, math.inf, x0 + kicks
    if problem.drift is not None:
        defect = (where_inside(problem, problem.drift, moved, times) - b).norm(dim=1)
        change = first(defect * times > 0.25 * (kicks.norm(dim=1) + b.norm() * times))
        moved = moved + b * times.clamp(max=change)[:, None]
    for region in problem.geometry.stops:
        function = problem.geometry.level(region)
        level, gradient = value_and_gradient(function, x0)
        straight = level / noise_across(problem, x0, None, gradient)
        reach = min(reach, first((function(moved, times) <= 0) & (level > 0)))
        if level > 0:
            reach = min(reach, float(straight.nan_to_num(math.inf, math.inf)) ** 2)
    if problem.jumps and (rate := float(problem.jumps.rate(x0).sum())):
        change = min(change, 1 / rate)
    elif problem.jumps:
        rates = problem.jumps.rate(moved, times).sum(dim=1)
        change = min(change, first(rates * times > 1))
    reach = min([reach, *(each.first for each in problem.dates if each and each.first)])
    reach = min([reach, *problem.geometry.dates[:1]])
    for each in problem.extremes:
        # A record moves with its function, which the kicks leave out.
        moved[:, each.position] = each.sign * torch.maximum(
            each.sign * moved[:, each.position], each.sign * each.function(moved, times)
        )
    if problem.extremes:
        reach = min(reach, first(problem.stop_at(moved, times) >= 0))
    if (discount := problem.functional.discount) is not None:
        # Where a kick has left the space, the rate at the start stands in.
        rates = where_inside(problem, discount, moved, times).abs()
        change = min(change, first(rates.fmax(discount(x0).abs()) * times > 1))
    if not math.isfinite(min(reach, change)):
        if (problem.stop_at(x0) >= 0).all():
            raise InputError("x0: every start lies in a stop set, so no path would move")
        raise InputError("stop: no stop set lies in any direction that a path from x0 can take")
    return (reach if math.isfinite(reach) else change), change


@torch.no_grad()
def drift_rates(
    problem: Problem, x: Tensor, t: Tensor, time: float, rng: np.random.Generator
) -> Tensor:
    """The spectral radius of ∇b at each state, by power iteration on finite differences."""
    if problem.drift is None:
        return x.new_zeros(len(x))
    b = where_inside(problem, problem.drift, x, t)
    nudge = _kicks(problem, x, t, rng) * (_NUDGE * math.sqrt(time))
    size, growths = nudge.norm(dim=1, keepdim=True), []
    for _ in range(12 if problem.dim > 1 else 1):
        change = where_inside(problem, problem.drift, x + nudge, t) - b
        growths.append(change.norm(dim=1, keepdim=True) / size)
        nudge = (change / growths[-1]).nan_to_num(0.0)
    # Complex eigenvalues make single growth factors swing, so average several.
    return torch.cat(growths[-6:], dim=1).log().mean(dim=1).exp().nan_to_num(0.0, 0.0)


@torch.no_grad()
def level_bending(problem: Problem, level: Function, x: Tensor, t: Tensor, time: float) -> Tensor:
    """The eigenvalues (n, sources) of −σᵀ∇²ℓ σ, at as many of the states as is cheap."""
    dim, sources = problem.dim, problem.noise.sources
    if isinstance(level, Sphere) and problem.noise.is_isotropic:
        return x.new_full((1, dim), level.sign / level.radius * problem.sigma[0] ** 2)
    x, t = (a[: max(1, 200_000 // (dim * sources))] for a in (x, t))
    sigma, nudge = problem.noise.at(x, t), _NUDGE * math.sqrt(time)
    sigma = torch.diag_embed(sigma) if problem.noise.is_diagonal else sigma
    points = (x[:, None] + nudge * sigma.mT).reshape(-1, dim)
    near = value_and_gradient(level, points, t.repeat_interleave(sources))[1]
    change = near.view(-1, sources, dim) - value_and_gradient(level, x, t)[1][:, None]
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


def onto_boundary(level: Function, x: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Project states onto {level = 0} by Newton's method. Return them, and which arrived."""
    start = level(x, t).detach().abs()
    last, is_done = start, start == 0
    for _ in range(60):
        value, gradient = value_and_gradient(level, x, t)
        arrived = value.abs() <= 1e-3 * start
        # On the way to a tiny set the level falls long before the point is there, but only slowly.
        is_done, last = is_done | (arrived & (value.abs() <= 0.02 * last)), value.abs()
        if is_done.all():
            break
        # Aiming just short keeps a point on the side where the drift is defined.
        step = (0.9995 * value / gradient.square().sum(dim=1))[:, None] * gradient
        x = torch.where(
            is_done[:, None] | (arrived & ~step.isfinite().all(dim=1))[:, None], x, x - step
        )
    return x, arrived


@torch.no_grad()
def seams(problem: Problem) -> list[int]:
    """The periodic coordinates at whose ends some function of the dynamics does not meet itself."""
    found, rng = [], np.random.default_rng(0)
    for k, ends in problem.periods.items():
        x = np.tile(problem.x0, (32, 1))
        for other, period in problem.periods.items():
            x[:, other] = rng.uniform(*period, len(x))
        pair, t = torch.from_numpy(np.stack([x, x, x])), torch.zeros(len(x), dtype=torch.float64)
        pair[:2, :, k] = torch.tensor(ends, dtype=torch.float64)[:, None]
        for function in problem.dynamics:
            is_face = any(function is face for face in problem.geometry.faces)
            low, high, usual = (
                function(at, t) if is_face else where_inside(problem, function, at, t)
                for at in pair
            )
            if ((low - high).abs() > 1e-6 * (usual.nan_to_num().abs().max() + low.abs())).any():
                found.append(k)
                break
    return found
