"""From the samples at several step sizes to an interval for the continuous-time answer."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from deepbsde.statistics.moments import Moments

# The bias is allowed for at this multiple of its estimate, for the terms of higher order.
BIAS_ALLOWANCE = 1.5
# Half-widths are about this many standard errors, with the allowance for the bias.
WIDTH_IN_STDERRS = 2.35
Z95 = NormalDist().inv_cdf(0.975)
# Orders are shares of the scheme's nominal one. At this one the steps count as not converging.
LEAST_ORDER = 0.15


def student(freedom: float) -> float:
    """The 97.5% quantile of Student's t, by its series in 1 / freedom (Fisher, 1925)."""
    if freedom < 3:
        return 12.71 if freedom < 2 else 4.31
    z = Z95
    terms = [(z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96]
    terms += [(3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384, 2.0]
    return z + sum(term / freedom ** (k + 1) for k, term in enumerate(terms))


def measured_order(
    main: Moments, middle: Moments, other: Moments, ratio: float, plausible: float
) -> float:
    """The order that three schemes show, whose nominal biases are 1, √ratio and ratio.

    If the bias grows by the factor r from each to the next, the middle one lies 1 / (1 + r) of the
    way from the first to the last. The result leans toward the lower orders that the data allow,
    but noise alone never pushes it below `plausible`.
    """
    gap = other.mean - main.mean
    share = abs((middle.mean - main.mean) / gap) if gap else 1.0
    noise = math.hypot(middle.stderr, (1 - min(share, 1)) * main.stderr, share * other.stderr)

    def orders(deviations: float) -> list[float]:
        shares = (share + side * deviations * noise / (abs(gap) or 1) for side in (-1, 1))
        factors = (1 / min(max(each, 1e-6), 1 - 1e-6) - 1 for each in shares)
        return [2 * math.log(factor) / math.log(ratio) for factor in factors]

    lowest = min(plausible, max(orders(2.0)))
    return min(max(min(orders(0.5)), lowest, LEAST_ORDER), 1.0)


@dataclass(frozen=True)
class Interval:
    """An interval for the samples' continuous-time mean: mean ± (noise + allowances).

    `cut_off` bounds what was lost with paths that escaped, or by linearising a driver.
    """

    mean: float
    stderr: float
    bias: float
    bias_stderr: float
    noise: float
    cut_off: float = 0.0

    @classmethod
    def of(
        cls, main: Moments, other: Moments, ratio: float, cut_off: tuple[float, float] = (0.0, 0.0)
    ) -> "Interval":
        """`other` has `ratio` times the bias of `main`, and is independent of it."""
        share = 1 / (ratio - 1)
        # The spread of the extrapolated mean, main − bias.
        spread = math.hypot((1 + share) * main.stderr, share * other.stderr)
        z = student(main.count - 1)
        # The first Edgeworth term: skewed samples make one side of the usual interval too short.
        z += abs(main.skewness) * (2 * z**2 + 1) / (6 * math.sqrt(main.count))
        bias, noise = share * (other.mean - main.mean), z * spread + cut_off[1]
        bias_stderr = abs(share) * math.hypot(main.stderr, other.stderr)
        return cls(main.mean, main.stderr, bias, bias_stderr, noise, cut_off[0])

    @property
    def half_width(self) -> float:
        return self.noise + BIAS_ALLOWANCE * abs(self.bias) + self.cut_off

    @property
    def sure_bias(self) -> float:
        """The part of the bias that is not its estimate's noise."""
        return max(0.0, abs(self.bias) - 2 * self.bias_stderr)

    @property
    def floor(self) -> float:
        """The part of the half-width that no number of paths removes."""
        return BIAS_ALLOWANCE * self.sure_bias + self.cut_off
