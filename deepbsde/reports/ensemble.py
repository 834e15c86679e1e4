"""A bounded amount of simulation, to be looked at and not to be averaged."""

import contextlib
import functools
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.api.solution import Solution, experiment_of
from deepbsde.engines.engine import Engine
from deepbsde.errors import InputError
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.segments import Paths, Segment
from deepbsde.networks.targets import FreeEnergyTarget
from deepbsde.pilot.pilot import Pilot, run_pilot
from deepbsde.rollouts.single import Limit, Outcomes, Refresh, roll_out
from deepbsde.threads import serial_torch

_RTOL = 1e-2
# Paths whose ends are drawn, and the most coordinates that they may have together.
_PATHS, _COORDINATES = 1000, 30_000
# The points on a trajectory of typical length.
_POINTS = 150
# Each batch of paths ends after this many segments, or on a slow problem after these seconds.
_SEGMENTS, _SECONDS = 1000, 0.5


@dataclass(frozen=True)
class Trajectories:
    """Whole paths, of which `cut` are unfinished."""

    paths: list[Paths]
    cut: int
    controlled: bool


class PathEnsemble:
    """Paths of a solution's process, with or without its control. Nothing runs until asked for."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self.problem = solution, solution.problem
        guide = experiment_of(solution).guide
        self.target = guide.target if guide else FreeEnergyTarget(solution.alpha)
        self.y0_meaning = self.target.label if self.target.own_size else None
        self.control = guide if guide and guide.risk else None
        # A small fixed step would spend all the work on the first instants.
        self._simulation = replace(solution.simulation, integrator="auto", dt=None)
        self._key = stream_key(solution.seed, Stream.PICTURES)

    @functools.cached_property
    def pilot(self) -> Pilot:
        if self.problem.cost_at_start() is not None:
            raise InputError("x0 is on or beyond a boundary, so there are no paths to draw")
        with _quietly():
            return run_pilot(self.problem, self._simulation, self.solution.seed)

    @property
    def duration(self) -> float:
        """The time up to which the pilot saw paths."""
        return float((self.pilot.states.time + self.pilot.elapsed).max())

    def endings(self, controlled: bool) -> Outcomes:
        engine, count = self._engine(), int(np.clip(_COORDINATES // self.problem.dim, 32, _PATHS))
        refresh = Refresh.default(self.pilot, engine) if controlled else Refresh(math.inf, 16)
        return self._run(engine, count, controlled, refresh)

    def trajectories(self, count: int, controlled: bool) -> Trajectories:
        gap = self.pilot.scales.duration / _POINTS
        if controlled:
            gap = Refresh.default(self.pilot, self._engine()).duration / 4
        seen: list[Segment] = []
        ends = self._run(self._engine(gap), count, controlled, Refresh(gap, 64), seen)
        points = Paths.join([seen[0].start, *(segment.end for segment in seen)])
        points = points[np.abs(points.x).max(axis=1) < 1e60]
        points = replace(points, x=self.problem.wrapped(points.x))
        paths = [points[points.number == number] for number in range(len(seen[0]))]
        return Trajectories(paths, int((ends.stop[: len(paths)] < 0).sum()), controlled)

    def extent(self, *others: np.ndarray) -> np.ndarray:
        """The low and high corners of a box around the pilot's paths, the stops and `others`."""
        visited = np.quantile(self.pilot.states.x, [0.002, 0.998], axis=0)
        stops = (points.detach().numpy() for points in self.pilot.boundaries)
        points = np.concatenate([visited, self.problem.x0[None], *stops, *others])
        points = points[np.isfinite(points).all(axis=1)]
        low, high = points.min(axis=0), points.max(axis=0)
        # A coordinate with no noise and no drift still needs some width.
        margin = 0.1 * np.where(high > low, high - low, (high - low).max() or 1.0)
        corners = np.stack([low - margin, high + margin])
        for k, period in self.problem.periods.items():
            corners[:, k] = period
        return corners

    def _engine(self, gap: float = math.inf) -> Engine:
        scheme = self._simulation.scheme(self.problem, self.pilot.scales, _RTOL)
        largest = min(scheme.largest, max(gap, 4 * scheme.smallest))
        return self._simulation.build(self.problem, replace(scheme, largest=largest))

    def _run(
        self,
        engine: Engine,
        count: int,
        controlled: bool,
        refresh: Refresh,
        seen: list[Segment] | None = None,
    ) -> Outcomes:
        if controlled and self.control is None:
            raise InputError("There is no control: train with alpha > 0, or for a rare event")
        # The patience keeps a kernel's compilation from using up the time.
        room = self.target.picture_room
        limit = Limit(time.monotonic() + room * _SECONDS, room * _SECONDS / 4, room * _SEGMENTS)
        with _quietly():
            return roll_out(
                engine,
                self._key,
                range(count),
                self.control if controlled else None,
                refresh,
                controlled=controlled,
                limit=limit,
                keep_ends=True,
                observer=None if seen is None else seen.append,
            )


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with serial_torch(), np.errstate(all="ignore"):
        yield
