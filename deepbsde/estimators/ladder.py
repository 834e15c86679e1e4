"""One estimator's paths at several step sizes, from which the bias and its order are measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from deepbsde.estimators.interval import LEAST_ORDER, Interval, measured_order
from deepbsde.estimators.moments import Moments
from deepbsde.estimators.tally import Tally
from deepbsde.graphs.graph import in_order
from deepbsde.graphs.operations import JUMPS
from deepbsde.paths.scheme import Scheme
from deepbsde.paths.settings import Scales
from deepbsde.problems.functions import Formula, node_of
from deepbsde.problems.problem import Problem

# Two schemes differ if their means are this many standard errors apart.
_SIGNIFICANT = 2.5
# The order, as a share of the nominal one, of a rough problem whose bias is too small to measure.
_ORDER_IF_ROUGH = 0.75
_ROUGH_OPERATIONS = {*JUMPS, "abs", "max", "min", "largest", "sqrt", "div", "log", "pow", "atan2"}


def comparison(scheme: Scheme, scales: Scales) -> tuple[int, float]:
    """How many rungs away the second scheme is, and its share of the paths."""
    if scheme.is_adaptive:
        rate = scales.even_rate or scales.rate
        # A default step always leaves room for a coarser one. A given one must leave more.
        limit = max(0.999, 8.01 * math.sqrt(scheme.tolerance))
        stable = scheme.method == "exact" or 4 * scheme.largest * rate <= min(limit, 1.2)
        roomy = scheme.smallest * 4 <= scheme.largest * (1 + 1e-9)
        return (4, 0.25) if stable and roomy else (-2, 1.0)
    # A coarser step is cheaper, but must itself be small enough for its error to scale.
    small = 4 * scheme.largest <= min(scales.boundary_time, scales.duration / 4) / 2
    return (2, 1.0) if small else (-2, 1.0)


def is_smooth(problem: Problem) -> bool:
    """Whether the theory of the schemes, and with it their nominal order, is known to apply."""
    geometry = problem.geometry
    if not problem.is_native or problem.walls or problem.noise.function is not None:
        return False
    faces = (node_of(face, problem.dim) for face in geometry.faces)
    if any(r.face is None for r in geometry.stops) or any(n and n.degree > 2 for n in faces):
        return False
    roots = [r for f in problem.dynamics if isinstance(f, Formula) for r in f.output.roots]
    return not any(node.op in _ROUGH_OPERATIONS for node in in_order(roots))


@dataclass(frozen=True)
class Reading:
    """A verdict. `other` is `gap` rungs above `main`, with `ratio` times its bias."""

    main: Tally
    other: Tally
    gap: int
    ratio: float
    order: float | None
    interval: Interval

    @property
    def converges(self) -> bool:
        return self.order is None or self.order > LEAST_ORDER


class Ladder:
    """Rung k has the scheme whose nominal bias is 2^k times that of `base`.

    `extend(rung, count)` brings a rung's tally to at least `count` paths, and returns it.
    """

    def __init__(
        self, base: Scheme, scales: Scales, smooth: bool, extend: Callable[[int, int], Tally]
    ) -> None:
        self.base, self.scales, self.smooth, self.extend = base, scales, smooth, extend

    def scheme(self, rung: int) -> Scheme:
        return self.base.scaled(2.0**rung) if rung else self.base

    def read(self, rung: int, count: int, least: int = 64) -> Reading:
        """Run `count` paths on `rung`, and what it takes on others to judge their bias."""
        gap, share = comparison(self.scheme(rung), self.scales)
        main = self.extend(rung, count)
        wanted = max(math.ceil(share * main.count), min(main.count, least))
        other, ratio, order = self.extend(rung + gap, wanted), 2.0**gap, None
        if _differ(main.samples, other.samples):
            if gap > 0:
                middle = self.extend(rung + gap // 2, 2 * wanted if share < 1 else wanted)
                order = measured_order(main.samples, middle.samples, other.samples, ratio)
            else:
                finest = self.extend(rung + 2 * gap, wanted)
                order = measured_order(main.samples, other.samples, finest.samples, ratio**2)
        ratio **= order or (1.0 if self.smooth else _ORDER_IF_ROUGH)
        return Reading(
            main,
            other,
            gap,
            ratio,
            order,
            Interval.of(main.samples, other.samples, ratio, main.cut_off),
        )


def _differ(a: Moments, b: Moments) -> bool:
    gap = abs(a.mean - b.mean)
    return gap > _SIGNIFICANT * math.hypot(a.stderr, b.stderr) and gap > 1e-12 * abs(a.mean)
