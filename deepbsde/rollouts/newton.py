"""Paths of the linear problem that one Newton step from the network leads to.

With y and z from the network, a = ∂F/∂V and c = ∂F/∂Z, paths get the drift b + σc and the factor
Λ = exp ∫ (a − r) dt. A sample is y at the start plus Σ Λ δ, where δ is the network's residual over
a segment. Its mean is V, less a remainder of second order in the network's error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Model, Reading, dots, finite
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.drivers import GivenDriver
from deepbsde.problems.functional import increment
from deepbsde.rollouts.single import Limit, Outcomes, Refresh, capped, martingale, work

# A path whose log Λ has fallen this far ends: what is left of its residuals cannot matter.
_FADED = 14.0
# Segments that are probed, the points on each, and the share of V that a defect must reach there.
_PROBED_SEGMENTS, _PROBES, _LARGE_DEFECT = 2048, 64, 0.5


@dataclass(frozen=True)
class Linearised(Rows):
    """`paths` with the network's y, z and Γ, and the driver's `Tangent` at those."""

    paths: Paths
    value: np.ndarray
    z: np.ndarray
    gamma: np.ndarray
    rate: np.ndarray
    growth: np.ndarray
    control: np.ndarray

    @classmethod
    def at(cls, model: Model, paths: Paths, ended: Segment | None = None) -> "Linearised":
        """Where the segments that led to `paths` have `ended` at a stop, y is its cost."""
        reading, driver = model.read(paths), model.target.driver(model.problem)
        assert isinstance(driver, GivenDriver)
        value = reading.value
        if ended is not None:
            value = np.where(ended.stop == RUNNING, value, ended.terminal_cost)
        gamma = np.zeros((len(paths), 0)) if reading.gamma is None else reading.gamma
        return cls(paths, value, reading.z, gamma, *driver.tangent(paths, value, reading.z))


def newton_refresh(pilot: Pilot, engine: Engine, model: Model, rtol: float) -> Refresh:
    """Segments over which the trapezoidal rule is good to about `rtol`."""
    usual = Refresh.default(pilot, engine)
    at = Linearised.at(model, pilot.draw(pilot.elapsed, 256, np.random.default_rng(0)))
    fastest = float(np.quantile(np.abs(at.growth) + dots(at.control, at.control) / 8, 0.9))
    slowest = min(pilot.motion_time, 1 / (fastest or 1e-300))
    duration = min(usual.duration, math.sqrt(rtol) * slowest)
    return Refresh(duration, usual.steps)


@torch.no_grad()
def stepped_over(pilot: Pilot, engine: Engine, model: Model, refresh: Refresh) -> float:
    """How much of V comes from features of the driver that are too brief or thin for a segment."""
    driver, rng = model.target.driver(model.problem), np.random.default_rng(0)
    states = pilot.draw(pilot.elapsed, _PROBED_SEGMENTS, rng)
    at = Linearised.at(model, replace(states, number=np.arange(len(states))))
    segment, (y, z) = advance(engine, at, 0, refresh)[0], map(torch.from_numpy, (at.value, at.z))
    start, end, missed = segment.start, segment.end, 0.0
    last = driver.rate(end, y, z).numpy()
    for k in range(_PROBES):
        share = (k + rng.random(len(start))) / _PROBES
        x = start.x + share[:, None] * (end.x - start.x)
        inside = replace(start, x=x, time=start.time + share * segment.elapsed)
        defect = abs(driver.rate(inside, y, z).numpy() - at.rate - share * (last - at.rate))
        is_large = defect * segment.elapsed > _LARGE_DEFECT * np.abs(at.value).mean()
        missed += float(finite(defect * is_large).mean()) / _PROBES
    return missed * float(pilot.elapsed.sum()) / len(pilot.stop)


def _driven(segment: Segment, u: np.ndarray, *ends: Linearised) -> np.ndarray:
    """∫ (F − u·Z) dt over a segment, by the trapezoidal rule from F and Z at its two `ends`."""
    before, after = (at.rate - dots(u, at.z) for at in ends)
    # Just beyond a boundary the driver may have no value.
    after = np.where((segment.stop == RUNNING) | np.isfinite(after), after, before)
    return (before + np.exp(segment.log_factor) * after) * segment.elapsed / 2


def advance(
    engine: Engine, at: Linearised, key: int, refresh: Refresh, spot_check: bool = False
) -> tuple[Segment, np.ndarray]:
    """One segment under the control c, and that control."""
    u = capped(engine, at.control)[0]
    options = {"until_jump": True, "spot_check": spot_check}
    held = u if u.any() else None
    return engine.advance(at.paths, key, refresh.steps, refresh.duration, held, **options), u  # type: ignore[arg-type]


def roll_newton(
    engine: Engine,
    key: int,
    starts: Paths,
    model: Model,
    refresh: Refresh,
    limit: Limit,
    spot_check: bool = False,
    observer: Callable[[Linearised, np.ndarray, np.ndarray], None] | None = None,
) -> Outcomes:
    """Run `starts` to their ends. `cost` is the sample without its martingales, and `rest` is y₀.

    `observer` sees the start of each segment, with its path's row and its Λ Δt.
    """
    sums, room = Outcomes.empty(len(starts)), int(np.clip(200_000 // model.problem.dim, 256, 4096))
    at, rows, taken, spent = Linearised.at(model, starts[:1])[:0], np.arange(0), 0, 0.0
    while (len(rows) or taken < len(starts)) and not limit.is_reached(spent):
        if taken < len(starts) and len(rows) <= room * 7 // 8:
            new = np.arange(taken, taken := min(len(starts), taken + room - len(rows)))
            fresh = Linearised.at(model, starts[new])
            at, rows = Linearised.join([at, fresh]), np.append(rows, new)
            sums.cost[new] = sums.rest[new] = fresh.value
        segment, u = advance(engine, at, key, refresh, spot_check)
        later = Linearised.at(model, segment.end, segment)
        reading = Reading(at.value, at.z, at.gamma if at.gamma.size else None)
        if engine.problem.jumps:
            gains = model.gains(at.paths, at.value, engine.landings(at.paths, key))
            reading = replace(reading, gains=gains)
        discount, growth = np.exp(segment.log_factor), (at.growth + later.growth) / 2
        change = increment(
            segment.running_cost,
            discount,
            later.value,
            _driven(segment, u, at, later),
            0.0,
        )
        factor = np.exp(sums.log_factor[rows] + at.growth * segment.elapsed / 2)
        with torch.no_grad():
            second_order = model.second_order(reading, segment.dw, segment.elapsed)
        sums.cost[rows] += factor * (change - at.value)
        sums.martingale[rows] += finite(factor * discount * martingale(reading, segment))
        sums.second_order[rows] += finite(factor * second_order)
        sums.log_factor[rows] += segment.log_factor + growth * segment.elapsed
        sums.log_weight[rows] += segment.log_weight
        sums.surprises[rows] += segment.surprises
        sums.segments[rows] += 1
        sums.steps[rows] += segment.steps
        sums.time[rows], sums.stop[rows] = segment.end.time, segment.stop
        if observer is not None:
            observer(at, rows, factor * segment.elapsed)
        faded = rows[(segment.stop == RUNNING) & (sums.log_factor[rows] < -_FADED)]
        if engine.problem.horizon is None:
            sums.stop[faded], sums.has_faded[faded] = len(engine.problem.levels), 1.0
        going = (sums.stop[rows] == RUNNING) & (sums.segments[rows] < limit.most_segments)
        at, rows = later[going], rows[going]
        spent += 3 * costs.CALL + newton_work(engine, model, segment.steps.sum(), len(segment))
    return sums


def newton_work(engine: Engine, model: Model, steps: float, segments: float) -> float:
    """The driver and its slopes cost about half as much again as the rest of a segment."""
    return work(engine, model, steps, 1.5 * segments)
