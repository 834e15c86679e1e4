"""Plain paths, less the martingale ∫ Z·dW of a learned V."""

from collections.abc import Sequence

import numpy as np

from deepbsde.networks.targets import FreeEnergyTarget, Target
from deepbsde.rollouts.single import Refresh
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.single_paths import is_endless
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes

# Short steps multiply a path's segments by at most the first, unless each then has the second.
_READINGS, _MOST_STEPS = 8.0, 256


class ControlVariate(Strategy):
    name = "a control variate"

    def target(self, question: Question, wishes: Wishes) -> Target:
        return FreeEnergyTarget(question.experiment.alpha)

    def methods(self, question: Question) -> set[str]:
        guide = question.guide
        has_value = guide is not None and isinstance(guide.target, FreeEnergyTarget)
        return {"cv"} if has_value and not question.alpha else set()

    def __init__(self, *, is_thrifty: bool = False) -> None:
        self.is_thrifty = is_thrifty

    def _refresh(self, question: Question) -> Refresh:
        """If it `is_thrifty`, Z is not read after every few steps that crawl by a thin feature."""
        pilot, engine = question.pilot, question.engine(question.scheme)
        usual = Refresh.uncontrolled(pilot, engine)
        if not self.is_thrifty:
            return usual
        crawl = pilot.steps.sum() / max(pilot.elapsed.sum() / usual.duration, len(pilot.stop))
        return Refresh(usual.duration, int(np.clip(crawl / _READINGS, usual.steps, _MOST_STEPS)))

    def guessed_readings(self, question: Question) -> float:
        """The segments of a path, as far as the pilot tells them."""
        estimator = Mean("mean", "cv", refresh=self._refresh(question))
        return estimator.guessed_segments(question)

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        refresh = self._refresh(question)
        estimator = Mean(question.quantity, "cv", guide=question.guide, refresh=refresh)
        path_work = estimator.guessed_work(question)
        if is_endless(question, path_work) and question.evaluation.method != "cv":
            return []
        tuned = estimator.tuned(question, path_work)
        return [question.candidate(self, tuned, question.scheme, "Z cancels much of the noise")]
