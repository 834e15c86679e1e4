"""An answer that hangs on one unlikely jump or draw, which only boosted paths show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import LOOSEST
from deepbsde.rollouts.boosts import Boost
from deepbsde.rollouts.single import Limit, Outcomes, roll_out
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tally import Tally
from deepbsde.strategies import regime
from deepbsde.strategies.branching import falls_short
from deepbsde.strategies.ensemble import MATTERS, VISITS, outlying_chance
from deepbsde.strategies.single_paths import FreeEnergy
from deepbsde.strategies.strategy import Candidate, Question, Strategy

# The most and the fewest paths of the search, and its seconds of modelled work.
_MOST, _FEWEST, _WORK = 4096, 64, 0.25
# A path with less than this weight owes its course to the boost.
_BOOSTED = 0.01


@dataclass(frozen=True, kw_only=True)
class Boosted(Estimator):
    """A path's weight less 1 has the mean 0, and takes out the noise of the weights."""

    boost: Boost

    controlled = True

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        return roll_out(engine, key, numbers, boost=self.boost, limit=limit, spot_check=spot_check)

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        row = 2 * costs.guided_segment(engine.problem.dim, False)
        return engine.step_work * steps + row * segments + costs.PATH

    def moved(self, engine: Engine) -> "Boosted":
        return replace(self, boost=replace(self.boost, problem=engine.problem))

    def raw(self, paths: Outcomes) -> np.ndarray:
        return paths.cost * np.exp(paths.log_weight)

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        return (paths.cost - mean) ** 2 * np.exp(paths.log_weight)

    def weights(self, paths: Outcomes) -> np.ndarray:
        return abs(self.raw(paths))

    def martingales(self, paths: Outcomes) -> list[np.ndarray]:
        return [np.expm1(paths.log_weight)]

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return "Allow more time. If the costs have a heavy tail, the mean may be infinite."


@dataclass(frozen=True, kw_only=True)
class BoostedFreeEnergy(FreeEnergy, Boosted):
    run, work, moved = Boosted.run, Boosted.work, Boosted.moved  # type: ignore[assignment]


def _searched(question: Question) -> tuple[Boost, Outcomes] | None:
    """Some boosted paths. Those that the work did not carry to their end have the stop RUNNING."""
    problem, pilot = question.problem, question.pilot
    known, found = problem.compiled.get("boosted", (None, None))
    if known is not pilot:
        found = None
        if (boost := Boost.of(problem, pilot)) is not None:
            simulation = replace(question.experiment.simulation, integrator="auto", dt=None)
            engine = simulation.build(problem, simulation.scheme(problem, pilot.scales, LOOSEST))
            estimator = Boosted("mean", "boosted", boost=boost)
            segments = 8 + pilot.scales.jump_rate * pilot.scales.duration
            each = estimator.work(engine, pilot.steps.sum() / len(pilot.stop), segments)
            numbers = range(int(np.clip(_WORK / each, _FEWEST, _MOST)))
            key = stream_key(question.experiment.seed, Stream.SEARCH, 1)
            found = boost, estimator.run(engine, key, numbers, Limit(most_work=4 * _WORK), False)
        problem.compiled["boosted"] = pilot, found
    return found


class RareDraws(Strategy):
    name = "paths with boosted jumps and draws"

    def _chance(self, question: Question) -> float | None:
        """That of the boosted events that change the answer, if the search met any."""
        problem, pilot = question.problem, question.pilot
        if (found := _searched(question)) is None or regime.is_unseen(problem, pilot):
            return None
        paths = found[1]
        weight, is_boosted = (
            np.exp(paths.log_weight) / len(paths),
            paths.log_weight < math.log(_BOOSTED),
        )
        if regime.is_long(problem, pilot):
            # A way out by one stroke matters if its rate does next to that of the other ways.
            chance, markov = weight @ (is_boosted & (paths.stop >= 0)), question.explored()
            share = chance / (weight @ paths.time) * (markov.mean if markov else math.inf)
            return float(chance) if chance and share > MATTERS * question.rtol else None
        is_left = paths.stop < 0
        if problem.has_running_cost and is_left.any() and is_left.mean() < 0.5:
            longest = paths.time[~is_left & ~is_boosted].max(initial=0.0)
            if chance := float(weight @ (is_left & is_boosted & (paths.time > 5 * longest))):
                return chance
        return outlying_chance(question, paths.cost, weight) if pilot.stopped else None

    def _sees_the_event(self, question: Question) -> bool:
        """Whether the pilot missed the event, and a boost alone brings paths to it."""
        found = _searched(question)
        is_unseen = regime.is_unseen(question.problem, question.pilot)
        return is_unseen and found is not None and bool((found[1].cost > 0).any())

    def answers_alone(self, question: Question) -> bool:
        return self._chance(question) is not None

    def methods(self, question: Question) -> set[str]:
        is_asked = question.evaluation.method == "boosted" and _searched(question)
        applies = is_asked or self._chance(question) or self._sees_the_event(question)
        return {"boosted"} if applies else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        found, quantity = _searched(question), question.quantity
        assert found is not None
        estimator = Boosted(quantity, "boosted", boost=found[0])
        if question.alpha:
            estimator = BoostedFreeEnergy(quantity, "boosted", boost=found[0], alpha=question.alpha)
        tuned = question.tuned(question.scheme, estimator, len(found[1]), question.patience / 64)
        if tuned.paths == math.inf:
            # In so few paths the boosted events look like a heavy tail. More show that it ends.
            terms = estimator.centred(found[1]).weights(found[1])
            paths = (WIDTH_IN_STDERRS * terms.std() / terms.mean() / question.rtol) ** 2
            tuned = replace(tuned, paths=float(np.nan_to_num(paths, nan=math.inf)))
        reason = "an unlikely jump or draw makes part of the answer"
        made = question.candidate(self, tuned, question.scheme, reason)
        return [replace(made, is_check=self._sees_the_event(question))]

    def reviewed(self, question: Question, candidate: Candidate) -> Candidate:
        if candidate.strategy is self or (chance := self._chance(question)) is None:
            return candidate
        cause = f"About one path in {1 / chance:.2g} has a jump or a draw that changes the answer."
        is_single = not candidate.tuned.estimator.controlled
        if not is_single:
            return candidate.needing(math.inf, cause)
        # Its trial met none of those, which make most of its variance.
        paths, tuned = _searched(question)[1], candidate.tuned  # type: ignore[index]
        mean, square = (np.mean(np.exp(paths.log_weight) * paths.cost**k) for k in (1, 2))
        needed = (square / mean**2 - 1) * (WIDTH_IN_STDERRS / question.rtol) ** 2
        tuned = tuned if question.alpha else replace(tuned, paths=max(tuned.paths, float(needed)))
        return replace(candidate, tuned=tuned).needing(VISITS / chance, cause)

    def audited(
        self,
        question: Question,
        winner: Candidate,
        found: Finding,
        check: Finding,
        sample: Callable[[Candidate], Finding],
    ) -> Finding:
        if not falls_short(found.estimate, check.estimate):
            return found
        advice = "Paths with boosted jumps and draws give more, so these miss a way to the event."
        return replace(found, estimate=replace(found.estimate, status="unreliable", advice=advice))
