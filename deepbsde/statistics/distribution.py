"""Which stop paths reach and when, from the paths that the estimates ran anyway."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from deepbsde.problems.functions import Constant, Function
from deepbsde.problems.problem import Problem
from deepbsde.results import Basin, Estimate, Outcome, Survival, recommended
from deepbsde.statistics.endings import outcome_count
from deepbsde.statistics.interval import BIAS_ALLOWANCE, Z95, Interval, student
from deepbsde.statistics.moments import Moments
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tally import Tally

LEVELS = (0.1, 0.5, 0.9)
CURVE_POINTS = 101
_LEAST_EVENTS, _LEAST_EFFECTIVE_SIZE = 10, 50


@dataclass(frozen=True)
class Distribution:
    outcomes: list[Outcome]
    quantiles: dict[str, Estimate]
    survival: Survival | None
    basins: list[Basin] = field(default_factory=list)


def missing(quantity: str, advice: str, status: str = "unreliable") -> Estimate:
    return Estimate(quantity, "mc", status, advice=advice)


def smooth_leaf(finding: Finding, quantity: str, function: Any) -> Estimate:
    """A function of the means of a tally that can give it as `linearised` samples."""
    reading, source = finding.reading, finding.estimate
    assert reading is not None
    tallies: list[Any] = [reading.main, reading.other]
    main, other = Moments(), Moments()
    main.add(tallies[0].linearised(function))
    try:
        other.add(np.nan_to_num(tallies[1].linearised(function), nan=main.mean))
    except ValueError:
        return missing(quantity, "Too few paths on the coarse scheme have shown this.")
    found = Interval.of(main, other, reading.ratio)
    top = 1.0 if quantity == "probability" else math.inf
    ci95 = max(found.mean - found.half_width, 0.0), min(found.mean + found.half_width, top)
    leaf = Estimate(quantity, source.method, "ok", found.mean, found.stderr, found.bias, ci95)
    leaf = replace(leaf, paths=source.paths, dt=source.dt)
    if source.status == "unreliable":
        return replace(leaf, status=source.status, advice=source.advice)
    return leaf


def summarise(problem: Problem, findings: Sequence[Finding]) -> Distribution:
    """Each figure from the finding that gives it best."""
    if problem.cost_at_start() is not None:
        return _stopped_at_once(problem)
    usable = [f for f in findings if f.reading is not None]
    for finding in usable:
        if finding.reading and (own := finding.reading.main.estimator.law(finding)):
            return own
    usable = [f for f in usable if f.reading and f.reading.main.estimator.has_endings]
    # A path that faded might have ended anywhere.
    usable = [f for f in usable if f.reading and not f.reading.main.faded]
    none = "No method ran paths that can tell this."
    outcomes = []
    for k in range(outcome_count(problem)):
        pairs = [_outcome(f, k) for f in usable if _sees(problem, f, k)]
        pairs.append(
            (missing("probability", none, "censored"), missing("mean_time", none, "censored"))
        )
        chances, times_taken = map(list, zip(*pairs, strict=True))
        if _is_indicator(problem, k):
            chances += [_as_probability(f.estimate) for f in findings if _is_sound_mean(f.estimate)]
        outcomes.append(Outcome(recommended(chances), recommended(times_taken)))
    plain = [f for f in usable if f.reading and len(f.reading.main.endings.times)]
    if not plain:
        return Distribution(
            outcomes, {str(p): missing("quantile", none, "censored") for p in LEVELS}, None
        )
    best = max(plain, key=lambda f: (_is_resolved(f), f.estimate.paths))
    assert best.reading is not None
    times = [np.sort(tally.endings.times) for tally in (best.reading.main, best.reading.other)]
    quantiles = {str(level): _quantile(best, times[0], times[1], level) for level in LEVELS}
    return Distribution(
        outcomes, quantiles, _survival(best, *times) if _is_resolved(best) else None
    )


def _stopped_at_once(problem: Problem) -> Distribution:
    def exact(quantity: str, value: float) -> Estimate:
        return Estimate(quantity, "boundary", "ok", value, 0.0, 0.0, (value, value))

    reached = problem.origins[int(problem.stop_at(torch.from_numpy(problem.x0)[None]))]
    never = Outcome(exact("probability", 0.0), missing("mean_time", "No path has this outcome."))
    outcomes = [never] * outcome_count(problem)
    outcomes[reached] = Outcome(exact("probability", 1.0), exact("mean_time", 0.0))
    return Distribution(outcomes, {str(level): exact("quantile", 0.0) for level in LEVELS}, None)


def _costs(problem: Problem) -> list[tuple[int, Function]]:
    """Each terminal cost, after the number of its outcome."""
    return [*zip([*problem.origins, len(set(problem.origins))], problem.costs, strict=False)]


def _is_indicator(problem: Problem, outcome: int) -> bool:
    """Whether the mean is this outcome's probability, which a network then gives far better."""
    is_fixed = problem.functional.payoffs is not None
    return is_fixed and all(cost == Constant(k == outcome) for k, cost in _costs(problem))


def _is_sound_mean(estimate: Estimate) -> bool:
    return estimate.quantity == "mean" and estimate.status in ("ok", "budget")


def _as_probability(mean: Estimate) -> Estimate:
    """Like every leaf it was asked for no accuracy, so it cannot have missed one."""
    assert mean.ci95 is not None
    ci95 = max(mean.ci95[0], 0.0), min(mean.ci95[1], 1.0)
    return replace(mean, quantity="probability", status="ok", advice=None, ci95=ci95)


def _sees(problem: Problem, finding: Finding, outcome: int) -> bool:
    """A control avoids what costs it, so its weights speak only for an event that it seeks."""
    assert finding.reading is not None
    estimator = finding.reading.main.estimator
    if not estimator.controlled:
        return True
    costs = _costs(problem)
    is_sought = all(isinstance(c, Constant) and c.value > 0 for k, c in costs if k == outcome)
    # Any further integrand scales the reward, and the control avoids that too.
    is_sought = is_sought and len(problem.functional.integrands) == 1
    return estimator.seeks_event and is_sought and finding.estimate.status in ("ok", "budget")


def _is_resolved(finding: Finding) -> bool:
    assert finding.reading is not None and finding.scheme is not None
    return finding.reading.converges and not finding.surprised


def _leaf(
    finding: Finding, quantity: str, value: float, other: float, low: float, high: float
) -> Estimate:
    """An estimate whose noise spans `low` to `high`, and which is `other` on the second scheme."""
    assert finding.reading is not None
    share, source = 1 / (finding.reading.ratio - 1), finding.estimate
    bias = share * (other - value) if math.isfinite(other) else 0.0
    spread = math.hypot(1 + share, share * math.sqrt(source.paths / finding.reading.other.count))
    ends = [value + spread * (end - value) for end in (low, high)]
    ci95 = max(ends[0] - BIAS_ALLOWANCE * abs(bias), 0.0), ends[1] + BIAS_ALLOWANCE * abs(bias)
    method = "is" if source.method == "is" else "mc"
    leaf = Estimate(quantity, method, "ok", value, (high - low) / (2 * Z95), bias, ci95)
    leaf = replace(leaf, paths=source.paths, dt=source.dt)
    return (
        leaf if _is_resolved(finding) else replace(leaf, status="unreliable", advice=source.advice)
    )


def _outcome(finding: Finding, k: int) -> tuple[Estimate, Estimate]:
    assert finding.reading is not None
    main, other = finding.reading.main, finding.reading.other
    n, (events, w, ww, wt, wwt, wwtt) = main.count, main.endings.sums[:, k].tolist()
    p, others = w / n, other.endings.sums[:, k]
    effective = w * w / ww if ww else 0.0
    if main.estimator.controlled:
        noise = student(effective - 1) * math.sqrt(max(ww / n - p * p, 0.0) / (n - 1))
        low, high = p - noise, p + noise
    else:
        # Wilson's interval, which also holds for an outcome that was seen never or always.
        middle = (events + Z95**2 / 2) / (n + Z95**2)
        noise = Z95 * math.sqrt(events * (1 - p) + Z95**2 / 4) / (n + Z95**2)
        low, high = min(middle - noise, p), max(middle + noise, p)
    chance = _leaf(finding, "probability", p, float(others[1] / other.count), low, high)
    assert chance.ci95 is not None
    chance = replace(chance, ci95=(chance.ci95[0], min(chance.ci95[1] + _lost(main), 1.0)))
    if effective < (_LEAST_EFFECTIVE_SIZE if main.estimator.controlled else _LEAST_EVENTS):
        few = missing("mean_time", f"Only about {effective:.0f} of {n} paths had this outcome.")
        return (replace(few, quantity="probability") if main.estimator.controlled else chance), few
    mean = wt / w
    stderr = math.sqrt(max(wwtt - 2 * mean * wwt + mean * mean * ww, 0.0)) / w
    # Times are skewed about as much as an exponential law is.
    z = student(effective - 1)
    noise = (z + (2 * z * z + 1) / (3 * math.sqrt(effective))) * stderr
    coarse = float(others[3] / others[1]) if others[1] else math.nan
    mean_time = _leaf(finding, "mean_time", mean, coarse, mean - noise, mean + noise)
    horizon = main.problem.horizon
    if horizon is not None and k == len(set(main.problem.origins)):
        # The sums give this time only up to rounding, with an interval that may miss it.
        mean_time = replace(mean_time, value=horizon, stderr=0.0, bias=0.0, ci95=(horizon, horizon))
    elif horizon is None and main.endings.has_heavy_tail(k):
        advice = "These times have a tail too heavy for a variance, and their mean may be infinite."
        mean_time = replace(mean_time, status="unreliable", advice=advice)
    return chance, mean_time


def _lost(tally: Tally) -> float:
    """A bound on the chance of any outcome among the paths that escaped."""
    typical = tally.squared_stakes / tally.stakes if tally.stakes else 1.0
    return 0.0 if tally.estimator.controlled else sum(tally.cut_off) / typical


def _quantile(finding: Finding, times: np.ndarray, others: np.ndarray, level: float) -> Estimate:
    """The interval lies between two order statistics, whatever the law."""
    assert finding.scheme is not None
    n = len(times)
    reach = Z95 * math.sqrt(n * level * (1 - level)) + 0.5
    first, last = math.floor(n * level - reach) - 1, math.ceil(n * level + reach) - 1
    if first < 0 or last >= n:
        return missing("quantile", f"{n} paths are too few for this quantile.")
    if not math.isfinite(times[last]):
        return missing("quantile", "Too many paths never stop: this quantile may be infinite.")
    value, other = float(times[int(n * level)]), float(others[int(len(others) * level)])
    # Beside a boundary the clock moves by the shortest step. At a horizon it is exact.
    tick = finding.scheme.smallest * (times[first] < times[last] or not finding.scheme.is_adaptive)
    low, high = float(times[first]) - tick / 2, float(times[last]) + tick / 2
    return _leaf(finding, "quantile", value, other, low, high)


def _survival(finding: Finding, times: np.ndarray, others: np.ndarray) -> Survival | None:
    """The band is that of Dvoretzky, Kiefer and Wolfowitz, so it holds at all times together."""
    assert finding.reading is not None
    finite = times[np.isfinite(times)]
    if not len(finite):
        return None
    grid = np.unique(np.append(0.0, np.quantile(finite, np.linspace(0, 0.995, CURVE_POINTS - 1))))
    value, other = (1 - np.searchsorted(t, grid, "right") / len(t) for t in (times, others))
    band = math.sqrt(math.log(2 / 0.05) / (2 * len(times)))
    band += BIAS_ALLOWANCE * float(np.abs(other - value).max()) / abs(finding.reading.ratio - 1)
    low, high = (value - band).clip(0, 1), (value + band).clip(0, 1)
    return Survival(grid.tolist(), value.tolist(), low.tolist(), high.tolist())
