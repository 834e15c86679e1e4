"""What the estimators share that get all entries of a parameter from one set of paths."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from deepbsde.integrators.segments import Rows
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Outcomes, Refresh
from deepbsde.sensitivities.derivative import Derivative, DerivativeTally
from deepbsde.sensitivities.slopes import Slopes
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.tally import Tally


@dataclass(frozen=True)
class Listed(Rows):
    """Plain paths, each with a sample of every derivative."""

    paths: Outcomes
    derivatives: np.ndarray

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("stop", "steps", "segments", "time"):
            raise AttributeError(name)
        return getattr(self.paths, name)


@dataclass(frozen=True, kw_only=True)
class AllEntries(Derivative):
    """It sums along segments of the length `refresh`, and answers for one `entry`."""

    slopes: Slopes
    refresh: Refresh
    entry: int = 0

    def tally(self, problem: Problem, far: float) -> Tally:
        return ListTally(self, problem, far)

    def fitted(self, paths: Any) -> Self:
        return replace(self, entry=int(paths.derivatives.var(axis=0).argmax()))


class ListTally(DerivativeTally):
    estimator: AllEntries

    def __init__(self, estimator: AllEntries, problem: Problem, far: float) -> None:
        self.entries = [Moments() for _ in estimator.slopes.sizes]
        super().__init__(estimator, problem, far)
        self.sides = [replace(estimator.of, beta=()).tally(problem, far)]

    @property
    def samples(self) -> Moments:
        return self.entries[self.estimator.entry]

    @samples.setter
    def samples(self, moments: Moments) -> None:
        self.entries[self.estimator.entry] = moments

    def add(self, paths: Any, *, checked: bool = False) -> np.ndarray:
        self.sides[0].add(paths.paths, checked=checked)
        for moments, column in zip(self.entries, paths.derivatives.T, strict=True):
            moments.add(column)
        self.follow_sides(paths, checked)
        return paths.derivatives[:, self.estimator.entry]
