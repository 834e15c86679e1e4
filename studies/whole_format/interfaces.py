"""Problems that are not smooth, in one and two dimensions, with quadrature or a grid as truth."""

import math

import numpy as np
import sympy
from sympy import Expr

from studies.random_draws.draw import log_uniform, pick, signed, uniform
from studies.sketches.notation import X1, X2, numeric, step
from studies.sketches.sketch import Sketch, Stop
from studies.truths import plane, quadrature
from studies.whole_format.menu import Menu

_JUMPS = ("potential_jump", "ito_jump", "stratonovich_jump", "diffusivity_jump")
_LEAST_PROBABILITY = 0.15


def interval(menu: Menu) -> Sketch:
    """On (0, 1): a jump, a pole in the cost or a stop of no width, and often two of them."""
    rng, hazards = menu.rng, (*_JUMPS, "singular_cost", "point_stop")
    kinds = {menu.one_of(*hazards)}
    kinds.add(menu.maybe(0.4, "potential_jump", "singular_cost", "point_stop"))
    # Apart, since two jumps at one place have no single smooth limit.
    here, there = rng.permutation([uniform(rng, 0.25, 0.45), uniform(rng, 0.55, 0.75)]).tolist()
    potential = uniform(rng, -1, 1) * X1
    potential += signed(rng, 0.7, 2) * step(X1 - here) if "potential_jump" in kinds else 0
    factor = sympy.S.One
    if kinds & set(_JUMPS[1:]):
        factor += pick(rng, uniform(rng, 0.5, 4), -uniform(rng, 0.3, 0.6)) * step(X1 - there)
    running_cost, cost_curve = 1, np.ones_like
    if "singular_cost" in kinds:
        pole = uniform(rng, 0.2, 0.8)
        running_cost, cost_curve = 1 / sympy.sqrt(abs(X1 - pole)), _averaged_pole(pole)

    start, reflects = uniform(rng, 0.3, 0.7), bool(menu.maybe(0.25, "reflect"))
    motion, fields = _motion(kinds, potential, factor)
    chance = quadrature.committor(quadrature.Line(start, **motion), 2**12)
    may_commit = not reflects and "singular_cost" not in kinds and chance > _LEAST_PROBABILITY
    commits = may_commit and bool(menu.maybe(0.5, "committor"))
    rate = uniform(rng, 1, 5) if menu.maybe(0.2, "discount") else None
    costs = np.zeros_like if commits else cost_curve
    line = quadrature.Line(start, running_cost=costs, reflects=reflects, **motion)
    coarse, fine = (
        quadrature.discounted_cost(line, rate or 0, (0, int(commits)), n) for n in (2**14, 2**15)
    )
    stops = [Stop((1 - X1,), int(commits))]
    if "point_stop" in kinds:
        # A path that steps over the point soon ends at a wrong cost, and does not wander for ever.
        stops = [Stop((abs(1 - X1),), int(commits)), Stop((1.4 - X1,))]
    return Sketch(
        {X1: start},
        fine,
        abs(fine - coarse),
        running_cost=None if commits else running_cost,
        discount=rate,
        stops=tuple(stops) if reflects else (*stops, Stop((X1,))),
        walls=(X1,) if reflects else (),
        **fields,
    )


def _motion(kinds: set[str | None], potential: Expr, factor: Expr) -> tuple[dict, dict]:
    """The fields of a `Line` and of a sketch, for the noise √2 `factor`."""
    noise = numeric(factor, X1)
    if "diffusivity_jump" in kinds:
        # Smoluchowski's scale density is exp(U) / D, and his speed density exp(−U).
        area = numeric(factor**2 * sympy.exp(-potential), X1)
        fields = {"noise_key": "diffusivity", "noise": factor**2, "potential": potential}
        return {"noise": noise, "shell_area": area}, fields
    shared = {"stratonovich": "stratonovich_jump" in kinds}
    fields = {"noise": math.sqrt(2) * factor} | shared
    if "potential_jump" in kinds:
        fields["potential"] = potential
    else:
        fields["drift"] = {X1: -potential.diff(X1)}
    return {"noise": noise, "potential": numeric(potential, X1)} | shared, fields


def _averaged_pole(pole: float) -> quadrature.Curve:
    """|s − pole|^−½, averaged around each point of a grid: a sample of it could be any size."""
    return lambda s: np.gradient(2 * np.sign(s - pole) * np.sqrt(abs(s - pole)), s)


def patch(menu: Menu) -> Sketch:
    """The time to leave a square, in which a rectangle has another noise or potential."""
    rng, kind = menu.rng, menu.one_of(*_JUMPS)
    # Edges at multiples of 1/8 are faces of the reference's cells.
    inside = sympy.prod(
        step(v + int(rng.integers(1, 5)) / 8) * step(int(rng.integers(1, 6)) / 8 - v)
        for v in (X1, X2)
    )
    contrast = log_uniform(rng, 2, 4) ** pick(rng, -1, 1)
    ratio, sigma = 1 + (contrast - 1) * inside, math.sqrt(2) * (1 + (contrast**0.5 - 1) * inside)
    # The fields of the sketch, and the powers of `ratio` in the conductivity and in the density.
    fields, conducts, weighs = {
        "potential_jump": (
            {"noise": math.sqrt(2), "potential": -math.log(contrast) * inside},
            1,
            1,
        ),
        "ito_jump": ({"noise": sigma}, 0, -1),
        "stratonovich_jump": ({"noise": sigma, "stratonovich": True}, 0.5, -0.5),
        "diffusivity_jump": ({"noise_key": "diffusivity", "noise": ratio}, 1, 0),
    }[kind]
    levels = {(0, -1): 1 - X1, (0, 0): 1 + X1, (1, -1): 1 - X2, (1, 0): 1 + X2}
    walls = [(0, 0), (1, 0)] if menu.maybe(0.3, "reflect") else []
    stops = tuple(side for side in levels if side not in walls)
    start, cost = (pick(rng, -0.6875, 0.0625, 0.3125), 0.0625), 0.2 + inside
    conductivity, source = numeric(ratio**conducts, X1, X2), numeric(cost * ratio**weighs, X1, X2)
    square = plane.Plane(((-1, 1), (-1, 1)), start, conductivity, source, stops)
    truth, error = plane.mean_cost(square, 64)
    return Sketch(
        dict(zip((X1, X2), start, strict=True)),
        truth,
        # The patch's corners slow the grid's convergence, which the extrapolation does not know.
        2 * error,
        running_cost=cost,
        stops=tuple(Stop((levels[side],)) for side in stops),
        walls=tuple(levels[side] for side in walls),
        **fields,
    )


def deep_trap(menu: Menu) -> Sketch:
    """A start past a barrier. About one path in a thousand falls back, and those make the mean."""
    rng = menu.rng
    menu.one_of("deep_trap")
    eps, tilt = uniform(rng, 0.05, 0.085), uniform(rng, -0.05, 0.1)
    potential, start = (X1**2 - 1) ** 2 + tilt * X1, uniform(rng, 1.5, 1.9) * math.sqrt(eps)
    line = quadrature.Line(start, -2, 1, numeric(potential / eps, X1), reflects=True)
    is_drift = menu.one_of("drift", "potential") == "drift"
    return Sketch(
        {X1: start},
        quadrature.mean_cost(line, 2**14) / eps,
        noise_key="eps",
        noise=eps,
        running_cost=1,
        stops=(Stop((1 - X1,)),),
        needs_training=True,
        **{"drift": {X1: -potential.diff(X1)}} if is_drift else {"potential": potential},
    )
