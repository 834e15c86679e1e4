"""The two losses for the BSDE dY = (−f + α/2 |Z|² + u·Z) dt + Z·dW, Y_τ = g(X_τ)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.networks.model import Model, Reading
from deepbsde.networks.rollout import Refresh, roll_out, steer
from deepbsde.paths.engine import Engine
from deepbsde.paths.pilot import Pilot
from deepbsde.paths.segments import BLOWN_UP, RUNNING, Paths, Rows, Segment
from deepbsde.problems.functions import Constant

# A checkpoint made at a multiple of this resumes exactly.
STEPS_PER_RECORD = 50
# Coordinates kept in one record, and segments kept for one step of the terminal loss.
_RECORDED_COORDINATES = 3_000_000
_KEPT_SEGMENTS = 3072
# Under control: the share of walkers that restart with each record, so that a trap cannot hold
# them all, and the share of restarts that are made away from x0.
_IMPATIENCE, _SCOUTS = 0.1, 0.3
# A walker whose −log ψ exceeds that of x0 by this much has missed the horizon.
_HOPELESS = 8.0
# The strongest pull of V toward the V of its record, per segment.
_DAMPING = 0.015
# Under a poor control paths can be endless; V then stands in for the rest of a path.
_LONGEST_PATH = 4000


@dataclass(frozen=True)
class Setting:
    """What a loss draws its paths with. `size` is the scale of V."""

    engine: Engine
    pilot: Pilot
    refresh: Refresh
    controlled: bool
    size: float
    batch: int


def noise_terms(model: Model, reading: Reading, segment: Segment, controlled: bool) -> Tensor:
    """(α/2 |Z|² + u·Z) Δt + Z·ΔW: the change of Y over a segment, apart from −∫ f dt."""
    z, elapsed = reading.z, model.tensor(segment.elapsed)
    driver = model.risk / 2 * torch.linalg.vecdot(z, z)
    if controlled:
        driver = driver - model.risk * torch.linalg.vecdot(z.detach(), z)
    return driver * elapsed + torch.linalg.vecdot(z, model.tensor(segment.dw))


class Loss(nn.Module, ABC):
    """A loss makes its own paths. Its randomness depends only on the key and the step."""

    first_cycle: int
    default_batch: int

    def __init__(self, setting: Setting) -> None:
        super().__init__()
        self.setting = setting
        self.walkers: Paths | None = None

    @abstractmethod
    def forward(self, model: Model, key: int, step: int) -> tuple[Tensor, Tensor]:
        """Return what to differentiate, and the mean squared residual to show."""

    def y0(self, model: Model) -> float:
        with torch.no_grad():
            return float(model.value(Paths.start(self.setting.engine.problem.x0, np.arange(1))))


@dataclass(frozen=True)
class _Record(Rows):
    """Segments, with the price |u|² Δt / 2α of their control and the V that it came from."""

    segment: Any
    price: np.ndarray
    value: np.ndarray


class SegmentLoss(Loss):
    """Move V(X) toward what one segment says it is, with Z = σᵀ∇V.

    The residual δ is held fixed in −δ V(X), a semi-gradient: minimising δ² itself collapses on
    metastable problems. That is stable only on states drawn as the paths visit them. So walkers,
    which restart when they stop, record segments under one control for `STEPS_PER_RECORD` steps,
    and V learns the cost of that control: policy iteration.
    """

    first_cycle, default_batch = 500, 512

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._record: _Record | None = None

    def forward(self, model: Model, key: int, step: int) -> tuple[Tensor, Tensor]:
        setting = self.setting
        rng = np.random.default_rng([key % 2**64, step])
        if self._record is None or step % STEPS_PER_RECORD == 0:
            self._record = None  # Frees the old record before the new one is made.
            self._record = self._walk(model, key, rng)
        record = self._record[rng.integers(len(self._record), size=setting.batch)]
        segment = record.segment
        dw, elapsed = model.tensor(segment.dw), model.tensor(segment.elapsed)
        reading = model.read(segment.start, learn_value=True)
        with torch.no_grad():
            terminal = model.terminal_value(model.tensor(segment.terminal_cost))
            ended = model.tensor(segment.stop != RUNNING)
            change = torch.where(ended, terminal, model.value(segment.end)) - reading.value
            residual = model.tensor(segment.running_cost) + change
            if setting.controlled:
                residual = (
                    residual + model.tensor(record.price) - torch.linalg.vecdot(reading.z, dw)
                )
                residual = _tilted(residual, model.risk)
                # A poor control costs far more than the best one, and V would overshoot with it.
                # This makes each record an implicit step of the HJB equation in a pseudo-time.
                spent = model.risk * float(np.mean(record.price + np.abs(segment.running_cost)))
                residual -= min(spent, _DAMPING) * (reading.value - model.tensor(record.value))
            else:
                residual = residual - noise_terms(model, reading, segment, controlled=False)
        residual = (residual - model.second_order(reading, dw, elapsed)) / setting.size
        if model.rare:
            # Where the control is singular V is steep, and a few segments would drown the rest.
            residual = residual / (1 + reading.z.square().sum(1) * elapsed)
        # Only Γ is reached through the square.
        square = residual.square().mean()
        semi_gradient = (residual.detach() * reading.value).mean() / setting.size
        return square / 2 - semi_gradient, square.detach()

    def _walk(self, model: Model, key: int, rng: np.random.Generator) -> _Record:
        setting, x0 = self.setting, self.setting.engine.problem.x0
        # Under control, few walkers go far, so that they keep up with each new control.
        rounds = 64 if setting.controlled else 4
        if self.walkers is None:
            rows = min(STEPS_PER_RECORD * setting.batch, _RECORDED_COORDINATES // len(x0))
            self.walkers = self._place_walkers(max(64, rows // rounds), rng)
        records = []
        if setting.controlled:
            self._restart(rng.random(len(self.walkers)) < _IMPATIENCE, model, rng)
            with torch.no_grad():
                hopeless = self.y0(model) + _HOPELESS if model.rare else np.inf
        for _ in range(rounds):
            # Uneven durations keep walkers from marching in step toward a horizon.
            refresh = replace(
                setting.refresh, duration=setting.refresh.duration * rng.uniform(0.6, 1.4)
            )
            if setting.controlled:
                reading = model.read(self.walkers)
                segment, used = steer(
                    setting.engine, self.walkers, key, refresh, reading, model.risk
                )
                value = reading.value.cpu().numpy()
                rate = model.risk / 2 * used.z.square().sum(dim=1).cpu().numpy()
            else:
                segment = setting.engine.advance(self.walkers, key, refresh.steps, refresh.duration)
                rate = value = np.zeros(len(segment))
            sound, ended = segment.stop != BLOWN_UP, segment.stop != RUNNING
            if setting.controlled and model.rare and setting.engine.problem.horizon:
                ended |= value > hopeless
                sound &= value <= hopeless + _HOPELESS
            record = _Record(segment, rate * segment.elapsed, value)
            records.append(record if sound.all() else record[sound])
            self.walkers = replace(
                segment.end, x=segment.end.x.copy(), time=segment.end.time.copy()
            )
            self._restart(ended, model, rng)
        return _Record.join(records)

    def _restart(self, which: np.ndarray, model: Model, rng: np.random.Generator) -> None:
        """A walker keeps its number and step count, so its next life has fresh noise."""
        assert self.walkers is not None
        problem, pilot = self.setting.engine.problem, self.setting.pilot
        self.walkers.x[which], self.walkers.time[which] = problem.x0, 0.0
        targets = [
            points.numpy()
            for points, cost in zip(pilot.boundaries, problem.costs, strict=False)
            if not (model.rare and cost == Constant(0.0))
        ]
        if not (self.setting.controlled and targets):
            return
        # Some start on the way to a boundary. Without them V drifts where the control of the
        # moment does not go, and the next control falls into the holes.
        rows = np.flatnonzero(which & (rng.random(len(which)) < _SCOUTS))
        share = rng.random(len(rows))
        x = problem.x0 + share[:, None] * (rng.choice(np.vstack(targets), len(rows)) - problem.x0)
        inside = np.all(
            [level(torch.from_numpy(x)).detach().numpy() > 0 for level in problem.levels], 0
        )
        self.walkers.x[rows[inside]] = x[inside]
        self.walkers.time[rows[inside]] = (share * rng.random(len(rows)) ** 0.5)[inside] * (
            problem.horizon or 0
        )

    def _place_walkers(self, count: int, rng: np.random.Generator) -> Paths:
        pilot, refresh = self.setting.pilot, self.setting.refresh
        segments = np.maximum(pilot.elapsed / refresh.duration, pilot.steps / refresh.steps)
        drawn = pilot.draw(segments, count, rng)
        return Paths(drawn.x, drawn.time, np.arange(count), np.zeros(count, np.int64))


def _tilted(residual: Tensor, risk: float) -> Tensor:
    """(1 − exp(−αδ)) / α, held level where that would explode.

    Under control it has mean zero at the true V for a segment of any length, and it is finite
    on a path that misses a rare event.
    """
    scaled = risk * residual
    return -torch.expm1(-scaled.clamp(min=-1)) / risk


class TerminalLoss(Loss):
    """Roll Y from a learned Y₀ along whole paths, and minimise (Y_τ − g(X_τ))².

    Z is the gradient of a scalar network, whose values are not used on a finished path. The
    residuals come from a pass with no graph, and the gradient from a bounded random share of the
    segments, so memory does not grow with path length.
    """

    first_cycle, default_batch = 100, 64

    def __init__(self, setting: Setting, y0: float) -> None:
        super().__init__(setting)
        self.scaled_y0 = nn.Parameter(torch.tensor(y0 / setting.size, dtype=torch.float64))

    def y0(self, model: Model) -> float:
        return self.scaled_y0.item() * self.setting.size

    def forward(self, model: Model, key: int, step: int) -> tuple[Tensor, Tensor]:
        setting = self.setting
        numbers = range(step * setting.batch, (step + 1) * setting.batch)
        kept = _Thinned(np.random.default_rng([key % 2**64, step]))
        paths = roll_out(
            setting.engine,
            key,
            numbers,
            model,
            setting.refresh,
            controlled=setting.controlled,
            most_segments=_LONGEST_PATH,
            watch=kept.add,
        )
        noise = paths.log_weight_over_risk(model.risk if setting.controlled else -model.risk)
        needed = model.tensor(paths.cost + paths.rest - noise - paths.second_order) / setting.size
        miss = torch.where(model.tensor(paths.stop != BLOWN_UP), self.scaled_y0 - needed, 0.0)

        segment = Segment.join(kept.segments)
        reading = model.read(segment.start, learn_z=True)
        change = noise_terms(model, reading, segment, setting.controlled) + model.second_order(
            reading, model.tensor(segment.dw), model.tensor(segment.elapsed)
        )
        weight = miss.detach()[model.tensor(segment.start.number - numbers.start)]
        through_z = (weight * change).sum() / (kept.share * setting.size * setting.batch)
        square = miss.square().mean()
        return square / 2 + through_z, square.detach()


class _Thinned:
    """Keeps each segment with the same chance `share`, which halves whenever too many are kept."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng, self.share, self.rows = rng, 1.0, 0
        self.segments: list[Segment] = []

    def add(self, segment: Segment) -> None:
        keep = (self.rng.random(len(segment)) < self.share) & (segment.stop != BLOWN_UP)
        if keep.any():
            self.segments.append(segment if keep.all() else segment[keep])
            self.rows += int(keep.sum())
        if self.rows > _KEPT_SEGMENTS:
            half = Segment.join(self.segments)[self.rng.random(self.rows) < 0.5]
            self.segments, self.rows, self.share = [half], len(half), self.share / 2
