"""When a mean is found from cycles in several basins, and how the work is shared among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.exploration.basins import BasinMap, map_basins
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.cycles import RUN_LENGTH, Cycles, Importance, cycle_work, run_cycles
from deepbsde.rollouts.single import Limit
from deepbsde.statistics.blocks import simulate
from deepbsde.statistics.distribution import Distribution
from deepbsde.statistics.estimator import Estimator, even_blocks
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import Tuned
from deepbsde.strategies import regime
from deepbsde.strategies.basins.law import BasinLaw
from deepbsde.strategies.basins.network import CycleTally
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.strategy import Candidate, Question, Strategy

# A basin gets trees if an error of 100% in it would move the answer by this share of `rtol`, and
# its exits are checked if by the second.
_NEGLIGIBLE, _MATTERS = 0.02, 0.3
# The replicas of an estimate and of its tuning, and the most trees that a block holds at once.
_REPLICAS, _TUNING_REPLICAS, _MOST_TREES = 256, 4, 4e6
# Seconds of modelled work after which a trial is not doubled again.
_TRIAL_WORK = 0.6
# Plain paths have seen a basin once this many of them have been there.
_VISITS = 30
# The share of the pilot's paths that is most of them.
_MOST_STOP = 0.7
# Shares of the control that are tried. Where the cells hide a slow variable, none is better.
_SHARES = (0.8, 0.0)
# Seconds of modelled work that another trial could not repay.
_QUICK = 20.0


@dataclass(frozen=True, kw_only=True)
class BasinCycles(Estimator):
    """A "path" is a replica, with `counts` runs in each basin and then trees from the start."""

    importance: Importance
    counts: np.ndarray
    matter: np.ndarray
    # The share of the chain's control that trees are under.
    share: float = 0.0

    controlled, is_weighted, has_endings = True, False, False

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Cycles:
        trees = RUN_LENGTH * self.counts[:-1].sum() + self.counts[-1]
        size = max(1, int(_MOST_TREES / (trees * (8 + engine.problem.dim))))
        parts = (numbers[first : first + size] for first in range(0, len(numbers), size))
        arguments = (self.importance, self.counts, self.share, limit, spot_check)
        return Cycles.join([run_cycles(engine, key, part, *arguments) for part in parts])

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return float(cycle_work(engine, steps, segments))

    def blocks(self, engine: Engine, paths: int) -> int:
        return even_blocks(paths, 4096)

    def tally(self, problem: Problem, far: float) -> CycleTally:
        return CycleTally(self, problem, self.importance.mapped.chain, self.matter)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return "Allow more time, or give features that describe progress."

    def law(self, finding: Finding) -> Distribution | None:
        tally = finding.reading and finding.reading.main
        if not isinstance(tally, CycleTally) or not finding.estimate.ci95:
            return None
        return BasinLaw(finding, tally, self.importance.mapped).distribution()


class SeveralBasins(Strategy):
    name = "cycles in the basins"

    def _mapped(self, question: Question) -> BasinMap | None:
        """The basins, if there is a reason to look for them and they matter."""
        problem, pilot, experiment = question.problem, question.pilot, question.experiment
        if question.quantity != "mean" or not regime.is_steady(problem, pilot):
            return None
        lingering = None
        if regime.is_long(problem, pilot):
            markov = question.explored()
            is_one = markov is not None and markov.unsettled <= question.rtol / 3
            # A random start may fill several basins at once.
            is_one &= problem.start is None
            # Where most paths stop at once, the few that fall in must be found by splitting too.
            is_one &= pilot.stopped < _MOST_STOP
            if is_one and regime.sees_the_cost(problem, pilot):
                return None
        elif not regime.hides_a_dear_stop(problem, pilot):
            lingering = question.searched().lingering
            if lingering is None:
                return None
        question.say("mapping basins")
        mapped = map_basins(problem, pilot, experiment.simulation, experiment.seed, lingering)
        if mapped is None or not (mapped.chain.shares > _MATTERS * question.rtol).any():
            return None
        return mapped

    def answers_alone(self, question: Question) -> bool:
        return not question.experiment.alpha and self._mapped(question) is not None

    def methods(self, question: Question) -> set[str]:
        return {"branching"} if self._mapped(question) else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        mapped = self._mapped(question)
        assert mapped is not None
        question.say("tuning mean by branching")
        chain, shares = mapped.chain, mapped.chain.shares * mapped.has_states / question.rtol
        barrier = math.log(max(chain.time / mapped.bins.relaxation, 1.0))
        scheme = question.scheme_across(barrier, mapped.bins.lag)
        counts = np.append(shares > _NEGLIGIBLE, 8)
        estimator = BasinCycles(
            "mean",
            "branching",
            importance=Importance(mapped),
            counts=counts,
            matter=shares > _MATTERS,
        )
        engine = question.engine(scheme)
        trials: list[Tuned] = []
        for share in _SHARES:
            trials.append(_allocated(question, engine, replace(estimator, share=share)))
            if trials[-1].total_work < _QUICK:
                break
        tuned = min(trials, key=lambda trial: trial.path_work * trial.paths)
        count = int(estimator.matter.sum())
        reason = f"paths wait in {count} of them" if count > 1 else "paths wait long in one of them"
        # Plain paths cost what the pilot's did for each unit of time.
        pilot = question.pilot
        plain_work = question.engine(question.scheme).step_work * pilot.steps.sum()
        found = question.candidate(self, tuned, scheme, reason)
        return [replace(found, plain_work=plain_work * chain.time / pilot.elapsed.sum())]

    def reviewed(self, question: Question, candidate: Candidate) -> Candidate:
        if candidate.strategy is self or question.quantity != "mean":
            return candidate
        if (mapped := self._mapped(question)) is None:
            problem, pilot = question.problem, question.pilot
            if regime.is_long(problem, pilot) or not problem.has_running_cost:
                return candidate
            search = question.searched()
            was_mapped = problem.compiled.get("basins", (None, None))[1] is not None
            if search.lingering is None or was_mapped or problem.functional.discount:
                return candidate
            chance = search.lingering_chance
        elif regime.hides_a_dear_stop(question.problem, question.pilot):
            return candidate.needing(math.inf, "A stop that few paths reach has a very large cost.")
        else:
            # Its trial met none of the long waits, which are most of its work.
            tuned, slowing = candidate.tuned, mapped.chain.time / question.pilot.scales.duration
            if not tuned.estimator.controlled and not regime.is_long(
                question.problem, question.pilot
            ):
                work = Mean("mean", "mc").guessed_work(question) * slowing
                candidate = replace(
                    candidate, tuned=replace(tuned, path_work=max(tuned.path_work, work))
                )
            chance = mapped.chain.reached[mapped.chain.shares > _MATTERS * question.rtol].min()
        cause = (
            f"About one path in {1 / max(chance, 1e-300):.2g} falls into a basin in which it stays "
            "so long that it changes the mean."
        )
        return candidate.needing(_VISITS / max(chance, 1e-300), cause)


def _allocated(question: Question, engine: Engine, estimator: BasinCycles) -> Tuned:
    """Share the work among the origins by the spread and the work that a trial shows in each."""
    chain, limit = estimator.importance.mapped.chain, Limit(-math.inf, question.patience)
    parts: list[Cycles] = []
    while (
        sum(part.work.sum() for part in parts) < min(question.patience / 40, _TRIAL_WORK)
        and len(parts) < 7
    ):
        done = sum(map(len, parts))
        numbers = range(done, max(2 * done, _TUNING_REPLICAS))
        parts.append(simulate(engine, estimator, question.key, numbers, limit))
    found, basins = Cycles.join(parts), len(chain)
    # What each origin's trees add to the answer, as a share of it, by the chain's own V.
    later = np.append(chain.values, np.zeros(found.ends.shape[2] - basins))
    gains = found.costs + (found.ends * (later - np.append(chain.values, 0.0)[:, None])).sum(axis=2)
    trees = found.trees.mean(axis=0).clip(min=1e-300)
    gains -= found.trees * gains.mean(axis=0) / trees
    spreads = gains.std(axis=0) / trees * np.append(chain.cycles, 1.0) / chain.value
    # The chain's V may be off severalfold, and then so is the size of these spreads.
    tally = estimator.tally(engine.problem, math.inf)
    tally.add(found)
    if (seen := tally.samples.variance / (tally.samples.mean**2 or 1.0)) > spreads @ spreads > 0:
        spreads *= math.sqrt(seen / (spreads @ spreads))
    # Where a trial saw no exit, the spread is mostly unseen.
    unseen = np.append(chain.shares, 1.0) * math.sqrt(len(found))
    spreads = np.where(found.ends.any(axis=(0, 2)), spreads, unseen) * np.sqrt(estimator.counts)
    work = found.work.mean(axis=0) / estimator.counts.clip(min=1) + 1e-12
    total = (spreads @ np.sqrt(work)) * (WIDTH_IN_STDERRS / question.rtol) ** 2
    wanted = np.minimum(total, question.share / (spreads @ np.sqrt(work))) * spreads / np.sqrt(work)
    counts = np.ceil(np.nan_to_num(wanted / _REPLICAS).clip(1, 1e4)).astype(int) * (
        estimator.counts > 0
    )
    variance = float((spreads**2 / counts.clip(min=1)).sum())
    replicas = variance * (WIDTH_IN_STDERRS / question.rtol) ** 2
    return Tuned(replace(estimator, counts=counts), float(work @ counts), replicas, _REPLICAS // 4)
