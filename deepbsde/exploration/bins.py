"""A grid over at most three coordinates, whose cells a path crosses in about one `lag`."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from deepbsde.engines.engine import Engine
from deepbsde.engines.simulation import Simulation
from deepbsde.exploration.coordinates import Coordinates
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import LOOSEST, Scheme
from deepbsde.integrators.segments import RUNNING, Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem

BITS = 10
# In a lag the quickest coordinate loses this share of its memory, and in a relaxation time all do.
_LAG_SHARE, _RELAXED_SHARE = 0.22, 0.63
# A spread has levelled off if it grows by less than this while the time more than triples.
_LEVEL = 1.2
# Along soft modes paths go many times their spread in the basin. There cells start this many times
# as wide and moves as long, both grow from so many cells out, and moves grow this much at most.
_SOFT_CELLS, _EVEN_CELLS, _LONGEST_MOVE = 2.0, 4.0, 24.0
_PROBES, _TIME_CELLS, _LONGEST_RELAXATION = 1024, 24, 64


@dataclass(frozen=True)
class Bins:
    coordinates: Coordinates
    origin: np.ndarray
    widths: np.ndarray
    lag: float
    relaxation: float
    # Beyond this many cells from the origin, cells widen in proportion to their distance.
    even: float = math.inf

    @classmethod
    def of(
        cls, engine: Engine, pilot: Pilot, key: int, coordinates: Coordinates | None = None
    ) -> "Bins":
        """Take the scales from how the pilot's states move on."""
        problem, coordinates = engine.problem, coordinates or Coordinates.of(engine.problem, pilot)
        drawn = pilot.draw(pilot.elapsed, _PROBES, np.random.default_rng(key % 2**64))
        paths = Paths.start(drawn.x, np.arange(_PROBES), drawn.time)
        first, moving = coordinates(paths), slice(None, -1 if problem.is_timed else None)
        variance = first.var(axis=0)[moving] + 1e-300
        duration = float(np.median(pilot.elapsed / pilot.steps))
        duration, time = min(duration, pilot.motion_time / 64), 0.0
        lag, widths = math.inf, np.sqrt(variance)
        history: list[tuple[float, np.ndarray]] = []
        while time < _LONGEST_RELAXATION * lag:
            segment = engine.advance(paths, key, 1 << 20, duration)
            paths = segment.end[segment.stop == RUNNING]
            if len(paths) < _PROBES // 8:
                break
            time += float(segment.elapsed[segment.stop == RUNNING].mean())
            moved = coordinates(paths) - first[paths.number]
            squares = np.square(moved).mean(axis=0)[moving]
            history.append((time, squares))
            if len(history) > 3:
                # Paths that have spread over several wells forget far less than that spread.
                has_levelled = (squares < _LEVEL * history[-4][1]) & (squares < 0.5 * variance)
                variance = np.where(has_levelled & (squares > 0), squares / 2, variance)
            lag, duration = math.inf, time / 2
            for when, seen in history:
                if (share := (seen / (2 * variance)).max()) > 0.7 * _LAG_SHARE:
                    factor = min(_LAG_SHARE / share, 1.5)
                    lag, widths = when * factor, np.sqrt(seen * factor)
                    break
            shares = squares / (2 * variance)
            if (
                shares[squares > 0].min(initial=1.0) > _RELAXED_SHARE
                or time > pilot.scales.duration
            ):
                break
        lag = min(lag, time or duration)
        relaxed = (
            t for t, s in history if (s / (2 * variance))[s > 0].min(initial=1.0) > _RELAXED_SHARE
        )
        time = next(relaxed, time)
        if problem.can_escape and pilot.scales.rate:
            # Paths that stop at once have spread over only a small part of their basin.
            factor = min(max(_LAG_SHARE / pilot.scales.rate / lag, 1.0), 4.0)
            lag, widths = lag * factor, widths * math.sqrt(factor)
        # A slow coordinate would otherwise get far more cells than it has structure.
        widths = np.maximum(widths, np.maximum(np.sqrt(variance) / 4, 1e-100))
        if problem.is_timed:
            span = problem.horizon or pilot.scales.duration
            widths = np.append(widths, max(2 * lag, span / _TIME_CELLS))
        if coordinates.is_soft:
            widths, lag = _SOFT_CELLS * widths, _SOFT_CELLS * lag
        even = _EVEN_CELLS if coordinates.is_soft else math.inf
        return cls(coordinates, first.mean(axis=0), widths, lag, max(time, lag), even)

    @property
    def problem(self) -> Problem:
        return self.coordinates.problem

    def finer(self) -> "Bins":
        """For a slope so steep that no walker climbs a cell of this grid."""
        factors = np.full(len(self.widths), 0.5)
        factors[len(factors) - self.problem.is_timed :] = 1.0
        return replace(self, widths=self.widths * factors, lag=self.lag / 4, even=4 * self.even)

    def locate(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """Each state's place, in cell widths, and the number of its cell."""
        places = (self.coordinates(paths) - self.origin) / self.widths
        if self.even < math.inf:
            places = self.even * np.arcsinh(places / self.even)
        places = np.fmin(np.fmax(places + 2 ** (BITS - 1), 1), 2**BITS - 2)
        cells = places[:, 0].astype(np.int64)
        for axis in range(1, places.shape[1]):
            cells += places[:, axis].astype(np.int64) << (BITS * axis)
        return places, cells

    def lags(self, places: np.ndarray) -> np.ndarray:
        """How long a move from each of these places lasts: longer, where cells are wider."""
        away = np.square(np.sinh((places - 2 ** (BITS - 1)) / self.even)).sum(axis=1)
        return self.lag * np.minimum(1 + away, _LONGEST_MOVE)

    def gradient(self, paths: Paths, places: np.ndarray, slopes: np.ndarray) -> Tensor:
        """The gradient in the state of a function with these `slopes` at these `places`."""
        widths = self.widths * np.cosh((places - 2 ** (BITS - 1)) / self.even)
        return self.coordinates.pulled_back(paths, slopes / widths)


def first_bins(
    problem: Problem, pilot: Pilot, simulation: Simulation, seed: int
) -> tuple[Simulation, Scheme, Bins]:
    """How exploring paths are simulated, and the grid that they start with."""
    rough = replace(simulation, integrator="auto", dt=None)
    scheme = rough.scheme(problem, pilot.scales, LOOSEST)
    known, bins = problem.compiled.get("bins", (None, None))
    if known is not pilot:
        bins = Bins.of(rough.build(problem, scheme), pilot, stream_key(seed, Stream.EXPLORATION))
        problem.compiled["bins"] = pilot, bins
    return rough, scheme, bins


def find(sorted_cells: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row of each of `cells`, and whether it has one."""
    rows = np.searchsorted(sorted_cells, cells).clip(max=len(sorted_cells) - 1)
    return rows, sorted_cells[rows] == cells


def cell_centres(cells: np.ndarray, rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The mean place of each cell's states, to which its middle adds one more."""
    count = np.bincount(rows, minlength=len(cells)) + 1
    middles = [(cells >> (BITS * axis)) % 2**BITS + 0.5 for axis in range(places.shape[1])]
    sums = [np.bincount(rows, along, len(cells)) for along in places.T]
    return ((np.array(sums) + middles) / count).T.copy()


def cell_slopes(cells: np.ndarray, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    own, slopes = np.arange(len(cells)), np.zeros_like(centres)
    for axis in range(centres.shape[1]):
        sides = (find(cells, cells + (side << (BITS * axis))) for side in (1, -1))
        above, below = (np.where(known, rows, own) for rows, known in sides)
        span = (centres[above, axis] - centres[below, axis]).clip(min=0.5)
        slopes[:, axis] = (values[above] - values[below]) / span
    return slopes
