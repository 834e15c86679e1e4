"""Random smooth dynamics: as a problem gives them, and as the generator that they mean."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.random import Generator
from sympy import Expr, Matrix, Symbol, sin

from studies.random_draws.draw import pick, signed, uniform
from studies.sketches.notation import TIME, X1, Ramp, Total, Y
from studies.whole_format.menu import Menu

_TABLE_X, _TABLE_Y = sympy.symbols("xs ys")


@dataclass(frozen=True)
class Space:
    """`variables` ends with `Y` if there is a vector, whose entries depend on no other entry."""

    variables: list[Symbol]
    size: int
    periodic: Symbol | None
    is_timed: bool

    @property
    def scalars(self) -> list[Symbol]:
        return [variable for variable in self.variables if variable != Y]

    def wave(self, rng: Generator, *variables: Symbol) -> Expr:
        """Of period 2π in each variable, so that any of them may be periodic."""
        clock = uniform(rng, 1, 4) * TIME if self.is_timed and rng.random() < 0.6 else 0
        return sin(pick(rng, 1, 2) * pick(rng, *variables) + clock + uniform(rng, 0, 6))

    def wave_for(self, rng: Generator, variable: Symbol) -> Expr:
        return self.wave(rng, *(self.variables if variable == Y else self.scalars))


@dataclass(frozen=True)
class Dynamics:
    """The `fields` of a sketch, which mean L = drift·∇ + ½ covariance : ∇∇."""

    fields: dict[str, Any]
    drift: Matrix
    covariance: Matrix


def draw_dynamics(menu: Menu, space: Space, push: Expr | float) -> Dynamics:
    """`push` is a constant force on the first variable."""
    key = menu.one_of("sigma", "sigma", "eps", "diffusivity")
    noise = _diffusivity(menu, space) if key == "diffusivity" else _noise(menu, space, key)
    variables = space.variables
    springs = {v: uniform(menu.rng, 0.5 if v == Y else 0.1, 0.9) for v in variables}
    springs |= {space.periodic: 0} if space.periodic else {}
    written, meant, tables = _table(menu)
    if menu.one_of("drift", "potential") == "drift":
        force = {v: -springs[v] * v + _ripple(menu.rng, space, v) for v in variables}
        fields = {"drift": force | {X1: force[X1] + push + written}}
        drift = Matrix([force[v] + (push + meant if v == X1 else 0) for v in variables])
    else:
        energy = sum(springs[v] * v**2 / 2 for v in space.scalars) - push * X1
        energy += _ripple(menu.rng, space, X1) * sympy.cos(space.scalars[-1]) / 2
        entry = springs[Y] * Y**2 / 2 + Y**4 / 20 if space.size else 0
        fields = {"potential": energy + written + (Total(entry) if space.size else 0)}
        drift = -Matrix([(energy + meant + entry).diff(v) for v in variables])
        drift = noise.covariance / 2 * drift if key == "diffusivity" else drift
    fields |= noise.fields | {"noise_key": key, "parameters": tables}
    return Dynamics(fields, drift + noise.drift, noise.covariance)


def _ripple(rng: Generator, space: Space, variable: Symbol) -> Expr:
    return signed(rng, 0.2, 0.8) * space.wave_for(rng, variable)


def _amplitudes(menu: Menu, space: Space, may_be_anisotropic: bool) -> tuple[str | None, Matrix]:
    """The shape of a σ, and its matrix."""
    rng, count = menu.rng, len(space.variables)
    varies = menu.maybe(0.7, "varying_noise")

    def amplitude(variable: Symbol) -> Expr:
        ripple = uniform(rng, 0.1, 0.3) * space.wave_for(rng, variable) if varies else 0
        return sympy.Float(uniform(rng, 0.9, 1.3)) * (1 + ripple)

    shapes = ["diagonal"] if space.size else ["diagonal", "matrix"]
    shape = menu.maybe(0.6 if count > 1 and may_be_anisotropic else 0, *shapes)
    if shape == "diagonal":
        return shape, sympy.diag(*map(amplitude, space.variables))
    mixing = np.eye(count)
    if shape == "matrix":
        sources = count + pick(rng, 0, 1)
        mixing = np.eye(count, sources) + rng.uniform(-0.3, 0.3, (count, sources)).round(2)
    return shape, amplitude(X1) * (Matrix(mixing) if shape else sympy.eye(count))


def _as_given(shape: str | None, matrix: Matrix, space: Space) -> Any:
    if shape == "diagonal":
        return dict(zip(space.variables, matrix.diagonal(), strict=True))
    return matrix if shape else matrix[0, 0]


def _noise(menu: Menu, space: Space, key: str) -> Dynamics:
    shape, sigma = _amplitudes(menu, space, may_be_anisotropic=key == "sigma")
    fields = {"noise": _as_given(shape, sigma, space) if key == "sigma" else sigma[0, 0] ** 2 / 2}
    sources, drift = sigma.cols, sympy.zeros(sigma.rows, 1)
    if sources > 1 and not space.size and menu.maybe(0.5, "correlation"):
        rho = uniform(menu.rng, -0.25, 0.7)
        gaps = abs(np.subtract.outer(np.arange(sources), np.arange(sources)))
        is_number = menu.rng.random() < 0.5
        correlation = rho ** (np.minimum(gaps, 1) if is_number else gaps)
        fields["correlation"] = rho if is_number else correlation.tolist()
        sigma = sigma * Matrix(np.linalg.cholesky(correlation))
    if sigma.free_symbols and menu.maybe(0.4, "stratonovich"):
        fields["stratonovich"] = True
        for source in range(sources):
            drift += sigma[:, source].jacobian(space.variables) * sigma[:, source] / 2
    return Dynamics(fields, drift, sigma * sigma.T)


def _diffusivity(menu: Menu, space: Space) -> Dynamics:
    shape, sigma = _amplitudes(menu, space, may_be_anisotropic=True)
    tensor = sigma * sigma.T / 2
    divergence = [tensor[row, :].jacobian(space.variables).trace() for row in range(tensor.rows)]
    return Dynamics({"noise": _as_given(shape, tensor, space)}, Matrix(divergence), 2 * tensor)


def _table(menu: Menu) -> tuple[Expr | float, Expr | float, dict[Symbol, list[float]]]:
    """A term that is read from a table, the same term without the table, and the table."""
    kind, argument = menu.maybe(0.25, "interp", "spline"), sin(X1)
    if kind is None:
        return 0, 0, {}
    if kind == "spline":
        # So dense a table gives its curve, whatever the spline does at its ends.
        height, xs = signed(menu.rng, 0.3, 0.6), np.linspace(-1.6, 1.6, 65).round(2).tolist()
        ys, meant = [height * math.sin(2 * x) for x in xs], height * sin(2 * argument)
    else:
        xs = [-1.2, uniform(menu.rng, -0.6, -0.3), uniform(menu.rng, 0.2, 0.6), 1.2]
        ys = [uniform(menu.rng, -0.5, 0.5) for _ in xs]
        bends = np.diff(np.diff(ys) / np.diff(xs), prepend=0).tolist()
        meant = ys[0] + sum(b * Ramp(argument - x, 1) for b, x in zip(bends, xs, strict=False))
    written = sympy.Function(kind)(argument, _TABLE_X, _TABLE_Y)
    return written, meant, {_TABLE_X: xs, _TABLE_Y: ys}
