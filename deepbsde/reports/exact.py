"""V for the built-in problems that reduce to one dimension. Training never sees these.

scipy takes longer to import than a figure takes to draw, so each formula imports what it needs.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from deepbsde.problems.problem import Problem

# A double well's potential is this many eps higher where the integration starts than at x0.
_FAR_UPHILL = 60.0
# Slopes beyond this would overflow when squared.
_STEEPEST = 1e150


def exact_value(problem: Problem, alpha: float = 0.0) -> float | None:
    """V(x0): the free energy, or the mean at α = 0. None where no formula is known."""
    recipe = problem.recipe or {}
    formula = _FORMULAS.get(recipe.get("name", ""))
    if formula is None:
        return None
    at_start = problem.cost_at_start()
    return formula(recipe["keys"], problem.x0, alpha) if at_start is None else at_start


def _passage_time(
    drift: Callable[[float], float],
    eps: float,
    alpha: float,
    source: tuple[float, float],
    span: tuple[float, float],
) -> float | None:
    """V at span[0] for the time to climb to span[1] on a line, or None if it overflows.

    The slope w = −V′ solves eps (w′ + αw²) + drift w = 1 from the point and slope `source`.
    This is the logarithmic derivative of the Bessel and Kummer solutions, which overflow in 100
    dimensions and cancel at small α.
    """
    import scipy.integrate

    def rates(x: float, state: np.ndarray) -> list[float]:
        w = float(state[0])
        if abs(w) > _STEEPEST:
            raise OverflowError
        return [(1 - drift(x) * w) / eps - alpha * w * w, w]

    (x, w), value = source, 0.0
    small = 1e-16 * (span[1] - x) / eps
    try:
        for end in span:
            if end > x:
                path = scipy.integrate.solve_ivp(
                    rates, (x, end), [w, 0.0], "LSODA", rtol=1e-11, atol=[small, small * (end - x)]
                )
                if not path.success:
                    return None
                x, (w, value) = end, path.y[:, -1]
    except OverflowError:
        return None
    return float(value)


def _radial_series(radius: float, dim: int, eps: float, theta: float, alpha: float) -> float:
    """The s with s(0) = 0 and eps Δs − θ r s′ = 1 + αs, by its powers of r², or infinity."""
    total, term, k = 0.0, radius**2 / (2 * dim * eps), 1
    while term > 1e-17 * total:
        total += term
        term *= (alpha + 2 * theta * k) * radius**2 / (eps * (2 * k + 2) * (2 * k + dim))
        k += 1
    return total


def _ball(keys: dict[str, Any], x0: np.ndarray, alpha: float) -> float | None:
    eps, radius, theta, dim = keys["eps"], keys["radius"], keys.get("theta", 0.0), len(x0)
    # For θ < 0 the series cancels, and in a deep well it overflows.
    if theta == 0 or (theta > 0 and theta * radius**2 < 2 * _FAR_UPHILL * eps):
        radii = (float(np.linalg.norm(x0)), radius)
        inner, outer = (_radial_series(r, dim, eps, theta, alpha) for r in radii)
        if alpha * outer < _STEEPEST:
            gap = (outer - inner) / (1 + alpha * inner)
            return math.log1p(alpha * gap) / alpha if alpha else gap
    # The radius has a singular drift at the centre, near which the slope is r / (dim eps).
    near = 1e-7 * radius
    return _passage_time(
        lambda r: eps * (dim - 1) / r - theta * r,
        eps,
        alpha,
        (near, near / (dim * eps)),
        (float(np.linalg.norm(x0)), radius),
    )


def _double_well(keys: dict[str, Any], x0: np.ndarray, alpha: float) -> float | None:
    eps, barrier, start = keys["eps"], keys["barrier"], float(x0[0])
    far = -math.sqrt(min(start, -1.0) ** 2 + math.sqrt(_FAR_UPHILL * eps / barrier))
    if not alpha and -1 <= start < 1 and barrier < _FAR_UPHILL * eps:
        # Scale and speed densities, by Gauss's rule on [start, 1] and on each [far, y].
        nodes, weights = np.polynomial.legendre.leggauss(160)
        y = start + (1 - start) * (nodes + 1) / 2
        z = far + np.outer(y - far, nodes + 1) / 2
        climb = barrier / eps * ((y * y - 1)[:, None] ** 2 - (z * z - 1) ** 2)
        return float(weights * (y - far) @ np.exp(climb) @ weights) * (1 - start) / (4 * eps)
    return _passage_time(lambda x: 4 * barrier * x * (1 - x * x), eps, alpha, (far, 0), (start, 1))


def _shell_committor(keys: dict[str, Any], x0: np.ndarray, alpha: float) -> float:
    import scipy.special

    # The Box–Cox transform (r^p − 1) / p is harmonic at p = 2 − dim, and log r in the plane.
    radii = np.array([np.linalg.norm(x0), keys["outer"]]) / keys["inner"]
    here, outer = scipy.special.boxcox(radii, 2 - len(x0))
    chance = float(here / outer)
    loss = chance * math.expm1(-alpha)
    if loss <= -1:
        return 1.0
    return -math.log1p(loss) / alpha if alpha else chance


def _hjb_lq(keys: dict[str, Any], x0: np.ndarray, alpha: float) -> float:
    import scipy.special
    import scipy.stats

    variance = 2 * keys["eps"] * keys["horizon"]
    law = scipy.stats.ncx2(len(x0), x0 @ x0 / variance, scale=variance)
    # The trapezoid rule in log |x|² converges geometrically. A large α favours small |x|.
    lowest = math.log(min(law.ppf(1e-16), 1e-16 ** (2 / len(x0)) / (1 + alpha)))
    log_square = np.linspace(lowest, math.log(law.isf(1e-16)), 20_001)
    log_mass = scipy.special.log_softmax(law.logpdf(np.exp(log_square)) + log_square)
    cost = np.logaddexp(0, log_square) - math.log(2)
    if not alpha:
        return float(np.exp(log_mass) @ cost)
    if alpha < 1e-2:
        return -math.log1p(np.exp(log_mass) @ np.expm1(-alpha * cost)) / alpha
    return -float(scipy.special.logsumexp(log_mass - alpha * cost)) / alpha


_FORMULAS: dict[str, Callable[[dict[str, Any], np.ndarray, float], float | None]] = {
    "brownian_ball": _ball,
    "ou_ball": _ball,
    "double_well": _double_well,
    "shell_committor": _shell_committor,
    "hjb_lq": _hjb_lq,
}
