"""Running maxima and minima, with what a step reaches between its ends."""

import numpy as np

from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.normals import Use
from deepbsde.integrators.transition import Local
from deepbsde.problems.problem import Problem


def with_extremes(
    xp: Arithmetic, problem: Problem, at: Local, h: Value | None, x: Value, t: Value
) -> Value:
    """`x`, with its records brought up to date after a step `h` from `at`, or after a jump."""
    for k, each in enumerate(problem.extremes):
        x = xp.keep(x)
        peak = each.sign * xp.value(each.function, x, t)
        if h is not None:
            first, gradient, _ = xp.slopes(each.function, at.x, at.time)
            first, variance = each.sign * first, at.sigma.variance_of(gradient)
            # The maximum of a Brownian bridge, by inverting its law.
            lift = -2 * h * variance * xp.apply("log", xp.uniforms(Use.RECORD + k)[0])
            peak = 0.5 * (first + peak + xp.apply("sqrt", (peak - first) * (peak - first) + lift))
        record = each.sign * xp.maximum(each.sign * xp.entry(x, each.position), peak)
        x = xp.where(xp.constant(1.0 * (np.arange(problem.dim) == each.position)) > 0, record, x)
    return x
