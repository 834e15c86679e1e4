"""A problem's scales, from the states that paths visited."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepbsde.engines.simulation import WIDEST_MARGIN, Scales
from deepbsde.errors import InputError
from deepbsde.graphs.graph import in_order
from deepbsde.graphs.operations import JUMPS
from deepbsde.integrators import probes
from deepbsde.integrators.boundary import needs_enclosure
from deepbsde.integrators.segments import Paths, Rows
from deepbsde.problems.functions import Formula, is_timed, node_of, value_and_gradient
from deepbsde.problems.problem import Problem

# A coordinate whose noise varies is never measured against less than this share of its usual one.
_LEAST_NOISE = 0.02
# Steps count as even if the short ones are within this factor of the long ones.
_EVEN, _PLAIN_DEGREE = 10.0, 3
# On a line the enclosures are tight, so a narrow well need not shorten the steps outside it.
_SHARE_ON_A_LINE = 1 / 16


@dataclass(frozen=True)
class Visits(Rows):
    """`states`, each standing for `elapsed` time and `steps` steps."""

    states: Paths
    elapsed: np.ndarray
    steps: np.ndarray

    @property
    def early_elapsed(self) -> np.ndarray:
        """The time at each state, less for late ones. Far-flung states would drown the others."""
        early = 3 * np.quantile(self.states.time + self.elapsed, 0.4)
        # A lower power would leave paths that drift away without a variance.
        return self.elapsed * (early / (early + self.states.time + self.elapsed)) ** 4

    def drawn(self, weights: np.ndarray, n: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        states = self.states[rng.choice(len(weights), n, p=weights / weights.sum())]
        return torch.from_numpy(states.x), torch.from_numpy(states.time)


def is_local(problem: Problem) -> bool:
    """Whether enclosures bound the step, so that the drift's fastest place need not."""
    return isinstance(problem.drift, Formula) and any(
        root.degree > 1 for root in problem.drift.output.roots
    )


def _is_even(problem: Problem, visits: Visits) -> bool:
    """Whether long paths were allowed about the same step wherever they went.

    Enclosures then only cost time: with many interacting terms they are far too wide.
    """
    assert isinstance(problem.drift, Formula)
    has_jump = any(node.op in JUMPS for node in in_order(problem.drift.output.roots))
    settled = visits[visits.states.steps > 100]
    # On a line enclosures are tight, and worth their cost unless the drift cannot hide a feature.
    may_hide = any(root.degree > _PLAIN_DEGREE for root in problem.drift.output.roots)
    if (
        (problem.dim == 1 and may_hide)
        or problem.jumps
        or has_jump
        or settled.steps.sum() < 0.9 * visits.steps.sum()
    ):
        return False
    trial = settled.states.trial
    short = np.quantile(trial, 0.01, weights=settled.steps, method="inverted_cdf")
    usual = np.quantile(trial, 0.9, weights=settled.elapsed, method="inverted_cdf")
    return bool(usual < _EVEN * short)


def is_heavy_tailed(visits: Visits, paths: int) -> bool:
    """Whether a few paths last far longer than an exponential tail allows."""
    lengths = np.sort(np.bincount(visits.states.number, visits.elapsed, paths))
    return bool(lengths[-4] > 8 * lengths[-paths // 16] > 0 and lengths[-1] > 3 * lengths[-8])


@torch.no_grad()
def units(problem: Problem, starts: Paths) -> tuple[float, ...]:
    """The size of each face's level at the start."""
    x = torch.from_numpy(starts.x)
    return tuple(float(face(x).abs().max()) or 1.0 for face in problem.geometry.faces)


@torch.no_grad()
def quiet(problem: Problem, x: Tensor, t: Tensor) -> list[float]:
    """For a coordinate with no noise, one that would move it as far and as fast as it does move."""
    sizes = problem.noise.sizes(x, t).nan_to_num(0.0, 0.0).mean(dim=0)
    found = _LEAST_NOISE * sizes * (problem.noise.function is not None)
    if problem.drift is not None and not sizes.all():
        speed = probes.where_inside(problem, problem.drift, x, t).abs().nanmean(dim=0)
        found = torch.where(sizes > 0, found, (speed * x.std(dim=0, correction=0)).sqrt())
    return found.nan_to_num(0.0).tolist()


def curvatures(
    problem: Problem, x: Tensor, t: Tensor, time: float
) -> tuple[tuple[float, ...], list[float]]:
    """For each face the bound that the step rule uses, and the mean pull of noise on it."""
    bounds, pulls = [], []
    for face in problem.geometry.faces:
        node = node_of(face, problem.dim)
        if node is not None and (node.degree <= 1 or needs_enclosure(problem, face)):
            bending = x.new_zeros(1, 1)
        else:
            bending = probes.level_bending(problem, face, x, t, time)
        bounds.append(probes.curvature_bound(bending, WIDEST_MARGIN))
        pulls.append(float(bending.sum(dim=1).abs().median()) / 2)
    return tuple(bounds), pulls


@torch.no_grad()
def measure(
    problem: Problem,
    visits: Visits,
    stop: np.ndarray,
    first_times: tuple[float, float],
    weights: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Scales, list[Tensor]]:
    """The scales, and points on each stop set. `weights` say how much each state counts."""
    (reach, change), geometry, local = first_times, problem.geometry, is_local(problem)
    lengths = np.bincount(visits.states.number, weights, len(stop))
    # From a start near the boundary most paths are short, but the long ones do the work.
    duration = max(
        lengths.sum() / max(1, (stop >= 0).sum()), (lengths @ lengths) / lengths.sum() / 2
    )
    time = min(duration, change)
    x, t = visits.drawn(visits.steps, 512, rng)
    usual = visits.drawn(weights, 256, rng)
    rates = probes.drift_rates(problem, *(usual if local else (x[:256], t[:256])), time, rng)
    rate = float(rates.quantile(0.5 if local else 0.95))
    bounds, pulls = curvatures(problem, x[:128], t[:128], time)

    boundary_time, boundaries = min(duration, reach), []
    is_line, edge_rate = local and problem.dim == 1, 0.0
    for region in [*geometry.stops, *geometry.walls]:
        level = geometry.level(region)
        nearest = level(x, t).argsort()[:64]
        points, arrived = probes.onto_boundary(level, x[nearest], t[nearest])
        near, when = x[nearest], t[nearest]
        points, near, when = (
            (a[arrived] for a in (points, near, when)) if arrived.any() else (near, near, when)
        )
        boundaries.append(points)
        gradient = value_and_gradient(level, points, when)[1]
        spread = probes.noise_across(problem, points, when, gradient)
        if len(boundaries) > len(geometry.stops) and not (
            spread.any() or problem.noise.function or problem.jumps
        ):
            raise InputError(
                "reflect: no noise acts across this wall, so there is no direction to push paths "
                "back in. For a wall on a variable without noise, use a steep potential."
            )
        speed = torch.full_like(spread, max(pulls[k] for k in region.faces))
        if problem.drift is not None:
            drift = probes.where_inside(problem, problem.drift, points, when).nan_to_num(0.0)
            speed += torch.linalg.vecdot(gradient, drift).abs()
        layer = float(((spread / speed) ** 2).nanmedian())
        # Where noise dies at a boundary, its enclosure sets the step.
        is_noisy = spread.median() > 0.1 * probes.noise_across(problem, *usual, gradient[:1]).mean()
        if layer > 0 and (is_noisy or problem.noise.function is None):
            boundary_time = min(boundary_time, layer)
        if not local:
            # A control will take paths where the pilot's did not go, so look along the way there.
            between = torch.lerp(near, points, torch.from_numpy(rng.random((len(near), 1))))
            rate = max(rate, float(probes.drift_rates(problem, between, when, time, rng).median()))
        elif is_line:
            edge_rate = max(
                edge_rate, float(probes.drift_rates(problem, near, when, time, rng).median())
            )
    edge_rate = max(edge_rate, _SHARE_ON_A_LINE * rate) if is_line else rate
    boundary_time = min(boundary_time, 1 / edge_rate) if edge_rate else boundary_time

    if (discount := problem.functional.discount) is not None:
        decay = float(discount(*usual).abs().nanmean())
        boundary_time = min(boundary_time, 1 / decay) if decay else boundary_time
    states, memory = (
        visits.drawn(weights, 4096, rng),
        min(duration, 10 / rate if rate else math.inf),
    )
    sizes = (float(each(*states).abs().nanmean()) for each in problem.functional.integrands)
    found = Scales(
        float(duration),
        rate,
        float(boundary_time),
        bounds,
        quiet=tuple(quiet(problem, *usual)),
        integrand_noises=tuple(size * math.sqrt(memory) for size in sizes),
    )
    if problem.jumps:
        found = replace(found, jump_rate=float(problem.jumps.rate(*states).sum(dim=1).nanmean()))
    if is_line:
        found = replace(found, rate_share=_SHARE_ON_A_LINE)
    if local and _is_even(problem, visits):
        found = replace(found, even_rate=float(rates.quantile(0.95)) or None)
    return found, boundaries[: len(geometry.stops)]


@torch.no_grad()
def require_way_out(problem: Problem, boundaries: list[Tensor]) -> None:
    """Refuse a space whose stop sets all lie behind its walls, or outside its periods."""
    x0 = torch.from_numpy(problem.x0)[None]
    for region, x in zip(problem.geometry.stops, boundaries, strict=True):
        level = problem.geometry.level(region)
        wrapped = torch.from_numpy(problem.wrapped(x.numpy()))
        is_reachable = level(wrapped) <= level(x) + 0.01 * level(x0).abs()
        for wall in problem.walls:
            is_reachable &= wall(x) >= -0.01 * (wall(x0).abs() + (wall(x) - wall(x0)).abs())
        # A set that is flat and lies behind flat walls is all behind them. Others may reach in.
        is_simple = problem.dim == 1 or region.face is not None
        if is_reachable.any() or not is_simple or any(map(is_timed, [level, *problem.walls])):
            return
    cause = "behind a wall of reflect" if problem.walls else "outside the range of wrap"
    hint = " A wall is the region that paths are kept out of: x <= 0 keeps x positive."
    raise InputError(
        f"stop: every stop set lies {cause}, so no path can stop there. Move it, or use a horizon "
        f"alone.{hint * bool(problem.walls)}"
    )


def principal_axes(
    problem: Problem, visits: Visits, weights: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, and axes along which (x − centre) @ axes has the falling deviations `spreads`.

    Each coordinate is measured against its own noise, so a spread is the root of a time.
    """
    states, t = visits.drawn(weights, 4096, rng)
    x = states.numpy()
    center, deviation = x.mean(axis=0), x.std(axis=0)
    with torch.no_grad():
        unit = problem.mobility(states, t).square().nanmean(dim=0).sqrt().numpy()
    noisy = unit > 0
    if not noisy.any():
        raise InputError("sigma is zero wherever paths go: there is no noise to average over")
    typical = float(np.median(deviation[noisy] / unit[noisy])) or math.sqrt(visits.elapsed.mean())
    unit = np.where(noisy, unit, np.where(deviation > 0, deviation / typical, 1.0))
    scaled = torch.from_numpy((x - center) / unit)
    variances, axes = torch.linalg.eigh(scaled.T @ scaled / len(x))
    spreads = variances.flip(0).clamp(min=1e-6 * typical**2).sqrt().numpy()
    return center, axes.flip(1).numpy() / unit[:, None], spreads
