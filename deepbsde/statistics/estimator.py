"""The estimators: how each turns a path into a sample, and a mean of samples into an answer."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.engines.fused import FusedEngine
from deepbsde.networks.model import Guide, free_energy
from deepbsde.networks.targets import LongMeanTarget
from deepbsde.rollouts.single import OTHER_STARTS, Limit, Outcomes, Refresh, roll_out, work
from deepbsde.rollouts.trees import Steering, grow_to_event, tree_work

_BATCHED_BLOCK, FUSED_BLOCK = 16384, 1024


@dataclass(frozen=True)
class Estimator(ABC):
    """A sample is `raw` less β times martingales, whose mean is zero whatever Z and β are."""

    quantity: str
    method: str
    guide: Guide | None = None
    refresh: Refresh | None = None
    alpha: float = 0.0
    beta: tuple[float, ...] = (0.0, 0.0, 0.0)
    reference: float = 0.0
    # With this, each path is a branching tree.
    steering: Steering | None = None
    # Whether its control steers toward the stops that have a cost.
    seeks_event: ClassVar[bool] = False

    @property
    def controlled(self) -> bool:
        return self.method in ("is", "branching")

    def run(self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool) -> Any:
        """The paths `numbers`, as the rows that this estimator's tally takes."""
        if self.steering is not None:
            return grow_to_event(engine, key, numbers, self.steering, limit, spot_check)
        options: dict[str, Any] = {
            "controlled": self.controlled,
            "limit": limit,
            "spot_check": spot_check,
        }
        return roll_out(engine, key, numbers, self.guide, self.refresh, **options)

    def paths_in_a_block(self, engine: Engine) -> int:
        """A batched block waits for its longest path, so it is large. A fused one need not be."""
        is_plain = self.method == "mc" and isinstance(engine, FusedEngine)
        return FUSED_BLOCK if is_plain else _BATCHED_BLOCK

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        if self.steering is not None:
            return tree_work(engine, self.steering, steps, segments)
        starts = OTHER_STARTS / 2 * (engine.problem.start is not None)
        return work(engine, self.guide, steps, segments + starts) + 1e-7

    def with_segments(self, factor: float) -> Self:
        """With segments that are `factor` times as long."""
        if (old := self.steering) is None:
            return replace(self, refresh=self.refresh and self.refresh.scaled(factor))
        scaled = {"duration": old.duration * factor, "turning": old.turning * factor}
        return replace(self, steering=replace(old, **scaled))  # type: ignore[arg-type]

    @abstractmethod
    def raw(self, paths: Outcomes) -> np.ndarray:
        """The unbiased sample with no control variate."""

    @abstractmethod
    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        """Terms that average to the variance of plain Monte Carlo's sample, given its mean."""

    def answer(self, mean: float) -> float:
        """The quantity, as a rising function of the samples' mean."""
        return mean

    def weights(self, paths: Outcomes) -> np.ndarray:
        """The terms whose spread decides whether the estimate can be trusted."""
        return self.raw(paths)

    @property
    def is_weighted(self) -> bool:
        return True

    def centred(self, paths: Outcomes) -> Self:
        """With the reference that keeps exponentials of these paths near 1."""
        return self

    def path_weights(self, paths: Outcomes) -> np.ndarray | None:
        """The likelihood ratios w, or None without control."""
        risk = 1.0 if self.guide is None else self.guide.risk
        return np.exp(risk * paths.log_weight_over_risk(risk)) if self.controlled else None

    def martingales(self, paths: Outcomes) -> list[np.ndarray]:
        # Under control the weight has already spent ∫ Z·dW.
        return [paths.martingale * (not self.controlled), paths.second_order, paths.start_term]

    def samples(self, paths: Outcomes) -> np.ndarray:
        terms = zip(self.beta, self.martingales(paths), strict=False)
        return self.raw(paths) - sum(beta * term for beta, term in terms if beta)

    def fitted(self, paths: Outcomes) -> Self:
        """With the reference and β fitted to `paths`, for use on other paths."""
        centred = self.centred(paths)
        raw, columns = centred.raw(paths), np.stack(self.martingales(paths), axis=1)
        sizes = columns.std(axis=0)
        if not (np.isfinite(raw).all() and np.isfinite(sizes).all() and sizes.any()):
            return centred
        sizes[sizes == 0] = 1.0
        beta = (
            np.linalg.lstsq((columns - columns.mean(axis=0)) / sizes, raw - raw.mean())[0] / sizes
        )
        return replace(centred, beta=tuple(beta.tolist()))


@dataclass(frozen=True)
class Mean(Estimator):
    """E[S] from S − β M_τ."""

    def raw(self, paths: Outcomes) -> np.ndarray:
        return paths.cost

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        return (paths.cost - mean) ** 2

    @property
    def is_weighted(self) -> bool:
        return False


@dataclass(frozen=True)
class FreeEnergy(Estimator):
    """−log E[exp(−αS) w] / α.

    The sample is (1 − exp(−α(S − reference)) w) / α, which loses no digits at small α and tends
    to the control variate's S − reference − M_τ.
    """

    def _tilt(self, cost: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.alpha * (cost - self.reference)) / self.alpha

    def _weighted_cost(self, paths: Outcomes) -> np.ndarray:
        return paths.cost - paths.log_weight_over_risk(self.alpha)

    def raw(self, paths: Outcomes) -> np.ndarray:
        return self._tilt(self._weighted_cost(paths))

    def weights(self, paths: Outcomes) -> np.ndarray:
        return np.exp(-self.alpha * (self._weighted_cost(paths) - self.reference))

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        log_weight = self.alpha * paths.log_weight_over_risk(self.alpha)
        if log_weight.std() < 0.5:
            return (self._tilt(paths.cost) - mean) ** 2 * np.exp(log_weight)
        # Under a strong control w alone has no usable mean, but exp(−2αS) w has.
        square = np.exp(log_weight - 2 * self.alpha * (paths.cost - self.reference))
        return (square - (1 - self.alpha * mean) ** 2) / self.alpha**2

    def answer(self, mean: float) -> float:
        return self.reference + _free_energy_of_loss(mean, self.alpha)

    def centred(self, paths: Outcomes) -> Self:
        return replace(self, reference=free_energy(self._weighted_cost(paths), self.alpha))


@dataclass(frozen=True)
class RareEvent(Estimator):
    """E[g w] under u = σᵀ∇log ψ, in units of exp(−reference).

    For the free energy, g is replaced by (1 − exp(−αg)) / α, which is as rare.
    """

    seeks_event = True

    def _log_reward(self, paths: Outcomes) -> np.ndarray:
        g = -np.expm1(-self.alpha * paths.cost) / self.alpha if self.alpha else paths.cost
        return np.log(g) + self.reference

    def raw(self, paths: Outcomes) -> np.ndarray:
        return np.exp(self._log_reward(paths) + paths.log_weight_over_risk(1.0))

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        return np.exp(2 * self._log_reward(paths) + paths.log_weight_over_risk(1.0)) - mean**2

    def answer(self, mean: float) -> float:
        mean *= math.exp(-self.reference)
        return _free_energy_of_loss(mean, self.alpha) if self.alpha else mean

    def centred(self, paths: Outcomes) -> Self:
        logs = self._log_reward(paths) + paths.log_weight_over_risk(1.0)
        log_mean = -free_energy(-logs, 1.0)
        return replace(self, reference=self.reference - log_mean) if abs(log_mean) < 700 else self


def applicable(quantity: str, alpha: float, guide: Guide | None) -> list[Estimator]:
    """The estimators of `quantity`, with plain Monte Carlo first."""
    alpha *= quantity == "free_energy"
    plain = FreeEnergy(quantity, "mc", alpha=alpha) if alpha else Mean(quantity, "mc")
    if guide is None or isinstance(guide.target, LongMeanTarget):
        return [plain]
    if guide.target.is_logarithm:
        return [plain, RareEvent(quantity, "is", guide, alpha=alpha)]
    if alpha:
        return [plain, FreeEnergy(quantity, "is", guide, alpha=alpha)]
    return [plain, Mean(quantity, "cv", guide)]


def _free_energy_of_loss(loss: float, alpha: float) -> float:
    """The F for which (1 − exp(−αF)) / α is `loss`."""
    return -math.log1p(-alpha * loss) / alpha if alpha * loss < 1 else math.inf
