"""The line or plane of states that a picture shows, and the stop sets and walls on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes

from deepbsde.errors import InputError
from deepbsde.problems.functions import Function
from deepbsde.problems.problem import Problem
from deepbsde.reports.drawing import DATED_GREY, STOP_GREY, WALL_BROWN
from deepbsde.reports.names import shortened

Variables = str | int | Sequence[str | int] | None

_LINE_POINTS, _PLANE_POINTS, _CLOUD_POINTS = 400, 90, 150


def coordinates(problem: Problem, variables: Variables) -> list[int]:
    """The numbers of one or two variables, given by name or by number. By default, the first."""
    if variables is None:
        return list(range(min(problem.dim, 2)))
    chosen = [variables] if isinstance(variables, str | int) else list(variables)
    known = {name: k for k, name in enumerate(problem.names)} | {k: k for k in range(problem.dim)}
    found = [known[each] for each in chosen if each in known]
    if not len(chosen) == len(set(found)) in (1, 2):
        raise InputError(
            f"variables must be one or two of {shortened(', '.join(problem.names), 80)}, or "
            f"their numbers from 0; got {variables!r}"
        )
    return found


@dataclass(frozen=True)
class View:
    """The coordinates `shown` run over `extent` (2, dim). The others stay as in `through`."""

    problem: Problem
    shown: list[int]
    extent: np.ndarray
    through: np.ndarray

    @property
    def names(self) -> list[str]:
        return [self.problem.names[k] for k in self.shown]

    @property
    def is_whole(self) -> bool:
        return len(self.shown) == self.problem.dim

    def grid(self, count: int | None = None) -> tuple[list[np.ndarray], np.ndarray]:
        """The shown coordinates as a mesh, and its states (n, dim)."""
        count = count or (_LINE_POINTS if len(self.shown) == 1 else _PLANE_POINTS)
        low, high = self.extent[:, self.shown]
        mesh = list(np.meshgrid(*np.linspace(low, high, count).T))
        points = np.tile(self.through, (mesh[0].size, 1))
        points[:, self.shown] = np.stack([each.ravel() for each in mesh], axis=1)
        return mesh, points

    def is_inside(self, points: np.ndarray, time: float) -> np.ndarray:
        x = torch.from_numpy(points)
        return self.problem.is_inside(x, x.new_full((len(x),), time)).numpy()

    def frame(self, axes: Axes) -> None:
        limits = self.extent[:, self.shown].T
        axes.set_xlim(*limits[0])
        if len(limits) == 2:
            axes.set_ylim(*limits[1])
            if 2 / 3 < np.ptp(limits[0]) / np.ptp(limits[1]) < 2:
                axes.set_aspect("equal")

    def shade(self, axes: Axes, time: float) -> None:
        """The regions where no path can be at `time`."""
        mesh, points = self.grid()
        for level, colour, name in self._regions(points, np.full(len(points), time)):
            if len(mesh) == 2:
                _fill(axes, mesh, level, colour, name)
            else:
                across = axes.get_xaxis_transform()
                axes.fill_between(
                    mesh[0], 0, 1, level <= 0, color=colour, label=name, transform=across
                )

    def shade_in_time(self, axes: Axes, duration: float) -> None:
        """The same for a line, drawn upward, against the time."""
        (x,), points = self.grid()
        times = np.linspace(0, duration, _PLANE_POINTS if self.problem.is_timed else 2)
        mesh = list(np.meshgrid(times, x))
        states, problem = (points.repeat(len(times), axis=0), mesh[0].ravel()), self.problem
        pairs = zip(problem.written_levels, problem.dates, strict=True)
        dated = [level for level, dates in pairs if dates is not None]
        if dated and (level := _lowest(dated, *states)).min() < 0:
            _fill(axes, mesh, level, DATED_GREY, "stop, on its dates only")
        for region in self._regions(*states):
            _fill(axes, mesh, *region)

    def mark_start(self, axes: Axes) -> None:
        """On a plane: x0, or some draws of it."""
        if self.problem.start is None:
            x, y = self.problem.x0[self.shown]
            axes.plot(x, y, "o", color="black", markeredgecolor="white", label="start")
        else:
            starts = self.problem.draw_starts(np.random.default_rng(0), _CLOUD_POINTS)
            axes.plot(*starts[:, self.shown].T, ".", color="black", ms=2, label="starts")

    def _regions(self, points: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, str, str]]:
        kinds = (self.problem.walls, WALL_BROWN, "wall"), (self.problem.levels, STOP_GREY, "stop")
        found = [(_lowest(levels, points, times), c, name) for levels, c, name in kinds if levels]
        return [(level, colour, name) for level, colour, name in found if level.min() < 0]


def _lowest(levels: Sequence[Function], points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A function that is 0 or less where any of `levels` is, and finite everywhere."""
    with torch.no_grad():
        values = [level(*map(torch.from_numpy, (points, times))).numpy() for level in levels]
    return np.nan_to_num(np.fmin.reduce(values), nan=1.0).clip(-1e100, 1e100)


def _fill(axes: Axes, mesh: list[np.ndarray], level: np.ndarray, colour: str, name: str) -> None:
    axes.contourf(*mesh, level.reshape(mesh[0].shape), [level.min(), 0], colors=[colour], zorder=1)
    # A legend has no entry for contours.
    axes.fill([], [], color=colour, label=name)
