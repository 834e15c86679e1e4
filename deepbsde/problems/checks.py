"""Checks at the door: shapes, dtypes and finite values of what a user passes in."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from deepbsde.errors import InputError


def as_array(key: str, value: Any) -> np.ndarray:
    """Read numbers, nested lists, arrays or tensors as a finite float64 array."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{key} must be numbers in rows of equal length, got {value!r}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{key} must hold finite numbers, got {value!r}")
    return array


def as_point(key: str, value: Any, dim: int) -> np.ndarray:
    """Read a list of `dim` numbers, or one number for every coordinate."""
    point = as_array(key, value)
    if point.shape not in ((), (dim,)):
        found = f"{len(point)} numbers" if point.ndim == 1 else f"shape {point.shape}"
        raise InputError(
            f"{key} must be one number or a list of {dim} (the dimension), got {found}"
        )
    return np.broadcast_to(point, dim).copy()


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def as_names(value: Any, dim: int) -> list[str]:
    if value is None:
        return [f"x{k}" for k in range(1, dim + 1)]
    names = as_list(value)
    if len(set(map(str, names))) != len(names) or len(names) != dim:
        raise InputError(f"names must be {dim} different names, one for each coordinate")
    return [str(name) for name in names]


def as_periods(value: Any, dim: int) -> dict[int, tuple[float, float]]:
    """Read the ranges of periodic coordinates."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"wrap must map coordinates to ranges, as {{0: (0, 1)}}, got {value!r}")
    periods = {}
    for k, ends in (value or {}).items():
        if not isinstance(k, numbers.Integral) or not 0 <= int(k) < dim:
            raise InputError(f"wrap: {k!r} is not a coordinate; they run from 0 to {dim - 1}")
        pair = as_array(f"wrap[{k}]", ends)
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise InputError(f"wrap[{k}] must be (low, high) with low < high, got {ends!r}")
        periods[int(k)] = float(pair[0]), float(pair[1])
    return periods
