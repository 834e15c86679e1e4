"""Add paths until the interval is as narrow as asked, and shorten the steps where they matter.

Paths run in rounds, and every path of a round counts, however long it takes. So neither reaching
the accuracy nor running out of time favours short paths.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from deepbsde.engines.engine import Engine
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.results import Estimate
from deepbsde.rollouts.single import Limit, Outcomes
from deepbsde.statistics import verdicts
from deepbsde.statistics.blocks import Clock, simulate
from deepbsde.statistics.interval import BIAS_ALLOWANCE, WIDTH_IN_STDERRS
from deepbsde.statistics.journal import Journal
from deepbsde.statistics.refinement import Comparison, Refinement
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import LEAST_PATHS, Tuned, tolerance
from deepbsde.statistics.verdicts import Request

Progress = Callable[[str, int, int], None]
"""Receives an estimate's name, its paths so far, and the paths that it expects to take."""

# Seconds that paths under way always get, however small the budget.
GRACE = 10.0
_LARGEST_ROUND, _GROWTH, FEWEST_PATHS = 1 << 20, 8, 32
# Seconds of modelled work in a first round, and in any round.
_FIRST_WORK, _ROUND_WORK = 2.0, 20.0
# The share of the tolerance past which the bias may be worth a finer scheme, and the finest rung.
_BIAS_SHARE, _FINEST_RUNG = 0.1, -24
# While the noise is this many tolerances, a sample is a small part of what it will be.
_EARLY = 2.5
# With fewer paths behind it than this, a variance is itself too rough to stop on.
_STEADY_CARRIERS = 15
# The spot check triples the cost of a step, so it ends after this many even if the paths are few.
_CHECKED_STEPS = 1e7
# A path that is cut off is a straggler if it is this many times as long as any that finished.
_STRAGGLER = 2.0
# Coarse paths count as lost once they have taken this many times the steps of as many fine ones,
# or of the longest fine one with the lanes that idle beside it.
_LOST, _IDLE_LANES = 4.0, 64


@dataclass(frozen=True)
class Finding:
    """An estimate, with the paths behind it if they gave one."""

    estimate: Estimate
    reading: Comparison | None = None
    scheme: Scheme | None = None
    surprised: bool = False


class _CutShort(Exception):
    def __init__(self, paths: Outcomes, tally: Tally, is_lost: bool) -> None:
        self.paths, self.is_blown = paths, bool((paths.stop == BLOWN_UP).any())
        self.is_lost = is_lost
        longest = max(tally.longest, paths.steps[paths.stop >= 0].max(initial=0))
        self.has_straggler = (
            paths.steps[paths.stop == RUNNING].max(initial=0) > _STRAGGLER * longest
        )


def first_round(tuned: Tuned, seconds: float) -> int:
    """The paths that are worth running before anything is decided."""
    affordable = min(_FIRST_WORK, seconds / 4) / tuned.path_work
    return int(max(FEWEST_PATHS, min(affordable, tuned.least_paths)))


class Sampler:
    """Makes one estimate."""

    def __init__(
        self,
        request: Request,
        tuned: Tuned,
        scheme: Scheme,
        progress: Progress | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.request, self.tuned, self.progress = request, tuned, progress
        self.estimator, self.journal, self.clock = tuned.estimator, journal, Clock()
        self.refinement = Refinement(scheme, request.scales, request.problem, self._extend)
        self.tallies: dict[int, Tally] = {}
        self.engines: dict[int, Engine] = {}
        self.name = f"{self.estimator.quantity} by {self.estimator.method}"
        # The main rung, its paths after the round under way, and when work on that rung began.
        self.rung, self.count, self.began = 0, self._first_count(), 0.0
        self.last: tuple[int, Comparison] | None = None
        if journal is not None:
            journal.restore(self.name, self)

    def turn_to(self, request: Request, tuned: Tuned) -> None:
        """Make another estimate from the same paths, of which it may run more."""
        self.request, self.tuned, self.estimator = request, tuned, tuned.estimator
        for tally in self.tallies.values():
            tally.estimator = tuned.estimator

    def _first_count(self) -> int:
        count = first_round(self.tuned, self.request.seconds)
        return min(count, self.request.paths or count)

    def tally(self, rung: int) -> Tally:
        if rung not in self.tallies:
            self.tallies[rung] = self.estimator.tally(
                self.request.problem, self.refinement.base.far
            )
        return self.tallies[rung]

    def _extend(self, rung: int, count: int) -> Tally:
        request, tally = self.request, self.tally(rung)
        if count <= tally.count or (rung != self.rung and 0.7 * count <= tally.count):
            return tally
        if rung not in self.engines:
            self.engines[rung] = request.simulation.build(
                request.problem, self.refinement.scheme(rung)
            )
        # Until there is an answer, a slow machine gets as much work as a usual one would do.
        allowed = max(request.seconds, 0) + max(request.seconds / 2, GRACE)
        deadline = time.monotonic() + allowed - self.clock.elapsed()
        limit = Limit(deadline, 0.0 if self.last else allowed / 4)
        if is_coarse := rung > self.rung and self._may_refine:
            # A coarse step may leap a wall and lose its path, which must not cost the answer.
            main = self.tally(self.rung)
            steps = _LOST * max(main.steps / main.count * count, main.longest * _IDLE_LANES)
            work = self.estimator.work(
                self.engines[rung], steps, steps * main.segments / main.steps
            )
            limit = replace(limit, most_work=work + 1.0)
        key = stream_key(request.seed, Stream.EVALUATION, rung % 256)
        while tally.count < count:
            checked = self._to_check(tally, count) if rung == self.rung else 0
            numbers = range(tally.count, tally.count + checked if checked else count)
            engine, spot_check = self.engines[rung], checked > 0
            paths = simulate(engine, self.estimator, key, numbers, limit, spot_check=spot_check)
            if (paths.stop < 0).any():
                raise _CutShort(paths, tally, is_coarse and time.monotonic() < deadline)
            tally.add(paths, checked=spot_check)
        return tally

    def _to_check(self, tally: Tally, count: int) -> int:
        """How many of the paths up to `count` the spot check still needs."""
        new = count - tally.count
        if not tally.checked_steps:
            return new
        by_steps = (_CHECKED_STEPS / tally.checked_steps - 1) * tally.checked
        wanted = math.ceil(min(self.tuned.least_paths - tally.checked, by_steps))
        if wanted < tally.checked / 2:
            return 0
        return new if 2 * wanted > new else wanted

    def run(self) -> Finding:
        blow_ups, expected = 0, self.request.paths or self.tuned.paths
        while True:
            if self.journal is not None:
                self.journal.note(self.name, self)
            if self.progress:
                total = int(max(self.count, min(expected, 1e12)))
                self.progress(self.name, self.tally(self.rung).count, total)
            try:
                self.last = self.rung, self.refinement.read(self.rung, self.count)
            except _CutShort as cut:
                blow_ups += cut.is_blown
                if cut.is_blown and self._may_refine and blow_ups <= 2:
                    self._take_care()
                    continue
                if cut.is_lost and not cut.is_blown:
                    self._refine(2)
                    continue
                if self.last is None or cut.is_blown or cut.has_straggler:
                    seconds = self.clock.elapsed()
                    return Finding(
                        verdicts.censored(self.request, self.estimator, cut.paths, seconds)
                    )
                # The machine was too slow for this round, whatever its paths were like.
                return self._finding()
            if (planned := self._plan(self.last[1])) is None:
                return self._finding()
            expected = planned

    @property
    def _may_refine(self) -> bool:
        return self.request.simulation.dt is None and self.rung > _FINEST_RUNG

    def _take_care(self) -> None:
        """The steps missed something. Let them adapt if they did not, and else shorten them."""
        if not self.refinement.base.is_even:
            self._refine(4)
            return
        self.refinement.base, self.last = replace(self.refinement.base, is_even=False), None
        self.tallies, self.engines = {}, {}
        self._refine(0)

    def _refine(self, rungs: int) -> None:
        self.rung, self.began = self.rung - rungs, self.clock.elapsed()
        self.count = max(self._first_count(), self.tally(self.rung).count)

    def _plan(self, reading: Comparison) -> float | None:
        """Set the next round and return the paths expected in all, or None if this is the end."""
        request, interval, count = self.request, reading.interval, reading.main.count
        doubt, now = reading.main.doubt(), self.clock.elapsed()
        if reading.main.verdict or (doubt and now > request.doubt_share * request.seconds):
            return None
        tol = tolerance(self.estimator, interval.mean, request.rtol)
        affordable = max(request.seconds - now, 0) * count / (now - self.began)
        if self._may_refine and not request.is_comparison and affordable > 2 * self._first_count():
            if self._is_surprised(reading):
                self._take_care()
                return self.tuned.paths
            # Where time will run out first, a bias matters only next to the width within reach.
            reach = max(tol, interval.noise * math.sqrt(count / (count + affordable)))
            rungs = _rungs_worth_it(reading, tol, reach) if reading.converges else 2
            fresh = count * (WIDTH_IN_STDERRS * interval.stderr / (interval.half_width or 1)) ** 2
            is_affordable = affordable > fresh * 2 ** max(1, rungs / 2)
            if rungs and not doubt and not request.paths and is_affordable:
                self._refine(rungs)
                return self.tuned.paths
        expected = request.paths or _paths_needed(reading, tol, doubt)
        # A first round is mostly fixed costs, so the model tells better what is within reach.
        is_within_reach = request.fewest * self.tuned.path_work < request.seconds - now
        if not request.paths and (is_within_reach or request.fewest < count + affordable):
            expected = max(expected, request.fewest)
        wanted = min(expected, _GROWTH * count, count + _LARGEST_ROUND)
        if not self.refinement.smooth and expected > 4 * count:
            # A look on the way may show that the rest should run on a finer scheme.
            wanted = min(wanted, max(expected / 2.5, 2 * count))
        wanted = min(wanted, count + max(count / 4, self._round))
        if wanted <= count or affordable < min(wanted - count, count / 20 + 16):
            return None
        self.count = math.ceil(min(wanted, count + affordable))
        return min(expected, count + affordable)

    @property
    def _round(self) -> float:
        """The paths of a large round. It ends with its longest paths, beside which lanes idle."""
        return max(_ROUND_WORK / self.tuned.path_work, self.tuned.least_paths)

    def _is_surprised(self, reading: Comparison) -> bool:
        return reading.main.is_surprised(self.refinement.base.tolerance)

    def _finding(self) -> Finding:
        assert self.last is not None
        rung, reading = self.last
        scheme, surprised = self.refinement.scheme(rung), self._is_surprised(reading)
        if self.journal is not None:
            self.journal.note(self.name, self)
        seconds = self.clock.elapsed()
        estimate = verdicts.judged(self.request, reading, scheme.largest, seconds, surprised)
        return Finding(estimate, reading, scheme, surprised)


def _rungs_worth_it(reading: Comparison, tol: float, reach: float) -> int:
    """How much finer the scheme is that gets to the half-width `reach` with the least work."""
    interval, main, other = reading.interval, reading.main, reading.other
    bias, nominal = abs(interval.bias), 2.0**reading.gap
    if interval.noise > _EARLY * tol:
        # So early, more paths are cheaper than a wrong guess: only the kindest reading counts.
        bias = (bias - 3 * interval.bias_stderr) * (reading.ratio - 1) / (nominal - 1)
    if reading.order is None or bias < _BIAS_SHARE * reach:
        return 0
    # The coarse scheme is often far worse than its order says. Two rungs further down, its place
    # is taken by the middle one, so that tells what the bias would then seem to be.
    ahead = bias / 4
    if reading.middle is not None:
        gap = abs(reading.middle.samples.mean - main.samples.mean)
        ahead = min(ahead, gap * 4 / 3 / (reading.ratio - 1))
    # Steps multiply faster on the way down than they did between the rungs at hand.
    growth = (main.steps / main.count * other.count / other.steps) ** (1 / reading.gap)
    growth = min(max(1.05 * growth, 2**0.25), 2.0)

    def work(rungs: int) -> float:
        room = reach - BIAS_ALLOWANCE * (ahead * 2.0 ** (2 - rungs) if rungs else bias)
        if room < reach / 10:
            return math.inf
        if not rungs:
            return (interval.noise / room) ** 2 - 1
        return (WIDTH_IN_STDERRS * interval.stderr / room) ** 2 * growth**rungs

    # Where none has room, the order of this list picks the finest.
    return min((6, 4, 2, 0), key=work)


def _paths_needed(reading: Comparison, tol: float, doubt: str | None) -> float:
    interval, tally, count = reading.interval, reading.main, reading.main.count
    if doubt or not tol > 0 or math.isnan(interval.half_width):
        return count if not doubt and interval.half_width == 0 else math.inf
    # The slack covers the curvature of the map from the samples' mean to the answer.
    if interval.half_width <= 0.99 * tol:
        rough = 0 < tally.samples.carriers < _STEADY_CARRIERS and count < 8 * LEAST_PATHS
        is_few = count < 8 * FEWEST_PATHS
        return 2 * count if is_few or (rough and interval.half_width > tol / 3) else count
    room = tol - interval.floor
    if room < tol / 4:
        # No number of paths helps much against a bias that is this large.
        room = interval.floor / 3
        return count if interval.noise <= room else 1.2 * count * (interval.noise / room) ** 2
    return count * max(1.08 * ((interval.half_width - interval.floor) / room) ** 2, 1.15)
