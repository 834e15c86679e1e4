"""Solve random semilinear equations to 1%, and compare each with a grid.

    python -m studies drivers               # 100 drivers, of which 90% must be ok
    python -m studies drivers --steps 30    # a poor network: the answers need only be sound

The drivers are smooth or kinked, convex or not, in V, in Z or in both. Every other problem lies
along a direction in 20 dimensions.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy
from numpy.random import Generator
from sympy import Expr, Max, Min, sin, sqrt, tanh

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question, pick, signed, uniform
from studies.sketches import disguises
from studies.sketches.as_file import as_file
from studies.sketches.notation import X1, V, Z, numeric
from studies.sketches.sketch import Sketch, Stop
from studies.truths import semilinear

RTOL, LEAST_SHARE_OK = 0.01, 0.9
_SECONDS, _HIGH_DIMENSION = 60, 20
# Paths do not get this far from the origin within a horizon, so the grid may end there.
_FAR = 6.0
# A relative tolerance needs an answer that is not near 0.
_LEAST_VALUE = 0.25
# The driver must move the answer by this share, or else a solver that ignored it would pass.
_LEAST_EFFECT = 0.05
# Each shape takes a strength of either sign. None lets V blow up.
_SHAPES: dict[str, Callable[[float], Expr]] = {
    "smooth convex in V": lambda c: c * sqrt(1 + 4 * (V - 1) ** 2) / 2,
    "cubic in V": lambda c: abs(c) * (V - V**3),
    "wavy in V": lambda c: c * sin(3 * V),
    "kinked convex in V": lambda c: 2 * c * Max(V - 0.9, 0),
    "clipped in V": lambda c: c * V * Min(Max(2 * V - 1.5, 0), 1),
    "quadratic in Z": lambda c: c * Z**2,
    "wavy in Z": lambda c: c * sin(2 * Z + 0.5),
    "kinked convex in Z": lambda c: c * abs(Z),
    "clipped in Z": lambda c: c * Min(abs(2 * Z), 0.6),
    "product of V and Z": lambda c: c * V * Z,
    "smooth in both": lambda c: c * tanh(2 * Z) * sympy.cos(V + X1),
    "kinked convex in both": lambda c: c * Max(2 * Z - V + 0.5, 0),
    "kinked in both": lambda c: c * (abs(Z) - abs(V - 1)),
}


def draw(number: int, seed: int = 0, steps: int | None = None) -> Draw:
    """The shapes take turns. Their number is odd, so each comes in both dimensions."""
    rng, shape = np.random.default_rng([seed, number]), list(_SHAPES)[number % len(_SHAPES)]
    while True:
        sketch, kinds = _setting(rng)
        linear = semilinear.on_grid(_equation(sketch), 100)
        sketch = replace(sketch, driver=_SHAPES[shape](signed(rng, 0.4, 1.0)))
        truth, error = semilinear.value(_equation(sketch))
        is_telling = abs(truth) > _LEAST_VALUE and abs(truth - linear) > _LEAST_EFFECT * abs(truth)
        if is_telling and semilinear.is_unique(_equation(sketch)):
            break
    if number % 2:
        sketch = disguises.rotated(sketch, rng, _HIGH_DIMENSION)
    if rng.random() < 0.3:
        sketch, kinds = disguises.in_other_units(sketch, rng), [*kinds, "units"]
    label = f"dim {sketch.dim}, {shape}: {', '.join(kinds)}"
    return Draw(label, as_file(sketch), Question(RTOL, _SECONDS, steps), truth, error)


def _setting(rng: Generator) -> tuple[Sketch, list[str]]:
    """A linear problem whose V and Z are of order 1, and its kinds. It has no truth yet."""
    domain = pick(rng, "horizon", "horizon", "horizon and stops", "stops", "stop and wall")
    extras = [kind for kind in ("varying noise", "discount", "kinked cost") if rng.random() < 0.3]
    cost = 1 + uniform(rng, 0.4, 0.8) * sin(uniform(rng, 1, 2) * X1 + uniform(rng, 0, 6))
    if "kinked cost" in extras:
        cost = 0.5 + Min(abs(X1 - uniform(rng, -0.5, 0.5)), 1.5)
    noise = uniform(rng, 0.8, 1.2) * (1 + sin(2 * X1) / 4 if "varying noise" in extras else 1)
    stops = {"horizon": (), "stop and wall": (1 - X1,)}.get(domain, (1 - X1, 1 + X1))
    has_wall = domain == "stop and wall"
    sketch = Sketch(
        {X1: uniform(rng, 0.1, 0.4) if has_wall else uniform(rng, -0.4, 0.4)},
        truth=np.nan,
        noise=noise,
        drift={X1: uniform(rng, -0.4, 0.4) - uniform(rng, 0, 0.5) * X1},
        running_cost=None if domain == "horizon" else uniform(rng, 0.1, 0.5),
        discount=uniform(rng, 0.1, 0.6) if "discount" in extras else None,
        stops=tuple(Stop((level,), cost) for level in stops),
        horizon=uniform(rng, 0.4, 1.0) if "horizon" in domain else None,
        horizon_cost=cost,
        walls=(X1,) if has_wall else (),
    )
    return sketch, [domain, *extras]


def _equation(sketch: Sketch) -> semilinear.Semilinear:
    ends = (0 if sketch.walls else -1, 1) if sketch.stops else (-_FAR, _FAR)
    driver = (sketch.driver or 0) + (sketch.running_cost or 0) - (sketch.discount or 0) * V
    return semilinear.Semilinear(
        sketch.start[X1],
        ends,
        numeric(sketch.drift[X1], X1),
        numeric(sketch.noise, X1),
        numeric(driver, X1, V, Z),
        numeric(sketch.horizon_cost, X1),
        sketch.horizon,
        (len(sketch.stops) == 2, bool(sketch.stops)),
    )


def main() -> None:
    parser = runner.parser_for(__doc__, count=100)
    parser.add_argument("--steps", type=runner.positive, help="cut training to this many")
    options = parser.parse_args()
    least_share_ok = 0 if options.steps else LEAST_SHARE_OK
    runner.run(lambda n: draw(n, options.seed, options.steps), options, least_share_ok)
