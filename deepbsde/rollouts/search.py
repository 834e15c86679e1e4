"""A cheap look for what plain paths miss: places where they would linger, and outlying costs.

One small population spreads from x0 with no network. What is left of it then runs on plainly.
"""

from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.simulation import Simulation
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import LOOSEST
from deepbsde.integrators.segments import RUNNING, Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.populations import Spreading, Walkers, spread

_WALKERS, _MOVES, _RELEASED, _THOROUGH = 384, 80, 96, 16
# Seconds of modelled work for spreading, and as much again for what runs on.
_WORK = 0.2
# A path lingers if it outlasts the pilot's longest this many times.
_OUTLASTS = 5.0


@dataclass(frozen=True)
class Scouted:
    """The walkers that `ended`, and states of those that linger, with the chance of doing so."""

    spreading: Spreading
    ended: Walkers
    lingering: Paths | None = None
    lingering_chance: float = 0.0


def search(
    problem: Problem,
    pilot: Pilot,
    simulation: Simulation,
    seed: int,
    risk: float,
    is_thorough: bool = False,
) -> Scouted:
    """One that `is_thorough` has more walkers, and so far steadier weights."""
    # Where a cost only counts the time, a risk favours no walker over another.
    risk *= not problem.functional.is_constant
    known, found = problem.compiled.get(("search", risk, is_thorough), (None, None))
    if known is not pilot:
        rough, key = (
            replace(simulation, integrator="auto", dt=None),
            stream_key(seed, Stream.SEARCH),
        )
        scheme = rough.scheme(problem, pilot.scales, LOOSEST)
        engine = rough.build(problem, scheme)
        spreading = Spreading.of(engine, pilot, key)
        # Each coordinate needs its own walkers at the front.
        size = _WALKERS * (_THOROUGH if is_thorough else max(len(spreading.widths), 1))
        fitted = rough.build(problem, scheme.within(spreading.lag))
        ended, left = _spread(fitted, key, spreading, size, risk)
        found = _released(engine, key, pilot, Scouted(spreading, ended), left)
        problem.compiled["search", risk, is_thorough] = pilot, found
    return found


def _spread(
    engine: Engine, key: int, spreading: Spreading, size: int, risk: float
) -> tuple[Walkers, Walkers]:
    ended = []
    most_work = _WORK * (4 if engine.problem.horizon else 1) * (size / _WALKERS) ** 0.5
    for walkers, segment, work in spread(engine, key, range(1), spreading, size, risk):
        ended.append(walkers[segment.stop >= 0])
        if work > most_work or (len(ended) >= _MOVES and not engine.problem.horizon):
            break
    return Walkers.join(ended), walkers[segment.stop == RUNNING]


def _released(engine: Engine, key: int, pilot: Pilot, found: Scouted, left: Walkers) -> Scouted:
    """Let an even sample of the walkers that are `left` run on."""
    if not len(left) or engine.problem.horizon or pilot.scales.growth:
        return found
    every = -(-len(left) // _RELEASED)
    left, ended, work = replace(left, weight=left.weight * every)[::every], [found.ended], 0.0
    left = left[np.arange(len(left))]
    longest = float((pilot.states.time + pilot.full_elapsed).max())
    due = _OUTLASTS * max(longest, float(left.paths.time.max()))
    while len(left) and left.paths.time.min() < 0.9 * due:
        if work > _WORK:
            return replace(found, ended=Walkers.join(ended))
        steps = max(64, int(_WORK / 8 / engine.step_work / max(len(left), engine.width)))
        segment = engine.advance(
            left.paths, key, steps, (due - left.paths.time).clip(min=0.1 * due)
        )
        cost = left.cost + np.exp(left.log_factor) * segment.cost
        left = replace(
            left, paths=segment.end, cost=cost, log_factor=left.log_factor + segment.log_factor
        )
        ended.append(left[segment.stop >= 0])
        left = left[segment.stop == RUNNING]
        work += costs.CALL + engine.step_work * max(
            segment.steps.sum(), engine.width * segment.steps.max()
        )
    found = replace(found, ended=Walkers.join(ended))
    if not len(left):
        return found
    return replace(found, lingering=left.paths, lingering_chance=float(left.weight.sum()))
