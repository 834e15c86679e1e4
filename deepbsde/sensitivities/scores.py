"""The derivatives in all entries of a list at once, where it enters the drift and the running cost.

With h = σ⁺ ∂b/∂θ and the BSDE's residual D, whatever the network is,

    dE[S]/dθ = E[ ∫ (∂f/∂θ + h·Z) dt + D ∫ h·dW ]

The first term is the network's own answer, and the second corrects it (Girsanov's theorem).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import RUNNING, Paths, Segment
from deepbsde.networks.model import Guide, Reading, dots, finite
from deepbsde.rollouts.single import Limit, roll_out, work
from deepbsde.sensitivities.lists import AllEntries, Listed


@dataclass(frozen=True, kw_only=True)
class Score(AllEntries):
    """Without a guide, V is the number `baseline` and Z is 0."""

    guide: Guide | None
    baseline: float

    # Its error grows with the segments, and less than that once they outlast the drift's memory.
    usual_order = highest_order = 0.4

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Listed:
        refresh = self.refresh.scaled(self.coarseness(engine.scheme) ** 0.5)
        sums = _ScoreSums(self, numbers, engine.problem.noise.sources)
        options: dict[str, Any] = {"limit": limit, "spot_check": spot_check, "observer": sums.enter}
        return Listed(roll_out(engine, key, numbers, None, refresh, **options), sums.derivatives)

    def read(self, paths: Paths, sources: int) -> Reading:
        if self.guide is not None:
            return self.guide.read(paths)
        return Reading(np.full(len(paths), self.baseline), np.zeros((len(paths), sources)))

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return work(engine, self.guide, steps, segments) + self.slopes.work * segments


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
