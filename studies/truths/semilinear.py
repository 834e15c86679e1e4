"""Semilinear equations on an interval, by central differences and a stiff solver in time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from studies.truths.quadrature import Curve

# Long enough for a stationary problem of order 1 to have forgotten its terminal cost.
_FOR_EVER = 200.0


@dataclass(frozen=True)
class Semilinear:
    """∂ₜV + b V′ + σ²/2 V″ + F(x, V, σV′) = 0, with V = `cost` at the horizon and where paths stop.

    Attributes:
        driver: F, including any running cost.
        stops: For the lower and the upper end, whether paths stop there. If not, they reflect.
    """

    start: float
    ends: tuple[float, float]
    drift: Curve
    sigma: Curve
    driver: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    cost: Curve
    horizon: float | None
    stops: tuple[bool, bool] = (False, False)


def value(equation: Semilinear, cells: int = 200) -> tuple[float, float]:
    """V at the start, extrapolated from `cells` and twice as many, and its error.

    A kink between the nodes makes the convergence uneven, so the error is the whole last change.
    """
    coarse, fine = on_grid(equation, cells), on_grid(equation, 2 * cells)
    return fine + (fine - coarse) / 3, abs(fine - coarse)


def is_unique(equation: Semilinear) -> bool:
    """Whether V is bounded, and without a horizon the same from a low and a high first guess."""
    if equation.horizon:
        return True
    low, high = (on_grid(equation, 100, guess) for guess in (0.0, 3.0))
    return abs(high - low) < 1e-3 * max(abs(high), 1.0)


def on_grid(equation: Semilinear, cells: int, guess: float | None = None) -> float:
    x, h = np.linspace(*equation.ends, cells + 1, retstep=True)
    drift, sigma = equation.drift(x), equation.sigma(x)
    fixed = [end for end, stops in zip((0, -1), equation.stops, strict=True) if stops]

    def growth(_: float, v: np.ndarray) -> np.ndarray:
        mirrored = np.concatenate([v[1:2], v, v[-2:-1]])
        slope, bend = (mirrored[2:] - mirrored[:-2]) / (2 * h), np.diff(mirrored, 2) / h**2
        rate = drift * slope + sigma**2 / 2 * bend + equation.driver(x, v, sigma * slope)
        rate[fixed] = 0
        return rate

    # The mean over each cell keeps a kink's error of second order, wherever the kink lies.
    final = np.mean([equation.cost(x + h * k / 9) for k in range(-4, 5)], axis=0)
    final = final if guess is None else guess + 0 * x
    final[fixed] = equation.cost(x)[fixed]
    span = (0, equation.horizon or _FOR_EVER)
    found = solve_ivp(
        growth, span, final, "LSODA", span[1:], rtol=1e-8, atol=1e-9, lband=1, uband=1
    )
    if not found.success:
        raise ArithmeticError(found.message)
    return float(CubicSpline(x, found.y[:, -1])(equation.start))
