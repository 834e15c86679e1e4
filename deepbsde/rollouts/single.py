"""Whole paths, cut into segments over which Z is held fixed."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Guide, Model, Reading, dots, finite
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.drivers import Quadratic
from deepbsde.problems.functional import increment
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.boosts import Boost
from deepbsde.rollouts.tilts import SIZES, tilt_for
from deepbsde.threads import abandoned

# A control moves the noise of the shortest step by at most this many deviations.
_STRONGEST_PUSH = 3.0
# For a strong control, a usual segment has up to this many steps.
_FINEST = 4.0
_ROUNDS, _JUMPS_IN_A_SEGMENT = 8, 0.25
_NEGLIGIBLE, _STEPS_IF_FADING = 500.0, 32
# Paths crawl if this share of them takes steps below this share of the scheme's shortest.
_CRAWLING, _MORE_STEPS = 0.2, 128
# A random start's V is compared with that of this many others.
OTHER_STARTS = 64


@dataclass(frozen=True)
class Refresh:
    """Z is read again after `duration` or `steps`, whichever comes first."""

    duration: float
    steps: int

    @classmethod
    def default(cls, pilot: Pilot, engine: Engine) -> "Refresh":
        duration = pilot.motion_time / 12
        if not engine.scheme.is_adaptive:
            return cls(duration, math.ceil(duration / engine.scheme.largest))
        # Short steps beside a stop mean that Z changes quickly there. Beside a wall they do not.
        by_wall = duration / engine.scheme.smallest / 2 if engine.problem.walls else 0
        return cls(duration, int(np.clip(by_wall, 8, 256)))

    @classmethod
    def uncontrolled(cls, pilot: Pilot, engine: Engine) -> "Refresh":
        """Where a stop meets the horizon the cost jumps, and Z changes within a few steps."""
        usual, problem = cls.default(pilot, engine), engine.problem
        if problem.jumps.draws and pilot.scales.jump_rate:
            # The size that a guide foresees adds noise in proportion to a segment's length.
            longest = _JUMPS_IN_A_SEGMENT / pilot.scales.jump_rate
            usual = cls(min(usual.duration, longest), usual.steps)
        has_jump = problem.horizon and problem.levels and not problem.walls
        return cls(usual.duration, 3) if has_jump and engine.scheme.is_adaptive else usual

    def scaled(self, factor: float) -> "Refresh":
        return Refresh(self.duration * factor, max(1, round(self.steps * factor)))


@dataclass(frozen=True)
class Outcomes(Rows):
    """Sums over each path. A path that was cut short has the stop RUNNING.

    A path that `has_faded` lost at roulette, and has the stop of one that escaped.
    `log_factor` is log Λ and `log_weight` is log w. `martingale` is ∫ Λ Z·dW, and `driven` is
    ∫ Λ (F − u·Z) dt. `second_order` sums the terms of `Guide.second_order`; under control each is
    weighted by the path's running estimate of its own sample. `start_term` is what a random start
    promises beyond the mean of other starts, so its mean is zero too. `rest` is V where a cut path
    ended, and `end` is its last state, if that is kept.
    """

    cost: np.ndarray
    time: np.ndarray
    steps: np.ndarray
    segments: np.ndarray
    martingale: np.ndarray
    driven: np.ndarray
    log_factor: np.ndarray
    log_weight: np.ndarray
    second_order: np.ndarray
    start_term: np.ndarray
    rest: np.ndarray
    surprises: np.ndarray
    farthest: np.ndarray
    has_faded: np.ndarray
    stop: np.ndarray
    end: np.ndarray

    @classmethod
    def empty(cls, n: int, kept: int = 0) -> "Outcomes":
        """Paths that have not started, with room for `kept` coordinates of their ends."""
        columns = [*np.zeros((14, n)), np.full(n, RUNNING), np.zeros((n, kept))]
        return cls(*columns)

    def needed(self, cost: np.ndarray) -> np.ndarray:
        """The Y₀ that each path would need in order to end on its terminal value.

        `cost` is the path's own, in the terms of V.
        """
        return increment(cost, 1.0, self.rest, self.driven, self.martingale)


@dataclass(frozen=True)
class Limit:
    """Paths are cut short once `deadline` has passed and they have had `patience`.

    The first is on `time.monotonic`, and the second is in seconds of modelled work, which are the
    same on any machine. A path is also cut after `most_segments`, and all are after `most_work`.
    """

    deadline: float = math.inf
    patience: float = 0.0
    most_segments: float = math.inf
    most_work: float = math.inf

    def is_reached(self, work: float) -> bool:
        is_late = work >= self.patience and time.monotonic() >= self.deadline
        return is_late or work >= self.most_work or abandoned()


def capped(engine: Engine, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A control that the shortest step can follow, and its squared length."""
    square, most = dots(u, u).astype(float) + 1e-300, _STRONGEST_PUSH**2 / engine.scheme.smallest
    if (square > most).any():
        u = u * np.sqrt(np.minimum(most / square, 1.0)).astype(np.float32)[:, None]
        square = dots(u, u).astype(float) + 1e-300
    return u, square


def steerable(engine: Engine, pilot: Pilot, alpha: float) -> Scheme:
    """The engine's scheme, with steps so short that the control for `alpha` does not overshoot.

    A control is held for a whole step, unless steps can be cut.
    """
    scheme, strength = engine.scheme, alpha * float(pilot.cost.std())
    if engine.parts.cuts or not scheme.is_adaptive or not strength > 1:
        return scheme
    return scheme.within(Refresh.default(pilot, engine).duration / min(strength**0.5, _FINEST))


def read(engine: Engine, guide: Guide, paths: Paths, key: int) -> Reading:
    """The guide's reading, with what the next jump of each kind would gain."""
    reading = guide.read(paths)
    if not engine.problem.jumps:
        return reading
    return replace(reading, gains=guide.gains(paths, reading.value, engine.landings(paths, key)))


def martingale(reading: Reading, segment: Segment) -> np.ndarray:
    """Z·ΔW, and its like for the jumps."""
    total = dots(reading.z, segment.dw).astype(float)
    return total if reading.gains is None else total + dots(reading.gains, segment.jumps)


def steer(
    engine: Engine,
    paths: Paths,
    key: int,
    refresh: Refresh,
    guide: Guide,
    spot_check: bool = False,
) -> tuple[Segment, Reading]:
    """Advance one segment under u = −risk Z, and return it with the Z that was used."""
    reading, risk = guide.read(paths), guide.risk
    u, square = capped(engine, Quadratic(risk).control(paths, reading.value, reading.z))
    # A strong control is also one that changes quickly.
    duration = np.minimum(refresh.duration, refresh.steps / 8 / square)
    steps, smallest = refresh.steps, engine.scheme.smallest
    if np.mean(paths.trial < smallest * _CRAWLING) > _CRAWLING:
        # Beside a pole of the coefficients Z is no quicker than elsewhere, but the steps are.
        steps, duration = (
            steps * _MORE_STEPS,
            np.minimum(duration, steps * paths.trial.clip(smallest)),
        )
    tilt = tilt_for(engine, guide, paths, reading.value, key, risk, refresh.steps / 8)
    segment = engine.advance(paths, key, steps, duration, u, tilt=tilt, spot_check=spot_check)
    return segment, replace(reading, z=u / -risk)


def work(engine: Engine, guide: Guide | None, steps: float, segments: float) -> float:
    """Rough seconds of one core. A model and not a clock, so that a seed fixes every choice."""
    row = costs.guided_segment(engine.problem.dim, engine.frame.rotation is not None)
    jumps = engine.problem.jumps
    readings = 1 + len(jumps) * (SIZES if jumps.draws and guide and guide.risk else 1)
    return engine.step_work * steps + ((row + guide.work) * readings if guide else 0.0) * segments


def roll_out(
    engine: Engine,
    key: int,
    numbers: range,
    guide: Guide | None = None,
    refresh: Refresh | None = None,
    *,
    controlled: bool = False,
    limit: Limit | None = None,
    spot_check: bool = False,
    keep_ends: bool = False,
    observer: Callable[[Segment], None] | None = None,
    takes_rounds: bool = False,
    boost: Boost | None = None,
    starts: Paths | None = None,
) -> Outcomes:
    """Run the paths `numbers` to their ends, in memory that does not grow with their length.

    They begin at x0, or as the `starts` with those numbers. The `observer` sees every segment: one
    of each path at a time, unless it `takes_rounds` of several.
    """
    problem, limit = engine.problem, limit or Limit()
    rows = int(np.clip(200_000 // problem.dim, 256, 4096))
    risk = guide.risk if guide and controlled else 0.0
    # Without control a path takes several segments in a call, and is handed over less often.
    one_by_one = observer is not None and not takes_rounds
    is_free = refresh is not None and not risk and not one_by_one and engine.takes_rounds
    slots = max(rows // _ROUNDS, 4 * engine.width) if is_free else rows
    sums = _Sums(engine, key, numbers, guide, risk, rows, problem.dim * keep_ends)
    # Under control a small Λ is made up for by the weight.
    fade, rng = (
        _NEGLIGIBLE if risk else engine.scheme.fade,
        np.random.default_rng([key % 2**64, numbers.start]),
    )
    # A segment must not run far past the point at which a path would have faded.
    longest = (
        _STEPS_IF_FADING * engine.scheme.largest if engine.scheme.fade < math.inf else math.inf
    )
    alive, waiting, spent = begin(problem, key, range(0)), numbers, 0.0
    while (len(alive) or waiting) and not limit.is_reached(spent):
        if waiting and len(alive) <= slots * 7 // 8:
            turn, waiting = waiting[: slots - len(alive)], waiting[slots - len(alive) :]
            rank = turn.start - numbers.start
            new = begin(problem, key, turn) if starts is None else starts[rank : rank + len(turn)]
            if boost is not None:
                new, sums.outcomes.log_weight[new.number - numbers.start] = boost.starts(key, new)
            if isinstance(guide, Model) and problem.start is not None and starts is None:
                sums.add_start_term(guide, problem, key, new)
            alive = Paths.join([alive, new])
        reading = None
        if boost is not None and problem.jumps:
            segment = boost.advance(engine, alive, key, longest, spot_check)
        elif refresh is None:
            segment = engine.advance(
                alive, key, engine.stride(len(alive)), longest, spot_check=spot_check
            )
        elif guide and risk:
            segment, reading = steer(engine, alive, key, refresh, guide, spot_check)
        else:
            # The last few paths would each pay for a call of their own at every segment.
            done = sums.outcomes.segments[alive.number - numbers.start].max()
            rounds = 1 if one_by_one else int(min(rows // len(alive), limit.most_segments - done))
            segment = engine.advance(
                alive,
                key,
                refresh.steps,
                refresh.duration,
                rounds=max(rounds, 1),
                until_jump=True,
                spot_check=spot_check,
            )
        steps = int(segment.steps.sum())
        idle = max(1.0, engine.width / len(alive))
        spent += costs.CALL * (1 + 3 * bool(problem.jumps and risk)) + work(
            engine, guide, steps * idle, len(segment)
        )
        going = sums.enter(segment, reading, limit.most_segments)
        if engine.scheme.fade < math.inf:
            going[going] = sums.survive(segment.end.number[going], fade, len(problem.levels), rng)
        if observer is not None:
            observer(segment)
        alive = segment.end if going.all() else segment.end[going]
    sums.settle()
    return sums.outcomes


class _Sums:
    """Adds segments to their paths' sums."""

    def __init__(
        self,
        engine: Engine,
        key: int,
        numbers: range,
        guide: Guide | None,
        risk: float,
        batch: int,
        kept: int,
    ) -> None:
        self.first, self.guide, self.risk, self.batch = numbers.start, guide, risk, batch
        self.engine, self.key = engine, key
        self.outcomes = Outcomes.empty(len(numbers), kept)
        self.start_value: float | None = None
        self.pending: list[tuple[Segment, np.ndarray]] = []
        self.pending_rows = 0

    def add_start_term(self, model: Model, problem: Problem, key: int, new: Paths) -> None:
        rng = np.random.default_rng([key % 2**64, int(new.number[0]), OTHER_STARTS])
        typical = float(model.value(Paths.start(problem.x0, np.arange(1)))[0])
        self.start_value = typical

        def promise(x: np.ndarray) -> np.ndarray:
            gap = model.value(Paths.start(x, np.arange(len(x)))) - typical
            gap = -np.expm1(np.minimum(-self.risk * gap, 30)) / self.risk if self.risk else gap
            return np.nan_to_num(gap, posinf=0.0, neginf=0.0)

        others = sum(promise(problem.draw_starts(rng, len(new))) for _ in range(OTHER_STARTS))
        self.outcomes.start_term[new.number - self.first] = promise(new.x) - others / OTHER_STARTS

    def enter(self, segment: Segment, reading: Reading | None, most_segments: float) -> np.ndarray:
        """Record segments, each path's in order, and return those from which a path goes on."""
        sums, rows = self.outcomes, segment.start.number - self.first
        last = np.append(rows[1:] != rows[:-1], True)
        factor = self._factors(segment, rows, last)
        if reading is not None:
            self._add_martingales(segment, factor, reading)
        elif self.guide is not None:
            # Uncontrolled paths do not wait for Z, so the network can run on full batches
            # even when few paths are left.
            self.pending.append((segment, factor))
            self.pending_rows += len(segment)
            if self.pending_rows >= self.batch // 2:
                self.settle()
        np.add.at(sums.cost, rows, factor * segment.cost)
        np.add.at(sums.log_factor, rows, segment.log_factor)
        np.add.at(sums.log_weight, rows, segment.log_weight)
        np.add.at(sums.segments, rows, 1.0)
        np.add.at(sums.surprises, rows, segment.surprises)
        np.maximum.at(sums.farthest, rows, segment.farthest)
        ends = rows[last]
        sums.time[ends], sums.steps[ends] = segment.end.time[last], segment.end.steps[last]
        sums.stop[ends] = segment.stop[last]
        going = last & (segment.stop == RUNNING)
        if sums.end.size:
            sums.end[rows[last & ~going]] = segment.end.x[last & ~going]
        cut = going & (sums.segments[rows] >= most_segments)
        if self.guide is not None and cut.any():
            later = self.guide.read(segment.end[cut]).value
            sums.rest[rows[cut]] = later * np.exp(sums.log_factor[rows[cut]])
        return going & ~cut

    def survive(
        self, numbers: np.ndarray, fade: float, escape: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Russian roulette, which lifts each Λ to exp(−fade) and keeps its mean."""
        sums, rows = self.outcomes, numbers - self.first
        lives = rng.random(len(rows)) < np.exp(sums.log_factor[rows] + fade)
        sums.log_factor[rows] = np.maximum(sums.log_factor[rows], -fade)
        sums.stop[rows[~lives]], sums.has_faded[rows[~lives]] = escape, 1.0
        return lives

    def _factors(self, segment: Segment, rows: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Λ at the start of each segment. `last` marks each path's last one."""
        if not segment.log_factor.any():
            return np.exp(self.outcomes.log_factor[rows])
        steps = finite(segment.log_factor)
        before, is_first = np.cumsum(steps) - steps, np.append(True, last[:-1])
        own = before - before[is_first][np.cumsum(is_first) - 1]
        return np.exp(self.outcomes.log_factor[rows] + own)

    def settle(self) -> None:
        if self.pending and self.guide is not None:
            segments, factors = zip(*self.pending, strict=True)
            segment, self.pending, self.pending_rows = Segment.join(segments), [], 0
            reading = read(self.engine, self.guide, segment.start, self.key)
            self._add_martingales(segment, np.concatenate(factors), reading)

    def _add_martingales(self, segment: Segment, factor: np.ndarray, reading: Reading) -> None:
        assert self.guide is not None
        sums, rows, z = self.outcomes, segment.start.number - self.first, reading.z
        second_order = self.guide.second_order(reading, segment.dw, segment.elapsed)
        noise = martingale(reading, segment)
        if self.risk:
            value = reading.value
            self.start_value = value[0] if self.start_value is None else self.start_value
            so_far = sums.cost[rows] - (sums.log_weight[rows] + sums.log_factor[rows]) / self.risk
            second_order *= np.exp(np.minimum(-self.risk * (so_far + value - self.start_value), 2))
            # Under u = −αZ, the weight holds both terms of the BSDE.
            driven: np.ndarray | None = noise - segment.log_weight / self.risk
        else:
            noise, second_order = factor * noise, factor * second_order
            driven = (
                self.guide.target.quadratic.rate(segment.start, reading.value, z) * segment.elapsed
                if self.guide.risk
                else None
            )
        np.add.at(sums.martingale, rows, finite(noise))
        np.add.at(sums.second_order, rows, finite(second_order))
        if driven is not None:
            np.add.at(sums.driven, rows, finite(driven))
