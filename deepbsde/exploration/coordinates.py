"""A few coordinates in which paths are spread and sorted, however many the state has."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepbsde.integrators import probes
from deepbsde.integrators.segments import Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Constant, Function, LinearDrift, value_and_gradient
from deepbsde.problems.problem import Problem

MOST_AXES = 3
# The drift is probed at this many states, or at ten for each coordinate, and out to these
# multiples of the distance between the pilot's states and their centre.
_PROBES, _STRETCHES, _MOST_DIMENSIONS = 2048, (1.0, 2.0, 4.0), 400
# Directions stand out if the last of them bends this many times as much as the next.
_GAP = 10.0


def is_complete(problem: Problem) -> bool:
    """Whether a grid can have every coordinate of the state."""
    return problem.dim + problem.is_timed <= MOST_AXES


@dataclass(frozen=True)
class Coordinates:
    """The state itself if it is small, and else the user's features, the learned `directions`
    (dim, k) and the level of the nearest of the `goals`. The time comes last, if it matters.
    """

    problem: Problem
    directions: np.ndarray
    goals: tuple[Function, ...] = ()
    is_complete: bool = False

    @classmethod
    def of(cls, problem: Problem, pilot: Pilot, *, by_level: bool = False) -> "Coordinates":
        """`by_level` leaves out the state and any direction, however small the state is."""
        if is_complete(problem) and not by_level:
            return cls(problem, np.zeros((problem.dim, 0)), is_complete=True)
        goals = tuple(
            problem.geometry.level(stop)
            for stop, cost in zip(problem.geometry.stops, problem.costs, strict=False)
            if problem.has_running_cost or cost != Constant(0.0)
        )
        found = (
            np.zeros((problem.dim, 0))
            if problem.features or by_level
            else bending_directions(problem, pilot)
        )
        if found.size and all(_lies_in(goal, found, pilot) for goal in goals):
            return cls(problem, found[:, : MOST_AXES - problem.is_timed])
        return cls(problem, found[:, : MOST_AXES - problem.is_timed - bool(goals)], goals)

    @property
    def is_learned(self) -> bool:
        return bool(self.directions.size)

    @torch.no_grad()
    def __call__(self, paths: Paths) -> np.ndarray:
        clock, places = [paths.time[:, None]] * self.problem.is_timed, paths.x
        if not self.is_complete:
            places = self._of_state(torch.from_numpy(paths.x), torch.from_numpy(paths.time)).numpy()
        return np.hstack([places, *clock])

    def _of_state(self, x: Tensor, t: Tensor) -> Tensor:
        problem = self.problem
        columns = [feature(x, t).reshape(len(x), -1) for feature in problem.features]
        columns += [x @ torch.from_numpy(self.directions)] * self.is_learned
        if self.goals:
            x0 = torch.from_numpy(problem.x0)[None]
            levels = [goal(x, t) / goal(x0).abs().clamp(min=1e-300) for goal in self.goals]
            columns.append(torch.stack(levels).amin(dim=0)[:, None])
        return torch.cat(columns or [x], dim=1)[:, : MOST_AXES - problem.is_timed]

    def pulled_back(self, paths: Paths, slopes: np.ndarray) -> Tensor:
        """The gradient in the state of a function with these `slopes` in the coordinates."""
        along = torch.from_numpy(slopes[:, : slopes.shape[1] - self.problem.is_timed])
        if self.is_complete:
            return along
        if self.is_learned and not self.goals:
            return along @ torch.from_numpy(self.directions).T
        states = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
        return value_and_gradient(lambda x, t: (self._of_state(x, t) * along).sum(1), *states)[1]


@torch.no_grad()
def bending_directions(problem: Problem, pilot: Pilot) -> np.ndarray:
    """The few directions (dim, k) in which the drift is not affine, or none if they are many.

    Only there can it have a barrier or a second well. They are the principal components of what a
    linear fit leaves of the drift, around the pilot's states and on the way to the stops.
    """
    dim, rng = problem.dim, np.random.default_rng(0)
    if problem.drift is None or isinstance(problem.drift, LinearDrift) or dim > _MOST_DIMENSIONS:
        return np.zeros((dim, 0))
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
        return np.zeros((dim, 0))
    inputs = torch.cat([(points - points.mean(dim=0)) / unit, 1 + 0 * t[:, None]], dim=1)[known]
    outputs = (drift / unit)[known]
    # One probe at a pole would else bend the whole fit its own way, and pass for a direction.
    lengths = outputs.norm(dim=1, keepdim=True)
    inputs, outputs = (each / (lengths + lengths.median()) for each in (inputs, outputs))
    left = outputs - inputs @ torch.linalg.lstsq(inputs, outputs, driver="gelsd").solution
    if not left.square().sum() > 1e-16 * outputs.square().sum():
        return np.zeros((dim, 0))
    # A steep wall must not hide a gentle barrier.
    left = left / (left.norm(dim=1, keepdim=True) + left.norm(dim=1).median())
    sizes, axes = (part.flip(-1) for part in torch.linalg.eigh(left.T @ left))
    sizes = sizes.clamp(min=1e-12 * sizes[0])
    count = max(
        (k for k in range(1, min(MOST_AXES, dim - 1) + 1) if sizes[k - 1] > _GAP * sizes[k]),
        default=0,
    )
    return (axes[:, :count] / unit[:, None]).numpy().copy()


def _lies_in(goal: Function, directions: np.ndarray, pilot: Pilot) -> bool:
    """Whether a level depends on these directions alone."""
    states = pilot.draw(pilot.elapsed, 64, np.random.default_rng(0))
    slopes = value_and_gradient(goal, *map(torch.from_numpy, (states.x, states.time)))[1].numpy()
    basis = np.linalg.qr(directions)[0]
    return bool(np.square(slopes @ basis).sum() > 0.999 * np.square(slopes).sum())
