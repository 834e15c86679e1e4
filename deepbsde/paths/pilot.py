"""A few hundred rough paths, from which every default takes its scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.paths import probes
from deepbsde.paths.normals import Stream, stream_key
from deepbsde.paths.segments import BLOWN_UP, RUNNING, Paths
from deepbsde.paths.settings import WIDEST_MARGIN, Scales, Simulation
from deepbsde.problems.functions import Constant, value_and_gradient
from deepbsde.problems.problem import Problem

_ROUGH = 1e-2
# Steps allowed to one path: as coordinate updates over all paths when fused, else as a count.
_FUSED_WORK, _TORCH_STEPS = 6e8, 4000
# Below this share of paths with a reward, a probability is learned as a rare event. Above it the
# control variate does better: its training is steadier, and its paths are shorter.
_RARE = 0.03


@dataclass(frozen=True)
class Pilot:
    """What the pilot paths showed.

    `states` are visited states, each standing for `elapsed` time and `steps` steps. `cost` and
    `stop` have a row for each path, finished or not. `boundaries` hold points on each boundary.
    """

    scales: Scales
    reach: float
    states: Paths
    elapsed: np.ndarray
    steps: np.ndarray
    cost: np.ndarray
    stop: np.ndarray
    boundaries: list[Tensor]
    axes: np.ndarray
    center: np.ndarray
    spreads: np.ndarray

    @property
    def stopped(self) -> float:
        """The share of paths that reached a stop."""
        return float((self.stop >= 0).mean())

    @property
    def motion_time(self) -> float:
        """The time in which noise carries a path across the region that paths visit."""
        return min(float(self.spreads[0]) ** 2, self.scales.duration)

    def draw(self, weights: np.ndarray, n: int, rng: np.random.Generator) -> Paths:
        return self.states[rng.choice(len(weights), n, p=weights / weights.sum())]


def can_be_rare(problem: Problem, pilot: Pilot) -> bool:
    """Whether S = g(X_τ) ≥ 0, so that E[S] has a logarithm to learn."""
    values = [cost.value for cost in problem.costs if isinstance(cost, Constant)]
    rewarded = len(values) < len(problem.costs) or any(values)
    return (
        not problem.has_running_cost and rewarded and min([float(pilot.cost.min()), *values]) >= 0
    )


def is_rare(problem: Problem, pilot: Pilot, share: float = _RARE) -> bool:
    """Whether E[S] comes from an event that less than `share` of the pilot's paths showed."""
    finished = pilot.cost[pilot.stop >= 0]
    return can_be_rare(problem, pilot) and len(finished) > 0 and bool((finished > 0).mean() < share)


def run_pilot(problem: Problem, simulation: Simulation, seed: int, paths: int = 256) -> Pilot:
    """Run rough paths with a bounded amount of work. Their step follows what they meet."""
    key = stream_key(seed, Stream.PILOT)
    rng = np.random.default_rng([seed, Stream.PILOT])
    rough = replace(simulation, integrator="auto", dt=None)
    reach, change = probes.first_times(problem, rng)
    paths = min(paths, max(64, 200_000 // problem.dim))
    fused_steps = max(_FUSED_WORK / (paths * (problem.dim + 20)), _TORCH_STEPS)
    most_steps = fused_steps if rough.is_fused(problem) else _TORCH_STEPS

    alive = Paths.start(problem.x0, np.arange(paths))
    cost, stop = np.zeros(paths), np.full(paths, RUNNING)
    visited, elapsed, steps = [], [], []
    taken = next_look = 0
    while len(alive) and taken < most_steps:
        if taken >= next_look:
            time = max(min(reach, change), 2 * float(np.median(alive.time)))
            x = torch.from_numpy(alive.x[:64])
            rate = float(probes.drift_rates(problem, x, min(time, change), rng).quantile(0.9))
            curvatures = _curvatures(problem, x, min(time, change))[0]
            scales = Scales(time, rate, min(reach, change), curvatures)
            engine = rough.build(problem, rough.scheme(problem, scales, _ROUGH))
            next_look = max(4, 3 * taken)
        stride = 1 + taken // 12
        segment = engine.advance(alive, key, stride)
        taken += stride
        cost[alive.number] += segment.running_cost + segment.terminal_cost
        stop[alive.number] = segment.stop
        sound = segment.stop != BLOWN_UP
        if not sound.all() and taken < 100:
            raise InputError(
                "drift, running_cost or a stop set gave NaN or infinity within a few steps of "
                f"x0, after the state {alive.x[~sound][0][:6]}. Each must be finite wherever "
                "paths go, and a little beyond the boundary."
            )
        visited.append(alive[sound])
        elapsed.append(segment.elapsed[sound])
        steps.append((segment.end.steps - alive.steps)[sound])
        alive = segment.end[segment.stop == RUNNING]
        # Paths on their way to infinity say nothing about the scales.
        alive = alive[np.abs(alive.x).max(axis=1) < 1e60]

    record = Paths.join(visited), np.concatenate(elapsed), np.concatenate(steps)
    return _summarise(problem, rng, (reach, change), *record, np.nan_to_num(cost), stop)


def _curvatures(problem: Problem, x: Tensor, time: float) -> tuple[tuple[float, ...], list[float]]:
    """For each level the bound that the step rule uses, and the mean pull of noise on it."""
    bendings = [probes.level_bending(problem, level, x, time) for level in problem.levels]
    bounds = tuple(probes.curvature_bound(bending, WIDEST_MARGIN) for bending in bendings)
    return bounds, [float(bending.sum(dim=1).abs().median()) / 2 for bending in bendings]


def _summarise(
    problem: Problem,
    rng: np.random.Generator,
    first_times: tuple[float, float],
    states: Paths,
    elapsed: np.ndarray,
    steps: np.ndarray,
    cost: np.ndarray,
    stop: np.ndarray,
) -> Pilot:
    reach, change = first_times
    lengths = np.bincount(states.number, elapsed, len(stop))
    # From a start near the boundary most paths are short, but the long ones do the work.
    duration = max(
        lengths.sum() / max(1, (stop >= 0).sum()), (lengths @ lengths) / lengths.sum() / 2
    )
    time = min(duration, change)
    x = torch.from_numpy(states.x[rng.choice(len(steps), 512, p=steps / steps.sum())])
    rate = float(probes.drift_rates(problem, x[:256], time, rng).quantile(0.95))
    curvatures, pulls = _curvatures(problem, x[:128], time)

    boundary_time, boundaries, bridges = min(duration, reach), [], []
    for level, pull in zip(problem.levels, pulls, strict=True):
        near = x[level(x).argsort()[:64]]
        points = probes.onto_boundary(level, near)
        boundaries.append(points if len(points) else near)
        gradient = value_and_gradient(level, boundaries[-1])[1]
        speed = torch.full_like(gradient[:, 0], pull)
        if problem.drift is not None:
            speed += torch.linalg.vecdot(gradient, problem.drift(boundaries[-1]).detach()).abs()
        layer = float(((probes.noise_across(problem, gradient) / speed) ** 2).nanmedian())
        boundary_time = min(boundary_time, layer) if layer > 0 else boundary_time
        # A control will take paths where the pilot's did not go, so look along the way there.
        share = torch.from_numpy(rng.random((len(boundaries[-1]), 1)))
        bridges.append(torch.lerp(near[: len(share)], boundaries[-1], share))
        rate = max(rate, float(probes.drift_rates(problem, bridges[-1], time, rng).median()))
    boundary_time = min(boundary_time, 1 / rate) if rate else boundary_time

    center, axes, spreads = _principal_axes(problem, states, elapsed, rng)
    scales = Scales(float(duration), rate, float(boundary_time), curvatures)
    return Pilot(
        scales, reach, states, elapsed, steps, cost, stop, boundaries, axes, center, spreads
    )


def _principal_axes(
    problem: Problem, states: Paths, elapsed: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centre, and axes along which (x − centre) @ axes has the falling deviations `spreads`.

    Each coordinate is measured against its own noise, so a spread is the root of a time.
    """
    x = states.x[rng.choice(len(elapsed), 8192, p=elapsed / elapsed.sum())]
    center, deviation = x.mean(axis=0), x.std(axis=0)
    unit = np.linalg.norm(problem.sigma_matrix, axis=1)
    noisy = unit > 0
    typical = float(np.median(deviation[noisy] / unit[noisy])) or math.sqrt(elapsed.mean())
    unit = np.where(noisy, unit, np.where(deviation > 0, deviation / typical, 1.0))
    scaled = torch.from_numpy((x - center) / unit)
    variances, axes = torch.linalg.eigh(scaled.T @ scaled / len(x))
    spreads = variances.flip(0).clamp(min=1e-6 * typical**2).sqrt().numpy()
    return center, axes.flip(1).numpy() / unit[:, None], spreads
