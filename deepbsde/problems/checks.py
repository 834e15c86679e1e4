"""Checks at the door: shapes, dtypes and finite values of what a user passes in."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError, require_number
from deepbsde.problems.functions import Constant, Function, Native, value_and_gradient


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


def as_sigma(value: Any, dim: int) -> np.ndarray:
    """Read σ as its diagonal (dim,), or as a matrix (dim, dim) when it is not diagonal."""
    sigma = as_array("sigma", value)
    if sigma.shape not in ((), (dim,), (dim, dim)):
        raise InputError(
            f"sigma must be a number, a diagonal of {dim} or a {dim} × {dim} matrix, "
            f"got shape {sigma.shape}"
        )
    if not sigma.any():
        raise InputError("sigma is zero: there is no noise to average over")
    if sigma.ndim == 2:
        diagonal = np.diagonal(sigma)
        return sigma if (sigma != np.diag(diagonal)).any() else diagonal.copy()
    return np.broadcast_to(sigma, dim).copy()


def as_cost(key: str, cost: Any, x0: np.ndarray, *, finite: bool) -> Function:
    """Read a number or a function as a cost."""
    if isinstance(cost, numbers.Real):
        return Constant(require_number(key, cost))
    return checked(key, cost, x0, vector=False, finite=finite)


def checked(key: str, function: Any, x0: np.ndarray, *, vector: bool, finite: bool) -> Function:
    """Try `function` on copies of x0, and return it in a form that takes and gives float64."""
    if not callable(function):
        raise InputError(f"{key} must be a function of a tensor (n, dim), got {function!r}")
    # A batch size other than dim exposes functions that reduce over the wrong axis.
    x = torch.from_numpy(x0).repeat(3 if len(x0) != 3 else 4, 1)
    try:
        value, dtype = _call(function, x)
    except Exception as error:
        raise InputError(f"{key} failed on a tensor of shape {tuple(x.shape)}: {error}") from error
    if not isinstance(value, Tensor):
        raise InputError(f"{key} must return a torch tensor, got {type(value).__name__}")
    wanted = tuple(x.shape) if vector else (len(x),)
    if tuple(value.shape) not in ([wanted] if vector else [wanted, (len(x), 1)]):
        raise InputError(
            f"{key} must map shape {tuple(x.shape)} to {wanted}, but returned {tuple(value.shape)}"
        )
    if finite and not torch.isfinite(value).all():
        raise InputError(f"{key} returned NaN or infinity at x0")
    if isinstance(function, Native):
        return function

    def adapted(x: Tensor) -> Tensor:
        value = function(x.to(dtype)).to(x.dtype)
        return value if vector else value.reshape(x.shape[0])

    return adapted


def differentiable(key: str, function: Any, x0: np.ndarray) -> Function:
    """Check a scalar function whose gradient the engines need."""
    function = checked(key, function, x0, vector=False, finite=True)
    x = torch.from_numpy(x0)[None].requires_grad_()
    try:
        with torch.enable_grad():
            tracked = function(x).requires_grad
        value_and_gradient(function, x)
    except RuntimeError:
        tracked = False
    if not tracked:
        raise InputError(
            f"{key} must be a number that torch can differentiate with respect to x, "
            "not a comparison, a constant or a numpy result"
        )
    return function


def _call(function: Function, x: Tensor) -> tuple[Any, torch.dtype]:
    # Modules and closures made with torch's defaults hold float32 weights.
    try:
        return function(x), torch.float64
    except RuntimeError:
        return function(x.float()), torch.float32
