"""Whole paths, cut into segments over which Z is held fixed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde.networks.model import Guide, Reading
from deepbsde.paths.engine import Engine
from deepbsde.paths.pilot import Pilot
from deepbsde.paths.segments import RUNNING, Paths, Rows, Segment
from deepbsde.paths.threads import abandoned

# A control moves the noise of the shortest step by at most this many deviations.
_STRONGEST_PUSH = 3.0


@dataclass(frozen=True)
class Refresh:
    """Z is read again after `duration` or `steps`, whichever comes first."""

    duration: float
    steps: int

    @classmethod
    def default(cls, pilot: Pilot, engine: Engine) -> "Refresh":
        duration = pilot.motion_time / 12
        fixed = not engine.scheme.is_adaptive
        return cls(duration, math.ceil(duration / engine.scheme.largest) if fixed else 8)

    def scaled(self, factor: float) -> "Refresh":
        return Refresh(self.duration * factor, max(1, round(self.steps * factor)))


@dataclass(frozen=True)
class Outcomes(Rows):
    """Sums over each path. A path that was cut short has the stop RUNNING.

    `martingale` is ∫ Z·dW and `energy` is ∫ |Z|² dt. `second_order` sums the terms of
    `Guide.second_order`; under control each is weighted by the path's running estimate of its
    own sample. `rest` is V where a cut path ended.
    """

    cost: np.ndarray
    time: np.ndarray
    steps: np.ndarray
    segments: np.ndarray
    martingale: np.ndarray
    energy: np.ndarray
    second_order: np.ndarray
    rest: np.ndarray
    stop: np.ndarray

    def log_weight_over_risk(self, risk: float) -> np.ndarray:
        """log w / α = ∫ Z·dW − α/2 ∫ |Z|² dt under u = −αZ. At α = 0 it is the martingale."""
        return self.martingale - risk / 2 * self.energy


def free_energy(cost: np.ndarray, alpha: float) -> float:
    """−log mean(exp(−α cost)) / α, with no overflow at large α and no lost digits at small α."""
    if not alpha:
        return float(cost.mean())
    return float(cost.min() - np.log1p(np.expm1(-alpha * (cost - cost.min())).mean()) / alpha)


def steer(
    engine: Engine, paths: Paths, key: int, refresh: Refresh, reading: Reading, risk: float
) -> tuple[Segment, Reading]:
    """Advance one segment under u = −risk Z, and return it with the Z that was used."""
    z = reading.z.detach().nan_to_num(0.0, 0.0, 0.0)
    strength = (risk * z.norm(dim=1)).clamp(min=1e-15)
    cap = (_STRONGEST_PUSH / math.sqrt(engine.smallest) / strength).clamp(max=1)
    z = z * cap[:, None]
    # A strong control is also one that changes quickly.
    turning = refresh.steps / 8 / (strength * cap).double().cpu().numpy() ** 2
    duration = np.minimum(refresh.duration, turning)
    segment = engine.advance(paths, key, refresh.steps, duration, (-risk * z).cpu().numpy())
    return segment, replace(reading, z=z)


def roll_out(
    engine: Engine,
    key: int,
    numbers: range,
    guide: Guide | None = None,
    refresh: Refresh | None = None,
    *,
    controlled: bool = False,
    deadline: float = math.inf,
    most_segments: float = math.inf,
    watch: Callable[[Segment], None] | None = None,
) -> Outcomes:
    """Run the paths `numbers` from x0 to their ends, in memory that does not grow with length.

    Paths are cut short only at `deadline` (on `time.monotonic`) or after `most_segments` each.
    """
    dim = engine.problem.dim
    slots = int(np.clip(200_000 // dim, 256, 4096))
    ledger = _Ledger(numbers, guide, guide.risk if guide and controlled else 0.0, slots)
    alive, waiting = Paths.start(engine.problem.x0, np.arange(0)), numbers
    while (len(alive) or waiting) and time.monotonic() < deadline and not abandoned():
        if waiting and len(alive) <= slots * 7 // 8:
            new, waiting = waiting[: slots - len(alive)], waiting[slots - len(alive) :]
            alive = Paths.join(
                [alive, Paths.start(engine.problem.x0, np.arange(new.start, new.stop))]
            )
        reading = None
        if refresh is None:
            stride = engine.stride(len(alive))
            segment = engine.advance(alive, key, stride)
        elif guide and ledger.risk:
            segment, reading = steer(engine, alive, key, refresh, guide.read(alive), ledger.risk)
        elif watch is None and len(alive) <= slots // 8:
            # The last few paths would each pay for a call of their own at every segment.
            done = ledger.outcomes.segments[alive.number - numbers.start].max()
            rounds = int(min(slots // len(alive), max(1, most_segments - done)))
            segment = engine.trail(alive, key, refresh.steps, refresh.duration, rounds)
        else:
            segment = engine.advance(alive, key, refresh.steps, refresh.duration)
        going = ledger.enter(segment, reading, most_segments)
        if watch is not None:
            watch(segment)
        alive = segment.end if going.all() else segment.end[going]
    ledger.settle()
    return ledger.outcomes


class _Ledger:
    """Adds segments to their paths' sums."""

    def __init__(self, numbers: range, guide: Guide | None, risk: float, batch: int) -> None:
        self.first, self.guide, self.risk, self.batch = numbers.start, guide, risk, batch
        columns = [*np.zeros((8, len(numbers))), np.full(len(numbers), RUNNING)]
        self.outcomes = Outcomes(*columns)
        self.start_value: float | None = None
        self.pending: list[Segment] = []
        self.pending_rows = 0

    def enter(self, segment: Segment, reading: Reading | None, most_segments: float) -> np.ndarray:
        """Record segments, each path's in order, and return those from which a path goes on."""
        sums, rows = self.outcomes, segment.start.number - self.first
        if reading is not None:
            self._add_martingales(segment, reading)
        elif self.guide is not None:
            # Uncontrolled paths do not wait for Z, so the network can run on full batches
            # even when few paths are left.
            self.pending.append(segment)
            self.pending_rows += len(segment)
            if self.pending_rows >= self.batch // 2:
                self.settle()
        np.add.at(sums.cost, rows, segment.running_cost + segment.terminal_cost)
        np.add.at(sums.segments, rows, 1.0)
        last = np.append(rows[1:] != rows[:-1], True)
        ends = rows[last]
        sums.time[ends], sums.steps[ends] = segment.end.time[last], segment.end.steps[last]
        sums.stop[ends] = segment.stop[last]
        going = last & (segment.stop == RUNNING)
        cut = going & (sums.segments[rows] >= most_segments)
        if self.guide is not None and cut.any():
            sums.rest[rows[cut]] = self.guide.read(segment.end[cut]).value.cpu().numpy()
        return going & ~cut

    def settle(self) -> None:
        if self.pending and self.guide is not None:
            segment = Segment.join(self.pending)
            self.pending, self.pending_rows = [], 0
            self._add_martingales(segment, self.guide.read(segment.start))

    def _add_martingales(self, segment: Segment, reading: Reading) -> None:
        assert self.guide is not None
        sums, rows, z = self.outcomes, segment.start.number - self.first, reading.z
        dw, elapsed = (torch.from_numpy(a).to(z.device) for a in (segment.dw, segment.elapsed))
        second_order = self.guide.second_order(reading, dw, elapsed).cpu().numpy()
        if self.risk:
            value = reading.value.cpu().numpy()
            self.start_value = value[0] if self.start_value is None else self.start_value
            so_far = sums.cost[rows] - sums.martingale[rows] + self.risk / 2 * sums.energy[rows]
            second_order *= np.exp(np.minimum(-self.risk * (so_far + value - self.start_value), 2))
        # A Z that is not finite counts as 0, which is as adapted as any other choice.
        for total, terms in (
            (sums.martingale, torch.linalg.vecdot(z, dw).cpu().numpy().astype(float)),
            (sums.energy, torch.linalg.vecdot(z, z).cpu().numpy() * segment.elapsed),
            (sums.second_order, second_order),
        ):
            np.add.at(total, rows, np.where(np.isfinite(terms), terms, 0.0))
