"""A grid over at most three coordinates, whose cells a path crosses in about one `lag`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import RUNNING, Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Constant
from deepbsde.problems.problem import Problem

MOST_AXES, BITS = 3, 10
# In a lag the quickest coordinate loses this share of its memory, and in a relaxation time all do.
_LAG_SHARE, _RELAXED_SHARE = 0.22, 0.63
_SLOWER = 25.0
_PROBES, _TIME_CELLS, _LONGEST_RELAXATION = 1024, 24, 64


def is_complete(problem: Problem) -> bool:
    """Whether a grid can have every coordinate of the state."""
    return problem.dim + problem.is_timed <= MOST_AXES


@torch.no_grad()
def coordinates(problem: Problem, paths: Paths) -> np.ndarray:
    """The state, or in many dimensions the user's features and the level of the nearest goal."""
    clock = [paths.time[:, None]] * problem.is_timed
    if is_complete(problem):
        return np.hstack([paths.x, *clock])
    x, t = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
    columns = [feature(x, t).reshape(len(x), -1).numpy() for feature in problem.features]
    x0 = torch.from_numpy(problem.x0)[None]
    goals = [
        problem.geometry.level(stop)
        for stop, cost in zip(problem.geometry.stops, problem.costs, strict=False)
        if problem.has_running_cost or cost != Constant(0.0)
    ]
    if goals:
        levels = torch.stack([goal(x, t) / goal(x0).abs().clamp(min=1e-300) for goal in goals])
        columns.append(levels.amin(dim=0)[:, None].numpy())
    chosen = np.hstack(columns or [paths.x])[:, : MOST_AXES - len(clock)]
    return np.hstack([chosen, *clock])


@dataclass(frozen=True)
class Bins:
    problem: Problem
    origin: np.ndarray
    widths: np.ndarray
    lag: float
    relaxation: float

    @classmethod
    def of(cls, engine: Engine, pilot: Pilot, key: int) -> "Bins":
        """Take the scales from how the pilot's states move on."""
        problem = engine.problem
        drawn = pilot.draw(pilot.elapsed, _PROBES, np.random.default_rng(key % 2**64))
        paths = Paths.start(drawn.x, np.arange(_PROBES), drawn.time)
        first, moving = coordinates(problem, paths), slice(None, -1 if problem.is_timed else None)
        variance = first.var(axis=0)[moving] + 1e-300
        duration = float(np.median(pilot.elapsed / pilot.steps))
        duration, time = min(duration, pilot.motion_time / 64), 0.0
        lag, widths = math.inf, np.sqrt(variance)
        while time < _LONGEST_RELAXATION * lag:
            segment = engine.advance(paths, key, 1 << 20, duration)
            paths = segment.end[segment.stop == RUNNING]
            if len(paths) < _PROBES // 8:
                break
            time += float(segment.elapsed[segment.stop == RUNNING].mean())
            moved = coordinates(problem, paths) - first[paths.number]
            squares = np.square(moved).mean(axis=0)[moving]
            shares, duration = squares / (2 * variance), time / 2
            if lag == math.inf and shares.max() > 0.7 * _LAG_SHARE:
                factor = min(_LAG_SHARE / shares.max(), 1.5)
                lag, widths = time * factor, np.sqrt(squares * factor)
            if shares[squares > 0].min() > _RELAXED_SHARE or time > pilot.scales.duration:
                break
        lag = min(lag, time or duration)
        if problem.can_escape and pilot.scales.rate:
            # Paths that stop at once have spread over only a small part of their basin.
            factor = min(max(_LAG_SHARE / pilot.scales.rate / lag, 1.0), 4.0)
            lag, widths = lag * factor, widths * math.sqrt(factor)
        # A slow coordinate would otherwise get far more cells than it has structure.
        widths = np.maximum(widths, np.maximum(np.sqrt(variance) / 4, 1e-100))
        if problem.is_timed:
            span = problem.horizon or pilot.scales.duration
            widths = np.append(widths, max(2 * lag, span / _TIME_CELLS))
        return cls(problem, first.mean(axis=0), widths, lag, max(time, lag))

    def finer(self) -> "Bins":
        """For a slope so steep that no walker climbs a cell of this bins."""
        factors = np.full(len(self.widths), 0.5)
        factors[len(factors) - self.problem.is_timed :] = 1.0
        return replace(self, widths=self.widths * factors, lag=self.lag / 4)

    def slower(self) -> "Bins":
        """For coordinates that jitter quickly, and make progress at the pace of hidden ones."""
        lag, relaxation = _SLOWER * self.lag, _SLOWER * self.relaxation
        return replace(self, widths=4 * self.widths, lag=lag, relaxation=relaxation)

    def locate(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Each state's place, in cell widths, and the number of its cell."""
        places = (coordinates(self.problem, paths) - self.origin) / self.widths
        places = np.fmin(np.fmax(places + 2 ** (BITS - 1), 1), 2**BITS - 2)
        cells = places[:, 0].astype(np.int64)
        for axis in range(1, places.shape[1]):
            cells += places[:, axis].astype(np.int64) << (BITS * axis)
        return places, cells
