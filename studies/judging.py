"""When an answer counts as wrong."""

import math

# A true 95% interval misses by this many half-widths once in 11,000 problems.
WORST_MISS = 2.0
_STANDARD_ERRORS_IN_A_HALF_WIDTH = 1.96
# An answer that is certain has an interval of no width, and may still differ by rounding.
_ROUNDING = 1e-9


def miss(value: float, half_width: float, truth: float, truth_error: float) -> float:
    """The error in half-widths. The truth's own error counts as one standard error."""
    allowed = math.hypot(half_width, _STANDARD_ERRORS_IN_A_HALF_WIDTH * truth_error)
    return (value - truth) / max(allowed, _ROUNDING * abs(truth), math.ulp(0))
