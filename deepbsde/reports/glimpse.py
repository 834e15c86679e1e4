"""A bounded amount of simulation, to be looked at and not to be averaged."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.api.solution import Solution, experiment_of
from deepbsde.networks.model import Guide
from deepbsde.networks.rollout import Limit, Outcomes, Refresh, roll_out
from deepbsde.paths.engine import Engine
from deepbsde.paths.noise import Stream, stream_key
from deepbsde.paths.pilot import run_pilot
from deepbsde.paths.segments import Paths, Segment
from deepbsde.paths.threads import serial_torch

_RTOL = 1e-2
# Paths in the histogram, and the most coordinates that they may have together.
_PATHS, _COORDINATES = 1000, 30_000
# Paths that are drawn, and the points on one of typical length.
_TRACES, _POINTS = 5, 250
# Each batch of paths ends after this many segments, or on a slow problem after these seconds.
_SEGMENTS, _SECONDS = 1000, 2.0


@dataclass(frozen=True)
class Glimpse:
    """Paths of the process itself and, where there is a control, under it.

    In one and two dimensions, `traces` are a few paths of the last kind, `cut_traces` of them
    unfinished, and `extent` holds the low and high corners of the region worth drawing.
    """

    free: Outcomes
    steered: Outcomes | None
    traces: list[Paths]
    cut_traces: int
    extent: np.ndarray


def take_glimpse(solution: Solution) -> Glimpse:
    """Simulate from a start that is not on a boundary."""
    problem, key = solution.problem, stream_key(solution.seed, Stream.PICTURES)
    guide = experiment_of(solution).guide
    guide = guide if guide and guide.risk else None
    # A small fixed step would spend all the work on the first instants.
    simulation = replace(solution.simulation, integrator="auto", dt=None)
    with serial_torch(), np.errstate(all="ignore"):
        pilot = run_pilot(problem, simulation, solution.seed)
        scheme = simulation.scheme(problem, pilot.scales, _RTOL)
        engine = simulation.build(problem, scheme)
        count = int(np.clip(_COORDINATES // problem.dim, 32, _PATHS))
        refresh = Refresh.default(pilot, engine)
        free = _run(engine, key, count, None, Refresh(math.inf, 16))
        steered = _run(engine, key, count, guide, refresh) if guide else None
        if problem.dim > 2:
            return Glimpse(free, steered, [], 0, np.zeros((2, 0)))

        gap = float((free if steered is None else steered).time.mean()) / _POINTS
        gap = min(gap, refresh.duration) if guide else gap
        fine = replace(scheme, largest=min(scheme.largest, max(gap, 4 * scheme.smallest)))
        seen: list[Segment] = []
        drawn = _run(simulation.build(problem, fine), key, _TRACES, guide, Refresh(gap, 64), seen)
    ends = Paths.join([Paths.start(problem.x0, np.arange(_TRACES)), *(s.end for s in seen)])
    ends = ends[np.abs(ends.x).max(axis=1) < 1e60]
    visited = np.quantile(pilot.states.x, [0.002, 0.998], axis=0)
    points = np.concatenate([ends.x, visited, *(b.detach().numpy() for b in pilot.boundaries)])
    traces = [ends[ends.number == number] for number in range(_TRACES)]
    extent = _around(points[np.isfinite(points).all(axis=1)])
    return Glimpse(free, steered, traces, int((drawn.stop < 0).sum()), extent)


def _run(
    engine: Engine,
    key: int,
    count: int,
    guide: Guide | None,
    refresh: Refresh,
    seen: list[Segment] | None = None,
) -> Outcomes:
    return roll_out(
        engine,
        key,
        range(count),
        guide,
        refresh,
        controlled=guide is not None,
        limit=Limit(time.monotonic() + _SECONDS, most_segments=_SEGMENTS),
        observer=None if seen is None else seen.append,
    )


def _around(points: np.ndarray) -> np.ndarray:
    low, high = points.min(axis=0), points.max(axis=0)
    # A coordinate with no noise and no drift still needs some width.
    margin = 0.12 * np.where(high > low, high - low, (high - low).max() or 1.0)
    return np.stack([low - margin, high + margin])
