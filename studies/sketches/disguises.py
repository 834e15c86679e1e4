"""Changes to a sketch that leave its true value as it is."""

import math
from dataclasses import replace

import numpy as np
import sympy
from numpy.random import Generator
from sympy import Expr

from studies.random_draws.draw import log_uniform, pick, uniform
from studies.sketches.notation import TIME, X1, Z_ENTRY, Total, Y, Z
from studies.sketches.sketch import Sketch, each

_LENGTH, _DURATION = sympy.symbols("L T", positive=True)


def in_other_units(sketch: Sketch, rng: Generator) -> Sketch:
    length, duration = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 1e-3, 1e3)
    values = {variable: variable / _LENGTH for variable in sketch.start}
    values |= {TIME: TIME / _DURATION} | {z: z * sympy.sqrt(_DURATION) for z in (Z, Z_ENTRY)}
    sketch, diffusive = sketch.substituted(values), _LENGTH**2 / _DURATION
    factors = {
        "start": _LENGTH,
        "spread": _LENGTH,
        "drift": _LENGTH / _DURATION,
        "noise": sympy.sqrt(diffusive) if sketch.noise_key == "sigma" else diffusive,
        # Beside a diffusivity, a potential is in units of kT.
        "potential": 1 if sketch.noise_key == "diffusivity" else diffusive,
    } | dict.fromkeys(["running_cost", "discount", "driver"], 1 / _DURATION)
    scaled = {
        name: each(lambda formula, factor=factor: factor * formula, getattr(sketch, name))
        for name, factor in factors.items()
    }

    def later(time: float) -> float:
        return float(f"{time * duration:.12g}")

    return replace(
        sketch,
        stops=tuple(replace(stop, dates=tuple(map(later, stop.dates))) for stop in sketch.stops),
        horizon=sketch.horizon and later(sketch.horizon),
        wrap={v: (low * length, high * length) for v, (low, high) in sketch.wrap.items()},
        parameters=sketch.parameters | {_LENGTH: length, _DURATION: duration},
        **scaled,
    )


def can_rotate(sketch: Sketch) -> bool:
    return sketch.is_isotropic and not (sketch.size or sketch.wrap or sketch.spread)


def rotated(sketch: Sketch, rng: Generator, dim: int, stiffness: float = 0.0) -> Sketch:
    """The variables become random directions among `dim` coordinates.

    The other directions are idle. With a `stiffness`, a spring in the potential holds them.
    """
    frame = np.linalg.qr(rng.normal(size=(dim, len(sketch.scalars))))[0]
    axes = {v: sympy.Symbol(f"a{k}", real=True) for k, v in enumerate(sketch.scalars, 1)}
    along = {v: Total(axis * Y) for v, axis in axes.items()}
    sketch = sketch.substituted(along | {Z: Total(axes[X1] * Z_ENTRY)})

    def vector(parts: dict[sympy.Symbol, Expr]) -> dict[sympy.Symbol, Expr]:
        return {Y: sum(axis * parts[v] for v, axis in axes.items())}

    potential = sketch.potential
    if stiffness:
        potential += stiffness / 2 * (Total(Y**2) - sum(part**2 for part in along.values()))
    return replace(
        sketch,
        start=vector(sketch.start),
        size=dim,
        drift=sketch.drift and vector(sketch.drift),
        potential=potential,
        coefficients=dict(zip(axes.values(), frame.T.tolist(), strict=True)),
    )


def can_correlate(sketch: Sketch) -> bool:
    return _is_driven_line(sketch) and not sketch.stratonovich


def as_correlated_sum(sketch: Sketch, rng: Generator, dim: int) -> Sketch:
    """The one variable becomes the scaled sum of `dim` coordinates with correlated noise."""
    correlation = uniform(rng, -0.5 / dim, 0.8)
    deviation = math.sqrt(dim * (1 + (dim - 1) * correlation))
    sketch = sketch.substituted({X1: Total(Y) / deviation})
    return replace(
        sketch,
        start={Y: sketch.start[X1] * deviation / dim},
        size=dim,
        drift=sketch.drift and {Y: sketch.drift[X1] * deviation / dim},
        correlation=correlation,
    )


def can_stretch(sketch: Sketch) -> bool:
    if not _is_driven_line(sketch):
        return False
    return sketch.stratonovich or not sympy.sympify(sketch.noise).has(X1)


def stretched(sketch: Sketch) -> Sketch:
    """The one variable becomes its sinh. Stratonovich's calculus keeps the chain rule."""
    sketch, slope = sketch.substituted({X1: sympy.asinh(X1)}), sympy.sqrt(1 + X1**2)
    return replace(
        sketch,
        start={X1: math.sinh(sketch.start[X1])},
        drift=each(lambda formula: slope * formula, sketch.drift),
        noise=sketch.noise * (slope if sketch.noise_key == "sigma" else slope**2),
        stratonovich=True,
    )


def _is_driven_line(sketch: Sketch) -> bool:
    """Whether there is one variable, which moves by a drift and a noise that are given as such."""
    is_given = sketch.potential is None and sketch.noise_key != "diffusivity"
    return sketch.is_line and can_rotate(sketch) and is_given


def respelled(sketch: Sketch, rng: Generator) -> Sketch:
    """The same sets, by other levels and another comparison."""
    spell = pick(
        rng,
        lambda level: sympy.tanh(5 * level),
        lambda level: sympy.exp(level) - 1,
        lambda level: level**3,
        lambda level: 1000 * level,
    )
    return replace(
        sketch,
        stops=tuple(replace(stop, levels=each(spell, stop.levels)) for stop in sketch.stops),
        walls=each(spell, sketch.walls),
        comparison=pick(rng, "{} <= 0", "0 >= {}", "-({}) >= 0", "(not {} > 0)"),
    )
