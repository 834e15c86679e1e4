"""Manufactured solutions: choose V, and give the problem the costs that make V its answer.

With f = −(∂ₜ + L − r) V + α/2 |Z|², Dynkin's formula makes V the answer whatever the dynamics. It
would do so for any stopping time if the terminal cost were V itself, and a late stop would then
not show. So V = G + D N, where D vanishes on the stops, and their cost is only G.
"""

import math
from dataclasses import dataclass

import numpy as np
import sympy
from sympy import Expr, Matrix, Symbol, cos, sin

from studies.random_draws.draw import pick, rounded, signed, uniform
from studies.sketches import notation
from studies.sketches.notation import SCALARS, TIME, X1, Product, Ramp, Total, Y, numeric, step
from studies.sketches.sketch import Sketch, Stop
from studies.whole_format.dynamics import Dynamics, Space, draw_dynamics
from studies.whole_format.menu import DATE_FORMS, Menu, Unavailable

# V's arguments beside the scalars and the time: a sum or product over the vector, a running
# extreme, a parameter that is drawn, and whether the last date is still to come.
_SUMMARY, _EXTREME, _DRAWN, _BEFORE = sympy.symbols("q m theta before", real=True)
# A running cost with more terms and operations than this is too slow for an ordinary problem.
_LARGEST_COST = 900
# Laws for the drawn parameter, with their means.
_LAWS = {
    "normal(0.3, 0.5)": 0.3,
    "uniform(-1, 2)": 0.5,
    "exponential(0.6)": 0.6,
    "bernoulli(0.4)": 0.4,
    "poisson(0.7)": 0.7,
}


@dataclass(frozen=True)
class _Summary:
    """The sum or the product of `term` over the vector's entries."""

    term: Expr
    is_product: bool

    @property
    def formula(self) -> Expr:
        return (Product if self.is_product else Total)(self.term)

    def at(self, entry: float, size: int) -> float:
        term = float(self.term.subs(Y, entry))
        return term**size if self.is_product else term * size

    def motion(self, drift: Expr, variance: Expr) -> tuple[Expr, Expr]:
        """Its drift and variance, from those of an entry. The entries' noises are independent."""
        slope, bend = self.term.diff(Y), self.term.diff(Y, 2)
        whole, own = (_SUMMARY, self.term) if self.is_product else (1, 1)
        mean = Total((drift * slope + variance * bend / 2) / own)
        return whole * mean, whole**2 * Total(variance * (slope / own) ** 2)


def manufactured(menu: Menu) -> Sketch:
    rng, space = menu.rng, _draw_space(menu)
    law = pick(rng, *_LAWS) if menu.maybe(0.15, "drawn") else None
    dynamics, summary = draw_dynamics(menu, space, _DRAWN if law else 0), _draw_summary(menu, space)
    shape = menu.maybe(0.8, "slab", "box", "ball")
    horizon = uniform(rng, 0.4, 1.2) if menu.maybe(0.4 if shape else 1, "horizon") else None
    if not (shape or horizon):
        shape = menu.one_of("slab", "box", "ball")
    # The correction for an oblique wall needs a D that does not vanish on it.
    is_oblique = any(entry != 0 for entry in dynamics.covariance[0, 1:])
    reflects = (not is_oblique or shape in (None, "slab")) and menu.maybe(0.3, "reflect")

    first = cos(X1) if reflects else sin(X1 + uniform(rng, 0, 6))
    others = [space.wave(rng, variable) for variable in space.scalars[1:]]
    clock = sin(uniform(rng, 1, 3) * TIME) if space.is_timed else 0
    edge = uniform(rng, 0.2, 0.4) + 0.2 * (first + clock + sum(others[-1:]))
    terms = [first, clock, *others, *[_SUMMARY] * bool(summary), *[_DRAWN] * bool(law)]
    inner = 1 + sum(uniform(rng, 0.1, 0.25) * term for term in terms)
    vanishing, stops = _domain(shape, space, edge, 1 + clock / 6, bool(reflects))

    # At its extreme a variable drags the extreme along, so V must be flat in it there.
    tracked, memory = space.scalars[-1], None
    if tracked != space.periodic and not (reflects and (is_oblique or tracked == X1)):
        memory = menu.maybe(0.2, "running_max", "running_min")
    if memory:
        gap = (_EXTREME - tracked) * (1 if memory == "running_max" else -1)
        inner += gap**2 / 2
        if menu.maybe(0.6, "drawdown"):
            vanishing, stops = vanishing * (1 - gap**2), [*stops, Stop((1 - gap,), edge)]

    # V falls at the last date, but only where that date stops the path. To miss it loses the fall.
    form = menu.maybe(0.4 if horizon else 0, *DATE_FORMS)
    threshold = uniform(rng, 0.05, 0.2)
    inner += _BEFORE * (3 if shape else 0.3) * Ramp(X1 - threshold, 3) if form else 0
    value = edge + vanishing * inner
    if reflects and is_oblique:
        value = _flat_at_wall(value, vanishing, space, dynamics.covariance)
    meanings = {_SUMMARY: summary.formula} if summary else {}
    if memory:
        extreme = notation.RunningMax if memory == "running_max" else notation.RunningMin
        meanings[_EXTREME] = extreme(tracked)
    if form:
        dates = tuple(k * rounded(0.4 * horizon) for k in (1, 2))
        stops.append(Stop((threshold - X1,), value.subs(_BEFORE, 1), dates, DATE_FORMS[form]))
        meanings[_BEFORE] = step(dates[-1] - TIME)

    discount = _draw_discount(menu, space, may_be_negative=bool(horizon))
    alpha = (
        uniform(rng, 0.3, 1.5) if discount is None and not law and menu.maybe(0.2, "alpha") else 0
    )
    generated, z_squared = _generator(value, space, dynamics, summary)
    running_cost = -generated + (discount or 0) * value + (alpha / 2 * z_squared if alpha else 0)
    if sum(1 for _ in sympy.preorder_traversal(running_cost)) > _LARGEST_COST:
        raise Unavailable
    if space.periodic:  # This is 0 unless a path runs on past the end of the period.
        running_cost += 3 * Ramp(abs(space.periodic) - 4, 1)

    start = {v: 3.0 if v == space.periodic else signed(rng, 0.1, 0.3) for v in space.variables}
    start[X1] = uniform(rng, 0.25, 0.3) if reflects else start[X1]
    spread = 0.2 if menu.maybe(0.2, "random_start") else 0
    known = {TIME: 0, _BEFORE: 1, _EXTREME: tracked, _DRAWN: _LAWS.get(law, 0)}
    known[_SUMMARY] = summary.at(start[Y], space.size) if summary else 0
    return Sketch(
        start,
        _over_starts(value.subs(known), start, spread, alpha),
        size=space.size,
        spread=spread,
        running_cost=running_cost,
        discount=discount,
        stops=tuple(stops),
        horizon=horizon,
        horizon_cost=value.subs({TIME: horizon or 0, _BEFORE: 0}),
        walls=(X1,) if reflects else (),
        wrap={space.periodic: (-math.pi, math.pi)} if space.periodic else {},
        features=(first, space.scalars[-1] ** 2) if menu.maybe(0.15, "features") else (),
        alpha=alpha,
        **dynamics.fields | {"parameters": dynamics.fields["parameters"] | _drawn(law)},
    ).substituted(meanings)


def _drawn(law: str | None) -> dict[Symbol, str]:
    return {_DRAWN: law} if law else {}


def _draw_space(menu: Menu) -> Space:
    scalars = list(SCALARS[: pick(menu.rng, 1, 1, 2, 2, 3)])
    size = pick(menu.rng, 2, 3, 5, 8, 17, 47) if menu.maybe(0.35, "vector") else 0
    periodic = scalars[-1] if len(scalars) > 1 and menu.maybe(0.25, "wrap") else None
    return Space(scalars + [Y] * bool(size), size, periodic, bool(menu.maybe(0.4, "time")))


def _draw_summary(menu: Menu, space: Space) -> _Summary | None:
    if not space.size:
        return None
    if menu.maybe(0.4, "prod"):
        return _Summary(1 + sin(Y) / (space.size + 1), is_product=True)
    return _Summary(Y**2 / space.size, is_product=False)


def _draw_discount(menu: Menu, space: Space, may_be_negative: bool) -> Expr | None:
    if not menu.maybe(0.25, "discount"):
        return None
    rate = signed(menu.rng, 0.3, 1.0) if may_be_negative else uniform(menu.rng, 0.3, 1.5)
    return rate * pick(menu.rng, sympy.S.One, 1 + space.wave(menu.rng, *space.scalars) / 2)


def _domain(
    shape: str | None, space: Space, cost: Expr, radius: Expr | float, reflects: bool
) -> tuple[Expr, list[Stop]]:
    """D, and the stops on which it vanishes."""
    bounded = [variable for variable in space.scalars if variable != space.periodic]
    if shape is None:
        return sympy.S.One, []
    if shape == "ball":
        level = radius**2 - sum(v**2 for v in bounded) - (_SUMMARY / 4 if space.size else 0)
        return level, [Stop((level,), cost)]
    bounded = [X1] if shape == "slab" else bounded
    sides = [(v, side) for v in bounded for side in (1, -1) if side > 0 or v != X1 or not reflects]
    stops = [Stop((radius - side * v,), cost.subs(v, side * radius)) for v, side in sides]
    return sympy.prod(radius**2 - v**2 for v in bounded), stops


def _flat_at_wall(value: Expr, vanishing: Expr, space: Space, covariance: Matrix) -> Expr:
    """`value`, corrected so that it does not change along the push from the wall at x1 = 0."""
    along = sum(covariance[0, k] * value.diff(v) for k, v in enumerate(space.scalars) if k)
    slope = (along / covariance[0, 0] / vanishing).subs(X1, 0)
    return value - X1 * vanishing * slope


def _generator(
    value: Expr, space: Space, dynamics: Dynamics, summary: _Summary | None
) -> tuple[Expr, Expr]:
    """(∂ₜ + L) V and |Z|². The vector enters through its summary, as one more variable."""
    variables, drift, covariance = space.scalars, dynamics.drift.copy(), dynamics.covariance.copy()
    if summary:
        variables = [*variables, _SUMMARY]
        drift[-1], covariance[-1, -1] = summary.motion(drift[-1], covariance[-1, -1])
    slopes = [value.diff(variable) for variable in variables]
    generated = value.diff(TIME) + sum(b * slope for b, slope in zip(drift, slopes, strict=True))
    z_squared = sympy.S.Zero
    for (row, column), entry in covariance.todok().items():
        generated += entry / 2 * slopes[row].diff(variables[column])
        z_squared += entry * slopes[row] * slopes[column]
    return generated, z_squared


def _over_starts(value: Expr, start: dict[Symbol, float], spread: float, alpha: float) -> float:
    """The mean of V over the law of the start, or at α > 0 its free energy."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    along = value.subs({variable: at for variable, at in start.items() if variable != X1})
    values = numeric(along, X1)(start[X1] + spread * nodes)
    if alpha:
        return -math.log(weights @ np.exp(-alpha * values) / 2) / alpha
    return float(weights @ values / 2)
