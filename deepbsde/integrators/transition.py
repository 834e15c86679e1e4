"""Where a step of a given length takes a path."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deepbsde.graphs import graph
from deepbsde.integrators.arithmetic import Arithmetic, Table, Value
from deepbsde.integrators.linear import Frame
from deepbsde.integrators.normals import BLOCK
from deepbsde.integrators.scheme import RUNGS_PER_OCTAVE, Rule
from deepbsde.problems.functions import Formula, LinearDrift
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem

# Platen's terms cost two evaluations of σ for each source of noise.
_MOST_PROBED_SOURCES = 3
# A slope of σ is a difference over this share of a step's noise.
_NUDGE = 1e-6
# Across a pole c σ²/x, Δb·Δx is 4cσ² or more, however short the step. Across a jump it vanishes.
_POLE = 0.4


class Sigma:
    """σ at the states of a batch. Its `entries` are one number if it is a multiple of 1."""

    def __init__(self, xp: Arithmetic, noise: Noise, entries: Value) -> None:
        self.xp, self.noise, self.entries = xp, noise, entries

    @classmethod
    def at(
        cls, xp: Arithmetic, noise: Noise, x: Value, t: Value, defined: Value | None = None
    ) -> "Sigma":
        if noise.function is not None:
            return cls(xp, noise, xp.keep(xp.value(noise.function, x, t, defined)))
        entries = xp.constant(noise.at_start.ravel())
        return cls(xp, noise, xp.entry(entries, 0) if noise.is_isotropic else entries)

    def times(self, vector: Value, *, transposed: bool = False) -> Value:
        if self.noise.is_diagonal:
            return self.entries * vector
        rows, columns = self.noise.at_start.shape
        return self.xp.times(self.entries, (rows, columns), vector, transposed)

    def variance_of(self, gradient: Value) -> Value:
        """|σᵀ∇|²: the rate at which noise spreads a function."""
        if self.noise.is_isotropic:
            return self.entries * self.entries * self.xp.dot(gradient, gradient)
        across = self.times(gradient, transposed=True)
        return self.xp.dot(across, across)

    def sizes(self) -> Value:
        """How fast noise moves each coordinate."""
        xp, noise = self.xp, self.noise
        if noise.is_diagonal:
            return abs(self.entries)
        if noise.function is None:
            return xp.constant(np.linalg.norm(noise.at_start, axis=1))
        squares = Sigma(xp, noise, self.entries * self.entries)
        return xp.keep(xp.apply("sqrt", squares.times(xp.constant(np.ones(noise.sources)))))


@dataclass(frozen=True)
class Local:
    """The coefficients at the states of a batch. `velocity` is b + σu, and None stands for 0.

    `rates` are the functional's integrands, and `sides` says on which side of each interface a
    state is.
    """

    x: Value
    time: Value
    drift: Value | None
    sigma: Sigma
    velocity: Value | None
    rates: list[Value]
    sides: Value | None = None


@dataclass(frozen=True)
class Setting:
    """What a transition may ask about the step under way.

    Enclosures have seen all within `radius`, and did not allow the step where it `is_forced`. If it
    `is_held`, it must not leave that radius.
    """

    rule: Rule[Value]
    tables: list[Table]
    wrapped: Callable[[Value], Value]
    is_inside: Callable[[Value, Value], Value]
    radius: Value | None
    is_forced: Value | None
    is_held: bool


def noise_order(noise: Noise) -> int:
    """The weak order of `Heun` in σ."""
    return 1 if _has_many_columns(noise) and noise.stratonovich_drift is None else 2


def _has_many_columns(noise: Noise) -> bool:
    return noise.sources > _MOST_PROBED_SOURCES and _follows_state(noise)


def _follows_state(noise: Noise) -> bool:
    if isinstance(noise.function, Formula):
        return graph.uses_state(noise.function.output.roots)
    return noise.function is not None


class Euler:
    """Euler–Maruyama. A transition maps ΔW + u h, and nothing else of the control, to a state.

    That is what makes the weights of importance sampling exact for the discrete chain.
    """

    def __init__(self, problem: Problem, frame: Frame) -> None:
        self.noise, self.drift = problem.noise, frame.drift

    def rounded(self, xp: Arithmetic, rule: Rule[Value], h: Value) -> Value:
        """The step that is taken when `h` is allowed."""
        return h

    def __call__(self, xp: Arithmetic, at: Local, h: Value, dw: Value, context: Setting) -> Value:
        sigma = at.sigma
        if self.noise.is_silent:
            return at.x if at.drift is None else xp.moved(at.x, h, at.drift)
        x = xp.moved(at.x, sigma.entries, dw) if self.noise.is_diagonal else at.x + sigma.times(dw)
        return x if at.drift is None else xp.moved(x, h, at.drift)


class Heun(Euler):
    """Stochastic Heun, with Platen's terms for a σ that varies (Kloeden and Platen, 15.1)."""

    def __init__(self, problem: Problem, frame: Frame) -> None:
        super().__init__(problem, frame)
        noise, is_wide = self.noise, _has_many_columns(self.noise)
        self.probed = noise.sources if _follows_state(noise) and not is_wide else 0
        self.bend = noise.stratonovich_drift if is_wide else None

    def _more_normals(self, xp: Arithmetic, count: int) -> Value:
        """Normals that are independent of ΔW."""
        return xp.normals(count, -(-self.noise.sources // BLOCK))

    def __call__(self, xp: Arithmetic, at: Local, h: Value, dw: Value, context: Setting) -> Value:
        x = guess = xp.keep(self._held(xp, at, super().__call__(xp, at, h, dw, context), context))
        if self.noise.function is not None:
            more = (
                self._varying_noise(xp, at, h, dw, context)
                if self.bend is None
                else self._many_columns(xp, self.bend, at, h, dw, context)
            )
            if self.noise.jumps and context.is_forced is not None:
                # Across a jump in σ these terms are as large as the step itself, and of no use.
                more = xp.where(context.is_forced, 0.0, more)
            x = x + more
        if self.drift is None or at.drift is None:
            return self._held(xp, at, x, context)
        # Beyond a boundary the drift may mean nothing, and the step is short anyway.
        there, later = context.wrapped(guess), at.time + h
        inside = context.is_inside(there, later)
        change = xp.value(self.drift, there, later, inside) - at.drift
        change = xp.keep(xp.where(inside, change, 0.0))
        x = self._held(xp, at, xp.moved(x, 0.5 * h, change), context)
        return x if context.radius is None else self._guarded(xp, at, guess, x, change, context)

    def _held(self, xp: Arithmetic, at: Local, x: Value, context: Setting) -> Value:
        """`x`, drawn back to what the enclosures have seen. About one step in 10,000 is."""
        if not context.is_held or context.radius is None or context.is_forced is None:
            return x
        radius = xp.where(context.is_forced, np.inf, context.radius)
        return xp.minimum(xp.maximum(x, at.x - radius), at.x + radius)

    def _guarded(
        self, xp: Arithmetic, at: Local, guess: Value, heun: Value, change: Value, context: Setting
    ) -> Value:
        """A step that no enclosure vouches for is Euler's, and crosses no repelling pole.

        That is a step at the floor, or one of the few whose noise exceeds the margin.
        """
        drift, radius = at.drift, context.radius
        assert drift is not None and radius is not None and context.is_forced is not None
        move, unsure, heun = guess - at.x, context.is_forced, xp.keep(heun)
        if not context.is_held:
            unsure = unsure | (xp.largest(abs(move) - radius) > 0)

        def cautious() -> Value:
            climb = xp.dot(change, move) * xp.dot(move, move)
            turns = xp.dot(drift, drift + change) < 0
            crosses = turns & (climb > _POLE * at.sigma.variance_of(move))
            return xp.where(unsure, xp.where(crosses, at.x, guess), heun)

        return xp.if_any(unsure, cautious, heun)

    def _varying_noise(
        self, xp: Arithmetic, at: Local, h: Value, dw: Value, context: Setting
    ) -> Value:
        def sigma_at(x: Value) -> Value:
            return Sigma.at(xp, self.noise, context.wrapped(x), at.time + h).entries

        def times(entries: Value, vector: Value) -> Value:
            return Sigma(xp, self.noise, entries).times(vector)

        base, root = xp.keep(at.x if at.drift is None else at.x + h * at.drift), xp.apply("sqrt", h)
        units = [xp.constant(unit) for unit in np.eye(self.probed)]
        # Stand-ins for the Lévy areas, of which only the variance matters at this order.
        areas = {}
        if pairs := list(itertools.combinations(range(self.probed), 2)):
            drawn = self._more_normals(xp, len(pairs))
            areas = {pair: xp.entry(drawn, k) for k, pair in enumerate(pairs)}
        change, total = -at.sigma.entries, 0.0 * at.x
        if self.probed != 1:
            change = change + (1 - self.probed) * sigma_at(base)
        for j, unit in enumerate(units):
            column = xp.keep(root * at.sigma.times(unit))
            above, below = (sigma_at(xp.keep(base + side * column)) for side in (1.0, -1.0))
            integrals = xp.entry(dw, j) * dw - h * unit
            for (first, second), area in areas.items():
                if j in (first, second):
                    other = units[second] if j == first else -units[first]
                    integrals = integrals + (h * area) * other
            total = total + times(above - below, integrals) * (0.25 / root)
            change = change + 0.5 * (above + below)
        return total + 0.5 * times(change, dw)

    def _many_columns(
        self, xp: Arithmetic, drift: Formula, at: Local, h: Value, dw: Value, context: Setting
    ) -> Value:
        """Terms of order 2 from two evaluations of σ, however many columns it has.

        With an independent copy ξ of ΔW, (ξ ΔWᵀ − ΔW ξᵀ) / √8 has the variances of the Lévy
        areas. The evaluation along ξ also averages to the generator's action on σ.
        """

        def change(x: Value, t: Value) -> Sigma:
            entries = Sigma.at(xp, self.noise, xp.keep(x), t).entries - at.sigma.entries
            return Sigma(xp, self.noise, entries)

        copy = self._more_normals(xp, self.noise.sources) * xp.apply("sqrt", h)
        near = change(at.x + _NUDGE * at.sigma.times(dw), at.time)
        away = at.x + math.sqrt(2) * at.sigma.times(copy)
        away = away if at.drift is None else away + (2 * h) * at.drift
        far = change(context.wrapped(away), at.time + 2 * h)
        bend = xp.keep(xp.value(drift, at.x, at.time))
        # Where a variance has died, its root has no slope.
        bend = xp.where(abs(bend) < np.inf, bend, 0.0)
        along = near.times(dw - math.sqrt(0.5) * copy) * (0.5 / _NUDGE)
        return along + 0.25 * far.times(dw) - h * bend


class Decoupled(Euler):
    """The Gaussian transition of coordinates that each relax at a rate of their own."""

    def __call__(self, xp: Arithmetic, at: Local, h: Value, dw: Value, context: Setting) -> Value:
        assert isinstance(self.drift, LinearDrift)
        # A rate of 0 is the limit of small ones.
        rates = np.where(self.drift.matrix.diagonal() == 0, 1e-100, self.drift.matrix.diagonal())
        rate, half_time = xp.constant(rates), xp.constant(0.5 / rates)
        if (rates == rates[0]).all():
            rate, half_time = xp.entry(rate, 0), xp.entry(half_time, 0)
        growth = xp.apply("expm1", rate * h)
        spread = xp.apply("sqrt", growth * (2 + growth) * half_time * (1 / h))
        away = at.x + xp.constant(self.drift.offset / rates) if self.drift.offset.any() else at.x
        return xp.moved(xp.moved(at.x, growth, away), spread * at.sigma.entries, dw)


class Tabulated(Heun):
    """The Gaussian transition of any linear drift, for the steps of a ladder.

    A step between the rungs, which is a very short one or the last before a horizon, is Heun's.
    """

    def rounded(self, xp: Arithmetic, rule: Rule[Value], h: Value) -> Value:
        on_rung = rule.largest * (1 + xp.apply("expm1", self._rung(xp, rule, h) * -_RUNG))
        return xp.where(h >= rule.smallest * 0.9, on_rung, h)

    def _rung(self, xp: Arithmetic, rule: Rule[Value], h: Value) -> Value:
        last = xp.apply("floor", xp.apply("log", rule.largest / rule.smallest) / _RUNG + 0.5)
        rung = -xp.apply("floor", xp.apply("log", h / rule.largest) / _RUNG + 1e-6)
        return xp.where(rung < last, xp.where(rung > 0, rung, 0.0), last)

    def __call__(self, xp: Arithmetic, at: Local, h: Value, dw: Value, context: Setting) -> Value:
        rule, shape = context.rule, (self.noise.sources, self.noise.sources)
        rung = self._rung(xp, rule, h)
        flow, spread, shift = (xp.row(table, rung) for table in context.tables)
        noise = dw * (1 / xp.apply("sqrt", h))
        x = xp.times(flow, shape, at.x, False) + xp.times(spread, shape, noise, False) + shift
        x = xp.keep(x)
        between = abs(xp.apply("log", h / rule.largest) + rung * _RUNG) > 1e-5
        heun = super().__call__
        return xp.if_any(between, lambda: xp.where(between, heun(xp, at, h, dw, context), x), x)


_RUNG = math.log(2) / RUNGS_PER_OCTAVE


def transition_for(problem: Problem, frame: Frame, method: str) -> Euler:
    if method == "exact" and isinstance(frame.drift, LinearDrift):
        is_decoupled = frame.drift.is_diagonal and problem.noise.is_diagonal
        return (Decoupled if is_decoupled else Tabulated)(problem, frame)
    return (Heun if method == "heun" else Euler)(problem, frame)
