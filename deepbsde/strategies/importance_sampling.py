"""Paths under a learned control, with their likelihood ratios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deepbsde.errors import InputError
from deepbsde.networks.model import free_energy
from deepbsde.networks.targets import FreeEnergyTarget, LongMeanTarget, RareEventTarget, Target
from deepbsde.rollouts.single import Outcomes, Refresh, steerable
from deepbsde.statistics.tally import Tally
from deepbsde.strategies import regime
from deepbsde.strategies.single_paths import FreeEnergy, SinglePaths, free_energy_of_loss
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes


def _cure(method: str) -> str:
    if method == "grid":
        return "The coarse grid steers poorly here. Train a network, or allow more time."
    return "Train for longer, or with a wider network or a smaller alpha."


@dataclass(frozen=True, kw_only=True)
class SteeredFreeEnergy(FreeEnergy):
    controlled = True

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return _cure(self.method)


@dataclass(frozen=True, kw_only=True)
class RareEvent(SinglePaths):
    """E[g w] under u = σᵀ∇log ψ, in units of exp(−reference).

    For the free energy, g is replaced by (1 − exp(−αg)) / α, which is as rare.
    """

    alpha: float = 0.0
    reference: float = 0.0

    controlled = seeks_event = True

    def _log_reward(self, paths: Outcomes) -> np.ndarray:
        g = -np.expm1(-self.alpha * paths.cost) / self.alpha if self.alpha else paths.cost
        return np.log(g) + self.reference

    def raw(self, paths: Outcomes) -> np.ndarray:
        return np.exp(self._log_reward(paths) + paths.log_weight)

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        return np.exp(2 * self._log_reward(paths) + paths.log_weight) - mean**2

    def answer(self, mean: float) -> float:
        mean *= math.exp(-self.reference)
        return free_energy_of_loss(mean, self.alpha) if self.alpha else mean

    def centred(self, paths: Outcomes) -> Self:
        log_mean = -free_energy(-self._log_reward(paths) - paths.log_weight, 1.0)
        return replace(self, reference=self.reference - log_mean) if abs(log_mean) < 700 else self

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return _cure(self.method)


def wants_event(question: Question, wishes: Wishes) -> bool:
    """Whether −log E[S] is to be learned. It refuses settings under which it cannot be."""
    problem, pilot = question.problem, question.pilot
    if not (regime.is_rare(problem, pilot) if wishes.rare is None else wishes.rare):
        return False
    if not regime.can_be_rare(problem, pilot):
        raise InputError("training.rare needs a running cost of 0 and terminal costs of 0 or more")
    if wishes.unsteered:
        raise InputError(
            f"{wishes.unsteered} cannot learn a rare event, where −log g is infinite on most "
            "paths. Leave it out, or set training.rare=false."
        )
    return True


def knows_event(question: Question) -> bool:
    """Whether the guide has learned the way to a rare event."""
    target = question.guide and question.guide.target
    return isinstance(target, RareEventTarget) and not isinstance(target, LongMeanTarget)


class ImportanceSampling(Strategy):
    name = "importance sampling"

    def target(self, question: Question, wishes: Wishes) -> Target | None:
        return RareEventTarget(question.experiment.alpha) if wants_event(question, wishes) else None

    def methods(self, question: Question) -> set[str]:
        has_value = question.guide and isinstance(question.guide.target, FreeEnergyTarget)
        return {"is"} if knows_event(question) or (has_value and question.alpha) else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        if any(
            rival.tuned.estimator.method == "is" or question.is_met_by(rival) for rival in rivals
        ):
            return []
        kind = RareEvent if knows_event(question) else SteeredFreeEnergy
        scheme = question.scheme
        if kind is SteeredFreeEnergy and question.experiment.simulation.dt is None:
            scheme = steerable(question.engine(scheme), question.pilot, question.alpha)
        refresh = Refresh.default(question.pilot, question.engine(scheme))
        estimator = kind(
            question.quantity, "is", guide=question.guide, refresh=refresh, alpha=question.alpha
        )
        tuned = estimator.tuned(question, estimator.guessed_work(question), scheme)
        reason = "a learned control steers toward the paths that count"
        return [question.candidate(self, tuned, scheme, reason)]
