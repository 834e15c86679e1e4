"""A few hundred rough paths, from which every default takes its scale."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from deepbsde.engines.simulation import FAR, Scales, Simulation
from deepbsde.engines.starts import begin
from deepbsde.errors import InputError
from deepbsde.integrators import probes
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths, Segment
from deepbsde.pilot import scales
from deepbsde.pilot.scales import Visits
from deepbsde.problems.functions import Constant, has_poles
from deepbsde.problems.problem import Problem

_ROUGH, _PATHS = 2e-2, 512
# Seconds of modelled work for all paths together, and the steps that each may take in any case.
_WORK, _LEAST_STEPS = 0.4, 4000
# The shortest step of all, as a share of the time scale at x0.
_FLOOR = 1e-12
# How far it may rise. At a jump in σ the error is the root of the step, so there it stays lower.
_HIGHEST_FLOOR, _HIGHEST_AT_A_JUMP = 1e-4, 1e-6
# Steps below this share of that time scale are a crawl.
_CRAWL = 1e-7
# States are visited in proportion to this power of their Λ.
VISITED_POWER = 1 / 3
# Survivors recede if their levels grow by this factor while their steps grow by the next.
_RECEDING, _A_WHILE, _LEAST_FAR = 3.0, 16, 400.0
# Paths that can escape teach a network out to this many of a coordinate's deviations.
_RANGE = 3.0
# The pilot drops a path whose log Λ has fallen by the first. If that ends more than a share of
# them, later paths play roulette from the second on.
_FADED, _ROULETTE, _MANY_FADED = 40.0, 5.0, 0.1


@dataclass(frozen=True)
class Pilot:
    """What the pilot paths showed.

    `states` are visited states, each standing for `elapsed` time and `steps` steps. `cost` and
    `stop` have a row for each path, finished or not. `boundaries` hold points on each stop set.
    If paths wander off, `elapsed` counts late states less than `full_elapsed` does, and they are
    followed out to `range` deviations of the states.
    """

    scales: Scales
    reach: float
    states: Paths
    elapsed: np.ndarray
    steps: np.ndarray
    full_elapsed: np.ndarray
    cost: np.ndarray
    stop: np.ndarray
    boundaries: list[Tensor]
    axes: np.ndarray
    center: np.ndarray
    spreads: np.ndarray
    range: float

    @property
    def stopped(self) -> float:
        """The share of paths that reached a stop."""
        return float((self.stop >= 0).mean())

    @property
    def has_crawled(self) -> bool:
        """Whether paths met a point that no step resolves."""
        return self.scales.floor > 10 * _FLOOR * self.reach

    @property
    def motion_time(self) -> float:
        """The time in which noise carries a path across the region that paths visit."""
        return min(float(self.spreads[0]) ** 2, self.scales.duration)

    @torch.no_grad()
    def has_dear_stop(self, problem: Problem) -> bool:
        """Whether some stop costs more than all of these paths together have run up."""
        pairs = zip(problem.costs, self.boundaries, strict=False)
        return any(bool((cost(x).abs() > abs(self.cost).sum()).any()) for cost, x in pairs)

    def survivors(self, n: int, rng: np.random.Generator) -> Paths:
        """States of the paths that never stopped, as often as they were there."""
        return self.draw(self.elapsed * (self.stop[self.states.number] < 0), n, rng)

    def draw(self, weights: np.ndarray, n: int, rng: np.random.Generator) -> Paths:
        return self.states[rng.choice(len(weights), n, p=weights / weights.sum())]


def run_pilot(problem: Problem, simulation: Simulation, seed: int) -> Pilot:
    """Run rough paths with a bounded amount of work. Their step follows what they meet."""
    rough = replace(simulation, integrator="auto", dt=None)
    identity = (problem.x0.tobytes(), problem.start, rough, seed)
    known, pilot = problem.compiled.get("pilot", (None, None))
    if known != identity:
        pilot = _Run(problem, rough, seed).finished()
    states = pilot.draw(pilot.steps, 256, np.random.default_rng(0))
    if problem.retrace(torch.from_numpy(states.x), torch.from_numpy(states.time)):
        return run_pilot(problem, simulation, seed)
    if problem.is_native and all(isinstance(cost, Constant) for cost in problem.costs):
        problem.compiled["pilot"] = identity, pilot
    return pilot


class _Run:
    def __init__(self, problem: Problem, simulation: Simulation, seed: int) -> None:
        self.problem, self.simulation = problem, simulation
        self.key = stream_key(seed, Stream.PILOT)
        self.rng = np.random.default_rng([seed, Stream.PILOT])
        self.reach, self.change = probes.first_times(problem, self.rng)
        count = min(_PATHS, max(64, 200_000 // problem.dim))
        self.alive = begin(problem, self.key, range(count))
        self.cost, self.stop = np.zeros(count), np.full(count, RUNNING)
        self.log_factor = np.zeros(count)
        self.visits: list[Visits] = []
        self.has_way_out = False
        self.floor = _FLOOR * min(self.reach, self.change)
        self.units = scales.units(problem, self.alive)
        # The steps taken, and the median level of the paths that were still running then.
        self.levels: list[tuple[int, float]] = []
        # The same with a low and a high quantile.
        self.ranges: list[tuple[int, float, float]] = []

    def finished(self) -> Pilot:
        problem, taken, next_look, work = self.problem, 0, 0, 0.0
        while len(self.alive) and (taken < _LEAST_STEPS or work < _WORK):
            if taken >= next_look:
                scheme = self.simulation.scheme(problem, self._scales_so_far(), _ROUGH)
                engine, next_look = self.simulation.build(problem, scheme), max(4, 3 * taken)
            stride = 1 + taken // 10
            segment = engine.advance(self.alive, self.key, stride)
            taken += stride
            work += stride * max(len(self.alive), engine.width) * engine.step_work
            self._record(segment, taken)
            if taken > 2000 and np.mean(segment.elapsed < 1e3 * stride * engine.rule.floor) > 0.3:
                # Paths are stuck at a point that no step resolves. The bias check judges the cost.
                highest = _HIGHEST_AT_A_JUMP if problem.noise.jumps else _HIGHEST_FLOOR
                self.floor, next_look = min(100 * self.floor, highest * self.reach), taken
            elif taken > 2000 and self._crawls(segment.elapsed / stride):
                self.floor, next_look = min(100 * self.floor, _CRAWL * self.reach), taken
        return self._summary()

    def _crawls(self, steps: np.ndarray) -> bool:
        """Around a pole that paths only just miss, most steps go into the least of their time."""
        least = _CRAWL * self.reach
        is_slow = self.floor < least and np.mean(steps < 10 * least) >= 0.1
        return bool(is_slow) and has_poles(self.problem.drift)

    def _record(self, segment: Segment, taken: int) -> None:
        alive, sound = self.alive, segment.stop != BLOWN_UP
        self.cost[alive.number] += np.exp(self.log_factor[alive.number]) * segment.cost
        # Training needs states a good way beyond those that carry the answer.
        share = np.exp(np.minimum(self.log_factor[alive.number], 0) * VISITED_POWER)
        self.log_factor[alive.number] += segment.log_factor
        self.stop[alive.number] = segment.stop
        if not sound.all() and taken < 100:
            raise InputError(
                "drift, sigma, running_cost or a stop set gave NaN or infinity within a few steps "
                f"of x0, after the state {alive.x[~sound][0][:6]}. Each must be finite wherever "
                "paths go."
            )
        if not self.has_way_out:
            # Now and then a long step leaps a wall, into a stop set that no true path reaches.
            is_late = (segment.stop == len(self.problem.levels)) & bool(self.problem.horizon)
            ends = segment.end[(segment.stop >= 0) & ~is_late]
            x, t = torch.from_numpy(ends.x), torch.from_numpy(ends.time)
            in_front = torch.ones(len(x), dtype=torch.bool)
            for wall in self.problem.walls if len(x) else ():
                in_front &= wall(x, t) >= 0
            self.has_way_out = bool(in_front.any())
        steps = segment.end.steps - alive.steps
        self.visits.append(Visits(alive, segment.elapsed * share, steps)[sound & (steps > 0)])
        # Paths on their way to infinity say nothing about the scales.
        going = (segment.stop == RUNNING) & (np.abs(segment.end.x).max(axis=1) < 1e60)
        going &= (self.log_factor[alive.number] > -_FADED) | bool(self.problem.horizon)
        self.alive = segment.end[going]
        if going.any():
            self.ranges.append((taken, *np.quantile(segment.farthest[going], [0.05, 0.95])))
            self.levels.append((taken, float(np.median(segment.farthest[going]))))

    def _scales_so_far(self) -> Scales:
        problem, alive, first = self.problem, self.alive[:64], min(self.reach, self.change)
        time = max(first, 2 * float(np.median(self.alive.time)))
        x, t, near = torch.from_numpy(alive.x), torch.from_numpy(alive.time), min(time, self.change)
        rates = probes.drift_rates(problem, x, t, near, self.rng)
        rate = float(rates.quantile(0.5 if scales.is_local(problem) else 0.9))
        curvatures = scales.curvatures(problem, x, t, near)[0]
        quiet = tuple(scales.quiet(problem, x, t))
        # Until their size is known, the integrands do not bound the step.
        unknown = (math.inf,) * len(problem.functional.integrands)
        far = FAR if problem.can_escape else math.inf
        return Scales(
            time, rate, first, curvatures, self.floor, quiet, unknown, far, self.units, 1.0
        )

    def _escape_level(self) -> float | None:
        """The level beyond which paths count as gone, if the pilot saw any go."""
        if not self.problem.can_escape:
            return None
        if (self.stop == len(self.problem.levels)).any():
            return FAR
        if not len(self.alive):
            return None
        taken, last = self.levels[-1]
        early = next(level for steps, level in self.levels if _A_WHILE * steps >= taken)
        # Steps cannot outgrow the time between jumps, so such paths recede slowly.
        least = _RECEDING**2 if self.problem.jumps else _LEAST_FAR
        if self._is_swept_away(taken):
            self.stop[self.stop == RUNNING] = len(self.problem.levels)
            return max(early, min(last, least), _RECEDING)
        is_receding = last > _RECEDING * early and last > least
        return max(early, least) if is_receding else None

    def _is_swept_away(self, taken: int) -> bool:
        """Whether nearly all survivors are further out than nearly any was a while ago."""
        earlier = next(high for steps, _, high in self.ranges if _A_WHILE * steps >= taken)
        return bool(self.problem.jumps) and self.ranges[-1][1] > max(earlier, _RECEDING / 2)

    def _fade(self) -> float:
        """Count the paths that have faded as gone, and say from where on later ones may be."""
        if self.problem.horizon or not self.log_factor.any():
            return math.inf
        faded = (self.stop == RUNNING) & (self.log_factor < -2 * _ROULETTE)
        self.stop[faded] = len(self.problem.levels)
        return _ROULETTE if faded.mean() > _MANY_FADED else _FADED

    def _summary(self) -> Pilot:
        problem, rng, visits = self.problem, self.rng, Visits.join(self.visits)
        far, fade = self._escape_level(), self._fade()
        weights = visits.elapsed if far is None else visits.early_elapsed
        found, boundaries = scales.measure(
            problem, visits, self.stop, (self.reach, self.change), weights, rng
        )
        found = found if far is None else replace(found, even_rate=None)
        is_endless = not problem.horizon and problem.functional.discount is None
        if (
            not (self.has_way_out or problem.jumps or problem.extremes)
            and problem.levels
            and (problem.walls or is_endless)
        ):
            scales.require_way_out(problem, boundaries)
        extent = math.inf
        if far is not None or scales.is_heavy_tailed(visits, len(self.stop)):
            weights, found = visits.early_elapsed, replace(found, growth=1.0)
            extent = _RANGE if problem.can_escape else extent
        far = far or (FAR if problem.can_escape else math.inf)
        found = replace(found, floor=self.floor, far=far, units=self.units, fade=fade)
        center, axes, spreads = scales.principal_axes(problem, visits, weights, rng)
        record = (visits.states, weights, visits.steps, visits.elapsed)
        outcomes, shape = (np.nan_to_num(self.cost), self.stop), (axes, center, spreads)
        return Pilot(found, self.reach, *record, *outcomes, boundaries, *shape, extent)
