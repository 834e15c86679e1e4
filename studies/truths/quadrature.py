"""Exact answers for a diffusion on an interval, from its scale and speed densities.

This shares no code with deepbsde. The process is ds = −u′(s) dt + √2 g(s) dW, and the integrals
are trapezoid sums. Only u is needed, never u′, so a drift that jumps costs no accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded

Curve = Callable[[np.ndarray], np.ndarray]

# About a thousand cells across the narrowest feature that the study draws.
CELLS = 2**18


@dataclass(frozen=True)
class Line:
    """A diffusion on (lower, upper), which stops at both ends unless the lower one `reflects`.

    Attributes:
        potential: u.
        noise: g.
        shell_area: If s is a radius, the area of the sphere at s, up to a factor.
    """

    start: float
    lower: float = 0.0
    upper: float = 1.0
    potential: Curve = np.zeros_like
    noise: Curve = np.ones_like
    running_cost: Curve = np.ones_like
    shell_area: Curve = np.ones_like
    reflects: bool = False
    stratonovich: bool = False


def committor(line: Line, cells: int = CELLS) -> float:
    """The probability of stopping at the upper end."""
    if line.reflects:
        return 1.0
    s, scale_density, _ = _densities(line, cells)
    scale = _integral(scale_density, s)
    return float(np.interp(line.start, s, scale) / scale[-1])


def mean_cost(line: Line, cells: int = CELLS) -> float:
    """The mean of the running cost's integral up to the stop."""
    s, scale_density, speed_density = _densities(line, cells)
    source = line.running_cost(s) * speed_density
    if line.reflects:
        return float(np.interp(line.start, s, _rest(scale_density * _integral(source, s), s)))
    below, above = _integral(scale_density, s), _rest(scale_density, s)
    # The Green's function is below(min(s, y)) above(max(s, y)) / below(upper).
    value = above * _integral(below * source, s) + below * _rest(above * source, s)
    return float(np.interp(line.start, s, value) / below[-1])


def discounted_cost(
    line: Line, rate: float, end_costs: tuple[float, float], cells: int = CELLS // 4
) -> float:
    """The mean of the running cost and of the cost at each end, discounted at `rate`.

    These are finite volumes for (V′ / scale density)′ = (rate V − f) speed density.
    """
    s, scale_density, speed_density = _densities(line, cells)
    conductance = 2 / (np.diff(s) * (scale_density[1:] + scale_density[:-1]))
    mass = speed_density * (s[1] - s[0])
    mass[0] /= 2
    up, down = np.append(conductance, 0) / mass, np.append(0, conductance) / mass
    diagonal, source = up + down + rate, line.running_cost(s) * 1.0
    for end in [-1] if line.reflects else [0, -1]:
        up[end], down[end], diagonal[end], source[end] = 0, 0, 1, end_costs[end]
    bands = np.array([np.roll(-up, 1), diagonal, np.roll(-down, -1)])
    return float(np.interp(line.start, s, solve_banded((1, 1), bands, source)))


def _densities(line: Line, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid, the scale density exp ∫ du / g², and the speed density."""
    s = np.linspace(line.lower, line.upper, cells + 1)
    rises = np.diff(line.potential(s)) / line.noise((s[1:] + s[:-1]) / 2) ** 2
    exponent = np.append(0.0, np.cumsum(rises))
    scale_density = np.exp(exponent - exponent.min()) / line.shell_area(s)
    if line.stratonovich:  # The Itô drift gains g g′, and ∫ g g′ / g² is log g.
        scale_density /= line.noise(s)
    return s, scale_density, 1 / (line.noise(s) ** 2 * scale_density)


def _integral(values: np.ndarray, s: np.ndarray) -> np.ndarray:
    """From the first point to each point."""
    return np.append(0.0, np.cumsum((values[1:] + values[:-1]) / 2 * np.abs(np.diff(s))))


def _rest(values: np.ndarray, s: np.ndarray) -> np.ndarray:
    """From each point to the last. A difference of `_integral` would cancel beside a wall."""
    return _integral(values[::-1], s[::-1])[::-1]
