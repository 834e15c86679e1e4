"""What the estimators of a derivative share."""

from dataclasses import dataclass
from typing import Any

from deepbsde.integrators.scheme import Scheme
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.tally import Tally

# A derivative is near 0 if it is below this share of its unit.
_NEAR_ZERO = 0.02


@dataclass(frozen=True, kw_only=True)
class Derivative(Estimator):
    """A derivative of what `of` estimates.

    Attributes:
        scheme: The one for which its own lengths hold. They shrink with a finer scheme's error, so
            that the check of the step's bias judges theirs too.
        unit: The derivative that would double the answer within the parameter's own scale.
        largest: That of the other entries of its list.
    """

    of: Estimator
    scheme: Scheme
    unit: float
    largest: float = 0.0

    is_weighted = has_endings = False

    def coarseness(self, scheme: Scheme) -> float:
        """How many times the error of `self.scheme` that of `scheme` is."""
        if scheme.is_adaptive:
            return scheme.tolerance / self.scheme.tolerance
        return scheme.largest / self.scheme.largest

    def size(self, value: float) -> float:
        size = max(abs(value), self.largest)
        return size if size > _NEAR_ZERO * self.unit else self.unit

    def cure(self, tally: Tally, is_trained: bool) -> str:
        assert isinstance(tally, DerivativeTally)
        side = next((each for each in tally.sides if each.doubt()), tally.sides[0])
        return side.estimator.cure(side, is_trained)


class DerivativeTally(Tally):
    """It trusts its samples as far as the `sides`, which tally the answers, are sound."""

    sides: list[Tally]

    def follow_sides(self, paths: Any, checked: bool) -> None:
        for name in ("steps", "segments", "checked_steps", "surprises"):
            setattr(self, name, sum(getattr(side, name) for side in self.sides))
        self.longest = max(side.longest for side in self.sides)
        self.checked += len(paths) * checked
        self.weights = self.sides[0].weights
        self.verdict = next((side.verdict for side in self.sides if side.verdict), None)

    @property
    def variance_reduction(self) -> None:
        return None

    def is_surprised(self, tolerance: float) -> bool:
        return any(side.is_surprised(tolerance) for side in self.sides)

    def doubt(self) -> str | None:
        return next(filter(None, (side.doubt() for side in self.sides)), None)
