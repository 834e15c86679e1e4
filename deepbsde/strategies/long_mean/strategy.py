"""When a mean is found from the rate of leaving one basin, and with how many runs and trees."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.exploration.markov_model import MarkovModel
from deepbsde.integrators.segments import Paths
from deepbsde.networks.model import Guide
from deepbsde.networks.targets import LongMeanTarget, RareEventTarget, Target
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.basin_runs import BasinRuns, Launching, run_in_basin
from deepbsde.rollouts.markov_guide import MarkovGuide
from deepbsde.rollouts.single import Limit
from deepbsde.rollouts.trees import Steering, start_level, tree_work
from deepbsde.statistics.blocks import simulate
from deepbsde.statistics.distribution import Distribution
from deepbsde.statistics.estimator import Estimator, even_blocks
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import Tuned
from deepbsde.strategies import regime
from deepbsde.strategies.branching import WELL_STEERED, cure_for_trees
from deepbsde.strategies.long_mean.law import ExponentialLaw
from deepbsde.strategies.long_mean.rates import RateTally
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes

# In relaxation times: when a tree's window opens and closes, the gap between trees, and the
# least and the most time for a run to settle.
_OPENING, _CLOSING, _GAP, _LEAST_SETTLING, _MOST_SETTLING = 0.75, 4.75, 4.0, 20.0, 1000.0
# The runs of an estimate, and the share of its work that goes into settling them.
_RUNS, _SETTLING_SHARE = 512, 0.1
# Trees that would take more work than this are compared with plain paths, which get the second.
_WORTH_A_PROBE, _PROBE_WORK = 30.0, 1.5
# Reading the guide at every jump is dear, so its factors are first tried for this many.
_HELD_JUMPS = 8.0
# The coarse rung's segments last at most so many turning times of the control.
_TURNINGS = 4.0
# Seconds of modelled work that further trials could not repay.
_QUICK = 8.0
_BY_STAGES = "Make that basin a stop set, and ask about each stage of the way on its own."


@dataclass(frozen=True, kw_only=True)
class LongMean(Estimator):
    """`unsettled` says why the basin's law is not the one that runs reach, if it is not."""

    steering: Steering
    launching: Launching
    unsettled: str | None = None

    controlled, is_weighted, has_endings = True, False, False

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> BasinRuns:
        return run_in_basin(engine, key, numbers, self.steering, self.launching, limit, spot_check)

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return tree_work(engine, self.steering, steps, segments)

    def moved(self, engine: Engine) -> Self:
        return replace(self, steering=self.steering.moved(engine.problem))

    def blocks(self, engine: Engine, paths: int) -> int:
        size = max(16, 32768 // self.launching.trees)
        return 1 if 8 * paths <= size else even_blocks(paths, size)

    def tally(self, problem: Problem, far: float) -> RateTally:
        return RateTally(self, problem, self.launching, self.unsettled)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return _BY_STAGES if self.unsettled else cure_for_trees(is_trained)

    def law(self, finding: Finding) -> Distribution | None:
        tally = finding.reading and finding.reading.main
        if not isinstance(tally, RateTally) or not finding.estimate.ci95:
            return None
        return ExponentialLaw(finding, tally).distribution()


class OneBasin(Strategy):
    name = "the rate of leaving a basin"

    def target(self, question: Question, wishes: Wishes) -> Target | None:
        pilot, is_default = question.pilot, not (wishes.rare or wishes.unsteered)
        if question.experiment.alpha or not is_default or not self.methods(question):
            return None
        if (markov := question.explored()) is None or not markov.is_metastable:
            return None
        return LongMeanTarget(0.0, float(pilot.cost.sum() / pilot.elapsed.sum() * markov.mean))

    def methods(self, question: Question) -> set[str]:
        applies = question.quantity == "mean" and regime.is_long(question.problem, question.pilot)
        return {"branching"} if applies else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        if (markov := question.explored()) is None or not markov.is_metastable:
            return []
        if served := [each for each in rivals if each.tuned.estimator.method == "branching"]:
            # A soft mode may have nothing to do with the way out, which the level then tells alone.
            is_soft = markov.bins.coordinates.is_soft
            if not is_soft or min(each.total_work for each in served) < _WORTH_A_PROBE:
                return []
            if (markov := question.explored(by_level=True)) is None or not markov.is_metastable:
                return []
        question.say("tuning mean by branching")
        guide, pilot, key = question.guide, question.pilot, question.key
        guide = guide if guide and isinstance(guide.target, RareEventTarget) else None
        # A control is held for a whole step, and spoils the weights if that outlasts its turning.
        longest = min(markov.bins.lag, _TURNINGS * markov.turning_time)
        scheme = question.scheme_across(markov.barrier, longest)
        tuned = tune_long_mean(
            question.engine(scheme), pilot, markov, guide, key, question.rtol, question.patience
        )
        is_slow = (
            markov.is_complete and question.problem.dim > 1 and tuned.total_work > _WORTH_A_PROBE
        )
        if is_slow and (other := question.explored(by_level=True)) and other.is_metastable:
            # A fast flow along the levels smears ψ over square cells, but not over the levels.
            its_scheme = question.scheme_across(other.barrier, other.bins.lag)
            engine, setting = question.engine(its_scheme), (key, question.rtol, question.patience)
            if (
                rival := tune_long_mean(engine, pilot, other, None, *setting)
            ).total_work < tuned.total_work:
                tuned, scheme = rival, its_scheme
        plain_work = Mean("mean", "mc").guessed_work(question)
        # Paths that stop at once make the pilot's guess far too low.
        pace = question.engine(question.scheme).step_work * pilot.steps.sum() / pilot.elapsed.sum()
        plain_work = max(plain_work, pace * markov.mean * (1 - pilot.stopped))
        if tuned.total_work > _WORTH_A_PROBE:
            plain_work = plain_path_work(question.engine(question.scheme), pilot, key, _PROBE_WORK)
        found = question.candidate(self, tuned, scheme, "plain paths stay there too long")
        return [replace(found, plain_work=plain_work)]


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
    guide = guide or MarkovGuide(markov, LongMeanTarget(0.0, markov.mean))
    guide = guide if markov.is_worth_steering else None
    tries = [(1.0, 1.0), (0.5, 1.0), (0.0, 1.0)] if guide else [(0.0, 1.0)]
    if guide and engine.problem.jumps and not engine.problem.jumps.draws:
        tries.insert(0, (1.0, _HELD_JUMPS))
    for share, turning in tries:
        is_bounded = markov.is_complete or guide is None
        steering = Steering(markov, guide, share, bins.lag, turning, is_bounded)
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
        # A control that works, or answers quickly, leaves nothing to gain.
        work, variance, _ = trials[-1]
        if variance < WELL_STEERED or work * variance * (WIDTH_IN_STDERRS / rtol) ** 2 < _QUICK:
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
