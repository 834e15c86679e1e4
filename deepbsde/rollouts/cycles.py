"""Trees of paths from each basin's core until they are back, settled in another core, or stopped.

Plain runs supply the starts, at the ends of their segments in a core. The mean cost of such a
cycle and the chances of its ends then give the whole mean, by a small linear system (Kac's
formula). Trees from x0 say how much is spent before the first core, and which one that is.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.exploration.basins import BasinMap
from deepbsde.exploration.bins import find
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Reading, dots, finite
from deepbsde.rollouts.single import Limit
from deepbsde.rollouts.trees import MOST_STEPS, Branches, Forest, Steering

# In mixing times of a core: how long a path must be in it to belong to its basin, and how long a
# plain run settles before it supplies starts.
_RESIDENCE, _SETTLING = 2.0, 8.0
# Segments of a plain run that supply starts.
RUN_LENGTH = 96
_LEAST_IMPORTANCE = 0.2
# A control moves a segment by at most this many deviations of its noise.
_STRONGEST_PUSH = 3.0


@dataclass(frozen=True)
class Cycles(Rows):
    """Sums over each replica's trees, by their origin: each basin, and then the start.

    `ends` (n, origins, basins + stops) is the weight that ended in each core and at each stop, and
    `stop_times` its sum of the time, for trees from the start. `stop` is 0 unless the replica was
    cut short. `work` is by origin too.
    """

    trees: np.ndarray
    costs: np.ndarray
    times: np.ndarray
    ends: np.ndarray
    stop_times: np.ndarray
    work: np.ndarray
    time: np.ndarray
    steps: np.ndarray
    segments: np.ndarray
    surprises: np.ndarray
    stop: np.ndarray


class Importance:
    """The chain's importance of each state for the trees of each origin."""

    def __init__(self, mapped: BasinMap) -> None:
        self.mapped, chain = mapped, mapped.chain
        self.logs, self.slopes = mapped.importance_tables()
        levels = [*(chain.stake(basin) for basin in range(len(chain))), chain.value]
        self.logs -= np.log(np.maximum(levels, 1e-300))[:, None]
        # Times and early stops are asked for too, so no branch is left to roulette altogether.
        self.slopes[self.logs < math.log(_LEAST_IMPORTANCE)] = 0.0
        self.logs = self.logs.clip(min=math.log(_LEAST_IMPORTANCE))
        self.residence = np.append(np.ceil(_RESIDENCE * chain.mixing), 0.0)

    def located(self, paths: Paths) -> "Location":
        places, cells = self.mapped.bins.locate(paths)
        rows, known = find(self.mapped.cells, cells)
        return Location(places, rows, known, np.where(known, self.mapped.chain.core[rows], -1))


@dataclass(frozen=True)
class Location(Rows):
    """The `places` of states, their `rows` among the cells if `known`, and their `core`."""

    places: np.ndarray
    rows: np.ndarray
    known: np.ndarray
    core: np.ndarray


class _CycleForest(Forest):
    """Each tree follows the importance of its `origin`, under `share` of the control from that."""

    importance: Importance
    origin: np.ndarray

    def read(self, alive: Branches) -> tuple[np.ndarray, np.ndarray, Reading | None]:
        importance, own, paths = self.importance, self.origin[alive.tree], alive.paths
        at, bins, reading = importance.located(paths), importance.mapped.bins, None
        slopes = importance.slopes[own, at.rows] * at.known[:, None]
        rise = dots(slopes, at.places - importance.mapped.centres[at.rows]).clip(-2, 2)
        log_psi = np.where(at.known, importance.logs[own, at.rows] + rise, np.nan)
        lags = bins.lags(at.places)
        # The best number of branches falls as the root of what each one costs.
        log_psi -= np.log(lags / bins.lag) / 2
        if share := self.steering.share:
            gradient = bins.gradient(paths, at.places, slopes * share)
            with torch.no_grad():
                states = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
                u = finite(self.engine.problem.noise.transposed_times(*states, gradient).numpy())
            push = np.sqrt(dots(u, u) * lags) / _STRONGEST_PUSH
            reading = Reading(log_psi, (u / np.maximum(push, 1.0)[:, None]).astype(np.float32))
        return log_psi, lags, reading

    def advance(
        self, branches: Branches, durations: np.ndarray, reading: Reading | None, spot_check: bool
    ) -> tuple[Segment, np.ndarray]:
        arguments = (branches.paths, self.key, MOST_STEPS, durations)
        u = None if reading is None else reading.z
        segment = self.engine.advance(*arguments, u, spot_check=spot_check)
        return segment, segment.elapsed * 0


def run_cycles(
    engine: Engine,
    key: int,
    numbers: range,
    importance: Importance,
    counts: np.ndarray,
    share: float,
    limit: Limit,
    spot_check: bool,
) -> Cycles:
    """Each replica has `counts` plain runs in each basin, and then as many trees from the start."""
    n, basins, stops = len(numbers), len(counts) - 1, len(engine.problem.levels)
    by_origin, ends = np.zeros((4, n, basins + 1)), np.zeros((n, basins + 1, basins + stops))
    totals = (*np.zeros((4, n)), np.zeros(n, np.int64))
    sums = Cycles(*by_origin[:3], ends, np.zeros((n, stops)), by_origin[3], *totals)  # type: ignore[call-arg]
    roots, place = _roots(engine, key, numbers, importance, counts, sums)
    origin = place % (basins + 1)
    np.add.at(sums.trees.reshape(-1), place, 1.0)
    steering = Steering(importance.mapped, None, share, importance.mapped.bins.lag)  # type: ignore[arg-type]
    forest = _CycleForest(engine, key, steering, roots, 0.0, numbers.start)
    forest.importance, forest.origin = importance, origin
    for branches, segment, _ in forest.grow(limit, spot_check):
        at, own, weight = place[branches.tree], origin[branches.tree], np.exp(branches.log_weight)
        for total, terms in ((sums.costs, segment.cost), (sums.times, segment.elapsed)):
            total += np.bincount(at, weight * terms, total.size).reshape(total.shape)
        core = np.where(segment.stop == RUNNING, importance.located(branches.paths).core, -1)
        # `stamp` is one more than the last core that a branch was in, and `clock` its stay there.
        is_new = (core >= 0) & (core + 1 != branches.stamp)
        branches.stamp[is_new], branches.clock[is_new] = core[is_new] + 1, 0.0
        branches.clock[:] += core >= 0
        settled = (core >= 0) & (core != own) & (branches.clock >= importance.residence[core])
        end = np.where(segment.stop >= 0, basins + segment.stop, np.where(settled, core, -1))
        out = np.flatnonzero(end >= 0)
        np.add.at(sums.ends.reshape(-1, basins + stops), (at[out], end[out]), weight[out])
        early = out[(own[out] == basins) & (end[out] >= basins)]
        timed = weight[early] * segment.end.time[early]
        np.add.at(sums.stop_times, (at[early] // (basins + 1), end[early] - basins), timed)
        branches.log_weight[settled | (core == own)] = -math.inf
    replica = place // (basins + 1)
    for name in ("steps", "segments", "surprises"):
        getattr(sums, name)[:] += np.bincount(replica, getattr(forest, name), n)
    np.add.at(sums.work.reshape(-1), place, cycle_work(engine, forest.steps, forest.segments))
    sums.stop[replica[forest.unfinished]], sums.stop[replica[forest.is_blown]] = RUNNING, BLOWN_UP
    return sums


def cycle_work(
    engine: Engine, steps: np.ndarray | float, segments: np.ndarray | float
) -> np.ndarray:
    return np.asarray(
        engine.step_work * steps + costs.resampled_segment(engine.problem.dim) * segments
    )


def _roots(
    engine: Engine,
    key: int,
    numbers: range,
    importance: Importance,
    counts: np.ndarray,
    sums: Cycles,
) -> tuple[Paths, np.ndarray]:
    """The trees' starts, and for each its place in a flat array (replicas, origins)."""
    mapped, origins, each = importance.mapped, len(counts), int(counts[-1])
    found = [begin(engine.problem, key, range(numbers.start * each, numbers.stop * each))]
    places = [np.arange(len(numbers)).repeat(each) * origins + origins - 1]
    basin = np.tile(np.arange(origins - 1).repeat(counts[:-1]), len(numbers))
    place = np.arange(len(numbers)).repeat(counts[:-1].sum()) * origins + basin
    rng, x = (
        np.random.default_rng([key % 2**64, numbers.start]),
        np.empty((len(basin), engine.problem.dim)),
    )
    for k in np.unique(basin):
        x[basin == k] = rng.choice(mapped.in_core(k).x, (basin == k).sum())
    # These numbers are neither those of the starts nor those of any forest.
    first = (1 << 31) + numbers.start * int(counts[:-1].sum())
    runs = Paths.start(x, first + np.arange(len(x)))
    settling = np.ceil(_SETTLING * mapped.chain.mixing)[basin]
    lags = mapped.bins.lags(importance.located(runs).places) if len(runs) else np.zeros(0)
    first_lags = lags.copy()
    for tick in range(int(settling.max(initial=0)) + RUN_LENGTH if len(runs) else 0):
        if not len(rows := np.flatnonzero(tick < settling + RUN_LENGTH)):
            break
        segment = engine.advance(runs[rows], key, MOST_STEPS, lags[rows])
        at, runs[rows] = importance.located(segment.end), segment.end
        core, lags[rows] = at.core, mapped.bins.lags(at.places)
        # A run that has left its basin starts again, as the law of those that stay wants.
        left = rows[(segment.stop != RUNNING) | ((core >= 0) & (core != basin[rows]))]
        runs.x[left], runs.trial[left], lags[left] = x[left], np.inf, first_lags[left]
        usable = (core == basin[rows]) & (segment.stop == RUNNING) & (tick >= settling[rows])
        found.append(segment.end[usable])
        places.append(place[rows[usable]])
        np.add.at(sums.work.reshape(-1), place[rows], cycle_work(engine, segment.steps, 1.0))
        np.add.at(sums.steps, place[rows] // origins, segment.steps.astype(float))
        np.add.at(sums.segments, place[rows] // origins, 1.0)
    roots = Paths.join(found)
    return replace(roots, time=0 * roots.time), np.concatenate(places)
