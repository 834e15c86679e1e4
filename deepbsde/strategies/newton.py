"""Any driver: one Newton step from the network, with its remainder in the interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.errors import InputError
from deepbsde.networks.model import Model
from deepbsde.networks.targets import DriverTarget, Target
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.newton import newton_refresh, newton_work, roll_newton, stepped_over
from deepbsde.rollouts.remainder import REMAINDER_SHARE, Effort, Remainder, measure_remainder
from deepbsde.rollouts.single import Limit, Outcomes, Refresh
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import least_paths
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes

_NO_CONVERGENCE = (
    "Newton's method does not converge from this network, so the remainder has no bound. The "
    "solution may blow up, or there may be none."
)
_TOO_THIN = (
    "The driver has a feature that is too brief or too thin for a segment. Write that part as a "
    "discount or a running cost, which the steps resolve."
)


class NewtonTally(Tally):
    def __init__(self, estimator: "NewtonStep", problem: Problem) -> None:
        super().__init__(estimator, problem)
        self.remainder = estimator.remainder.bound
        self.verdict = None if estimator.remainder.converges else _NO_CONVERGENCE


@dataclass(frozen=True, kw_only=True)
class NewtonStep(Estimator):
    """Segments last `span` of the longest steps, so that the bias check judges their length too."""

    model: Model
    span: float
    steps: int
    remainder: Remainder
    # How the remainder is measured.
    limit: Limit
    effort: Effort

    # Its paths follow the control ∂F/∂Z, so they say nothing of where plain ones end.
    is_weighted = has_endings = False
    usual_order = 0.75

    def refresh(self, engine: Engine) -> Refresh:
        return Refresh(self.span * engine.scheme.largest, self.steps)

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        starts = begin(engine.problem, key, numbers)
        return roll_newton(engine, key, starts, self.model, self.refresh(engine), limit, spot_check)

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return newton_work(engine, self.model, steps, segments)

    def blocks(self, engine: Engine, paths: int) -> int:
        return 1 if paths < 1024 else super().blocks(engine, max(paths, 4096))

    def moved(self, engine: Engine) -> Self:
        model = self.model.moved(engine.problem)
        found = measure_remainder(engine, model, self.refresh(engine), self.limit, self.effort)
        return replace(self, model=model, remainder=found)

    def tally(self, problem: Problem, far: float) -> Tally:
        return NewtonTally(self, problem)

    def fitted(self, paths: Outcomes) -> Self:
        # A driver can make the solution smooth enough for a sample to have no noise at all.
        return super().fitted(paths) if np.ptp(paths.cost) else self

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return (
            "Try a shorter horizon or a weaker driver to see where the solution ends. If it "
            "exists, train for longer."
        )


class Newton(Strategy):
    name = "one Newton step from the network"

    def target(self, question: Question, wishes: Wishes) -> Target | None:
        if question.problem.functional.driver is None:
            return None
        if wishes.rare:
            raise InputError("training.rare does not go with a driver, whose V is no mean")
        return DriverTarget(0.0)

    def excludes_others(self, question: Question) -> bool:
        return question.problem.functional.driver is not None

    def methods(self, question: Question) -> set[str]:
        return {"newton"} if self.excludes_others(question) else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        if not isinstance(model := question.guide, Model):
            raise InputError(
                "driver: plain paths cannot solve a nonlinear problem. Train a network first, "
                "with the command train or with solve()."
            )
        scheme = question.scheme
        refresh = newton_refresh(question.pilot, question.engine(scheme), model, question.rtol)
        if question.experiment.simulation.dt is None and scheme.largest > refresh.duration:
            scheme = scheme.within(refresh.duration)
        span, steps = refresh.duration / scheme.largest, refresh.steps
        question.say("bounding the remainder")
        engine, limit = question.engine(scheme), Limit(most_work=question.patience)
        wanted = REMAINDER_SHARE * question.rtol * abs(model.start_value())
        effort = Effort(question.key, question.patience / 4, wanted)
        remainder = measure_remainder(engine, model, refresh, limit, effort)
        estimator = NewtonStep(
            "mean",
            "newton",
            model=model,
            span=span,
            steps=steps,
            remainder=remainder,
            limit=limit,
            effort=effort,
        )
        tuned = question.tuned(scheme, estimator, least_paths(question.rtol) // 4, 1e-4)
        found = question.candidate(self, tuned, scheme, "the problem has a driver")
        if stepped_over(question.pilot, engine, model, refresh) > wanted:
            found = found.needing(math.inf, _TOO_THIN)
        return [found]
