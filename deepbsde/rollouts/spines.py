"""The paths behind a long mean: plain ones that settle in the basin, and trees launched from them.

A *spine* runs plainly from x0. Once it has settled, trees start from its states, and count the
cost that they run up and the weight that leaves. Their window is on a clock that runs only in the
basin. So each excursion that starts in the window is followed to its end, also through a well in
which it rests for ages, and the ratio of the two counts is the mean (Hill's relation).
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from deepbsde.paths.engine import Engine
from deepbsde.paths.segments import BLOWN_UP, RUNNING, Paths, Rows
from deepbsde.paths.starts import begin
from deepbsde.paths.threads import abandoned
from deepbsde.rollouts.single import Limit
from deepbsde.rollouts.trees import Forest, Steering


@dataclass(frozen=True)
class Launching:
    """A spine settles for `settling`, and then starts a tree every `gap`, `trees` times.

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
class Spines(Rows):
    """Sums over each spine and its trees.

    Until it had settled, the spine ran up `cost` in `time` and hit `early`, which is RUNNING for
    none. The trees' weighted `costs`, `times` and `exits` each have four parts, for the early and
    late launches by the two halves of the window. `exits_by_stop` has one for each stop. Exits are
    in units of exp(`Launching.level`). `stop` is 0, unless the spine was cut short.
    """

    cost: np.ndarray
    time: np.ndarray
    early: np.ndarray
    costs: np.ndarray
    times: np.ndarray
    exits: np.ndarray
    exits_by_stop: np.ndarray
    steps: np.ndarray
    segments: np.ndarray
    surprises: np.ndarray
    stop: np.ndarray


def run_spines(
    engine: Engine,
    key: int,
    numbers: range,
    steering: Steering,
    plan: Launching,
    limit: Limit,
    watch: bool,
) -> Spines:
    n, stops = len(numbers), len(engine.problem.levels)
    parts = [*np.zeros((2, n)), np.full(n, RUNNING), *np.zeros((3, n, 4)), np.zeros((n, stops))]
    sums = Spines(*parts, *np.zeros((3, n)), np.zeros(n, np.int64))  # type: ignore[call-arg]
    roots = _launches(engine, key, numbers, plan, sums, limit)
    if not roots:
        return sums
    late = np.concatenate([np.full(len(r), 2 * k >= plan.trees) for k, r in enumerate(roots)])
    starts = Paths.join(roots)
    in_basin = ~(steering.read(starts)[0] > plan.rim)
    starts, late = starts[in_basin], late[in_basin]
    spine = starts.number - numbers.start
    forest = Forest(engine, key, steering, starts, plan.level, numbers.start)
    middle = (plan.opening + plan.closing) / 2
    for branches, segment, _ in forest.grow(limit, watch):
        inside = branches.log_psi + plan.level <= plan.rim
        np.copyto(branches.stamp, branches.clock, where=inside)
        branches.clock[:] += segment.elapsed * inside
        branches.log_weight[branches.stamp >= plan.closing] = -math.inf
        weight = np.exp(branches.log_weight) * (branches.stamp >= plan.opening)
        rows = spine[branches.tree]
        part = 4 * rows + 2 * late[branches.tree] + (branches.stamp >= middle)
        cost = segment.running_cost + segment.terminal_cost
        np.add.at(sums.costs.reshape(-1), part, weight * cost)
        np.add.at(sums.times.reshape(-1), part, weight * segment.elapsed)
        if len(out := np.flatnonzero(segment.stop >= 0)):
            leaving = weight[out] * math.exp(-plan.level)
            np.add.at(sums.exits.reshape(-1), part[out], leaving)
            np.add.at(sums.exits_by_stop, (rows[out], segment.stop[out]), leaving)
    for name in ("steps", "segments", "surprises"):
        np.add.at(getattr(sums, name), spine, getattr(forest, name))
    sums.stop[spine[forest.unfinished]], sums.stop[spine[forest.is_blown]] = RUNNING, BLOWN_UP
    return sums


def _launches(
    engine: Engine, key: int, numbers: range, plan: Launching, sums: Spines, limit: Limit
) -> list[Paths]:
    """Run the spines, and return those that are still running at each launch."""
    alive, roots, spent = begin(engine.problem, key, numbers), [], 0.0
    for launch in range(plan.trees):
        due = plan.settling + launch * plan.gap
        while len(behind := np.flatnonzero(alive.time < due - plan.gap / 4)):
            if abandoned() or (spent >= limit.patience and time.monotonic() >= limit.deadline):
                sums.stop[alive.number - numbers.start] = RUNNING
                return []
            moving = alive[behind]
            segment = engine.advance(moving, key, engine.stride(len(moving)), due - moving.time)
            rows, steps = moving.number - numbers.start, segment.end.steps - moving.steps
            sums.steps[rows] += steps
            spent += engine.step_work * max(steps.sum(), engine.width * steps.max())
            sums.stop[rows[segment.stop == BLOWN_UP]] = BLOWN_UP
            if not launch:
                sums.cost[rows] += segment.running_cost + segment.terminal_cost
                sums.time[rows], sums.early[rows] = segment.end.time, segment.stop
            alive[behind] = segment.end
            alive = alive[
                np.isin(np.arange(len(alive)), behind[segment.stop != RUNNING], invert=True)
            ]
        if len(alive):
            roots.append(alive[np.arange(len(alive))])
    return roots
