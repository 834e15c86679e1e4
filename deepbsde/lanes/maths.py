"""Elementary functions on lanes, to about 1e-15, or 1e-7 in float32.

The common ones are polynomials after a reduction of the argument, which keeps them in SIMD
registers. The rest call the C library once for each lane.
"""

import math
from collections.abc import Sequence
from typing import Any

from deepbsde.lanes.builder import WIDTH, Lane

# For each kind: its whole numbers, the bits of its mantissa, the bias of its exponent, and the
# last power of the series of exp.
_FORMATS = {"double": ("i64", 52, 1023, 12), "float": ("i32", 23, 127, 6)}
# log 2 and π, each as a short number whose multiples are exact, and what that leaves.
_LOG_2 = (0.693359375, -2.1219444005469058e-4)
_PI = (3.1415926218032837, 3.178650954705639e-08)
_SQRT_HALF_BITS = {"double": 0x3FE6A09E667F3BCD, "float": 0x3F3504F3}


def polynomial(x: Lane, coefficients: Sequence[Any]) -> Lane:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def sqrt(x: Lane) -> Lane:
    return x.builder.intrinsic("sqrt", x)


def floor(x: Lane) -> Lane:
    return x.builder.intrinsic("floor", x)


def at_least(x: Lane, bound: Any) -> Lane:
    """The larger of the two. A NaN in `x` stays, and one in `bound` is ignored."""
    return x.builder.where(x < bound, bound, x)


def at_most(x: Lane, bound: Any) -> Lane:
    return x.builder.where(x > bound, bound, x)


def _exponential(x: Lane) -> tuple[Lane, Lane]:
    """(p, s) with exp x = (1 + p) s, where s is a power of two, 0 or infinity."""
    whole, mantissa, bias, terms = _FORMATS[x.kind]
    x = at_most(at_least(x, -bias * math.log(2)), (bias + 1) * math.log(2))
    # Adding this rounds to a whole number, which then stands in the lowest bits.
    magic = 1.5 * 2.0**mantissa
    shifted = x * (1 / math.log(2)) + magic
    n = shifted - magic
    r = x - n * _LOG_2[0] - n * _LOG_2[1]
    scale = ((shifted.cast("bitcast", whole) + bias) << mantissa).cast("bitcast", x.kind)
    return r * polynomial(r, [1 / math.factorial(k + 1) for k in range(terms)]), scale


def exp(x: Lane) -> Lane:
    p, scale = _exponential(x)
    return (1 + p) * scale


def expm1(x: Lane) -> Lane:
    p, scale = _exponential(x)
    return x.builder.where(scale == 1, p, (1 + p) * scale - 1)


def log_of_positive(x: Lane) -> Lane:
    # x = m 2^e with m in [√½, √2), and log m = 2 artanh((m − 1) / (m + 1)).
    whole, mantissa, _, terms = _FORMATS[x.kind]
    bits = x.cast("bitcast", whole) - _SQRT_HALF_BITS[x.kind]
    _, shift = x.builder.alike(bits, mantissa)
    exponent = bits.derived(f"ashr {bits}, {shift.name}").to("i32").to(x.kind)
    m = ((bits & (2**mantissa - 1)) + _SQRT_HALF_BITS[x.kind]).cast("bitcast", x.kind)
    s = (m - 1) / (m + 1)
    return s * polynomial(s * s, [2 / (2 * k + 1) for k in range(terms - 2)]) + (
        exponent * math.log(2)
    )


def log(x: Lane) -> Lane:
    where = x.builder.where
    edge = where(x == 0, -math.inf, where(x > 0, x, math.nan))
    return where((x > 0) & (x < math.inf), log_of_positive(x), edge)


def log1p(x: Lane) -> Lane:
    # The ratio undoes the rounding of 1 + x.
    where, rounded = x.builder.where, 1 + x
    return where((rounded == 1) | (x == math.inf), x, log(rounded) * (x / (rounded - 1)))


def sigmoid(x: Lane) -> Lane:
    return 1 / (1 + exp(-x))


def softplus(x: Lane) -> Lane:
    return at_least(x, 0.0) + log1p(exp(-abs(x)))


def _sine(x: Lane, half_turns: float) -> Lane:
    """sin(x + π half_turns)."""
    n = floor(x * (1 / math.pi) + (0.5 + half_turns))
    r = x - (n - half_turns) * _PI[0] - (n - half_turns) * _PI[1]
    series = r * polynomial(r * r, [(-1) ** k / math.factorial(2 * k + 1) for k in range(10)])
    return x.builder.where(floor(0.5 * n) * 2 == n, series, -series)


def sin(x: Lane) -> Lane:
    return _sine(x, 0.0)


def cos(x: Lane) -> Lane:
    return _sine(x, 0.5)


def tan(x: Lane) -> Lane:
    return sin(x) / cos(x)


def sinh(x: Lane) -> Lane:
    return 0.5 * (expm1(x) - expm1(-x))


def cosh(x: Lane) -> Lane:
    grown = exp(abs(x))
    return 0.5 * (grown + 1 / grown)


def tanh(x: Lane) -> Lane:
    decayed = expm1(-2 * abs(x))
    return x.builder.intrinsic("copysign", decayed / (decayed + 2), x)


def atan2(y: Lane, x: Any) -> Lane:
    b = y.builder
    y, x = b.alike(y, x)
    steep = abs(y) > abs(x)
    low, high = b.where(steep, abs(x), abs(y)), b.where(steep, abs(y), abs(x))
    far = low > math.tan(math.pi / 8) * high
    t = b.where(far, low - high, low) / b.where(far, low + high, at_least(high, 1e-300))
    angle = t * polynomial(t * t, [(-1) ** k / (2 * k + 1) for k in range(19)])
    angle = b.where(far, angle + math.pi / 4, angle)
    angle = b.where(steep, math.pi / 2 - angle, angle)
    return b.intrinsic("copysign", b.where(x < 0, math.pi - angle, angle), y)


def atan(x: Lane) -> Lane:
    return atan2(x, 1.0)


def power(base: Lane, exponent: Lane) -> Lane:
    where = base.builder.where
    size = where(exponent == 0, 1.0, exp(exponent * log(abs(base))))
    even = floor(0.5 * exponent) * 2 == exponent
    mirrored = where(even, size, where(floor(exponent) == exponent, -size, math.nan))
    return where(base < 0, mirrored, size)


def from_library(name: str, x: Lane) -> Lane:
    b = x.builder
    if not x.wide:
        return b.call(name, "double", False, x)
    values = b.array()
    values[0], single = x, values.singly()
    for k in b.range(0, WIDTH):
        single[k] = b.call(name, "double", False, single[k])
    return values[0]
