"""Plain paths, less the martingale ∫ Z·dW of a learned V."""

from collections.abc import Sequence

from deepbsde.networks.targets import FreeEnergyTarget, Target
from deepbsde.rollouts.single import Refresh
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.single_paths import is_endless
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes


class ControlVariate(Strategy):
    name = "a control variate"

    def target(self, question: Question, wishes: Wishes) -> Target:
        return FreeEnergyTarget(question.experiment.alpha)

    def methods(self, question: Question) -> set[str]:
        guide = question.guide
        has_value = guide is not None and isinstance(guide.target, FreeEnergyTarget)
        return {"cv"} if has_value and not question.alpha else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        refresh = Refresh.uncontrolled(question.pilot, question.engine(question.scheme))
        estimator = Mean(question.quantity, "cv", guide=question.guide, refresh=refresh)
        path_work = estimator.guessed_work(question)
        if is_endless(question, path_work) and question.evaluation.method != "cv":
            return []
        tuned = estimator.tuned(question, path_work)
        return [question.candidate(self, tuned, question.scheme, "Z cancels much of the noise")]
