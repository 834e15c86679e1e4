"""The derivatives in all entries of a list at once, where it enters the drift and the running cost.

With h = σ⁺ ∂b/∂θ and the BSDE's residual D, whatever the network is,

    dE[S]/dθ = E[ ∫ (∂f/∂θ + h·Z) dt + D ∫ h·dW ]

The first term is the network's own answer, and the second corrects it (Girsanov's theorem).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.graphs.graph import in_order
from deepbsde.graphs.operations import JUMPS
from deepbsde.integrators.segments import RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Guide, Reading, dots, finite
from deepbsde.problems.functions import Formula, LinearDrift
from deepbsde.problems.parameters import Parameter, differences
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Limit, Outcomes, Refresh, roll_out, work
from deepbsde.sensitivities.derivative import Derivative, DerivativeTally
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.tally import Tally

# The relative change from which a coefficient's slope is taken.
_NUDGE = 1e-6


class Slopes:
    """∂b/∂θ and ∂f/∂θ in every entry of a parameter."""

    def __init__(self, problem: Problem, nudged: Sequence[Problem], sizes: np.ndarray) -> None:
        self.problem, self.nudged, self.sizes = problem, nudged, torch.from_numpy(sizes)
        noise, drifts = problem.noise, [problem.drift, *(each.drift for each in nudged)]
        self.inverse = (
            None if noise.is_diagonal else torch.linalg.pinv(torch.tensor(noise.at_start))
        )
        self.has_costs = any("running_cost" in (differences(problem, p) or ()) for p in nudged)
        # Linear drifts have the slopes (θ, row, column), with the offset as the last column.
        self.matrices = None
        if all(isinstance(each, LinearDrift) for each in drifts):
            stacked = np.array([np.column_stack([b.matrix, b.offset]) for b in drifts])  # type: ignore[union-attr]
            slopes = torch.from_numpy((stacked[1:] - stacked[0]) / sizes[:, None, None])
            self.places = slopes.any(dim=0).nonzero().T
            self.matrices = slopes[:, self.places[0], self.places[1]].T.contiguous()

    @classmethod
    def of(cls, problem: Problem, parameter: Parameter, states: Paths) -> Self | None:
        """None unless the parameter changes only smooth coefficients, where noise acts."""
        noise, values = problem.noise, parameter.value.ravel()
        is_plain = not (problem.jumps or problem.functional.discount or problem.interfaces.surfaces)
        if not is_plain or (noise.function is not None and not noise.is_diagonal):
            return None
        sizes = _NUDGE * np.where(values != 0, abs(values), abs(values).max() or 1.0)
        nudged = [parameter.moved(k, value) for k, value in enumerate(values + sizes)]
        for each in nudged:
            changed = differences(problem, each)
            if changed is None or changed - {"drift", "running_cost"}:
                return None
            formulas = (f for f in (each.drift, each.running_cost) if isinstance(f, Formula))
            if any(node.op in JUMPS for f in formulas for node in in_order(f.output.roots)):
                return None
        found, x, t = cls(problem, nudged, sizes), *map(torch.from_numpy, (states.x, states.time))
        pushes = torch.from_numpy(np.random.default_rng(0).standard_normal(x.shape))
        through_noise = found._pulled_back(x, t, noise.transposed_times(x, t, pushes))
        direct, through = found._along(x, t, torch.stack([pushes, through_noise]))
        return found if (direct - through).abs().max() <= 1e-6 * direct.abs().max() else None

    @property
    def work(self) -> float:
        """The modelled seconds of one reading."""
        dim = self.problem.dim
        count = len(self.sizes) * dim if self.matrices is None else len(self.matrices)
        return costs.slopes_reading(count)

    def _pulled_back(self, x: Tensor, t: Tensor, w: Tensor) -> Tensor:
        """σ⁺ᵀ w."""
        if self.inverse is not None:
            return w @ self.inverse
        return (w / self.problem.noise.at(x, t)).nan_to_num(0.0, 0.0, 0.0)

    def _along(self, x: Tensor, t: Tensor, vectors: Tensor) -> Tensor:
        """v·∂b/∂θ, (vectors, n, entries)."""
        if self.matrices is not None:
            padded = torch.cat([x, x.new_ones(len(x), 1)], dim=1)
            return (vectors[..., self.places[0]] * padded[:, self.places[1]]) @ self.matrices
        usual = self.problem.drift(x, t) if self.problem.drift else 0 * x
        changes = (p.drift(x, t) - usual if p.drift else -usual for p in self.nudged)
        return torch.stack([(vectors * each).sum(dim=2) for each in changes], dim=2) / self.sizes

    @torch.no_grad()
    def read(self, at: Paths, z: np.ndarray, dw: np.ndarray, time: np.ndarray) -> list[np.ndarray]:
        """h·z + time ∂f/∂θ, and h·dw, each (n, entries)."""
        x, t = torch.from_numpy(at.x), torch.from_numpy(at.time)
        vectors = self._pulled_back(x, t, torch.from_numpy(np.array([z, dw], float)))
        drift, score = self._along(x, t, vectors)
        if self.has_costs:
            rates = torch.stack([each.running_cost(x, t) for each in self.nudged], dim=1)
            rates = (rates - self.problem.running_cost(x, t)[:, None]) / self.sizes
            drift += rates * torch.from_numpy(time)[:, None]
        return [finite(drift.numpy()), finite(score.numpy())]


@dataclass(frozen=True)
class Scored(Rows):
    """Plain paths, each with a sample of every derivative."""

    paths: Outcomes
    derivatives: np.ndarray

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in ("stop", "steps", "segments", "time"):
            raise AttributeError(name)
        return getattr(self.paths, name)


@dataclass(frozen=True, kw_only=True)
class Score(Derivative):
    """It answers for one `entry`. Without a guide, V is the number `baseline` and Z is 0."""

    slopes: Slopes
    guide: Guide | None
    refresh: Refresh
    baseline: float
    entry: int = 0

    # Its error grows with the segments, and less than that once they outlast the drift's memory.
    usual_order = highest_order = 0.4

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Scored:
        refresh = self.refresh.scaled(self.coarseness(engine.scheme) ** 0.5)
        sums = _ScoreSums(self, numbers, engine.problem.noise.sources)
        options: dict[str, Any] = {"limit": limit, "spot_check": spot_check, "observer": sums.enter}
        return Scored(roll_out(engine, key, numbers, None, refresh, **options), sums.derivatives)

    def read(self, paths: Paths, sources: int) -> Reading:
        if self.guide is not None:
            return self.guide.read(paths)
        return Reading(np.full(len(paths), self.baseline), np.zeros((len(paths), sources)))

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return work(engine, self.guide, steps, segments) + self.slopes.work * segments

    def tally(self, problem: Problem, far: float) -> Tally:
        return ScoreTally(self, problem, far)

    def fitted(self, paths: Any) -> Self:
        return replace(self, entry=int(paths.derivatives.var(axis=0).argmax()))


class _ScoreSums:
    """Adds each segment to the samples. A residual counts against the noise up to it only."""

    def __init__(self, score: Score, numbers: range, sources: int) -> None:
        self.score, self.first, self.sources = score, numbers.start, sources
        self.derivatives, self.scores = np.zeros((2, len(numbers), len(score.slopes.sizes)))
        self.last_elapsed = np.zeros(len(numbers))
        # The readings at which the last segments ended, which is where the next ones start.
        self.kept: list[np.ndarray | None] = []

    def enter(self, segment: Segment) -> None:
        score, rows, elapsed = self.score, segment.start.number - self.first, segment.elapsed
        if len(new := np.flatnonzero(segment.start.steps == 0)):
            self._keep(rows[new], score.read(segment.start[new], self.sources))
        start = Reading(*(each if each is None else each[rows] for each in self.kept))
        self._keep(rows, end := score.read(segment.end, self.sources))
        # The trapezoid of h·Z, in which the share of the held h is taken where its score is.
        before = self.last_elapsed[rows]
        z = start.z * (elapsed + before / 2)[:, None] - end.z * (elapsed / 2)[:, None]
        drift, own = score.slopes.read(segment.start, z, segment.dw, (elapsed + before) / 2)
        if len(out := np.flatnonzero(segment.stop != RUNNING)):
            half = elapsed[out] / 2
            z = end.z[out] * half[:, None]
            drift[out] += score.slopes.read(segment.end[out], z, z, half)[0]
        later = np.where(segment.stop == RUNNING, end.value, 0.0)
        residual = finite(segment.cost + later - start.value - dots(start.z, segment.dw))
        # Γ's term has the mean 0 given the past, but is not independent of the segment's own score.
        bend = score.guide.second_order(start, segment.dw, elapsed) if score.guide else 0 * elapsed
        earlier = self.scores[rows]
        drift += residual[:, None] * own + (residual - finite(bend))[:, None] * earlier
        self.derivatives[rows] += drift
        self.scores[rows], self.last_elapsed[rows] = earlier + own, elapsed

    def _keep(self, rows: np.ndarray, reading: Reading) -> None:
        columns, count = (reading.value, reading.z, reading.gamma), len(self.scores)
        self.kept = self.kept or [
            each if each is None else np.zeros((count, *each.shape[1:]), each.dtype)
            for each in columns
        ]
        for kept, column in zip(self.kept, columns, strict=True):
            if kept is not None:
                kept[rows] = column


class ScoreTally(DerivativeTally):
    estimator: Score

    def __init__(self, estimator: Score, problem: Problem, far: float) -> None:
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
