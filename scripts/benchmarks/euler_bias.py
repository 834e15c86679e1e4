"""The bias of an exit time from plain Euler steps, which look for the boundary only at the steps.

Its leading term, of order ½, is what the boundary shift removes. So it is the mean time that a
path goes on for after the shifted rule has stopped it. Measuring that remainder alone takes
seconds, where the difference of two whole exit times would take hours to show above its noise.
"""

import numpy as np
import torch

from deepbsde.paths.fused import FusedEngine
from deepbsde.paths.scheme import Scheme
from deepbsde.paths.segments import Paths
from deepbsde.problems.problem import Problem

_UNLIMITED = 2**62


def leading_bias(problem: Problem, dt: float, exits: int, repeats: int) -> tuple[float, float]:
    """The bias at `dt` and its standard error, from `repeats` remainders of `exits` paths."""
    shifted = FusedEngine(problem, Scheme("euler", dt, dt))
    # The shift is set by the smallest step, which Euler's method never takes.
    plain = FusedEngine(problem, Scheme("euler", dt, 0.0))
    x = shifted.advance(Paths.start(problem.x0, np.arange(exits)), 1, _UNLIMITED).end.x
    inside = problem.levels[0](torch.from_numpy(x)).numpy() > 0
    starts = np.repeat(x[inside], repeats, axis=0)
    rest = plain.advance(Paths.start(starts, np.arange(len(starts))), 2, _UNLIMITED).elapsed
    means = np.zeros(exits)
    means[inside] = rest.reshape(-1, repeats).mean(axis=1)
    return float(means.mean()), float(means.std(ddof=1) / np.sqrt(exits))
