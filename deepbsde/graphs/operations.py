"""The closed list of elementwise operations, each for torch and for lanes."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from deepbsde.graphs.piecewise import Piecewise
from deepbsde.lanes import maths
from deepbsde.lanes.builder import Lane


@dataclass(frozen=True)
class Operation:
    torch: Callable[..., Any]
    lanes: Callable[..., Lane]


class Lookup(str):
    """The name of an operation that reads a table, together with that `table`.

    As a name it compares like any other, and `apply(node.op, ...)` keeps the table. "interp" and
    "spline" are continuous, and "steps" is any table that may jump. "peak" and "trough" take two
    numbers, and give the highest local maximum between them of the table and of its negative.
    """

    table: Piecewise

    def __new__(cls, name: str, table: Piecewise) -> "Lookup":
        lookup = super().__new__(cls, name)
        lookup.table = table
        return lookup

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, (str(self), self.table)

    @property
    def slope(self) -> "Lookup | None":
        """None stands for 0. Even a spline's slope jumps, to 0 at the table's ends."""
        slope = self.table.slope if self in TABLES else None
        return None if slope is None else Lookup("steps", slope)


def operation(op: str) -> Operation:
    """One of `OPERATIONS`, or the reading of a table."""
    if not isinstance(op, Lookup):
        return OPERATIONS[op]
    source = op.table if op in TABLES else op.table.peaks if op == "peak" else op.table.troughs
    return Operation(source.torch, source.lanes)


def _sqrt(a: Tensor) -> Tensor:
    if not a.requires_grad and not torch.compiler.is_compiling():
        return a.sqrt()
    # The slope at 0 is taken as 0, so that a norm has a finite gradient at the origin.
    zero = a == 0
    return a.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def _inverse(a: Tensor) -> Tensor:
    zero = a == 0
    return a.masked_fill(zero, 1.0).reciprocal().masked_fill(zero, 0.0)


def _both(function: Callable[..., Any]) -> Operation:
    return Operation(function, function)


def _indicator(compare: Callable[..., Any]) -> Operation:
    return Operation(
        lambda a, b: compare(a, b).to(a.dtype), lambda a, b: _where(compare(a, b), 1.0, 0.0)
    )


def _where(condition: Lane, a: Any, b: Any) -> Lane:
    return condition.builder.where(condition, a, b)


_IN_LANES = ("exp", "log", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh")
_FROM_LIBRARY = ("asin", "acos", "asinh", "acosh", "atanh", "erf", "erfc")

# The functions of one argument that a formula may call.
UNARY = (*_IN_LANES, *_FROM_LIBRARY, "sqrt", "abs", "sign")
# These take a Python number for either argument.
ARITHMETIC = ("add", "sub", "mul", "div")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
TABLES = ("interp", "spline", "steps")
JUMPS = (*COMPARISONS, "sign", "floor", "select", "steps")
# Operations whose value or slope may be infinite.
POLES = frozenset({"sqrt", "div", "inverse", "log", "pow"})
# Operations whose slope may jump. Those that jump themselves are among them, and a spline has
# kinks at its ends.
KINKS = frozenset({*JUMPS, *TABLES, "abs", "max", "min", "largest", "atan2"})

OPERATIONS = {
    "add": _both(operator.add),
    "sub": _both(operator.sub),
    "mul": _both(operator.mul),
    "div": _both(operator.truediv),
    "neg": _both(operator.neg),
    "abs": _both(abs),
    "square": _both(lambda a: a * a),
    "pow": Operation(torch.pow, maths.power),
    "sqrt": Operation(_sqrt, maths.sqrt),
    "inverse": Operation(_inverse, lambda a: _where(a == 0, 0.0, 1 / a)),
    "sign": Operation(torch.sign, lambda a: _where(a > 0, 1.0, _where(a < 0, -1.0, 0.0))),
    # Dropping a NaN would hide a path that has blown up.
    "max": Operation(torch.maximum, lambda a, b: _where((a > b) | (a != a), a, b)),
    "min": Operation(torch.minimum, lambda a, b: _where((a < b) | (a != a), a, b)),
    "atan2": Operation(torch.atan2, maths.atan2),
    "floor": Operation(torch.floor, maths.floor),
    "expm1": Operation(torch.expm1, maths.expm1),
    "log1p": Operation(torch.log1p, maths.log1p),
    "sigmoid": Operation(torch.sigmoid, maths.sigmoid),
    "softplus": Operation(lambda a: -torch.nn.functional.logsigmoid(-a), maths.softplus),
    "select": Operation(
        lambda c, a, b: torch.where(c != 0, a, b), lambda c, a, b: _where(c != 0, a, b)
    ),
    **{
        sign: _indicator(getattr(operator, name))
        for sign, name in zip(COMPARISONS, ("lt", "le", "gt", "ge", "eq", "ne"), strict=True)
    },
    **{name: Operation(getattr(torch, name), getattr(maths, name)) for name in _IN_LANES},
    **{
        name: Operation(getattr(torch, name), functools.partial(maths.from_library, name))
        for name in _FROM_LIBRARY
    },
}
