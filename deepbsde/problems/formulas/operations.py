"""The closed list of elementwise operations, each for torch, for numba and for sympy."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Operation:
    """`code` is a template of its arguments, and `symbolic` names a function of sympy.

    An operation with no `symbolic` is flat almost everywhere, or appears only in derivatives.
    One that is not `cheap` calls the maths library, which keeps a loop from vectorising.
    """

    torch: Callable[..., Any]
    code: str
    symbolic: str | Callable[..., Any] | None = None
    cheap: bool = True


def _sqrt(a: Tensor) -> Tensor:
    # The slope at 0 is taken as 0, so that a norm has a finite gradient at the origin.
    zero = a == 0
    return a.masked_fill(zero, 1.0).sqrt().masked_fill(zero, 0.0)


def _inverse(a: Tensor) -> Tensor:
    zero = a == 0
    return a.masked_fill(zero, 1.0).reciprocal().masked_fill(zero, 0.0)


def _indicator(compare: Callable[..., Any], sign: str) -> Operation:
    return Operation(lambda a, b: compare(a, b).to(a.dtype), f"1.0 if {{0}} {sign} {{1}} else 0.0")


_LIBRARY = ("exp", "log", "sin", "cos", "tan", "asin", "acos", "atan")
_LIBRARY_HYPERBOLIC = ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_SMOOTH = (*_LIBRARY, *_LIBRARY_HYPERBOLIC, "erf", "erfc")

# The functions of one argument that a formula may call.
UNARY = (*_SMOOTH, "sqrt", "abs", "sign")
# These take a Python number for either argument.
ARITHMETIC = ("add", "sub", "mul", "div")

OPERATIONS = {
    "add": Operation(operator.add, "{0} + {1}", operator.add),
    "sub": Operation(operator.sub, "{0} - {1}", operator.sub),
    "mul": Operation(operator.mul, "{0} * {1}", operator.mul),
    "div": Operation(operator.truediv, "{0} / {1}", operator.truediv),
    "neg": Operation(operator.neg, "-{0}", operator.neg),
    "square": Operation(torch.square, "{0} * {0}", lambda a: a * a),
    "pow": Operation(torch.pow, "math.pow({0}, {1})", operator.pow, cheap=False),
    "sqrt": Operation(_sqrt, "math.sqrt({0})", "sqrt"),
    "inverse": Operation(_inverse, "0.0 if {0} == 0.0 else 1.0 / {0}"),
    "abs": Operation(torch.abs, "abs({0})", "Abs"),
    "sign": Operation(torch.sign, "1.0 if {0} > 0.0 else -1.0 if {0} < 0.0 else 0.0"),
    # Python's max and min drop a NaN, which would hide a path that has blown up.
    "max": Operation(torch.maximum, "{0} if ({0} > {1}) | ({0} != {0}) else {1}", "Max"),
    "min": Operation(torch.minimum, "{0} if ({0} < {1}) | ({0} != {0}) else {1}", "Min"),
    "atan2": Operation(torch.atan2, "math.atan2({0}, {1})", "atan2", cheap=False),
    "floor": Operation(torch.floor, "math.floor({0})"),
    "select": Operation(lambda c, a, b: torch.where(c != 0, a, b), "{1} if {0} != 0.0 else {2}"),
    "<": _indicator(operator.lt, "<"),
    "<=": _indicator(operator.le, "<="),
    ">": _indicator(operator.gt, ">"),
    ">=": _indicator(operator.ge, ">="),
    "==": _indicator(operator.eq, "=="),
    "!=": _indicator(operator.ne, "!="),
} | {
    name: Operation(getattr(torch, name), f"math.{name}({{0}})", name, cheap=False)
    for name in _SMOOTH
}
