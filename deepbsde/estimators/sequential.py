"""Add paths until the interval is as narrow as asked.

Paths run in rounds, and every path of a round counts, however long it takes. So neither reaching
the accuracy nor running out of time favours short paths.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from deepbsde.estimators.estimate import Estimate
from deepbsde.estimators.interval import BIAS_ALLOWANCE, Interval, Tally
from deepbsde.estimators.ranks import Clock, simulate
from deepbsde.estimators.samples import Estimator
from deepbsde.estimators.tuning import LEAST_PATHS, Tuned, tolerance
from deepbsde.networks.rollout import Outcomes
from deepbsde.paths.normals import Stream, stream_key
from deepbsde.paths.scheme import Scheme
from deepbsde.paths.segments import BLOWN_UP, RUNNING
from deepbsde.paths.settings import Scales, Simulation
from deepbsde.problems.problem import Problem

Progress = Callable[[str, int, int], None]
"""Receives an estimate's name, its paths so far, and the paths that it expects to take."""

_LARGEST_ROUND, _GROWTH = 1 << 20, 8
# Seconds of modelled work in a first round, and in any round.
_FIRST_WORK, _ROUND_WORK = 6.0, 30.0
# The share of the tolerance past which the bias is worth a finer scheme, and how often.
_BIAS_SHARE, _MOST_REFINEMENTS = 0.2, 6
# With fewer paths behind it than this, a variance is itself too rough to stop on.
_STEADY_CARRIERS = 15


@dataclass(frozen=True)
class Job:
    """One estimate to make. `seconds` ends new rounds, and `deadline` cuts off their paths."""

    problem: Problem
    simulation: Simulation
    scales: Scales
    seed: int
    rtol: float
    paths: int | None
    seconds: float
    deadline: float
    progress: Progress | None = None


class _CutShort(Exception):
    def __init__(self, paths: Outcomes) -> None:
        self.paths = paths


class _Level:
    """The paths of one scheme."""

    def __init__(self, job: Job, estimator: Estimator, scheme: Scheme, *branch: int) -> None:
        self.job, self.tally = job, Tally(estimator)
        self.engine = job.simulation.build(job.problem, scheme)
        self.key = stream_key(job.seed, Stream.EVALUATION, *branch)

    def extend_to(self, count: int) -> None:
        if count > self.tally.count:
            numbers = range(self.tally.count, count)
            paths = simulate(
                self.engine, self.tally.estimator, self.key, numbers, self.job.deadline
            )
            if (paths.stop < 0).any():
                raise _CutShort(paths)
            self.tally.add(paths)


def first_round(tuned: Tuned, seconds: float) -> int:
    """The paths that are worth running before anything is decided."""
    affordable = min(_FIRST_WORK, seconds / 3) / tuned.path_work
    return int(max(64, min(affordable, tuned.least_paths)))


def run(job: Job, tuned: Tuned, scheme: Scheme) -> Estimate:
    """Make one estimate, with a finer scheme whenever the bias turns out to matter."""
    clock = Clock()
    for attempt in range(_MOST_REFINEMENTS + 1):
        may_refine = job.simulation.dt is None and attempt < _MOST_REFINEMENTS
        try:
            outcome = _sample(job, tuned, scheme, clock, attempt, may_refine)
        except _CutShort as cut:
            if not (may_refine and (cut.paths.stop == BLOWN_UP).any() and attempt < 2):
                return censored(tuned.estimator, cut.paths, clock.elapsed())
            outcome = 1 / 16
        if isinstance(outcome, Estimate):
            return outcome
        scheme = scheme.scaled(outcome)
    raise AssertionError("the last attempt does not refine")


def _sample(
    job: Job, tuned: Tuned, scheme: Scheme, clock: Clock, attempt: int, may_refine: bool
) -> Estimate | float:
    """Return the estimate at this scheme, or the factor by which its bias must fall."""
    estimator = tuned.estimator
    ratio, share = _comparison(scheme, job.scales)
    main = _Level(job, estimator, scheme, attempt, 0)
    other = _Level(job, estimator, scheme.scaled(ratio), attempt, 1)
    began, count = clock.elapsed(), first_round(tuned, job.seconds)
    expected = job.paths or tuned.paths
    count = min(count, job.paths or count)
    while True:
        if job.progress:
            total = int(max(count, min(expected, 1e12)))
            job.progress(f"{estimator.quantity} by {estimator.method}", main.tally.count, total)
        main.extend_to(count)
        if other.tally.count < 0.7 * share * count:
            other.extend_to(max(math.ceil(share * count), min(count, 64)))
        interval = Interval.of(main.tally.samples, other.tally.samples, ratio)
        doubt = main.tally.doubt(job.problem)
        tol = tolerance(estimator, interval.mean, job.rtol)
        now = clock.elapsed()
        affordable = (job.seconds - now) * count / (now - began)

        if job.paths:
            expected = job.paths
        else:
            # Where time will run out first, a bias matters only next to the width within reach.
            reach = max(tol, interval.noise * math.sqrt(count / (count + max(affordable, 0))))
            biased = not doubt and interval.sure_bias > _BIAS_SHARE * reach
            if may_refine and biased and affordable > 2 * count:
                return max(_BIAS_SHARE * reach / 2 / abs(interval.bias), 1 / 64)
            expected = _paths_needed(interval, main.tally, tol, doubt)
        wanted = min(expected, _GROWTH * count, count + _LARGEST_ROUND)
        wanted = min(wanted, count + max(count / 4, _ROUND_WORK / tuned.path_work))
        expected = min(expected, count + max(affordable, 0))
        if wanted <= count or affordable < min(wanted - count, count / 20 + 16):
            return _report(job, main.tally, interval, doubt, scheme, now)
        count = math.ceil(min(wanted, count + affordable))


def _comparison(scheme: Scheme, scales: Scales) -> tuple[float, float]:
    """The second scheme's bias as a multiple of the first's, and its share of the paths."""
    if scheme.is_adaptive:
        stable = scheme.method == "exact" or 4 * scheme.largest * scales.rate <= 1
        roomy = scheme.smallest * 4 <= scheme.largest * (1 + 1e-9)
        return (16.0, 0.25) if stable and roomy else (1 / 4, 1.0)
    # A coarser step is cheaper, but must itself be small enough for its error to scale.
    small = 4 * scheme.largest <= min(scales.boundary_time, scales.duration / 4) / 2
    return (4.0, 1.0) if small else (1 / 4, 1.0)


def _paths_needed(interval: Interval, tally: Tally, tol: float, doubt: str | None) -> float:
    count = tally.count
    if doubt or not tol > 0:
        return count if not doubt and interval.half_width == 0 else math.inf
    # The slack covers the curvature of the map from the samples' mean to the answer.
    if interval.half_width <= 0.99 * tol:
        rough = 0 < tally.samples.carriers < _STEADY_CARRIERS and count < 8 * LEAST_PATHS
        return 2 * count if rough and interval.half_width > tol / 3 else count
    room = tol - BIAS_ALLOWANCE * interval.sure_bias
    if room < tol / 4:
        # No number of paths helps much against a bias that is this large.
        room = BIAS_ALLOWANCE * interval.sure_bias / 3
        return count if interval.noise <= room else 1.2 * count * (interval.noise / room) ** 2
    shrinking = interval.half_width - BIAS_ALLOWANCE * interval.sure_bias
    return count * max(1.08 * (shrinking / room) ** 2, 1.15)


def _report(
    job: Job, tally: Tally, interval: Interval, doubt: str | None, scheme: Scheme, seconds: float
) -> Estimate:
    estimator, mean = tally.estimator, interval.mean
    value = estimator.answer(mean)
    low, high = (estimator.answer(mean + side * interval.half_width) for side in (-1, 1))
    estimate = Estimate(
        estimator.quantity,
        estimator.method,
        "ok",
        value=value,
        stderr=value - estimator.answer(mean - interval.stderr),
        bias=value - estimator.answer(mean - interval.bias),
        ci95=(low, high),
        variance_reduction=tally.variance_reduction,
        paths=tally.count,
        steps=int(tally.steps),
        mean_stopping_time=float(tally.time / tally.count),
        seconds=seconds,
        effective_sample_size=tally.weights.effective_size if estimator.is_weighted else None,
        dt=scheme.largest,
    )
    if doubt or not math.isfinite(high - low):
        cure = {
            "is": "Train for longer, or with a wider network or a smaller alpha.",
            "cv": "Allow more paths or time.",
            "mc": "Train a network, so that importance sampling applies, or allow more paths.",
        }[estimator.method]
        advice = f"{doubt or 'The interval is unbounded.'} {cure}"
        estimate = replace(estimate, status="unreliable", advice=advice)
        if not (0 < high - low < math.inf and tally.weights.variance > 0):
            return replace(estimate, value=None, stderr=None, bias=None, ci95=None)
        return estimate
    if job.paths and tally.count < job.paths:
        advice = f"Time ran out after {tally.count} paths. Raise evaluate.max_seconds."
        return replace(estimate, status="budget", advice=advice)
    if estimate.half_width <= job.rtol * abs(value) or job.rtol == math.inf:
        return estimate
    if BIAS_ALLOWANCE * interval.sure_bias > interval.noise:
        cure = "The time step's bias sets the width. "
        if job.simulation.dt is not None:
            cure += "Lower dt, or leave it unset."
        elif job.paths:
            cure += "Leave evaluate.paths unset, so that the steps can shrink."
        else:
            cure += "Raise evaluate.max_seconds, so that there is time for shorter steps."
    else:
        cure = "Raise evaluate.paths." if job.paths else "Raise evaluate.max_seconds."
    width = estimate.half_width / abs(value) if value else math.inf
    advice = f"The relative half-width is {width:.2g}, not {job.rtol:g}. {cure}"
    return replace(estimate, status="budget", advice=advice)


def censored(estimator: Estimator, paths: Outcomes, seconds: float) -> Estimate:
    """The estimate that paths which did not all stop allow: none."""
    blown, cut = int((paths.stop == BLOWN_UP).sum()), paths.stop == RUNNING
    if blown:
        advice = (
            f"{blown} of {len(paths)} paths ran off to infinity or met a NaN. Check that the drift "
            "and the stop sets confine them and are defined where they go, or lower dt."
        )
    else:
        advice = (
            f"{cut.sum()} of {len(paths)} paths had not stopped when time ran out, at t up to "
            f"{paths.time.max():.3g}, and leaving them out would bias the answer. Check that they "
            "can reach a stop set; then raise evaluate.max_seconds, add a horizon, or ask for the "
            "free energy with alpha > 0, whose control shortens paths."
        )
    return Estimate(
        estimator.quantity,
        estimator.method,
        "censored",
        paths=len(paths),
        steps=int(paths.steps.sum()),
        seconds=seconds,
        advice=advice,
    )
