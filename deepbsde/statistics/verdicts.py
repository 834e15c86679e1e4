"""An estimate's status, and the advice that goes with it."""

import math
from dataclasses import dataclass, replace

from deepbsde.engines.simulation import Scales, Simulation
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.problems.problem import Problem
from deepbsde.results import Estimate
from deepbsde.rollouts.single import Outcomes
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.interval import BIAS_ALLOWANCE
from deepbsde.statistics.refinement import Comparison

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Request:
    """One estimate to make. No round starts after `seconds`."""

    problem: Problem
    simulation: Simulation
    scales: Scales
    seed: int
    rtol: float
    paths: int | None
    seconds: float
    is_trained: bool = False
    # Whether this is a short run beside a faster method's.
    is_comparison: bool = False
    # What the paths have missed, unless there are at least so many.
    fewest: float = 0.0
    blind_spot: str | None = None
    # After this share of the time a doubt ends the estimate, so that another method gets its turn.
    doubt_share: float = 1.0


def judged(
    request: Request, reading: Comparison, dt: float, seconds: float, surprised: bool
) -> Estimate:
    tally, interval = reading.main, reading.interval
    estimator, mean = tally.estimator, interval.mean
    value = estimator.answer(mean)
    low, high = (estimator.answer(mean + side * interval.half_width) for side in (-1, 1))
    if estimator.controlled:
        # Under a perfect control, what is left is the rounding of the weights.
        low, high = (
            min(low, value - _ROUNDING * abs(value)),
            max(high, value + _ROUNDING * abs(value)),
        )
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
        dt=dt,
        order=reading.order,
        remainder=tally.remainder,
    )
    if not estimator.has_endings:
        estimate = replace(estimate, mean_stopping_time=None)
    if (doubt := tally.doubt()) or not math.isfinite(high - low):
        cure = estimator.cure(tally, request.is_trained)
        advice = f"{doubt or 'The interval is unbounded.'} {cure}"
        estimate = replace(estimate, status="unreliable", advice=advice)
        if not (0 < high - low < math.inf and tally.weights.variance > 0):
            return replace(estimate, value=None, stderr=None, bias=None, ci95=None)
        return estimate
    if tally.count < request.fewest:
        cure = "Leave evaluate.method and evaluate.paths unset, or allow more time."
        advice = f"{request.blind_spot} These paths have not seen it."
        advice += f" {cure}" * (request.fewest < math.inf)
        return replace(estimate, status="unreliable", advice=advice)
    if surprised or not reading.converges:
        return replace(estimate, status="unreliable", advice=unresolved(request, surprised))
    if request.paths and tally.count < request.paths:
        advice = f"Time ran out after {tally.count} paths. Raise evaluate.max_seconds."
        return replace(estimate, status="budget", advice=advice)
    if estimate.half_width <= request.rtol * estimator.size(value) or request.rtol == math.inf:
        return estimate
    if (tally.remainder or 0.0) > interval.noise / 2:
        cure = (
            "The remainder of the Newton step sets the width. Train for this rtol, for more "
            "steps, or with a wider network."
        )
    elif interval.cut_off > interval.noise:
        cure = (
            "Paths that went very far still came back, as they always do in a plane, so those "
            "that were cut off set the width. Add a horizon or an outer stop."
        )
    elif BIAS_ALLOWANCE * interval.sure_bias > interval.noise:
        cure = f"The time step's bias sets the width. {_shorter_steps(request)}"
    else:
        cure = "Raise evaluate.paths." if request.paths else "Raise evaluate.max_seconds."
    return too_wide(estimate, request.rtol, cure, estimator.size(value))


def too_wide(estimate: Estimate, rtol: float, cure: str, size: float | None = None) -> Estimate:
    size = size or abs(estimate.value or 0.0)
    width = estimate.half_width / size if size else math.inf
    advice = f"The relative half-width is {width:.2g}, not {rtol:g}. {cure}"
    return replace(estimate, status="budget", advice=advice)


def unresolved(request: Request, surprised: bool) -> str:
    cause = (
        "Steps jump over something in the drift, the noise, the running cost or a stop set."
        if surprised
        else "The answer does not settle as the steps shrink."
    )
    advice = f"{cause} Its bias is unknown. {_shorter_steps(request)}"
    if not request.problem.is_native:
        return f"{advice} Steps adapt only to what can be compiled ({request.problem.obstacle})."
    if request.simulation.integrator == "euler":
        return f"{advice} With integrator=auto the steps adapt."
    return advice


def _shorter_steps(request: Request) -> str:
    if request.simulation.dt is not None:
        return "Lower dt, or leave it unset."
    if request.paths:
        return "Leave evaluate.paths unset, so that the steps can shrink."
    return "Raise evaluate.max_seconds, so that there is time for shorter steps."


def censored(request: Request, estimator: Estimator, paths: Outcomes, seconds: float) -> Estimate:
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
            f"{paths.time.max():.3g}, and leaving them out would bias the answer. "
            + "If they can wander off, the mean may be infinite. "
            * request.problem.has_running_cost
            + "Check that they can reach a stop set; then raise evaluate.max_seconds, or add a "
            f"horizon. {request.blind_spot or ''}"
        )
    return Estimate(
        estimator.quantity,
        estimator.method,
        "censored",
        paths=len(paths),
        steps=int(paths.steps.sum()),
        seconds=seconds,
        advice=advice.strip(),
    )
