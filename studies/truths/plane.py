"""Mean costs of a reversible diffusion in a rectangle, by finite volumes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse.linalg import splu

Surface = Callable[[np.ndarray, np.ndarray], np.ndarray]

_REFINEMENTS = 4


@dataclass(frozen=True)
class Plane:
    """∇·(conductivity ∇V) = −source, with V = 0 on the sides that stop and no flux elsewhere.

    Attributes:
        box: The range of each coordinate.
        source: The running cost times the stationary density.
        stops: Sides, each as its axis and 0 for the lower end or −1 for the upper one.
    """

    box: tuple[tuple[float, float], tuple[float, float]]
    start: tuple[float, float]
    conductivity: Surface
    source: Surface
    stops: tuple[tuple[int, int], ...] = ((0, -1),)


def in_potential(
    potential: Surface,
    eps: float,
    box: tuple[tuple[float, float], tuple[float, float]],
    start: tuple[float, float],
) -> Plane:
    """The mean time of dX = −∇U dt + √(2 eps) dW to reach the upper end of the first axis."""
    floor = potential(*np.array(start))

    def density(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        # No path that matters climbs this high, and the cap keeps the weights from underflow.
        return np.exp(-np.minimum((potential(x, y) - floor) / eps, 80))

    return Plane(box, start, lambda x, y: eps * density(x, y), density)


def mean_cost(plane: Plane, cells: int) -> tuple[float, float]:
    """V at the start, extrapolated from `cells` a side and twice as many, and its error."""
    coarse, fine = on_grid(plane, cells), on_grid(plane, 2 * cells)
    return fine + (fine - coarse) / 3, abs(fine - coarse) / 3


def on_grid(plane: Plane, cells: int) -> float:
    widths = [(high - low) / cells for low, high in plane.box]
    axes = [
        low + h * (np.arange(cells) + 0.5) for (low, _), h in zip(plane.box, widths, strict=True)
    ]
    centres, numbers = np.meshgrid(*axes, indexing="ij"), np.arange(cells**2).reshape(cells, cells)

    def resistance(axis: int, toward: int) -> np.ndarray:
        """Of half of each cell. Two halves in series are right also for a jump at their face."""
        points = list(centres)
        points[axis] = centres[axis] + toward * widths[axis] / 4
        return widths[axis] ** 2 / 2 / plane.conductivity(*points)

    # A link joins two cells, or a cell to a stop. `drops` gives the fall of V along each.
    identity, drops, conductances = sparse.eye(cells**2, format="csr"), [], []
    lower, upper = np.arange(cells - 1), np.arange(1, cells)
    for axis in (0, 1):
        first, second = (identity[numbers.take(side, axis).ravel()] for side in (lower, upper))
        drops.append(first - second)
        series = resistance(axis, 1).take(lower, axis) + resistance(axis, -1).take(upper, axis)
        conductances.append(1 / series.ravel())
    for axis, end in plane.stops:
        drops.append(identity[numbers.take(end, axis)])
        conductances.append(1 / resistance(axis, 1 if end else -1).take(end, axis))
    values = _balance(
        sparse.vstack(drops).tocsr(), np.concatenate(conductances), plane.source(*centres).ravel()
    )
    return float(RegularGridInterpolator(axes, values.reshape(cells, cells))(plane.start))


def _balance(drops: sparse.csr_matrix, conductances: np.ndarray, source: np.ndarray) -> np.ndarray:
    """The V at which each cell's outflow is its source.

    A deep well makes the matrix nearly singular. Residuals that are taken as sums of flows keep
    the well's small leak, which the matrix's diagonal rounds away, so refining restores it.
    """
    matrix = (drops.T @ sparse.diags(conductances) @ drops).tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    values = np.zeros_like(source)
    for _ in range(_REFINEMENTS):
        values += factors.solve(source - drops.T @ (conductances * (drops @ values)))
    return values
