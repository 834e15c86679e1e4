"""E[S] for paths that would take ages to stop: their cost until they settle, and then a rate."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.exploration.markov_model import MarkovModel
from deepbsde.integrators.segments import RUNNING, Paths
from deepbsde.networks.model import Guide
from deepbsde.pilot.pilot import WIDTH_IN_STDERRS, Pilot
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.basin_runs import BasinRuns, Launching, run_in_basin
from deepbsde.rollouts.single import Limit
from deepbsde.rollouts.trees import Steering, start_level, tree_work
from deepbsde.statistics.blocks import simulate
from deepbsde.statistics.estimator import Mean
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import WELL_STEERED, Tuned

# In relaxation times: when a tree's window opens and closes, the gap between trees, and the
# least and the most time for a run to settle.
_OPENING, _CLOSING, _GAP, _LEAST_SETTLING, _MOST_SETTLING = 0.75, 4.75, 4.0, 20.0, 1000.0
# The runs of an estimate, and the share of its work that goes into settling them.
_RUNS, _SETTLING_SHARE = 512, 0.1
# Two rates differ if they are this many standard errors apart.
_DIFFERENT = 3.5
_LEAST_EFFECTIVE_RUNS = 40


class RateTally(Tally):
    """Keeps a row for each run. Its samples are the estimate, linearised about all rows' mean."""

    estimator: "LongMean"

    def __init__(self, estimator: "LongMean", problem: Problem) -> None:
        super().__init__(estimator, problem)
        self.rows = np.zeros((0, 18 + 3 * len(problem.levels)))

    def add(self, paths: Any, *, checked: bool = False) -> None:
        early = paths.early[:, None] == np.arange(len(self.problem.levels))
        first = [paths.cost, paths.time, paths.early == RUNNING]
        by_stop = [paths.exits_by_stop, early, early * paths.time[:, None]]
        detour = [paths.detour_cost, paths.detour_time, paths.is_back]
        rows = np.column_stack([*first, paths.costs, paths.times, paths.exits, *by_stop, *detour])
        self.rows = np.vstack([self.rows, rows])
        self.samples, self.weights = Moments(), Moments()
        self.samples.add(np.nan_to_num(self.linearised(self.mean)))
        self.weights.add(self.rows[:, 11:15].sum(axis=1))
        self.count_steps(paths, checked)

    def linearised(self, function: Callable[["Means"], float]) -> np.ndarray:
        """Samples with the mean and, to first order, the standard error of `function`."""
        means, unit = self.rows.mean(axis=0), math.exp(self.estimator.launching.level)
        nudges = 1e-6 * np.diag(np.abs(self.rows).mean(axis=0))
        value = function(Means(means, unit))
        slopes = [
            (function(Means(means + nudge, unit)) - value) / nudge.max() if nudge.any() else 0.0
            for nudge in nudges
        ]
        return value + (self.rows - means) @ np.array(slopes)

    @staticmethod
    def mean(means: "Means") -> float:
        return means.cost + means.detour_cost + means.rest(means.costs)

    @property
    def variance_reduction(self) -> None:
        return None

    def doubt(self) -> str | None:
        if not self.weights.effective_size >= min(_LEAST_EFFECTIVE_RUNS, self.count / 3):
            share = np.nan_to_num(self.weights.effective_size)
            return f"The exits of {self.count} groups of trees count as those of {share:.1f}."
        if self.weights.heavy_tailed:
            return "The weights of the exits have a tail too heavy for a variance."
        for first, second in (([0, 1], [2, 3]), ([0, 2], [1, 3])):

            def change(means: Means, a: list[int] = first, b: list[int] = second) -> float:
                exits, times = means.exits, means.times
                return np.log(exits[a].sum() / times[a].sum() * times[b].sum() / exits[b].sum())

            samples = self.linearised(change)
            if not abs(samples.mean()) <= _DIFFERENT * samples.std() / math.sqrt(self.count):
                return f"The rate of exit has not settled: it changes by {abs(samples.mean()):.0%}."
        if self.estimator.unsettled:
            return self.estimator.unsettled
        return None if math.isfinite(self.samples.variance) else "The samples are not finite."


class Means:
    """The mean row of some runs, by the names of `BasinRuns`."""

    def __init__(self, row: np.ndarray, unit: float) -> None:
        self.cost, self.time, self.survival = row[:3]
        self.costs, self.times, self.exits = row[3:15].reshape(3, 4)
        self.exits_by_stop, self.early, self.early_time = row[15:-3].reshape(3, -1)
        self.detour_cost, self.detour_time, self.back = row[-3:]
        self.unit = unit

    def rest(self, sums: np.ndarray) -> float:
        """What the runs in the basin have yet to run up, of which the trees ran up `sums`."""
        return self.back * sums.sum() / (self.exits.sum() * self.unit) if self.back else 0.0


@dataclass(frozen=True, kw_only=True)
class LongMean(Mean):
    """`unsettled` says why the basin's law is not the one that runs reach, if it is not."""

    launching: Launching
    unsettled: str | None = None

    def run(self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool) -> Any:
        assert self.steering is not None
        return run_in_basin(engine, key, numbers, self.steering, self.launching, limit, spot_check)

    def paths_in_a_block(self, engine: Engine) -> int:
        return max(16, 32768 // self.launching.trees)


def tune_long_mean(
    engine: Engine,
    pilot: Pilot,
    markov: MarkovModel,
    guide: Guide | None,
    key: int,
    rtol: float,
    patience: float,
) -> Tuned:
    """Try a few shares of the control on some trees each, and size the runs for the best."""
    bins, rng = markov.bins, np.random.default_rng(0)
    settled = pilot.survivors(4096, rng)
    unsettled = None
    if markov.unsettled > rtol / 3:
        unsettled = (
            f"Paths spend about {markov.unsettled:.0%} of their time in a second basin, which they "
            "reach too rarely to settle in, so there is more than one slow rate."
        )
    trials = []
    guide = guide if markov.is_worth_steering else None
    for share in (1.0, 0.5, 0.0) if guide else (0.0,):
        is_bounded = markov.is_complete or guide is None
        steering = Steering(markov, guide, share, bins.lag, is_bounded=is_bounded)
        log_psi = steering.read(settled)[0]
        rim = markov.rim(log_psi)
        level = start_level(steering, settled[~(log_psi > rim)])
        times = (bins.relaxation * each for each in (_LEAST_SETTLING, _GAP))
        window = (bins.relaxation * each for each in (_OPENING, _CLOSING))
        plan = Launching(*times, 16, *window, float(rim), level)  # type: ignore[call-arg,arg-type]
        estimator = LongMean(
            "mean", "branching", steering=steering, launching=plan, unsettled=unsettled
        )
        trials.append((*_trial(engine, estimator, key, patience), estimator))
        # A control that works leaves nothing to gain.
        if trials[-1][1] < WELL_STEERED:
            break
    work, variance, estimator = min(trials, key=lambda trial: trial[0] * trial[1])
    wanted = min(variance, 1e4) * (WIDTH_IN_STDERRS / rtol) ** 2
    # Exits before settling are counted by runs alone, so many of those call for many runs.
    trees = int(
        np.clip(min(wanted / _RUNS, variance / (pilot.stopped + 1e-9), 0.05 / work), 2, 1024)
    )
    plain_work = engine.step_work * pilot.steps.sum() / pilot.elapsed.sum()
    settling = min(_SETTLING_SHARE * trees * work / plain_work, _MOST_SETTLING * bins.relaxation)
    settling = max(min(settling, rtol / 5 * markov.mean), estimator.launching.settling)
    plan = replace(estimator.launching, trees=trees, settling=settling)
    run_work = trees * work + settling * plain_work
    runs = wanted / trees if variance < math.inf else math.inf
    return Tuned(replace(estimator, launching=plan), run_work, runs, _RUNS // 4)


def _trial(engine: Engine, estimator: LongMean, key: int, patience: float) -> tuple[float, float]:
    """The work of a tree, and the relative variance of its exits."""
    assert estimator.steering is not None
    parts: list[BasinRuns] = []
    count, spent, trees = 8, 0.0, estimator.launching.trees
    while spent < patience / 12 and count <= 4096:
        done = sum(map(len, parts))
        parts.append(
            simulate(
                engine, estimator, key, range(done, done + count), Limit(-math.inf, patience / 3)
            )
        )
        runs = BasinRuns.join(parts)
        spent = tree_work(engine, estimator.steering, runs.steps.sum(), runs.segments.sum())
        exits, count = Moments(), 2 * count
        exits.add(runs.exits.sum(axis=1))
        if (runs.stop < 0).any():
            return 4 * spent / (len(runs) * trees), math.inf
        if exits.effective_size > 60:
            break
    if not exits.mean:
        return spent / (len(runs) * trees), math.inf
    # With few exits the variance is mostly unseen.
    variance = trees * exits.variance / exits.mean**2 * (1 + 10 / exits.effective_size)
    return spent / (len(runs) * trees), variance


def plain_path_work(engine: Engine, pilot: Pilot, key: int, work: float) -> float:
    """The work of a plain path, from how many exits `work` buys."""
    count = 4 * engine.width
    drawn = pilot.survivors(count, np.random.default_rng(0))
    steps = int(work / engine.step_work / count)
    segment = engine.advance(Paths.start(drawn.x, np.arange(count)), key, steps)
    exits = int((segment.stop >= 0).sum())
    return engine.step_work * float(segment.end.steps.sum()) / exits if exits >= 3 else math.inf
