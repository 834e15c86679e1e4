"""The rough things that a random problem can have, on a domain 0 < s < 1 with eps = 1.

Each is written twice: as formulas for a problem file, in which `{s}` stands for the coordinate,
and in numpy for the reference.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from studies.random_draws.draw import log_uniform, rounded
from studies.truths.quadrature import Curve

WIDTHS, HEIGHTS = (0.005, 0.1), (1.0, 5.0)
# The reference cuts a soft wall off at this height. Even under the strongest noise, g = 1.5, the
# density there has fallen by e⁴⁰.
WALL_TOP = 100.0


@dataclass(frozen=True)
class Feature:
    """Terms that add to the potential or to the running cost, or a new form for the ends.

    Attributes:
        potential: None if the feature is to be written as a drift.
        force: Minus the potential's derivative.
        stop: A way to write `{d} >= 0`, where d is the distance beyond an end.
        wall_end: For a wall that replaces the lower stop, the s that paths never pass.
    """

    name: str
    width: float | None = None
    potential: str | None = ""
    force: str = ""
    potential_curve: Curve = np.zeros_like
    cost: str = ""
    cost_curve: Curve = np.zeros_like
    stop: str = ""
    wall_end: float | None = None


@dataclass(frozen=True)
class Noise:
    """The factor g(s) on the noise."""

    name: str
    formula: str
    curve: Curve


def _place(rng: Generator, signed: bool = False) -> tuple[float, float, float, str]:
    """A height, a centre, a width, and the formula for the distance from the centre in widths."""
    height = rounded(rng.uniform(*HEIGHTS) * (rng.choice([-1, 1]) if signed else 1))
    centre, width = rounded(rng.uniform(0.1, 0.9)), log_uniform(rng, *WIDTHS)
    return height, centre, width, f"(({{s}} - {centre})/{width})"


def _gaussian(rng: Generator, name: str, sign: int) -> Feature:
    h, c, w, z = _place(rng)
    h *= sign
    potential, force = f"{h}*exp(-{z}^2)", f"{2 * h}/{w}*{z}*exp(-{z}^2)"
    return Feature(name, w, potential, force, lambda s: h * np.exp(-(((s - c) / w) ** 2)))


def barrier(rng: Generator) -> Feature:
    return _gaussian(rng, "barrier", 1)


def pit(rng: Generator) -> Feature:
    return _gaussian(rng, "pit", -1)


def ledge(rng: Generator) -> Feature:
    h, c, w, z = _place(rng, signed=True)
    potential, force = f"{h / 2}*tanh{z}", f"{-h / 2}/{w}*(1 - tanh{z}^2)"
    return Feature("ledge", w, potential, force, lambda s: h / 2 * np.tanh((s - c) / w))


def kink(rng: Generator) -> Feature:
    h, c, w, z = _place(rng, signed=True)
    if rng.random() < 0.3:
        potential, force = f"{2 * h}*abs({{s}} - {c})", f"{-2 * h}*sign({{s}} - {c})"
        return Feature("kink", None, potential, force, lambda s: 2 * h * np.abs(s - c))
    potential, force = f"{h}*max(1 - abs{z}, 0)", f"{h}/{w}*sign{z}*(abs{z} < 1)"
    return Feature("tent", w, potential, force, lambda s: h * np.maximum(1 - np.abs(s - c) / w, 0))


def jump(rng: Generator) -> Feature:
    h, c, w, z = _place(rng, signed=True)
    if rng.random() < 0.3:
        force = f"{-2 * h}*({{s}} > {c})"
        return Feature("jump", None, None, force, lambda s: 2 * h * np.maximum(s - c, 0))
    force = f"{-h}/{w}*(0 < {z} < 1)"
    return Feature("strip", w, None, force, lambda s: h * np.clip((s - c) / w, 0, 1))


def wall(rng: Generator) -> Feature:
    """A wall of height h at s = 0, which grows over the length w."""
    h, _, w, _ = _place(rng)
    form, top = rng.integers(3), WALL_TOP / h
    if form == 0:
        p = int(rng.choice([6, 12]))
        pole = rounded(p * w)
        ratio = f"({pole}/({{s}} + {pole}))"
        return Feature(
            "power wall",
            w,
            f"{h}*{ratio}^{p}",
            f"{h}*{p}/{pole}*{ratio}^{p + 1}",
            lambda s: h * (pole / (s + pole)) ** p,
            wall_end=pole * (top ** (-1 / p) - 1),
        )
    if form == 1:
        return Feature(
            "exponential wall",
            w,
            f"{h}*exp(-{{s}}/{w})",
            f"{h}/{w}*exp(-{{s}}/{w})",
            lambda s: h * np.exp(-s / w),
            wall_end=-w * math.log(top),
        )
    return Feature(
        "spring wall",
        w,
        f"{h}*max(-{{s}}/{w}, 0)^2",
        f"{2 * h}/{w}*max(-{{s}}/{w}, 0)",
        lambda s: h * np.maximum(-s / w, 0) ** 2,
        wall_end=-w * math.sqrt(top),
    )


def cost_bump(rng: Generator) -> Feature:
    """A narrower bump is taller, so that missing it always shows in the answer."""
    h, c, w, z = _place(rng)
    peak = rounded(h * WIDTHS[1] / w)
    return Feature(
        "cost bump",
        w,
        cost=f"{peak}*exp(-{z}^2)",
        cost_curve=lambda s: peak * np.exp(-(((s - c) / w) ** 2)),
    )


def odd_stop(rng: Generator) -> Feature:
    """Conditions that a continuous path first meets at d = 0, as it does the plain one."""
    w = log_uniform(rng, *WIDTHS)
    spellings = {
        "tanh": f"tanh({{d}}/{w}) >= 0",
        "exp": f"exp({{d}}/{w}) >= 1",
        "ratio": f"{{d}}/({w} + abs({{d}})) >= 0",
        "clipped": f"max({{d}}, -{w}) >= 0",
        "slab": f"exp(-({{d}}/{w} - 1)^2) >= exp(-1)",
        "power": "(1 + {d})^9 >= 1",
        "cube": "{d}^3 >= 0",
    }
    name = str(rng.choice(list(spellings)))
    width = None if name in ("power", "cube") else w
    return Feature(f"{name} stop", width, stop=spellings[name])


def tilt(rng: Generator) -> Feature:
    """A smooth background for the rough features."""
    slope = rounded(rng.uniform(-2, 2))
    return Feature("tilt", None, f"{slope}*{{s}}", f"{-slope}", lambda s: slope * s)


KINDS: tuple[Callable[[Generator], Feature], ...] = (
    barrier,
    pit,
    ledge,
    kink,
    jump,
    wall,
    cost_bump,
    odd_stop,
)


def varying_noise(rng: Generator, bounded: bool) -> Noise:
    """A g between 0.5 and 1.5 on the domain, and everywhere if `bounded`."""
    _, c, w, z = _place(rng)
    a, k = rounded(rng.uniform(0.2, 0.5) * rng.choice([-1, 1])), rounded(rng.uniform(3, 20))
    shapes: list[tuple[str, str, Curve]] = [
        ("wavy", f"sin({k}*{{s}})", lambda s: np.sin(k * s)),
        ("stepped", f"tanh{z}", lambda s: np.tanh((s - c) / w)),
        ("spotted", f"exp(-{z}^2)", lambda s: np.exp(-(((s - c) / w) ** 2))),
        ("linear", "(2*{s} - 1)", lambda s: 2 * s - 1),
    ]
    name, formula, shape = shapes[rng.integers(len(shapes) - bounded)]
    return Noise(f"{name} noise", f"(1 + {a}*{formula})", lambda s: 1 + a * shape(s))
