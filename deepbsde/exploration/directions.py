"""The few directions of a large state along which a way out of its basin is likely to lead."""

import numpy as np
import torch

from deepbsde.exploration.particles import Particles
from deepbsde.integrators import probes
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Function, LinearDrift, value_and_gradient
from deepbsde.problems.problem import Problem

MOST_AXES = 3
# The drift is probed at this many states, or at ten for each coordinate, and out to these
# multiples of the distance between the pilot's states and their centre.
_PROBES, _STRETCHES, _MOST_DIMENSIONS = 2048, (1.0, 2.0, 4.0), 400
# Directions stand out if the last of them bends this many times as much as the next.
_GAP = 10.0
# A mode is soft if it relaxes this many times more slowly than the median one.
_SOFT = 2.0


@torch.no_grad()
def soft_modes(
    problem: Problem, pilot: Pilot, goals: tuple[Function, ...]
) -> tuple[Particles | None, np.ndarray]:
    """The directions in which paths spread furthest for their noise, apart from the goals' levels.

    These are the slowest, and a barrier is lowest along them. Like particles are first described
    in a way that ignores their order, so that one direction stands for all its mirror images.
    """
    rng = np.random.default_rng(0)
    states = pilot.draw(pilot.elapsed, max(2 * _PROBES, 10 * problem.dim), rng)
    particles = Particles.of(problem, states[:16])
    x, t = torch.from_numpy(states.x), torch.from_numpy(states.time)
    noise = rng.normal(0, 0.1 * pilot.spreads[-1], (len(x), problem.noise.sources))
    nudged = x + problem.noise.times(x, t, torch.from_numpy(noise))
    here, there = (torch.from_numpy(particles(a.numpy())) if particles else a for a in (x, nudged))
    known = torch.stack([1 + 0 * t, *(goal(x, t) for goal in goals)], dim=1)
    left = here - known @ torch.linalg.lstsq(known, here, driver="gelsd").solution
    speeds, axes = torch.linalg.eigh((there - here).T @ (there - here))
    whitening = axes / speeds.clamp(min=1e-6 * speeds[-1]).sqrt()
    sizes, axes = (a.flip(-1) for a in torch.linalg.eigh((left @ whitening).T @ (left @ whitening)))
    found = (whitening @ axes)[:, sizes > _SOFT * sizes.median()].numpy().copy()
    return particles if found.size else None, found


def _tempered_lengths(rows: torch.Tensor) -> torch.Tensor:
    """Each row's length plus a usual one, which is above 0 even if most rows are 0."""
    lengths = rows.norm(dim=1, keepdim=True)
    return lengths + lengths[lengths > 0].median()


@torch.no_grad()
def bending_directions(problem: Problem, pilot: Pilot) -> np.ndarray | None:
    """The few directions (dim, k) in which the drift is not affine, of which k is 0 if they are
    many.

    Only there can it have a barrier or a second well. They are the principal components of what a
    linear fit leaves of the drift, around the pilot's states and on the way to the stops.
    None if the drift is affine, or cannot be probed.
    """
    dim, rng = problem.dim, np.random.default_rng(0)
    if problem.drift is None or isinstance(problem.drift, LinearDrift) or dim > _MOST_DIMENSIONS:
        return None
    states = pilot.draw(pilot.elapsed, max(_PROBES, 10 * dim), rng)
    x = pilot.center + (states.x - pilot.center) * rng.choice(_STRETCHES, (len(states), 1))
    if pilot.boundaries:
        ends = rng.choice(torch.cat(pilot.boundaries).numpy(), len(x))
        x += (ends - pilot.center) * rng.uniform(-1, 1, (len(x), 1))
    points, t = torch.from_numpy(x), torch.from_numpy(states.time)
    unit = problem.mobility(points, t).square().nanmean(dim=0).sqrt()
    drift = probes.where_inside(problem, problem.drift, points, t)
    known = drift.isfinite().all(dim=1)
    if known.sum() < 4 * dim or not (unit > 0).all():
        return None
    inputs = torch.cat([(points - points.mean(dim=0)) / unit, 1 + 0 * t[:, None]], dim=1)[known]
    outputs = (drift / unit)[known]
    # One probe at a pole would else bend the whole fit its own way, and pass for a direction.
    if not outputs.any():
        return None
    inputs, outputs = (each / _tempered_lengths(outputs) for each in (inputs, outputs))
    left = outputs - inputs @ torch.linalg.lstsq(inputs, outputs, driver="gelsd").solution
    if not left.square().sum() > 1e-16 * outputs.square().sum():
        return None
    # A steep wall must not hide a gentle barrier.
    left = left / _tempered_lengths(left)
    sizes, axes = (part.flip(-1) for part in torch.linalg.eigh(left.T @ left))
    sizes = sizes.clamp(min=1e-12 * sizes[0])
    count = max(
        (k for k in range(1, min(MOST_AXES, dim - 1) + 1) if sizes[k - 1] > _GAP * sizes[k]),
        default=0,
    )
    return (axes[:, :count] / unit[:, None]).numpy().copy()


def lies_in(goal: Function, directions: np.ndarray, pilot: Pilot) -> bool:
    """Whether a level depends on these directions alone."""
    states = pilot.draw(pilot.elapsed, 64, np.random.default_rng(0))
    slopes = value_and_gradient(goal, *map(torch.from_numpy, (states.x, states.time)))[1].numpy()
    basis = np.linalg.qr(directions)[0]
    return bool(np.square(slopes @ basis).sum() > 0.999 * np.square(slopes).sum())
