"""The paths behind a long mean: plain ones that settle in the basin, and trees launched from them.

A *basin run* runs plainly from x0. Once it has settled, trees start from its states, and count the
cost that they run up and the weight that leaves. Their window is on a clock that runs only in the
basin. So each excursion that starts in the window is followed to its end, also through a well in
which it rests for ages, and the ratio of the two counts is the mean (Hill's relation).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths, Rows, Segment
from deepbsde.rollouts.single import Limit
from deepbsde.rollouts.trees import Forest, Steering


@dataclass(frozen=True)
class Launching:
    """A run settles for `settling`, and then starts a tree every `gap`, `trees` times.

    A tree counts from `opening` to `closing` on its clock. The basin is where log ψ is at most
    `rim`, and `level` is the logarithm of the mean ψ there.
    """

    settling: float
    gap: float
    trees: int
    opening: float
    closing: float
    rim: float
    level: float


@dataclass(frozen=True)
class BasinRuns(Rows):
    """Sums over each run and its trees.

    Until it had settled, the run ran up `cost` in `time` and hit `early`, which is RUNNING for
    none. If it was out of the basin then, it went on for `detour_cost` in `detour_time`, and
    `is_back` says whether it ended in the basin and not in a stop. The trees' weighted `costs`,
    `times` and `exits` each have four parts, for the early and late launches by the two halves of
    the window. `exits_by_stop` has one for each stop. Exits are in units of exp(`Launching.level`).
    `stop` is 0, unless the run was cut short.
    """

    cost: np.ndarray
    time: np.ndarray
    early: np.ndarray
    detour_cost: np.ndarray
    detour_time: np.ndarray
    is_back: np.ndarray
    costs: np.ndarray
    times: np.ndarray
    exits: np.ndarray
    exits_by_stop: np.ndarray
    steps: np.ndarray
    segments: np.ndarray
    surprises: np.ndarray
    stop: np.ndarray


def run_in_basin(
    engine: Engine,
    key: int,
    numbers: range,
    steering: Steering,
    plan: Launching,
    limit: Limit,
    spot_check: bool,
) -> BasinRuns:
    n, stops = len(numbers), len(engine.problem.levels)
    parts = [*np.zeros((2, n)), np.full(n, RUNNING), *np.zeros((3, n))]
    parts += [*np.zeros((3, n, 4)), np.zeros((n, stops))]
    sums = BasinRuns(*parts, *np.zeros((3, n)), np.zeros(n, np.int64))  # type: ignore[call-arg]
    roots = _Walk(engine, key, numbers, sums, limit).launches(steering, plan)
    if not roots:
        return sums
    late = np.concatenate([np.full(len(r), 2 * k >= plan.trees) for k, r in enumerate(roots)])
    starts = Paths.join(roots)
    in_basin = ~(steering.read(starts)[0] > plan.rim)
    starts, late = starts[in_basin], late[in_basin]
    owner = starts.number - numbers.start
    forest = Forest(engine, key, steering, starts, plan.level, numbers.start)
    middle = (plan.opening + plan.closing) / 2
    for branches, segment, _ in forest.grow(limit, spot_check):
        inside = branches.log_psi + plan.level <= plan.rim
        np.copyto(branches.stamp, branches.clock, where=inside)
        branches.clock[:] += segment.elapsed * inside
        branches.log_weight[branches.stamp >= plan.closing] = -math.inf
        weight = np.exp(branches.log_weight) * (branches.stamp >= plan.opening)
        rows = owner[branches.tree]
        part = 4 * rows + 2 * late[branches.tree] + (branches.stamp >= middle)
        cost = segment.running_cost + segment.terminal_cost
        np.add.at(sums.costs.reshape(-1), part, weight * cost)
        np.add.at(sums.times.reshape(-1), part, weight * segment.elapsed)
        if len(out := np.flatnonzero(segment.stop >= 0)):
            leaving = weight[out] * math.exp(-plan.level)
            np.add.at(sums.exits.reshape(-1), part[out], leaving)
            np.add.at(sums.exits_by_stop, (rows[out], segment.stop[out]), leaving)
    for name in ("steps", "segments", "surprises"):
        np.add.at(getattr(sums, name), owner, getattr(forest, name))
    sums.stop[owner[forest.unfinished]], sums.stop[owner[forest.is_blown]] = RUNNING, BLOWN_UP
    return sums


class _Walk:
    """The runs themselves, which fill in their own part of `sums`."""

    def __init__(
        self, engine: Engine, key: int, numbers: range, sums: BasinRuns, limit: Limit
    ) -> None:
        self.engine, self.key, self.first = engine, key, numbers.start
        self.sums, self.limit, self.spent = sums, limit, 0.0
        self.alive = begin(engine.problem, key, numbers)

    def launches(self, steering: Steering, plan: Launching) -> list[Paths]:
        """The runs that are still running at each launch."""
        sums, roots = self.sums, []
        for rows, segment in self._until(plan.settling, plan.gap / 4):
            sums.cost[rows] += segment.running_cost + segment.terminal_cost
            sums.time[rows], sums.early[rows] = segment.end.time, segment.stop
        # The trees give the mean from the basin, which is too long for a run on its way out.
        while len(self.alive) and (away := steering.read(self.alive)[0] > plan.rim).any():
            rows, segment = self._move(away, plan.gap / 4)
            sums.detour_cost[rows] += segment.running_cost + segment.terminal_cost
            sums.detour_time[rows] += segment.elapsed
        sums.is_back[self.alive.number - self.first] = 1.0
        self.alive = replace(self.alive, time=np.full(len(self.alive), plan.settling))
        for launch in range(plan.trees):
            for _ in self._until(plan.settling + launch * plan.gap, plan.gap / 4):
                pass
            if len(self.alive):
                roots.append(self.alive[np.arange(len(self.alive))])
        return [] if (sums.stop == RUNNING).any() else roots

    def _until(self, due: float, slack: float) -> Iterator[tuple[np.ndarray, Segment]]:
        while (behind := self.alive.time < due - slack).any():
            yield self._move(behind, due - self.alive.time[behind])

    def _move(self, which: np.ndarray, duration: float | np.ndarray) -> tuple[np.ndarray, Segment]:
        engine, sums, limit, moving = self.engine, self.sums, self.limit, self.alive[which]
        segment = engine.advance(moving, self.key, engine.stride(len(moving)), duration)
        rows, steps = moving.number - self.first, segment.end.steps - moving.steps
        sums.steps[rows] += steps
        self.spent += engine.step_work * max(steps.sum(), engine.width * steps.max())
        sums.stop[rows[segment.stop == BLOWN_UP]] = BLOWN_UP
        going = np.ones(len(which), bool)
        self.alive[np.flatnonzero(which)], going[which] = segment.end, segment.stop == RUNNING
        self.alive = self.alive[going]
        if limit.is_reached(self.spent):
            sums.stop[self.alive.number - self.first], self.alive = RUNNING, self.alive[:0]
        return rows, segment
