"""The two losses for the BSDE dY = (−f + α/2 |Z|² + u·Z) dt + Z·dW, Y_τ = g(X_τ)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.networks.model import Model, Reading
from deepbsde.networks.rollout import Refresh, roll_out, steer
from deepbsde.paths.engine import Engine
from deepbsde.paths.pilot import Pilot
from deepbsde.paths.segments import BLOWN_UP, RUNNING, Paths, Segment

# Coordinates kept in the pool of walkers, and segments kept for one step of the terminal loss.
_POOL_COORDINATES = 3_000_000
_KEPT_SEGMENTS = 3072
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


class SegmentLoss(Loss):
    """Move V(X) toward what one segment says it is, with Z = σᵀ∇V.

    The residual δ is held fixed in −δ V(X), a semi-gradient: minimising δ² itself collapses on
    metastable problems. States come from a pool of walkers that restart when they stop.
    """

    first_cycle, default_batch = 500, 1024

    def forward(self, model: Model, key: int, step: int) -> tuple[Tensor, Tensor]:
        setting = self.setting
        rng = np.random.default_rng([key % 2**64, step])
        if self.walkers is None:
            self.walkers = self._fill_pool(rng)
        rows = rng.choice(len(self.walkers), setting.batch, replace=False)
        paths = self.walkers[rows]
        reading = model.read(paths, learn_value=True)
        # Uneven durations keep walkers from marching in step toward a horizon.
        refresh = Refresh(setting.refresh.duration * rng.uniform(0.6, 1.4), setting.refresh.steps)
        segment, used = steer(
            setting.engine, paths, key, refresh, reading, model.risk * setting.controlled
        )

        ended = segment.stop != RUNNING
        following = segment.end[np.arange(len(rows))]
        # A walker keeps its number and step count, so its next life has fresh noise.
        following.x[ended], following.time[ended] = setting.engine.problem.x0, 0.0
        self.walkers[rows] = following
        with torch.no_grad():
            terminal = model.terminal_value(model.tensor(segment.terminal_cost))
            after = torch.where(model.tensor(ended), terminal, model.value(following))
            residual = model.tensor(segment.running_cost) + after - reading.value
            residual = residual - noise_terms(model, used, segment, setting.controlled)
            if setting.controlled:
                residual = _tilted(residual, model.risk)
        second = model.second_order(used, model.tensor(segment.dw), model.tensor(segment.elapsed))
        residual = (residual - second) / setting.size
        sound = model.tensor(segment.stop != BLOWN_UP)
        residual, value = residual[sound], reading.value[sound] / setting.size
        # Only Γ is reached through the square.
        square = residual.square().mean()
        return square / 2 - (residual.detach() * value).mean(), square.detach()

    def _fill_pool(self, rng: np.random.Generator) -> Paths:
        setting = self.setting
        # A control changes where paths go, and a small pool follows it sooner.
        batches = 4 if setting.controlled else 32
        room = _POOL_COORDINATES // setting.engine.problem.dim
        size = max(2 * setting.batch, min(batches * setting.batch, room))
        pilot, refresh = setting.pilot, setting.refresh
        segments = np.maximum(pilot.elapsed / refresh.duration, pilot.steps / refresh.steps)
        drawn = pilot.draw(segments, size, rng)
        return Paths(drawn.x, drawn.time, np.arange(size), np.zeros(size, np.int64))


def _tilted(residual: Tensor, risk: float) -> Tensor:
    """(1 − exp(−αδ)) / α, continued along its tangent where that would explode.

    Under control it has mean zero at the true V for a segment of any length, and it is finite
    on a path that misses a rare event.
    """
    scaled = risk * residual
    return (-torch.expm1(-scaled.clamp(min=-1)) + torch.e * (scaled + 1).clamp(max=0)) / risk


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
