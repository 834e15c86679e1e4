"""Torch's elementwise operations in terms of the graph's.

A rule takes the arguments of the ATen operation in order, with a `Traced` for each number.
"""

import math
from collections.abc import Callable
from functools import partial

from deepbsde.graphs.operations import UNARY
from deepbsde.problems.tracing.values import Operand, Traced, apply, logical, select

# Hendrycks and Gimpel (2016), section 2.
_GELU_CUBIC = 0.044715
_ZERO = Traced(0.0)

exp, log, sqrt, tanh, floor = (partial(apply, op) for op in ("exp", "log", "sqrt", "tanh", "floor"))
maximum, minimum, equal = (partial(apply, op) for op in ("max", "min", "=="))
_expm1, _sigmoid, _log1pexp = (partial(apply, op) for op in ("expm1", "sigmoid", "softplus"))
both, either = partial(logical, "mul"), partial(logical, "max")


def truncate(a: Traced) -> Traced:
    return apply("sign", a) * floor(abs(a))


def _round(a: Traced, decimals: Traced = _ZERO) -> Traced:
    """Halves go to the even neighbour."""
    scale = apply("pow", 10, decimals)
    up = floor(a * scale + 0.5)
    return (up - equal(up - a * scale, 0.5) * (up - 2 * floor(up / 2))) / scale


def _divide(a: Traced, b: Traced, rounding: str | None = None) -> Traced:
    if rounding is None:
        return a / b
    # The graph multiplies by 1/b, which may fall just short of a whole quotient: 49·(1/49) < 1.
    if rounding == "trunc":
        return apply("sign", a) * apply("sign", b) * _divide(abs(a), abs(b), "floor")
    if b.number is None or math.frexp(b.number)[0] in (0.5, -0.5):
        return floor(a / b)
    nearest = floor(a / b + 0.5)
    return nearest - (nearest * b > a if b.number > 0 else nearest * b < a)


def _clamp(a: Traced, low: Operand | None = None, high: Operand | None = None) -> Traced:
    a = a if low is None else maximum(a, low)
    return a if high is None else minimum(a, high)


def _softplus(a: Traced, beta: Traced, threshold: Traced) -> Traced:
    return select(beta * a > threshold, a, _log1pexp(beta * a) / beta)


def _logaddexp(a: Traced, b: Traced) -> Traced:
    return maximum(a, b) + _log1pexp(-abs(a - b))


def _elu(a: Traced, alpha: Traced, scale: Operand = 1.0, input_scale: Operand = 1.0) -> Traced:
    return scale * select(a > 0, a, alpha * _expm1(minimum(a, 0) * input_scale))


def _normal_cdf(a: Traced) -> Traced:
    return 0.5 * apply("erfc", a * -math.sqrt(0.5))


def _gelu(a: Traced, approximate: str) -> Traced:
    if approximate == "tanh":
        return a * _sigmoid(math.sqrt(8 / math.pi) * (a + _GELU_CUBIC * a**3))
    return a * _normal_cdf(a)


def _gelu_backward(grad: Traced, a: Traced, approximate: str) -> Traced:
    if approximate == "tanh":
        return Traced("the gradient of gelu's tanh form is not supported")
    return grad * (_normal_cdf(a) + a * exp(-0.5 * a**2) / math.sqrt(2 * math.pi))


def _elu_backward(
    grad: Traced, alpha: Traced, scale: Traced, input_scale: Traced, is_result: Traced, a: Traced
) -> Traced:
    below = select(is_result, a + alpha * scale, alpha * scale * exp(minimum(a, 0) * input_scale))
    return grad * select(a > 0, scale, input_scale * below)


_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SAME_NAME = (*UNARY, "neg", "mul", "pow", "atan2", "floor", "expm1", "log1p", "sigmoid")

_LOGIC: dict[str, Callable[..., Traced]] = {
    "and": both,
    "or": either,
    "xor": partial(logical, "!="),
    "not": lambda a: equal(a, 0),
}

POINTWISE: dict[str, Callable[..., Traced]] = {
    **{name: partial(apply, name) for name in _SAME_NAME},
    **{name: partial(apply, op) for name, op in _COMPARISONS.items()},
    **{f"{kind}_{name}": rule for name, rule in _LOGIC.items() for kind in ("logical", "bitwise")},
    "copy": lambda _, source, __: source,
    "fill": lambda _, value: value,
    "zero": lambda _: _ZERO,
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "div": _divide,
    "addcmul": lambda a, b, c, scale: a + scale * (b * c),
    "addcdiv": lambda a, b, c, scale: a + scale * (b / c),
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / sqrt(a),
    "hypot": lambda a, b: sqrt(a**2 + b**2),
    "sgn": partial(apply, "sign"),
    "exp2": lambda a: exp(math.log(2) * a),
    "log2": lambda a: log(a) / math.log(2),
    "log10": lambda a: log(a) / math.log(10),
    "logaddexp": _logaddexp,
    "xlogy": lambda a, b: select(equal(a, 0), 0, a * log(b)),
    "sinc": lambda a: select(equal(a, 0), 1, apply("sin", math.pi * a) / (math.pi * a)),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "hardtanh": _clamp,
    "where": select,
    "masked_fill": lambda a, mask, value: select(mask, value, a),
    "heaviside": lambda a, at_zero: select(equal(a, 0), at_zero, a > 0),
    "isnan": lambda a: apply("!=", a, a),
    "isinf": lambda a: equal(abs(a), math.inf),
    "ceil": lambda a: -floor(-a),
    "trunc": truncate,
    "frac": lambda a: a - truncate(a),
    "round": _round,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": lambda a, b: a - b * _divide(a, b, "floor"),
    "fmod": lambda a, b: a - b * _divide(a, b, "trunc"),
    "relu": lambda a: maximum(a, 0),
    "leaky_relu": lambda a, slope: select(a > 0, a, slope * a),
    "threshold": lambda a, threshold, value: select(apply("<=", a, threshold), value, a),
    "elu": _elu,
    "celu": lambda a, alpha: _elu(a, alpha, 1.0, 1 / alpha),
    "softplus": _softplus,
    "log_sigmoid_forward": lambda a: -_log1pexp(-a),
    "silu": lambda a: a * _sigmoid(a),
    "mish": lambda a: a * tanh(_log1pexp(a)),
    "gelu": _gelu,
    "tanh_backward": lambda grad, y: grad * (1 - y**2),
    "sigmoid_backward": lambda grad, y: grad * y * (1 - y),
    "log_sigmoid_backward": lambda grad, a, _: grad * _sigmoid(-a),
    "silu_backward": lambda grad, a: grad * _sigmoid(a) * (1 + a * _sigmoid(-a)),
    "softplus_backward": lambda grad, a, beta, threshold: (
        grad * select(beta * a > threshold, 1, _sigmoid(beta * a))
    ),
    "threshold_backward": lambda grad, a, threshold: select(a > threshold, grad, 0),
    "leaky_relu_backward": lambda grad, a, slope, _: grad * select(a > 0, 1, slope),
    "elu_backward": _elu_backward,
    "gelu_backward": _gelu_backward,
}
