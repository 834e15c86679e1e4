"""A difference of answers at nearby values of a parameter, on common random numbers.

Each side is a whole estimate by the strategy that gave the answer, with its control variate or its
guide. So this serves any parameter, also one that moves a stop.
"""

import functools
import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import InputError
from deepbsde.integrators.scheme import Scheme
from deepbsde.problems.parameters import Parameter, differences
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Limit, Outcomes
from deepbsde.sensitivities.derivative import Derivative, DerivativeTally
from deepbsde.statistics.estimator import Estimator, regression
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.tally import UNSEEN, Tally

# With fewer paths behind its variance, a difference allows for paths that it has not seen part.
_FEW_CARRIERS = 50


class Line:
    """The problems along one entry of a parameter, by their offset from its value.

    An offset is in units of `scale`. Where that is the value's own size, it counts in the
    logarithm, which keeps the sign and makes a power law nearly straight.
    """

    def __init__(
        self, problem: Problem, parameter: Parameter, entry: int, scale: float | None
    ) -> None:
        self.value, self.is_relative = float(parameter.value.flat[entry]), scale is None
        self.scale = self.value if scale is None else scale
        self.parameter, self.entry, self.known = parameter, entry, {0.0: problem}

    def value_at(self, offset: float) -> float:
        return self.value + self.scale * (math.expm1(offset) if self.is_relative else offset)

    def offset_of(self, value: float) -> float:
        change = (value - self.value) / self.scale
        return math.log1p(max(change, -0.999)) if self.is_relative else change

    def at(self, offset: float) -> Problem:
        if offset not in self.known:
            self.known[offset] = self.parameter.moved(self.entry, self.value_at(offset))
        return self.known[offset]

    def is_idle(self, offset: float) -> bool:
        """Whether the problem there is known to be the very same."""
        return differences(self.at(0.0), self.at(offset)) == set()

    def allows(self, offset: float) -> bool:
        """Whether there is such a problem, in which paths still start inside."""
        try:
            return self.at(offset).cost_at_start() is None
        except InputError:
            return False


@dataclass(frozen=True)
class Side:
    """One answer of a difference, with its `weight` there."""

    offset: float
    weight: float
    engine: Engine
    estimator: Estimator


@dataclass(frozen=True)
class Pairs:
    """The rows that each of the `sides` got from the same random numbers."""

    sides: Sequence[Side]
    rows: Sequence[Any]

    def __len__(self) -> int:
        return len(self.rows[0])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(part.rows for part in parts), strict=True)
        return cls(parts[0].sides, [type(each[0]).join(each) for each in columns])

    def __getattr__(self, name: str) -> np.ndarray:
        """The steps, segments and times of all sides, and the worst of their stops."""
        if name not in ("stop", "steps", "segments", "time"):
            raise AttributeError(name)
        columns = [getattr(rows, name, np.zeros(len(self))) for rows in self.rows]
        return np.min(columns, axis=0) if name == "stop" else np.sum(columns, axis=0)


@dataclass(frozen=True, kw_only=True)
class Difference(Derivative):
    """The sides lie `step` apart, and all to one side if `direction` is ±1.

    With `is_logarithmic` it is the answer times the difference of its logarithm.
    """

    line: Line
    simulation: Simulation
    step: float
    direction: int
    is_logarithmic: bool
    beta: tuple[float, ...] = ()
    _sides: dict[Scheme, list[Side]] = field(default_factory=dict, init=False, compare=False)
    _lock: Any = field(default_factory=threading.Lock, init=False, compare=False)

    @property
    def _stencil(self) -> dict[int, float]:
        """The weight of each multiple of the step. The error of either is of second order."""
        if way := self.direction:
            return {0: -1.5 * way, way: 2.0 * way, 2 * way: -0.5 * way}
        return ({0: 0.0} if self.is_logarithmic else {}) | {1: 0.5, -1: -0.5}

    def sides(self, scheme: Scheme) -> list[Side]:
        with self._lock:
            if scheme not in self._sides:
                step, found = self.step * math.sqrt(self.coarseness(scheme)), []
                for multiple, weight in self._stencil.items():
                    engine = self.simulation.build(self.line.at(multiple * step), scheme)
                    weight /= step * self.line.scale
                    # A logarithm needs samples that no control variate has made negative.
                    inner = replace(self.of, beta=()) if self.is_logarithmic else self.of
                    found.append(Side(multiple * step, weight, engine, inner.moved(engine)))
                self._sides[scheme] = found
            return self._sides[scheme]

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Pairs:
        sides = self.sides(engine.scheme)
        return Pairs(
            sides, [s.estimator.run(s.engine, key, numbers, limit, spot_check) for s in sides]
        )

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        count = len(self._stencil)
        return count * self.of.work(engine, steps / count, segments / count)

    def blocks(self, engine: Engine, paths: int) -> int:
        return self.of.blocks(engine, paths)

    def with_segments(self, factor: float) -> Self | None:
        inner = self.of.with_segments(factor)
        if inner is None:
            return None
        return self if factor == 1 else replace(self, of=inner)

    def tally(self, problem: Problem, far: float) -> Tally:
        return DifferenceTally(self, problem, far)

    def combined(self, sides: Sequence[Side], means: np.ndarray) -> float:
        """The derivative, from the mean sample of each side."""
        answers = np.array([s.estimator.answer(m) for s, m in zip(sides, means, strict=True)])
        weights = np.array([side.weight for side in sides])
        if self.is_logarithmic and (answers > 0).all():
            return float(answers[0] * (weights @ np.log(answers)))
        return float(weights @ answers)

    def spare_martingales(self, pairs: Pairs) -> np.ndarray:
        """Terms with the mean 0 that take up what the sides' own control variates leave."""
        if not isinstance(pairs.rows[0], Outcomes):
            return np.zeros((len(pairs), 0))
        each = zip(pairs.sides, pairs.rows, strict=True)
        terms = np.array([side.estimator.martingales(rows) for side, rows in each])
        weights = np.array([side.weight for side in pairs.sides])
        return np.vstack([terms.mean(axis=0), np.einsum("i,ijk->jk", weights, terms)]).T

    def fitted(self, paths: Any) -> Self:
        samples = replace(self, beta=()).tally(self.line.at(0.0), self.scheme.far).add(paths)
        found = replace(self, beta=regression(samples, self.spare_martingales(paths)))
        found._sides.update(self._sides)
        return found


class DifferenceTally(DerivativeTally):
    """Its samples are the derivative, linearised about the sides' means."""

    estimator: Difference

    def __init__(self, estimator: Difference, problem: Problem, far: float) -> None:
        super().__init__(estimator, problem, far)
        self.sides, self.deviations, self.slopes = [], Moments(), np.zeros(0)
        # The sum of the spare martingales, and the most that one side's sample has moved a path's.
        self.spare = self.widest = 0.0

    def add(self, paths: Any, *, checked: bool = False) -> np.ndarray:
        estimator, sides = self.estimator, paths.sides
        self.sides = self.sides or [s.estimator.tally(s.engine.problem, self.far) for s in sides]
        each = zip(self.sides, paths.rows, strict=True)
        samples = np.array([tally.add(rows, checked=checked) for tally, rows in each])
        means = np.array([tally.samples.mean for tally in self.sides])
        value = functools.partial(estimator.combined, sides)
        nudges = np.diag(1e-6 * np.abs(samples).mean(axis=1) + 1e-300)
        self.slopes = np.array(
            [(value(means + h) - value(means - h)) / (2 * h.sum()) for h in nudges]
        )
        terms = self.slopes[:, None] * (samples - means[:, None])
        spare = np.zeros(len(paths))
        if estimator.beta:
            spare = np.einsum("ij,j->i", estimator.spare_martingales(paths), estimator.beta)
        self.spare, self.widest = self.spare + spare.sum(), max(self.widest, np.abs(terms).max())
        self.deviations.add(deviations := np.nan_to_num(terms.sum(axis=0) - spare))
        self.samples = self.deviations.about(value(means) - self.spare / self.deviations.count)
        self.follow_sides(paths, checked)
        if self.sides[0].remainder is not None:
            self.remainder = float(abs(self.slopes) @ [side.remainder for side in self.sides])
        return deviations

    @property
    def cut_off(self) -> tuple[float, float]:
        seen, unseen = abs(self.slopes) @ np.array([side.cut_off for side in self.sides])
        line, step = self.estimator.line, self.estimator.step * (self.estimator.direction or 1)
        if self.samples.carriers < _FEW_CARRIERS and (
            self.samples.variance or not line.is_idle(step)
        ):
            unseen += UNSEEN * self.widest / self.count
        return float(seen), float(unseen)
