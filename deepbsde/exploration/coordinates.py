"""A few coordinates in which paths are spread and sorted, however many the state has."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepbsde.exploration.directions import MOST_AXES, bending_directions, lies_in, soft_modes
from deepbsde.exploration.particles import Particles
from deepbsde.integrators.segments import Paths
from deepbsde.lanes.matrices import times
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Constant, Function, value_and_gradient
from deepbsde.problems.problem import Problem


def is_complete(problem: Problem) -> bool:
    """Whether a grid can have every coordinate of the state."""
    return problem.dim + problem.is_timed <= MOST_AXES


@dataclass(frozen=True)
class Coordinates:
    """The state itself if it is small. Else the user's features or the learned `directions`
    (·, k), and then the level of the nearest of the `goals`. The time comes last, if it matters.

    Directions that are only the softest of many make it `is_soft`. They may be those of a
    description of `particles`, and not of the state.
    """

    problem: Problem
    directions: np.ndarray
    goals: tuple[Function, ...] = ()
    is_complete: bool = False
    is_soft: bool = False
    particles: Particles | None = None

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
        if problem.features or by_level or (found := bending_directions(problem, pilot)) is None:
            return cls(problem, np.zeros((problem.dim, 0)), goals)
        room = MOST_AXES - problem.is_timed
        if not found.size and problem.has_running_cost:
            particles, found = soft_modes(problem, pilot, goals)
            return cls(problem, found[:, :1], goals, is_soft=bool(found.size), particles=particles)
        if found.size and all(lies_in(goal, found, pilot) for goal in goals):
            return cls(problem, found[:, :room])
        return cls(problem, found[:, : room - bool(goals)], goals)

    @property
    def is_learned(self) -> bool:
        return bool(self.directions.size)

    @torch.no_grad()
    def __call__(self, paths: Paths) -> np.ndarray:
        problem, columns = self.problem, []
        if self.is_learned:
            described = self.particles(paths.x) if self.particles else paths.x
            columns.append(times(described, self.directions))
        if (problem.features and not self.is_complete) or self.goals:
            columns.append(self._given(*map(torch.from_numpy, (paths.x, paths.time))).numpy())
        places = np.hstack(columns or [paths.x])[:, : MOST_AXES - problem.is_timed]
        return np.column_stack([places, paths.time]) if problem.is_timed else places

    @functools.cached_property
    def _goal_units(self) -> list[float]:
        x0 = torch.from_numpy(self.problem.x0)[None]
        return [max(abs(float(goal(x0))), 1e-300) for goal in self.goals]

    def _given(self, x: Tensor, t: Tensor) -> Tensor:
        """The features, and the level of the nearest goal."""
        columns = [feature(x, t).reshape(len(x), -1) for feature in self.problem.features]
        if self.goals:
            levels = [g(x, t) / unit for g, unit in zip(self.goals, self._goal_units, strict=True)]
            columns.append(torch.stack(levels).amin(dim=0)[:, None])
        return torch.cat(columns, dim=1)

    def pulled_back(self, paths: Paths, slopes: np.ndarray) -> Tensor:
        """The gradient in the state of a function with these `slopes` in the coordinates."""
        slopes, learned = slopes[:, : slopes.shape[1] - self.problem.is_timed], self.directions
        if self.is_complete:
            return torch.from_numpy(slopes)
        total = times(slopes[:, : learned.shape[1]], learned.T)
        if self.particles:
            total = self.particles.pulled_back(paths.x, total)
        gradient, along = torch.from_numpy(total), torch.from_numpy(slopes[:, learned.shape[1] :])
        if not along.numel():
            return gradient

        def rise(x: Tensor, t: Tensor) -> Tensor:
            return (self._given(x, t)[:, : along.shape[1]] * along).sum(dim=1)

        return gradient + value_and_gradient(rise, *map(torch.from_numpy, (paths.x, paths.time)))[1]
