"""Where the nodes of a grid lie, and how to read between them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem

# Nodes along each axis, by the dimension, without the time and with it. Then the times.
_NODES = {1: (1024, 192), 2: (80, 40)}
_TIMES = {1: 96, 2: 32}
# The shares of the nodes that are spread evenly, that follow the pilot's steps, and that lie
# beyond.
_EVEN, _BY_STEPS, _BEYOND = 0.5, 0.4, 0.1
_SAMPLES, _REACH = 4096, 0.5


def space_axes(problem: Problem, pilot: Pilot, beyond: np.ndarray | None) -> list[np.ndarray]:
    """Nodes that cover the pilot's paths, the stops and the states `beyond` those paths.

    They crowd where the pilot's steps were short.
    """
    rng, count = np.random.default_rng(0), _NODES[problem.dim][problem.is_timed]
    # Jumps fill the matrix, which makes each node dearer.
    count = min(count, 512) if problem.jumps.draws else count
    usual = pilot.draw(pilot.elapsed, _SAMPLES, rng).x
    busy = pilot.draw(pilot.steps * (pilot.elapsed > 0), int(_BY_STEPS * _SAMPLES), rng).x
    ends = np.vstack([problem.x0, *(points.numpy() for points in pilot.boundaries)])
    ends, axes = ends if beyond is None else np.vstack([ends, beyond]), []
    for k in range(problem.dim):
        low, high = np.quantile(usual[:, k], [0.001, 0.999])
        first, last = ends[:, k].min(), ends[:, k].max()
        # Paths that leave for good go much further than matters.
        reach = _REACH * (last - first) if problem.can_escape and last > first else np.inf
        low, high = np.clip(low, first - reach, first), np.clip(high, last, last + reach)
        if k in problem.periods:
            axes.append(np.linspace(*problem.periods[k], count))
        elif (lattice := _lattice(problem, usual, k, low, high, 2 * count)) is not None:
            axes.append(lattice)
        else:
            outer = (high - low or 1.0) * np.linspace(0.02, 1, int(_BEYOND * _SAMPLES / 2)) ** 2
            even = np.linspace(low, high, int(_EVEN * _SAMPLES))
            crowd = busy[(busy[:, k] >= low) & (busy[:, k] <= high), k]
            # Steps are short at a pole too, where no number of nodes would do.
            crowd = crowd + (high - low) / count * rng.uniform(-1, 1, len(crowd))
            samples = np.sort(np.concatenate([low - outer, even, crowd, high + outer]))
            nodes = np.interp(np.linspace(0, len(samples) - 1, count), range(len(samples)), samples)
            for _ in range(4):
                nodes[1:-1] = (nodes[:-2] + 2 * nodes[1:-1] + nodes[2:]) / 4
            axes.append(np.unique(nodes))
    return axes


@torch.no_grad()
def _lattice(
    problem: Problem, states: np.ndarray, k: int, low: float, high: float, most: int
) -> np.ndarray | None:
    """The values of a coordinate that moves by whole multiples of one jump, if they are few."""
    x = torch.from_numpy(states[:256])
    moves = problem.noise.sizes(x) + (problem.drift(x).abs() if problem.drift else 0)
    if not problem.jumps or moves[:, k].any():
        return None
    draws = torch.from_numpy(
        np.random.default_rng(0).standard_normal((len(x), problem.jumps.draws))
    )
    sizes = problem.jumps.increments(x, x.new_zeros(len(x)), draws)[..., k].abs().nan_to_num(0.0)
    unit = float(sizes[sizes > 0].min()) if sizes.any() else 1.0
    if (sizes / unit - (sizes / unit).round()).abs().max() > 1e-9:
        return None
    margin = 1 + (high - low) / unit // 2 * ((high - low) / unit > 4)
    first, last = (round((end - problem.x0[k]) / unit) for end in (low, high))
    nodes = problem.x0[k] + unit * np.arange(first - margin, last + margin + 1)
    return nodes if len(nodes) <= most else None


def time_axis(problem: Problem, pilot: Pilot) -> np.ndarray:
    """One time if V does not depend on it. Toward a horizon the times crowd."""
    if not problem.is_timed:
        return np.zeros(1)
    shares = np.linspace(0, 1, _TIMES[problem.dim])
    if problem.horizon is None:
        return 1.5 * pilot.states.time.max() * shares * (1 + 3 * shares) / 4
    usual = np.quantile(pilot.states.time, 0.99)
    late = shares * (1 + 3 * shares) / 4 if usual < problem.horizon / 2 else shares
    return problem.horizon * (late + late**2 - late**3)


def corners(
    axes: Sequence[np.ndarray], columns: Sequence[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each corner of the points' cells, its node's number and its weight."""
    lowest, ways, stride = 0, [], 1
    for axis, column in reversed(list(zip(axes, columns, strict=True))):
        if len(axis) > 1:
            place = np.interp(column, axis, np.arange(len(axis)))
            cell = np.minimum(np.nan_to_num(place).astype(np.int64), len(axis) - 2)
            lowest = lowest + cell * stride
            ways.append(((0, 1 - (place - cell)), (stride, place - cell)))
        stride *= len(axis)
    for corner in itertools.product(*ways):
        weight = corner[0][1]
        for _, share in corner[1:]:
            weight = weight * share
        yield np.asarray(lowest + sum(offset for offset, _ in corner)), weight
