"""Failures that a user can act on, and the checks of plain values that raise them."""

import math
import numbers
from collections.abc import Collection


class DeepBSDEError(Exception):
    """A failure whose message is complete: the command line prints it with no traceback."""


class InputError(DeepBSDEError, ValueError):
    """Bad input. The message names the key and the cause."""


class DivergenceError(DeepBSDEError, ArithmeticError):
    """Training has run away. It recovers by itself, so this no longer ends a run."""


def require_number(
    key: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return `value` as a float, if it is a finite number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a finite number, got {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{key} must be greater than {above:g}, got {number:g}")
    if at_least is not None and number < at_least:
        raise InputError(f"{key} must be {at_least:g} or more, got {number:g}")
    return number


def require_integer(key: str, value: object, *, at_least: int) -> int:
    """Return `value` as an int, if it is a whole number (1e6 counts) of `at_least` or more."""
    number = require_number(key, value, at_least=at_least)
    if not number.is_integer():
        raise InputError(f"{key} must be a whole number, got {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def require_choice(key: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{key} must be one of {', '.join(choices)}; got {value!r}")
    return value
