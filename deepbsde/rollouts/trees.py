"""Branching paths. A path splits or plays roulette when its weight times ψ leaves a window.

That keeps every mean unbiased and every weight bounded, whatever the control and ψ are. Poor ones
cost time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.exploration.markov_model import MarkovModel
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Guide, Reading, finite
from deepbsde.problems.drivers import Quadratic
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Limit, Outcomes, capped, work
from deepbsde.rollouts.tilts import tilt_for

_WINDOW, _MOST_CHILDREN = (1 / 3, 2.5), 16
# The network's log ψ is held within the first distance of the Markov model's. Below the second it
# has missed a route, and its control is switched off.
_TRUST, _DISTRUST = 1.5, 3.0
# Segments are this many times longer for a path at rest, and have at most these steps.
_RESTING, MOST_STEPS = 32, 1024
# Past this multiple of its slots, a population stops splitting.
_CROWDED = 16


@dataclass(frozen=True, eq=False)
class Steering:
    """How trees grow: by `markov`, and under `share` of the control of `guide`.

    Segments last `duration`, or `turning` / |u|² if that is shorter, or `turning` jumps. Unless
    `is_bounded`, the guide's own ψ decides the branching, as it should where the Markov model has
    too few coordinates.
    """

    markov: MarkovModel
    guide: Guide | None
    share: float
    duration: float
    turning: float = 1.0
    is_bounded: bool = True

    def moved(self, problem: Problem) -> "Steering":
        """A guide that is held to the Markov model stays, since that model does."""
        if self.guide is None or self.is_bounded:
            return self
        return replace(self, guide=self.guide.moved(problem))

    def read(self, paths: Paths) -> tuple[np.ndarray, np.ndarray, Reading | None]:
        """log ψ, which may be NaN; which paths rest; and the guide's reading, if it steers."""
        if self.guide is None or (self.is_bounded and not self.share):
            return *self.markov.read(paths), None
        reading = self.guide.read(paths)
        log_psi = learned = -self.guide.risk * reading.value
        z, resting = reading.z, np.zeros(len(paths), bool)
        if self.is_bounded:
            modelled, resting = self.markov.read(paths)
            idle = resting | (learned < modelled - _DISTRUST)
            log_psi = np.fmin(np.fmax(learned, modelled - _TRUST), modelled + _TRUST)
            z = z * ~idle[:, None]
        return log_psi, resting, replace(reading, z=z) if self.share else None


@dataclass(frozen=True)
class Branches(Rows):
    """Paths under way, each with its `tree`, and the last known log ψ less that of the start.

    `clock` is the time that a branch has spent in the basin, and `stamp` what it was before the
    last segment there.
    """

    paths: Paths
    tree: np.ndarray
    log_weight: np.ndarray
    log_psi: np.ndarray
    clock: np.ndarray
    stamp: np.ndarray


class Forest:
    """Grows one tree from each of `roots`, which all get the weight 1."""

    def __init__(
        self, engine: Engine, key: int, steering: Steering, roots: Paths, level: float, first: int
    ) -> None:
        self.engine, self.key, self.steering, self.level = engine, key, steering, level
        self.waiting = Branches(roots, np.arange(len(roots)), *np.zeros((4, len(roots))))
        self.alive = self.waiting[:0]
        self.rng = np.random.default_rng([key % 2**64, first])
        # Each branch has noise of its own, under a number that no other forest uses.
        self.next_number = (first + 1) << 32
        self.steps, self.segments, self.surprises = np.zeros((3, len(roots)))
        self.is_blown = np.zeros(len(roots), bool)

    def grow(
        self, limit: Limit, spot_check: bool
    ) -> Iterator[tuple[Branches, Segment, np.ndarray]]:
        """Yield the branches after each segment, that segment, and its second-order terms.

        The caller may end branches by giving them the log weight −inf.
        """
        engine, spent = self.engine, 0.0
        slots = int(np.clip(400_000 // engine.problem.dim, 512, 8192))
        while (len(self.alive) or len(self.waiting)) and not limit.is_reached(spent):
            if len(self.waiting) and len(self.alive) < slots * 7 // 8:
                # Trees multiply, so they are planted a few at a time.
                room = min(slots - len(self.alive), slots // 4)
                self.alive = Branches.join(
                    [self.alive, self._renumbered(self.waiting[:room], None)]
                )
                self.waiting = self.waiting[room:]
            branches, durations, reading = self._branched(len(self.alive) < _CROWDED * slots)
            if not len(branches):
                self.alive = branches
                continue
            segment, second_order = self.advance(branches, durations, reading, spot_check)
            branches.log_weight[:] += segment.log_weight + segment.log_factor
            steps = segment.steps
            np.add.at(self.steps, branches.tree, steps.astype(float))
            np.add.at(self.segments, branches.tree, 1.0)
            if spot_check:
                np.add.at(self.surprises, branches.tree, segment.surprises)
            self.is_blown[branches.tree[segment.stop == BLOWN_UP]] = True
            idle = max(1.0, engine.width / len(branches))
            calls = 1 + 2 * bool(engine.problem.jumps and reading is not None)
            spent += calls * costs.POPULATION_CALL + tree_work(
                engine, self.steering, steps.sum() * idle, len(branches)
            )
            branches = replace(branches, paths=segment.end)
            yield branches, segment, second_order
            self.alive = branches[(segment.stop == RUNNING) & (branches.log_weight > -math.inf)]

    @property
    def unfinished(self) -> np.ndarray:
        return np.concatenate([self.alive.tree, self.waiting.tree])

    def read(self, alive: Branches) -> tuple[np.ndarray, np.ndarray, Reading | None]:
        """log ψ, how long the next segment may last, and the guide's reading if it steers."""
        steering = self.steering
        log_psi, resting, reading = steering.read(alive.paths)
        longer = _RESTING * steering.markov.bins.lag
        return log_psi, np.where(resting, longer, steering.duration), reading

    def _renumbered(self, branches: Branches, which: np.ndarray | None) -> Branches:
        rows = np.arange(len(branches)) if which is None else np.flatnonzero(which)
        number = branches.paths.number.copy()
        number[rows] = self.next_number + np.arange(len(rows))
        self.next_number += len(rows)
        return replace(branches, paths=replace(branches.paths, number=number))

    def _branched(self, may_split: bool) -> tuple[Branches, np.ndarray, Reading | None]:
        alive = self.alive
        log_psi, durations, reading = self.read(alive)
        log_psi = np.where(np.isfinite(log_psi), log_psi - self.level, alive.log_psi)
        worth = np.exp((alive.log_weight + log_psi).clip(-30, 30))
        copies, log_weight = np.ones(len(alive), np.int64), alive.log_weight.copy()
        if len(low := np.flatnonzero(worth < _WINDOW[0])):
            copies[low] = self.rng.random(len(low)) < worth[low]
            log_weight[low] -= np.log(worth[low])
        if len(high := np.flatnonzero(worth > _WINDOW[1])) and may_split:
            copies[high] = np.minimum(worth[high].round(), _MOST_CHILDREN)
            log_weight[high] -= np.log(copies[high])
        branches = replace(alive, log_weight=log_weight, log_psi=log_psi)
        if not len(low) and not len(high):
            return branches, durations, reading
        rows = np.repeat(np.arange(len(alive)), copies)
        if reading is not None:
            reading = Reading(
                *(a if a is None else a.take(rows, 0) for a in vars(reading).values())
            )
        is_child = np.append(False, rows[1:] == rows[:-1])[: len(rows)]
        return self._renumbered(branches[rows], is_child), durations[rows], reading

    def advance(
        self, branches: Branches, duration: np.ndarray, reading: Reading | None, spot_check: bool
    ) -> tuple[Segment, np.ndarray]:
        """Take a segment, and return it with its second-order terms."""
        engine, steering, guide = self.engine, self.steering, self.steering.guide
        if reading is None or guide is None:
            segment = engine.advance(
                branches.paths, self.key, MOST_STEPS, duration, spot_check=spot_check
            )
            return segment, np.zeros(len(segment))
        paths, risk = branches.paths, guide.risk * steering.share
        u, square = capped(engine, Quadratic(risk).control(paths, reading.value, reading.z))
        resting = duration > steering.duration
        tilt = tilt_for(
            engine, guide, paths, reading.value, self.key, risk * ~resting, steering.turning
        )
        duration = np.minimum(duration, steering.turning / square)
        segment = engine.advance(
            branches.paths,
            self.key,
            MOST_STEPS,
            duration,
            u,
            spot_check=spot_check,
            tilt=tilt,
        )
        second_order = np.zeros(len(segment))
        if not guide.target.is_fitted:
            second_order = finite(guide.second_order(reading, segment.dw, segment.elapsed))
            second_order *= np.exp(np.minimum(branches.log_weight + branches.log_psi, 2))
        return segment, second_order


def tree_work(engine: Engine, steering: Steering, steps: float, segments: float) -> float:
    guide = steering.guide if steering.share or not steering.is_bounded else None
    row = costs.resampled_segment(engine.problem.dim)
    return work(engine, guide, steps, segments) + row * segments


def start_level(steering: Steering, starts: Paths) -> float:
    """The logarithm of the mean ψ of `starts`."""
    log_psi = steering.read(starts)[0]
    log_psi = log_psi[np.isfinite(log_psi)]
    if not len(log_psi):
        return float(steering.markov.log_psi.min())
    return float(log_psi.max() + np.log(np.exp(log_psi - log_psi.max()).mean()))


def grow_to_event(
    engine: Engine, key: int, numbers: range, steering: Steering, limit: Limit, spot_check: bool
) -> Outcomes:
    """Trees from x0, each told as one weighted path.

    That path is one of the tree's leaves, drawn in proportion to its w·g, and its weight is such
    that it earns what the whole tree did.
    """
    problem, n = engine.problem, len(numbers)
    level = start_level(steering, begin(problem, 0, range(256)))
    forest = Forest(engine, key, steering, begin(problem, key, numbers), level, numbers.start)
    sums, (earned, best) = Outcomes.empty(n), np.zeros((2, n))
    sums.stop[:] = 0
    for branches, segment, second_order in forest.grow(limit, spot_check):
        tree = branches.tree
        np.add.at(sums.second_order, tree, second_order)
        np.maximum.at(sums.farthest, tree, segment.farthest)
        if problem.can_escape:
            gone = tree[segment.stop == len(problem.levels)]
            sums.stop[gone[earned[gone] == 0]] = len(problem.levels)
        leaves = np.flatnonzero(segment.terminal_cost > 0)
        gains = np.exp(branches.log_weight[leaves] - level) * segment.terminal_cost[leaves]
        np.add.at(earned, tree[leaves], gains)
        # The largest of gain / exponential is a draw in proportion to the gains.
        bids = gains / forest.rng.exponential(size=len(leaves))
        np.maximum.at(best, tree[leaves], bids)
        winners = leaves[bids == best[tree[leaves]]]
        sums.cost[tree[winners]] = segment.terminal_cost[winners]
        sums.time[tree[winners]] = segment.end.time[winners]
        sums.stop[tree[winners]] = segment.stop[winners]
    sums.log_weight[:] = np.where(earned > 0, np.log(earned / sums.cost) + level, -math.inf)
    sums.steps[:], sums.segments[:], sums.surprises[:] = (
        forest.steps,
        forest.segments,
        forest.surprises,
    )
    sums.stop[forest.unfinished], sums.stop[forest.is_blown] = RUNNING, BLOWN_UP
    return sums
