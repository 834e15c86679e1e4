"""A check on the steps that knows nothing of how they were chosen.

The problem is evaluated at a random point of the Brownian bridge inside a step. A *surprise* is a
coefficient there that the step's two ends did not foretell, or a stop set that both ends missed.
This needs no graph, so it covers any Python function.
"""

from collections.abc import Callable

from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.normals import Use
from deepbsde.integrators.transition import Local, Setting, Sigma
from deepbsde.problems.functions import Constant, Function, has_poles
from deepbsde.problems.problem import Problem

# A defect of the drift that would move a step by this many deviations is a surprise, and so is
# this relative defect of σ.
_DRIFT_DEFECT, _NOISE_DEFECT = 0.5, 0.3
# Steps up to this multiple of the shortest are expected to touch a boundary.
_BESIDE_A_BOUNDARY = 2.0


def surprises(
    xp: Arithmetic,
    problem: Problem,
    drift: Function | None,
    step: Setting,
    at: Local,
    h: Value,
    end: Value,
    quiet: Value,
    integrand_noises: list[Value],
) -> Value:
    """1 for each step from `at` to `end` that had a surprise, and 0 for the others."""
    rule, root = step.rule, xp.apply("sqrt", h)
    digits = 1024 * xp.entry(xp.normals(1, Use.SPOT_CHECK), 0)
    share = digits - xp.apply("floor", digits)
    detour = at.sigma.times(xp.normals(problem.noise.sources, Use.SPOT_CHECK + 1))
    detour = xp.keep(detour * (root * xp.apply("sqrt", share * (1 - share))))
    # Two mirrored detours are both points of the bridge, and in their mean any slope cancels.
    on_chord = xp.keep(at.x + share * (end - at.x))
    points = [step.wrapped(xp.keep(on_chord + side * detour)) for side in (1.0, -1.0)]
    t, later, end = at.time + share * h, at.time + h, step.wrapped(end)
    ends_inside = step.is_inside(end, later)
    inside = step.is_inside(points[0], t) & step.is_inside(points[1], t)
    found = ends_inside & ~inside & (h > _BESIDE_A_BOUNDARY * rule.smallest)
    inside = inside & ends_inside

    def defect(first: Value, value_at: Callable[[Value, Value], Value]) -> Value:
        middle = 0.5 * (value_at(points[0], t) + value_at(points[1], t))
        return abs(middle - (1 - share) * first - share * value_at(end, later))

    def value_of(function: Function) -> Callable[[Value, Value], Value]:
        return lambda x, t: xp.value(function, x, t, inside)

    size = at.sigma.sizes() + quiet + 1e-150
    if drift is not None and at.drift is not None:
        unit = size + abs(at.drift) * root
        miss = xp.largest(defect(at.drift, value_of(drift)) / unit) * root
        is_missed = inside & ~(miss <= _DRIFT_DEFECT)
        # No step resolves a pole. The bias check judges those at the floor.
        found = found | (is_missed & (h > rule.floor) if has_poles(drift) else is_missed)
    for integrand, rate, noise in zip(
        problem.functional.integrands, at.rates, integrand_noises, strict=True
    ):
        if not isinstance(integrand, Constant):
            miss = defect(rate, value_of(integrand)) * root
            is_missed = ~(miss <= _DRIFT_DEFECT * (noise + abs(rate) * root))
            found = found | (inside & is_missed & (h > _BESIDE_A_BOUNDARY * rule.smallest))
    if (sigma := problem.noise.function) is not None:
        # By entries, since the size of a row has a kink wherever a smooth σ passes through 0.
        miss = defect(at.sigma.entries, lambda x, t: Sigma.at(xp, problem.noise, x, t).entries)
        miss = Sigma(xp, problem.noise, xp.keep(miss)).sizes()
        # No step resolves a jump or a root's zero. The bias check judges those at the floor.
        least = rule.floor if problem.noise.jumps else rule.smallest * rule.corner
        is_above_floor = h > (xp.maximum(least, rule.floor) if has_poles(sigma) else least)
        found = found | (inside & is_above_floor & ~(xp.largest(miss / size) <= _NOISE_DEFECT))
    return xp.where(found, 1.0, 0.0)
