"""Where and when a path ends, and what that costs."""

from collections.abc import Mapping
from dataclasses import dataclass

from numpy.typing import ArrayLike

from deepbsde.errors import require_number
from deepbsde.problems.functions import Function, Sphere


@dataclass(frozen=True)
class Stop:
    """Stop on entering the set {level(x) ≤ 0}, and pay `cost` there.

    `level` maps states (n, dim) to (n,), is positive where paths live, and must be
    differentiable by torch: its gradient gives the normal of the boundary. With `at`, the set is
    looked at only on those dates: a list, or `{"every": period}`.
    """

    level: Function
    cost: float | Function = 0.0
    at: ArrayLike | Mapping[str, float] | None = None


class OutsideBall(Stop):
    """Stop when |x − center| ≥ radius."""

    def __init__(self, radius: float, cost: float | Function = 0.0, center: ArrayLike = 0.0):
        super().__init__(Sphere(require_number("radius", radius, above=0), +1, center), cost)


class InsideBall(Stop):
    """Stop when |x − center| ≤ radius."""

    def __init__(self, radius: float, cost: float | Function = 0.0, center: ArrayLike = 0.0):
        super().__init__(Sphere(require_number("radius", radius, above=0), -1, center), cost)


@dataclass(frozen=True)
class Horizon:
    """Stop at `time` at the latest, and pay `cost` there."""

    time: float
    cost: float | Function = 0.0
