"""What the strategies share whose sample is one whole path."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.integrators.scheme import Scheme
from deepbsde.networks.model import Guide, free_energy
from deepbsde.rollouts.single import OTHER_STARTS, Limit, Outcomes, Refresh, roll_out, work
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.tuning import Tuned, least_paths
from deepbsde.strategies.strategy import Question

# Seconds of modelled work for the paths that tune an estimator without a control.
_TUNING_WORK = 0.5


@dataclass(frozen=True, kw_only=True)
class SinglePaths(Estimator):
    """Whole paths, along which `guide` is read anew after each `refresh`."""

    guide: Guide | None = None
    refresh: Refresh | None = None

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        return roll_out(
            engine,
            key,
            numbers,
            self.guide,
            self.refresh,
            controlled=self.controlled,
            limit=limit,
            spot_check=spot_check,
        )

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        starts = OTHER_STARTS / 2 * (engine.problem.start is not None)
        return work(engine, self.guide, steps, segments + starts) + costs.PATH

    def with_segments(self, factor: float) -> Self | None:
        return replace(self, refresh=self.refresh.scaled(factor)) if self.refresh else None

    def moved(self, engine: Engine) -> Self:
        return replace(self, guide=self.guide and self.guide.moved(engine.problem))

    def guessed_work(self, question: Question) -> float:
        """The work of a path, as far as the pilot tells it."""
        steps, segments = _pilot_steps(question).sum(), self.guessed_segments(question)
        engine = question.engine(question.scheme)
        return work(engine, self.guide, steps / _finished(question), segments) + costs.PATH

    def guessed_segments(self, question: Question) -> float:
        if (refresh := self.refresh) is None:
            return 0.0
        by_steps, by_time = _pilot_steps(question), question.pilot.elapsed
        each = np.maximum(by_steps / refresh.steps, by_time / refresh.duration)
        return float(each.sum()) / _finished(question)

    def tuned(self, question: Question, path_work: float, scheme: Scheme | None = None) -> Tuned:
        count = least_paths(question.rtol) // 4
        if not self.controlled:
            count = int(np.clip(min(_TUNING_WORK, question.share / 20) / path_work, 64, count))
        return question.tuned(scheme or question.scheme, self, count, path_work)


def _pilot_steps(question: Question) -> np.ndarray:
    return np.maximum(question.pilot.steps, question.pilot.elapsed / question.scheme.largest)


def _finished(question: Question) -> float:
    return max(int((question.pilot.stop >= 0).sum()), 0.01)


def is_endless(question: Question, path_work: float) -> bool:
    """Whether paths are too long even to tune on, so that any other method is better."""
    return 64 * path_work > question.patience


@dataclass(frozen=True, kw_only=True)
class FreeEnergy(SinglePaths):
    """−log E[exp(−αS) w] / α.

    The sample is (1 − exp(−α(S − reference)) w) / α, which loses no digits at small α and tends
    to the control variate's S − reference − M_τ.
    """

    alpha: float
    reference: float = 0.0

    def _tilt(self, cost: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.alpha * (cost - self.reference)) / self.alpha

    def _weighted_cost(self, paths: Outcomes) -> np.ndarray:
        return paths.cost - paths.log_weight / self.alpha

    def raw(self, paths: Outcomes) -> np.ndarray:
        return self._tilt(self._weighted_cost(paths))

    def weights(self, paths: Outcomes) -> np.ndarray:
        return np.exp(-self.alpha * (self._weighted_cost(paths) - self.reference))

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        if paths.log_weight.std() < 0.5:
            return (self._tilt(paths.cost) - mean) ** 2 * np.exp(paths.log_weight)
        # Under a strong control w alone has no usable mean, but exp(−2αS) w has.
        square = np.exp(paths.log_weight - 2 * self.alpha * (paths.cost - self.reference))
        return (square - (1 - self.alpha * mean) ** 2) / self.alpha**2

    def answer(self, mean: float) -> float:
        return self.reference + free_energy_of_loss(mean, self.alpha)

    def centred(self, paths: Outcomes) -> Self:
        return replace(self, reference=free_energy(self._weighted_cost(paths), self.alpha))


def free_energy_of_loss(loss: float, alpha: float) -> float:
    """The F for which (1 − exp(−αF)) / α is `loss`."""
    return -math.log1p(-alpha * loss) / alpha if alpha * loss < 1 else math.inf
