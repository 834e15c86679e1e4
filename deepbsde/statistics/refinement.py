"""One estimator's paths at several step sizes, from which the bias and its order are measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from deepbsde.engines.simulation import Scales
from deepbsde.graphs.graph import in_order
from deepbsde.graphs.operations import KINKS, POLES
from deepbsde.integrators.scheme import Scheme
from deepbsde.problems.functions import Formula, node_of
from deepbsde.problems.problem import Problem
from deepbsde.statistics.interval import LEAST_ORDER, Interval, measured_order
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.tally import Tally

# The share of coarse paths that narrows the interval most, over the root of what each one saves.
_SHARE_BY_SAVING = 0.16
# Two schemes differ if their means are this many standard errors apart.
_SIGNIFICANT = 2.5
# The order, as a share of the nominal one, of a rough problem whose bias is too small to measure.
_ORDER_IF_ROUGH = 0.75
# The order that theory allows where a coefficient may be singular, or where two faces meet.
_ORDER_IF_SINGULAR = 0.5
# The share of a scheme's tolerance that is allowed for in a cost that is the same on every path.
_QUADRATURE = 0.1


def comparison(scheme: Scheme, scales: Scales) -> tuple[int, float]:
    """How many rungs away the second scheme is, and its share of the paths."""
    if scheme.is_adaptive:
        rate = scales.step_rate
        # A default step always leaves room for a coarser one. A given one must leave more.
        limit = max(0.999, 8.01 * math.sqrt(scheme.tolerance))
        stable = scheme.method == "exact" or 4 * scheme.largest * rate <= min(limit, 1.2)
        roomy = scheme.smallest * 4 <= scheme.largest * (1 + 1e-9)
        return (4, 0.25) if stable and roomy else (-2, 1.0)
    # A coarser step is cheaper, but must itself be small enough for its error to scale.
    small = 4 * scheme.largest <= min(scales.boundary_time, scales.duration / 4) / 2
    return (2, 1.0) if small else (-2, 1.0)


def has_no_kinks(problem: Problem) -> bool:
    """If nothing is singular either, the theory of the schemes gives their nominal order."""
    faces = (node_of(face, problem.dim) for face in problem.geometry.faces)
    return not (any(n and n.degree > 2 for n in faces) or _operations(problem) & KINKS)


def may_be_singular(problem: Problem) -> bool:
    """Whether it may have more than the kinks and jumps that the steps are made to resolve."""
    if (
        not problem.is_native
        or problem.walls
        or problem.noise.function is not None
        or problem.geometry.layers
    ):
        return True
    has_corner = any(region.face is None for region in problem.geometry.stops)
    return has_corner or bool(_operations(problem) & POLES)


def _operations(problem: Problem) -> set[str]:
    roots = [r for f in problem.dynamics if isinstance(f, Formula) for r in f.output.roots]
    return {node.op for node in in_order(roots)}


@dataclass(frozen=True)
class Comparison:
    """A verdict. `other` is `gap` rungs above `main`, with `ratio` times its bias.

    `middle` lies half-way between them, and has run only if they differ.
    """

    main: Tally
    other: Tally
    gap: int
    ratio: float
    order: float | None
    interval: Interval
    middle: Tally | None = None

    @property
    def converges(self) -> bool:
        return self.order is None or self.order > LEAST_ORDER


class Refinement:
    """Rung k has the scheme whose nominal bias is 2^k times that of `base`.

    `extend(rung, count)` brings a rung's tally to at least `count` paths, and returns it.
    """

    def __init__(
        self, base: Scheme, scales: Scales, problem: Problem, extend: Callable[[int, int], Tally]
    ) -> None:
        self.base, self.scales, self.extend = base, scales, extend
        is_singular = may_be_singular(problem)
        self.smooth = not is_singular and has_no_kinks(problem)
        self.plausible = _ORDER_IF_SINGULAR if is_singular else _ORDER_IF_ROUGH

    def scheme(self, rung: int) -> Scheme:
        return self.base.scaled(2.0**rung) if rung else self.base

    def read(self, rung: int, count: int, least: int = 64) -> Comparison:
        """Run `count` paths on `rung`, and what it takes on others to judge their bias."""
        gap, share = comparison(self.scheme(rung), self.scales)
        main = self.extend(rung, count)
        if share < 1 and (known := self.extend(rung + gap, 0)).steps:
            # The cheaper the coarse paths are, the more of them pay.
            saving = main.steps / main.count * known.count / known.steps
            share = min(max(share, _SHARE_BY_SAVING * math.sqrt(saving)), 1.0)
        wanted = max(math.ceil(share * main.count), min(main.count, least))
        other, ratio, order, middle = self.extend(rung + gap, wanted), 2.0**gap, None, None
        if _differ(main.samples, other.samples):
            if gap > 0:
                middle = self.extend(rung + gap // 2, max(wanted, main.count // 2))
                second, third, span = middle, other, ratio
            else:
                second, third, span = other, self.extend(rung + 2 * gap, wanted), ratio**2
            order = measured_order(
                main.samples, second.samples, third.samples, span, self.plausible
            )
        usual = min(1.0 if self.smooth else _ORDER_IF_ROUGH, main.estimator.usual_order)
        ratio **= min(order or usual, main.estimator.highest_order)
        seen, unseen = main.cut_off
        if (
            not main.samples.variance > 1e-18 * main.samples.mean**2
            and not main.problem.functional.is_constant
        ):
            # With no noise, the errors of a quadrature are too irregular to extrapolate.
            seen += _QUADRATURE * self.scheme(rung).tolerance * abs(main.samples.mean)
        allowances = seen + (main.remainder or 0.0), unseen
        interval = Interval.of(main.samples, other.samples, ratio, allowances)
        return Comparison(main, other, gap, ratio, order, interval, middle)


def _differ(a: Moments, b: Moments) -> bool:
    gap = abs(a.mean - b.mean)
    return gap > _SIGNIFICANT * math.hypot(a.stderr, b.stderr) and gap > 1e-12 * abs(a.mean)
