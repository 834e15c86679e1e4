"""Exact jump times, by thinning (Lewis and Shedler, 1979).

Enclosures bound each rate on all that a path can reach within its trial step. Candidates come at
the rates of those bounds, a step ends at the first, and it is a jump with the chance rate / bound.
Where nothing that a rate reads moves between jumps, this is Gillespie's method.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.graph import STATE_LEAVES, Assembly
from deepbsde.graphs.tensors import Program
from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.controller import Surroundings
from deepbsde.integrators.normals import Use
from deepbsde.problems.functions import Native
from deepbsde.problems.jumps import chosen_change
from deepbsde.problems.problem import Problem

# A trial step aims at no more than this many candidates that are turned down.
_REJECTIONS = 0.25
# Enclosures add coordinates in quadrature, so a bound is widened by this share of its excess.
_ROOM = 0.25


def moving_coordinates(problem: Problem) -> np.ndarray:
    """Which coordinates may change between jumps."""
    moves, noise = np.zeros(problem.dim, bool), problem.noise
    moves |= (noise.at_start != 0).reshape(problem.dim, -1).any(axis=1)
    for function, width in ((problem.drift, 1), (noise.function, noise.at_start[0].size)):
        if function is not None and not isinstance(function, Native):
            return np.ones(problem.dim, bool)
        for target, value in function.graph(problem.dim).terms if function else ():  # type: ignore[union-attr]
            if value.number != 0:
                moves[graph.positions(target) // width] = True
    moves[[each.position for each in problem.extremes]] = True
    return moves


@dataclass(frozen=True)
class Rates:
    """The rate of each kind of jump at a step's start, and a bound on it within the step."""

    now: list[Value]
    bounds: list[Value]


@dataclass(frozen=True)
class Proposal:
    """A step's length `h`, and for each kind 1 if it ends at a candidate of that kind."""

    h: Value
    is_due: Value
    kinds: list[Value]
    # A uniform number that is independent of all that.
    chance: Value


@dataclass(frozen=True)
class Jumped:
    """The state after a candidate, and what the step adds to its segment's sums.

    `martingales` has mean zero for each kind, and is about its jumps less ∫ rate dt.
    """

    x: Value
    count: Value
    martingales: Value
    log_weight: Value
    surprises: Value


class Thinning:
    def __init__(self, problem: Problem) -> None:
        self.jumps, moves = problem.jumps, moving_coordinates(problem)
        self.change = Program([chosen_change(self.jumps, problem.dim)])
        self.moves = bool(moves.any())
        self.is_still = not self.moves and not problem.is_timed
        leaves = (n for n in graph.in_order(self.jumps.rates) if n.op in STATE_LEAVES)
        self.bounds = None
        if self.jumps.rate.timed or any(moves[graph.positions(leaf)].any() for leaf in leaves):
            ranges = enclose(self.jumps.rates, independent=problem.noise.is_diagonal)
            self.bounds = Program([Assembly.of([r.value + (1 + _ROOM) * r.up for r in ranges])])

    def _entries(self, xp: Arithmetic, vector: Value) -> list[Value]:
        vector = xp.keep(vector)
        return [xp.entry(vector, k) for k in range(len(self.jumps))]

    def rates(self, xp: Arithmetic, x: Value, t: Value, around: Surroundings | None) -> Rates:
        now = self._entries(xp, xp.value(self.jumps.rate, x, t))
        if self.bounds is None or around is None:
            return Rates(now, now)
        bounds = self._entries(xp, xp.run(self.bounds, x, **around.inputs)[0])
        # A step may overshoot to where a rate is a little below 0, which then counts as 0.
        return Rates(
            [xp.where(b >= 0, xp.maximum(r, 0.0), r) for r, b in zip(now, bounds, strict=True)],
            [xp.where(b < 1e100, b, 1e100) for b in bounds],
        )

    def strain(self, rates: Rates, trial: Value) -> Value:
        return (_sum(rates.bounds) - _sum(rates.now)) * trial * (1 / _REJECTIONS)

    def is_invalid(self, rates: Rates) -> Value:
        fine = [rate >= 0 for rate in rates.now]
        return ~functools.reduce(operator.and_, fine, _sum(rates.now) < np.inf)

    def total(self, rates: Rates) -> Value:
        return _sum(rates.now)

    def candidate(self, xp: Arithmetic, rates: Rates, tilt: Value | None, h: Value) -> Proposal:
        """`tilt` multiplies the rate of each kind."""
        bounds = self._tilted(xp, rates.bounds, tilt)
        first, second = xp.uniforms(Use.JUMP_TIME)
        wait = -xp.apply("log", first) / (_sum(bounds) + 1e-300)
        is_due, place = wait < h, second * _sum(bounds)
        kinds, chance, below = [], 0.0 * h, 0.0 * h
        for bound in bounds:
            is_kind = is_due & (place >= below) & (place < below + bound)
            kinds.append(xp.where(is_kind, 1.0, 0.0))
            if self.bounds is not None:
                chance = xp.where(is_kind, (place - below) / bound, chance)
            below = below + bound
        return Proposal(xp.where(is_due, wait, h), is_due, kinds, chance)

    def _tilted(self, xp: Arithmetic, rates: list[Value], tilt: Value | None) -> list[Value]:
        return rates if tilt is None else [r * xp.entry(tilt, k) for k, r in enumerate(rates)]

    def jumped(
        self,
        xp: Arithmetic,
        rates: Rates,
        tilt: Value | None,
        candidate: Proposal,
        x: Value,
        t: Value,
        is_inside: Value,
        draws: Callable[[], Value],
    ) -> Jumped:
        """Take or turn down the candidate at the step's end (x, t). `draws` gives it its size."""
        h, kinds, surprises = candidate.h, candidate.kinds, 0.0 * candidate.h
        expected = [rate * h for rate in self._tilted(xp, rates.now, tilt)]
        taken = kinds
        if self.bounds is not None:
            later, taken = self._entries(xp, xp.value(self.jumps.rate, x, t)), []
            for k, (kind, bound) in enumerate(zip(kinds, rates.bounds, strict=True)):
                is_kind, chance = kind > 0, xp.where(is_inside, later[k] / bound, 0.0)
                taken.append(xp.where(is_kind & (candidate.chance < chance), 1.0, 0.0))
                surprises = surprises + xp.where(is_kind & ~(chance <= 1 + 1e-9), 1.0, 0.0)
                chance = xp.minimum(xp.maximum(chance, 0.0), 1.0)
                expected[k] = expected[k] + xp.where(is_kind, chance - rates.now[k] / bound, 0.0)
        log_weight = 0.0 * h
        if tilt is not None:
            for k, (kind, bound) in enumerate(zip(kinds, rates.bounds, strict=True)):
                factor = xp.entry(tilt, k)
                log_weight = log_weight + (factor - 1) * bound * h - kind * xp.apply("log", factor)
        count = _sum(taken)

        def moved() -> Value:
            # A path that has just reached a stop stays there.
            inputs = {"chosen": xp.stack([xp.where(is_inside, each, 0.0) for each in taken])}
            if self.jumps.draws:
                inputs["draws"] = draws()
            return x + xp.run(self.change, x, time=t, **inputs)[0]

        end = xp.if_any(count > 0, moved, x) if self.moves else xp.keep(moved())
        martingales = xp.stack([n - mean for n, mean in zip(taken, expected, strict=True)])
        return Jumped(end, count, martingales, log_weight, surprises)


def _sum(numbers: list[Value]) -> Value:
    return functools.reduce(operator.add, numbers)
