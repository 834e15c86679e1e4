"""Operations that combine entries along axes: sums, norms and matrix products.

A rule takes the arguments of the ATen operation in order, with an array of `Traced` for each
tensor. Its result need only hold the right entries in the right order, so `keepdim` is ignored.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from deepbsde.problems.tracing.pointwise import both, either, exp, log, maximum, minimum, sqrt
from deepbsde.problems.tracing.values import Traced, truth

Axes = int | Sequence[int] | None
Terms = Sequence[Traced]

_is_zero = np.frompyfunc(lambda value: value.content == 0.0, 1, 1)


def _fold(combine: Callable[[Traced, Traced], Traced], empty: float, terms: Terms) -> Traced:
    """Pairwise, so that compiled code need not wait for each term in turn."""
    if len(terms) < 2:
        return terms[0] if terms else Traced(empty)
    half = len(terms) // 2
    return combine(_fold(combine, empty, terms[:half]), _fold(combine, empty, terms[half:]))


_sum = partial(_fold, operator.add, 0.0)
_largest = partial(_fold, maximum, -math.inf)
_smallest = partial(_fold, minimum, math.inf)


def _mean(terms: Terms) -> Traced:
    return _sum(terms) / len(terms)


def _variance(correction: float | None, terms: Terms) -> Traced:
    mean, count = _mean(terms), len(terms) - (1 if correction is None else correction)
    return _sum([(term - mean) ** 2 for term in terms]) / max(count, 0)


def _logsumexp(terms: Terms) -> Traced:
    top = _largest(terms)
    return top + log(_sum([exp(term - top) for term in terms]))


def _norm(order: float, terms: Terms) -> Traced:
    if order == 2:
        return sqrt(_sum([term**2 for term in terms]))
    if order == 0:
        return _sum([truth(term) for term in terms])
    if math.isinf(order):
        return (_largest if order > 0 else _smallest)([abs(term) for term in terms])
    return _sum([abs(term) ** order for term in terms]) ** (1 / order)


def _reduce(rule: Callable[[Terms], Traced], a: np.ndarray, axes: Axes = None, *_: Any) -> Any:
    a = np.atleast_1d(a)
    axes = [axes] if isinstance(axes, int) else axes or range(a.ndim)
    reduced = sorted(axis % a.ndim for axis in axes)
    kept = [axis for axis in range(a.ndim) if axis not in reduced]
    shape = [1 if axis in reduced else size for axis, size in enumerate(a.shape)]
    rows = a.transpose(kept + reduced).reshape(math.prod(shape), -1)
    return np.array([rule(row) for row in rows.tolist()], object).reshape(shape)


def _extreme(rule: Callable[[Terms], Traced], a: np.ndarray, axis: Axes = None, *_: Any) -> Any:
    values = _reduce(rule, a, axis)
    return values, np.full(values.shape, Traced("it uses the position of a maximum or minimum"))


def _scan(combine: Callable[[Traced, Traced], Traced], a: np.ndarray, axis: int) -> np.ndarray:
    def running(row: np.ndarray) -> np.ndarray:
        return np.array(list(itertools.accumulate(row, combine)), object)

    return np.apply_along_axis(running, axis, np.atleast_1d(a))


def _softmax(a: np.ndarray, axis: int, *_: Any) -> np.ndarray:
    weights = np.frompyfunc(exp, 1, 1)(a - _reduce(_largest, a, axis))
    return weights / _reduce(_sum, weights, axis)


def _distances(a: np.ndarray, b: np.ndarray, order: float = 2, *_: Any) -> np.ndarray:
    return _reduce(partial(_norm, order), a[..., :, None, :] - b[..., None, :, :], -1)


def _cross(a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a.take(ahead, axis) * b.take(behind, axis) - a.take(behind, axis) * b.take(ahead, axis)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of vectors, matrices or stacks of matrices, leaving out the terms with a zero."""
    if a.ndim == 3:
        return np.stack([_product(*pair) for pair in zip(a, b, strict=True)])
    rows, columns = np.atleast_2d(a), np.atleast_2d(b.T)
    in_row, in_column = ~_is_zero(rows).astype(bool), ~_is_zero(columns).astype(bool)
    out = np.empty((len(rows), len(columns)), object)
    for i, j in np.ndindex(out.shape):
        used = in_row[i] & in_column[j]
        out[i, j] = _sum((rows[i, used] * columns[j, used]).tolist())
    return out.reshape(a.shape[:-1] + b.shape[1:])


def _add_product(c: np.ndarray, a: np.ndarray, b: np.ndarray, beta: float, alpha: float) -> Any:
    product = _product(a, b) if alpha == 1 else alpha * _product(a, b)
    return product + beta * c if beta else product


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": partial(_reduce, _sum),
    "mean": partial(_reduce, _mean),
    "prod": partial(_reduce, partial(_fold, operator.mul, 1.0)),
    "amax": partial(_reduce, _largest),
    "amin": partial(_reduce, _smallest),
    "max": partial(_extreme, _largest),
    "min": partial(_extreme, _smallest),
    "any": partial(_reduce, partial(_fold, either, 0.0)),
    "all": partial(_reduce, partial(_fold, both, 1.0)),
    "logsumexp": partial(_reduce, _logsumexp),
    "var": lambda a, axes, correction, _: _reduce(partial(_variance, correction), a, axes),
    "std": lambda a, axes, correction, _: _reduce(
        lambda terms: sqrt(_variance(correction, terms)), a, axes
    ),
    "linalg_vector_norm": lambda a, order, axes, _: _reduce(partial(_norm, order), a, axes),
    "cumsum": partial(_scan, operator.add),
    "cumprod": partial(_scan, operator.mul),
    "_softmax": _softmax,
    "_log_softmax": lambda a, axis, _: a - _reduce(_logsumexp, a, axis),
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "linalg_cross": _cross,
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm", "_sparse_addmm"), _add_product),
}
