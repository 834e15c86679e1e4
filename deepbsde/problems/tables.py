"""Tables of x and y as operations of a graph, and where a graph uses them."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node
from deepbsde.graphs.operations import TABLES, Lookup
from deepbsde.graphs.piecewise import Piecewise

KINDS = ("interp", "spline")


class TableUse(NamedTuple):
    """A table from `low` to `high` is read at `argument`, which in a sum or vector has indices."""

    argument: Node
    low: float
    high: float


def table_uses(roots: Iterable[Node]) -> list[TableUse]:
    """Each place where a table or its slope is read at a number that moves with the path."""
    uses = (
        TableUse(node.args[0], float(node.data.knots[0]), float(node.data.knots[-1]))
        for node in graph.in_order(roots)
        if node.op in TABLES and (graph.uses_state(node.args) or graph.uses_time(node.args))
    )
    return list(dict.fromkeys(uses))


def fitted(
    kind: str, xs: np.ndarray, ys: np.ndarray, names: tuple[str, str] = ("xs", "ys")
) -> Lookup:
    """The operation "interp" or "spline" through the rows (xs, ys). Errors use their `names`."""
    if xs.ndim != 1 or xs.shape != ys.shape:
        sizes = [
            f"{len(each)} numbers" if each.ndim == 1 else f"the shape {each.shape}"
            for each in (xs, ys)
        ]
        raise InputError(
            f"{kind} needs two lists of one length, but {names[0]} has {sizes[0]} and "
            f"{names[1]} has {sizes[1]}"
        )
    return Lookup(kind, _through(kind, np.column_stack([xs, ys]).astype(float).tobytes(), names))


# A Python function names its table anew in each call.
@functools.lru_cache(maxsize=32)
def _through(kind: str, rows: bytes, names: tuple[str, str]) -> Piecewise:
    x, y = np.unique(np.frombuffer(rows).reshape(-1, 2) + 0.0, axis=0).T
    if (twice := np.flatnonzero(np.diff(x) == 0)).size:
        k = twice[0]
        raise InputError(
            f"in {kind}, {names[0]} = {x[k]:.15g} comes twice, with {names[1]} = {y[k]:.15g} and "
            f"{y[k + 1]:.15g}. Keep one row for each value of {names[0]}."
        )
    if len(x) < 2:
        raise InputError(f"{kind} needs at least two different values in {names[0]}")
    with np.errstate(all="ignore"):
        inner = np.column_stack([y[:-1], np.diff(y) / np.diff(x)])
        if kind == "spline" and np.isfinite(inner).all():
            from scipy.interpolate import CubicSpline  # It is slow to import.

            inner = CubicSpline(x, y, bc_type="not-a-knot").c[::-1].T
        if not np.isfinite(inner).all() or not np.isfinite(x[-1] - x[0]):
            raise InputError(f"in {kind}, the slope of {names[1]} against {names[0]} overflows")
    pieces = np.pad(inner, ((1, 1), (0, 0)))
    pieces[[0, -1], 0] = y[[0, -1]]
    return Piecewise.of(x, pieces)
