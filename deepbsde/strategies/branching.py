"""Trees of paths toward an event that the pilot never saw, with or without a learned control."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from deepbsde.engines.engine import Engine
from deepbsde.exploration.coordinates import is_complete
from deepbsde.exploration.markov_model import MarkovModel
from deepbsde.networks.targets import FittedEventTarget, Target
from deepbsde.results import Estimate
from deepbsde.rollouts.single import Limit, Outcomes
from deepbsde.rollouts.trees import Steering, grow_to_event, tree_work
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tally import Tally
from deepbsde.strategies import regime
from deepbsde.strategies.importance_sampling import RareEvent, knows_event, wants_event
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes

# Trees with a relative variance above this are also tried under less control.
WELL_STEERED = 10.0
# A control is learned one jump at a time, so it cannot reach along paths with more than this.
_MOST_STEERED_JUMPS = 1000
# Trees without the network overrule it if they are higher by this many standard errors.
_DISAGREEMENT = 3.5
# The trees that tune an estimator, and a guess at the work of each.
_TUNING_TREES, _TREE_WORK = 512, 1e-3


@dataclass(frozen=True, kw_only=True)
class Trees(RareEvent):
    """Each path is a tree that grows by `steering`."""

    steering: Steering

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        return grow_to_event(engine, key, numbers, self.steering, limit, spot_check)

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return tree_work(engine, self.steering, steps, segments)

    def moved(self, engine: Engine) -> Self:
        return replace(self, steering=self.steering.moved(engine.problem))

    def with_segments(self, factor: float) -> Self:
        old = self.steering
        scaled = replace(old, duration=old.duration * factor, turning=old.turning * factor)
        return replace(self, steering=scaled)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return super().cure(tally, is_trained) if self.guide else cure_for_trees(is_trained)


def cure_for_trees(is_trained: bool) -> str:
    cure = "Allow more time, or give features that describe progress"
    return cure + ("." if is_trained else ", or train a network to steer the paths.")


class Branching(Strategy):
    name = "branching paths"

    def target(self, question: Question, wishes: Wishes) -> Target | None:
        problem = question.problem
        # In one dimension a control has no route to miss, and learns V far more finely than cells.
        has_routes = is_complete(problem) and problem.dim > 1 and not problem.is_timed
        applies = has_routes and regime.is_unseen(problem, question.pilot)
        if applies and wants_event(question, wishes) and question.explored() is not None:
            return FittedEventTarget(question.experiment.alpha)
        return None

    def objection(self, question: Question) -> str | None:
        pilot = question.pilot
        jumps = pilot.scales.jump_rate * pilot.scales.duration
        if jumps < _MOST_STEERED_JUMPS or not regime.is_unseen(question.problem, pilot):
            return None
        return (
            f"A path makes about {jumps:.0f} jumps, and a control would need the network at each. "
            "Branching paths are faster without one, so there is nothing to train."
        )

    def methods(self, question: Question) -> set[str]:
        problem, pilot = question.problem, question.pilot
        if question.evaluation.method == "branching":
            return {"branching"} if regime.can_be_rare(problem, pilot) else set()
        if not regime.is_unseen(problem, pilot):
            return set()
        return {"branching", "is"} if knows_event(question) else {"branching"}

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        is_served = any(map(question.is_met_by, rivals))
        if is_served or (markov := question.explored()) is None:
            return []
        found = []
        if "is" in self.methods(question):
            found.append(self._steered(question, markov, is_bounded=markov.is_complete))
        # Where the Markov model already bounds the guide's ψ, these would check nothing.
        if not found or not markov.is_complete:
            steering = Steering(markov, None, 0.0, markov.bins.lag)
            trees = Trees(question.quantity, "branching", alpha=question.alpha, steering=steering)
            scheme = question.scheme_across(markov.barrier, markov.bins.lag)
            tuned = question.tuned(scheme, trees, _TUNING_TREES, _TREE_WORK)
            plain = question.candidate(self, tuned, scheme, "plain paths do not reach the event")
            found.append(replace(plain, is_check=bool(found)))
        return found

    def _steered(self, question: Question, markov: MarkovModel, *, is_bounded: bool) -> Candidate:
        guide, lag, trials = question.guide, markov.bins.lag, []
        assert guide is not None
        scheme = question.scheme_across(markov.barrier, lag)
        duration = lag if guide.target.is_fitted else question.pilot.motion_time / 12
        for share in (1.0, 0.5, 0.0) if is_bounded else (1.0, 0.5):
            steering = Steering(markov, guide, share, duration if share else lag, 1.0, is_bounded)
            trees = Trees(
                question.quantity, "is", guide=guide, alpha=question.alpha, steering=steering
            )
            trials.append(question.tuned(scheme, trees, _TUNING_TREES, _TREE_WORK))
            if trials[-1].paths < WELL_STEERED * (WIDTH_IN_STDERRS / question.rtol) ** 2:
                break
        best = min(trials, key=lambda tuned: tuned.total_work)
        reason = "plain paths do not reach the event, and a learned control leads the way"
        return question.candidate(self, best, scheme, reason)

    def audited(
        self,
        question: Question,
        winner: Candidate,
        found: Finding,
        check: Finding,
        sample: Callable[[Candidate], Finding],
    ) -> Finding:
        steered = winner.tuned.estimator
        if not isinstance(steered, Trees) or not falls_short(found.estimate, check.estimate):
            return found
        # The control misses a route that plain trees take, so let their Markov model bound its ψ.
        found = sample(self._steered(question, steered.steering.markov, is_bounded=True))
        if not falls_short(found.estimate, check.estimate):
            return found
        advice = "Trees without the network give more, so its control misses a route."
        return replace(found, estimate=replace(found.estimate, status="unreliable", advice=advice))


def falls_short(steered: Estimate, check: Estimate) -> bool:
    if steered.value is None or check.value is None:
        return False
    noise = math.hypot(steered.stderr or 0.0, check.stderr or 0.0)
    return check.value - steered.value > _DISAGREEMENT * noise + abs(check.bias or 0.0)
