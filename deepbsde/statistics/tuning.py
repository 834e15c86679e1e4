"""A few hundred paths choose each estimator's segment length and β, and predict its cost."""

import math
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.rollouts.single import Limit
from deepbsde.statistics.blocks import simulate
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.interval import WIDTH_IN_STDERRS

# The fewest paths of an estimate, at a tight and at a loose accuracy.
LEAST_PATHS, _LEAST_IF_LOOSE = 4096, 1024
_SHORTER, _LONGER = (1 / 2, 1 / 4, 1 / 8, 1 / 16), (2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
# At nearly equal cost the shorter segment wins: its samples have lighter tails.
_TIE = 1.2
# Seconds of modelled work below which a search for the best segments costs more than it saves.
_WORTH_A_SEARCH = 2.0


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
    return rtol * estimator.size(value) / slope if 0 < slope < math.inf else 0.0


def tune(
    engine: Engine,
    guess: Tuned,
    key: int,
    count: int,
    rtol: float,
    patience: float,
    most_paths: float,
) -> Tuned:
    """Improve on `guess`. It stands if the paths need more than `patience` of modelled work."""
    estimator = guess.estimator
    has_segments = estimator.with_segments(1.0) is not None

    def attempt(factor: float) -> Tuned | None:
        trial = estimator.with_segments(factor) or estimator
        paths = simulate(engine, trial, key, range(count), Limit(-math.inf, patience))
        if (paths.stop < 0).any():
            return None
        tally = trial.fitted(paths).tally(engine.problem, engine.scheme.far)
        tally.add(paths)
        spread = WIDTH_IN_STDERRS * math.sqrt(tally.samples.variance)
        needed = float(np.divide(spread, tolerance(tally.estimator, tally.samples.mean, rtol)) ** 2)
        if math.isnan(needed) or (tally.doubt() and (trial.controlled or not has_segments)):
            needed = math.inf
        path_work = trial.work(engine, paths.steps.mean(), paths.segments.mean())
        return Tuned(tally.estimator, float(path_work), needed, guess.least_paths)

    best = first = attempt(1.0)
    if best is None or not has_segments:
        return best or replace(guess, path_work=max(guess.path_work, 2 * patience / count))
    for factors, handicap in ((_SHORTER, 1 / _TIE), (_LONGER, _TIE)):
        for factor in factors:
            # A search costs a few thousand paths, and cannot pay on a job of that size.
            paths = min(best.paths, most_paths)
            if paths < 2 * LEAST_PATHS or paths * best.path_work < _WORTH_A_SEARCH:
                return best
            other = attempt(factor)
            if other is None or other.total_work * handicap > best.total_work:
                break
            if other.total_work == math.inf and factor != factors[0]:
                return other
            best = other
        if best is not first:
            break
    return best
