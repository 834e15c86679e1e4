"""Tables for Python functions. They trace into the operations that problem files use."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs.operations import Lookup
from deepbsde.problems.checks import as_array
from deepbsde.problems.tables import fitted
from deepbsde.problems.tracing.recorder import looked_up


def interp(x: Tensor, xs: ArrayLike | Tensor, ys: ArrayLike | Tensor) -> Tensor:
    """The straight lines through the points (xs, ys), at each entry of `x`.

    The rows may come in any order. Beyond its ends the table keeps its end values. The result can
    be differentiated with respect to `x`, while `xs` and `ys` count as constants.
    """
    return _read("interp", x, xs, ys)


def spline(x: Tensor, xs: ArrayLike | Tensor, ys: ArrayLike | Tensor) -> Tensor:
    """Like `interp`, with the not-a-knot cubic spline through the points."""
    return _read("spline", x, xs, ys)


def _read(kind: str, x: Tensor, xs: Any, ys: Any) -> Tensor:
    if not isinstance(x, Tensor):
        raise InputError(f"{kind} takes a torch tensor as x, got {type(x).__name__}")
    lookup = fitted(kind, as_array(f"xs of {kind}", xs), as_array(f"ys of {kind}", ys))
    return _Read.apply(x if x.is_floating_point() else x.double(), lookup)


class _Read(torch.autograd.Function):
    """The gradient is read from a table too, so a function that takes it can still be traced."""

    is_traceable_by_deepbsde = True

    @staticmethod
    def forward(context: Any, x: Tensor, lookup: Lookup) -> Tensor:
        context.save_for_backward(x)
        context.slope = lookup.slope
        return looked_up(lookup, x)

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        (x,) = context.saved_tensors
        return grad * (0.0 if context.slope is None else _Read.apply(x, context.slope)), None
