"""A few hundred paths choose each estimator's segment length and β, and predict its cost."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.estimators.interval import Tally
from deepbsde.estimators.ranks import simulate
from deepbsde.estimators.samples import Estimator
from deepbsde.networks.rollout import Outcomes
from deepbsde.paths.engine import Engine
from deepbsde.paths.fused import FusedEngine

# The fewest paths of an estimate, at a tight and at a loose accuracy.
LEAST_PATHS, _LEAST_IF_LOOSE = 4096, 1024
# Half-widths are about this many standard errors, with the allowance for the bias.
WIDTH_IN_STDERRS = 2.35
_SHORTER, _LONGER = (1 / 2, 1 / 4, 1 / 8, 1 / 16), (2.0, 4.0, 8.0)
# At nearly equal cost the shorter segment wins: its samples have lighter tails.
_TIE = 1.2


def work(engine: Engine, steps: float, segments: float) -> float:
    """Rough seconds of one core. A model and not a clock, so that a seed fixes every choice."""
    dim = engine.problem.dim
    step = 35 + 2.5 * dim if isinstance(engine, FusedEngine) else 400 + 20 * dim
    return 1e-9 * (step * steps + (1800 + 35 * dim) * segments)


@dataclass(frozen=True)
class Tuned:
    """An estimator with its work for one path, and the paths that it needs to reach `rtol`."""

    estimator: Estimator
    path_work: float
    paths: float
    least_paths: int

    @property
    def total_work(self) -> float:
        return self.path_work * max(self.paths, self.least_paths)


def least_paths(rtol: float) -> int:
    return LEAST_PATHS if rtol < 1e-2 else _LEAST_IF_LOOSE


def tolerance(estimator: Estimator, mean: float, rtol: float) -> float:
    """The half-width, in the samples' units, that gives the answer the relative width `rtol`."""
    value = estimator.answer(mean)
    nudge = 1e-6 * max(abs(mean), abs(value) if estimator.quantity != "mean" else 0.0)
    slope = (value - estimator.answer(mean - nudge)) / nudge if nudge else 1.0
    return rtol * abs(value) / slope if 0 < slope < math.inf else 0.0


def tune(
    engine: Engine,
    estimator: Estimator,
    key: int,
    count: int,
    rtol: float,
    deadline: float,
    most_paths: float,
) -> Tuned | Outcomes:
    """Return the tuned estimator, or the paths if some were cut short."""

    def attempt(factor: float) -> Tuned | Outcomes:
        trial = replace(estimator, refresh=estimator.refresh and estimator.refresh.scaled(factor))
        paths = simulate(engine, trial, key, range(count), deadline)
        if (paths.stop < 0).any():
            return paths
        tally = Tally(trial.fitted(paths))
        tally.add(paths)
        spread = WIDTH_IN_STDERRS * math.sqrt(tally.samples.variance)
        needed = float(np.divide(spread, tolerance(tally.estimator, tally.samples.mean, rtol)) ** 2)
        if math.isnan(needed) or (tally.doubt(engine.problem) and trial.method != "cv"):
            needed = math.inf
        segments = paths.segments.mean() if trial.guide else 0.0
        return Tuned(
            tally.estimator, work(engine, paths.steps.mean(), segments), needed, least_paths(rtol)
        )

    best = first = attempt(1.0)
    if not isinstance(best, Tuned) or estimator.guide is None:
        return best
    for factors, handicap in ((_SHORTER, 1 / _TIE), (_LONGER, _TIE)):
        for factor in factors:
            # A search costs a few thousand paths, and cannot pay on a job of that size.
            if min(best.paths, most_paths) < 2 * LEAST_PATHS:
                return best
            other = attempt(factor)
            if not isinstance(other, Tuned) or other.total_work * handicap > best.total_work:
                break
            best = other
        if best is not first:
            break
    return best
