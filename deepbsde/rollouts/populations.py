"""Populations of paths from x0, resampled so that unlikely places get as many as likely ones.

This is a weighted ensemble (Huber and Kim, 1996) whose bins lie along each of several coordinates
in turn. Resampling keeps every mean, so a population's weighted costs are an unbiased sample.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.starts import begin
from deepbsde.exploration.coordinates import Coordinates, is_complete
from deepbsde.graphs.graph import in_order, uses_state
from deepbsde.graphs.operations import COMPARISONS
from deepbsde.integrators.segments import RUNNING, Paths, Rows, Segment
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Constant, Formula, Function, is_timed
from deepbsde.problems.problem import Problem
from deepbsde.problems.structure import peeled

# A usual path takes this many moves, and one to a horizon that many.
_MOVES, _MOVES_TO_A_HORIZON = 12, 48
_BINS, _MOST_STEPS, _MOST_SWITCHES = 256, 4096, 4


@dataclass(frozen=True)
class Walkers(Rows):
    """`paths` with their `population`, their `weight`, their cost so far, and their log Λ."""

    paths: Paths
    population: np.ndarray
    weight: np.ndarray
    cost: np.ndarray
    log_factor: np.ndarray


@dataclass(frozen=True)
class Spreading:
    """Walkers move for `lag`, and are binned at `widths` from `origin` in each coordinate."""

    coordinates: Coordinates
    lag: float
    origin: np.ndarray
    widths: np.ndarray
    # Bins that are less likely than this get fewer walkers.
    depth: float = 0.0

    @classmethod
    def of(cls, engine: Engine, pilot: Pilot, key: int) -> "Spreading":
        problem, scales = engine.problem, pilot.scales
        lag = min(scales.duration / _MOVES, (problem.horizon or np.inf) / _MOVES_TO_A_HORIZON)
        if scales.rate and not problem.horizon:
            lag = min(lag, max(0.5 / scales.rate, lag / 16))
        blank = cls(Coordinates.of(problem, pilot), lag, np.zeros(0), np.zeros(0))
        drawn = pilot.draw(pilot.elapsed, 256, np.random.default_rng(0))
        engine = type(engine)(problem, engine.scheme.within(lag))
        segment = engine.advance(
            replace(drawn, number=np.arange(len(drawn))), key, _MOST_STEPS, lag
        )
        first, last = (np.nan_to_num(blank.read(p)) for p in (segment.start, segment.end))
        return replace(blank, origin=np.median(first, axis=0), widths=(last - first).std(axis=0))

    def lags(self, paths: Paths) -> np.ndarray | float:
        """Where a stop's cost depends on the time, the first moves are short, for early exits."""
        problem = self.coordinates.problem
        if not any(map(is_timed, problem.costs[: len(problem.levels)])):
            return self.lag
        return np.clip(paths.time / _MOVES, self.lag / _MOVES_TO_A_HORIZON, self.lag)

    @functools.cached_property
    def costs(self) -> list[Function]:
        return _varying_costs(self.coordinates.problem)

    @torch.no_grad()
    def read(self, paths: Paths) -> np.ndarray:
        """The exploring coordinates without the time, and every cost that varies."""
        problem = self.coordinates.problem
        columns = [self.coordinates(paths)[:, : -1 if problem.is_timed else None]]
        x, t = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
        for cost in self.costs:
            columns.append(cost(x, t).numpy()[:, None])
        return np.hstack(columns)

    def bins(self, paths: Paths) -> np.ndarray:
        """Each walker's bin (n, kinds) along each coordinate, and on a plane in both at once."""
        places = (self.read(paths) - self.origin)[:, self.widths > 0] / self.widths[self.widths > 0]
        places /= np.sqrt(np.median(self.lags(paths)) / self.lag)
        # Far out, a cost that grows quickly must not have a bin for each walker.
        places = np.nan_to_num(np.arcsinh(places / 32) * 32)
        bins = (places + _BINS / 2).clip(0, _BINS - 1).astype(np.int64)
        if bins.shape[1] > 1 and (
            is_complete(self.coordinates.problem) or self.coordinates.is_learned
        ):
            bins = np.column_stack([bins, bins[:, 0] // 2 * _BINS + bins[:, 1] // 2])
        return bins


def _varying_costs(problem: Problem) -> list[Function]:
    """A stop's cost need not be defined away from it, so its level has to lead there."""
    parts = [*problem.functional.integrands, *problem.costs[len(problem.levels) :]]
    varying = [part for part in parts if not isinstance(part, Constant)]
    # A cost may be flat up to a jump, a kink or a steep rise, and only its argument leads there.
    nodes = in_order(filter(None, map(problem.graph_of, varying)))
    switches = (n for n in nodes if n.op in (*COMPARISONS, "max", "min") and not n.indices)
    leads = [n.args[0] - n.args[1] for n in switches]
    leads += [n.args[0] for n in nodes if n.op == "exp" and not n.indices]
    gaps = {peeled(lead)[0]: None for lead in leads} if problem.dim > 1 else {}
    return varying + [Formula(gap) for gap in gaps if uses_state([gap])][:_MOST_SWITCHES]


def spread(
    engine: Engine,
    key: int,
    numbers: range,
    spreading: Spreading,
    size: int,
    risk: float = 0.0,
    spot_check: bool = False,
) -> Iterator[tuple[Walkers, Segment, float]]:
    """Yield the walkers of each population after each move, that move, and the work so far.

    The caller may end walkers by giving them the weight 0. With a `risk`, a walker counts in its
    bin by exp(−risk·cost), as it will in the answer.
    """
    rng, count = np.random.default_rng([key % 2**64, numbers.start]), len(numbers) * size
    paths = begin(engine.problem, key, range(numbers.start * size, numbers.stop * size))
    walkers = Walkers(
        paths, np.arange(count) // size, np.full(count, 1 / size), *np.zeros((2, count))
    )
    next_number, work = (numbers.start + 1) << 36, 0.0
    while len(walkers):
        segment = engine.advance(
            walkers.paths, key, _MOST_STEPS, spreading.lags(walkers.paths), spot_check=spot_check
        )
        walkers = replace(
            walkers,
            paths=segment.end,
            cost=walkers.cost + np.exp(walkers.log_factor) * segment.cost,
            log_factor=walkers.log_factor + segment.log_factor,
        )
        work += 2 * costs.POPULATION_CALL + population_work(
            engine, segment.steps.sum(), len(segment)
        )
        yield walkers, segment, work
        if len(walkers := walkers[(segment.stop == RUNNING) & (walkers.weight > 0)]):
            walkers = _resampled(walkers, spreading, size, risk, rng)
            walkers.paths.number[:] = next_number + np.arange(len(walkers))
            next_number += len(walkers)


def population_work(engine: Engine, steps: float, segments: float) -> float:
    return engine.step_work * steps + 2 * costs.resampled_segment(engine.problem.dim) * segments


def _resampled(
    walkers: Walkers, spreading: Spreading, size: int, risk: float, rng: np.random.Generator
) -> Walkers:
    """Each walker gets a share of its population's `size`, on average, and the weight to match."""
    group = walkers.population
    tilt = walkers.log_factor - risk * walkers.cost
    top = np.full(group.max() + 1, -np.inf)
    np.maximum.at(top, group, tilt)
    worth = walkers.weight * np.exp((tilt - top[group]).clip(min=-200)) + 1e-300
    bins = spreading.bins(walkers.paths)
    # One more kind of bin holds the whole population, so that likely places keep their due.
    totals = np.bincount(group, worth)
    shares = worth / totals[group]
    for column in bins.T:
        which = np.unique(group * _BINS**2 + column, return_inverse=True)[1]
        each = worth / (np.bincount(which, worth)[which] + spreading.depth * totals[group])
        shares += each / np.bincount(group, each)[group]
    wanted = np.minimum(shares * (size / (bins.shape[1] + 1)), 8.0)
    # Neighbours in this order stand in for each other, which keeps the weight of their bin.
    order = np.lexsort((*bins.T[::-1], group))
    running = np.cumsum(wanted[order])
    first = np.append(True, np.diff(group[order]) != 0)
    before = (running - wanted[order])[first][np.cumsum(first) - 1]
    marks = running - before + rng.random(len(top))[group[order]]
    copies = (np.floor(marks) - np.floor(marks - wanted[order])).astype(np.int64)
    return replace(walkers, weight=walkers.weight / wanted)[np.repeat(order, copies)]
