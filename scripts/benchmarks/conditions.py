"""What an answer must still be, however fast it came. Each condition reads a `result.json`."""

import math
from collections.abc import Callable

from benchmarks.measuring import Row

Condition = Callable[[Row], tuple[bool, str]]
"""Whether it holds, and what was found."""

Z95 = 1.96
# The true means and their standard errors. ou_chain's is from an independent simulation with exact
# transitions, and the others are from closed forms, quadrature or finite volumes.
MEANS = {
    "brownian_ball": (10.0, 0.0),
    "ou_chain": (585.13, 0.23),
    "ou_exit_probability": (3.6499023e-9, 0.0),
    "ou_ball": (4.5016024, 0.0),
    "double_well": (69.263645, 0.0),
}
# Of brownian_ball at α = 0.1.
FREE_ENERGY = 9.9043889


def y0_within(share: float, truth: float) -> Condition:
    def check(result: Row) -> tuple[bool, str]:
        error = math.inf if result["y0"] is None else result["y0"] / truth - 1
        return abs(error) <= share, f"Y₀ {error:+.3%}"

    return check


def reduces_variance(least: float) -> Condition:
    """For every quantity, some method has a variance reduction of `least` or more."""

    def check(result: Row) -> tuple[bool, str]:
        gains: dict[str, list[float]] = {}
        for each in result["estimates"]:
            gains.setdefault(each["quantity"], []).append(each["variance_reduction"] or 0)
        gain = min(map(max, gains.values()))
        return gain >= least, f"gain {gain:,.0f}"

    return check


def ok_and_right(problem: str, rtol: float) -> Condition:
    """The mean is `ok` and as narrow as `rtol`, and its interval holds the truth."""
    truth, stderr = MEANS[problem]

    def check(result: Row) -> tuple[bool, str]:
        mean = result["mean"]
        if mean["ci95"] is None:
            return False, mean["status"]
        low, high = mean["ci95"]
        width = (high - low) / 2 / abs(mean["value"])
        right = low - Z95 * stderr <= truth <= high + Z95 * stderr
        found = f"{mean['status']}, error {mean['value'] / truth - 1:+.2%} ± {width:.2%}"
        return mean["status"] == "ok" and width <= rtol and right, found

    return check


def verdict(findings: list[tuple[bool, str]]) -> str:
    holds = all(holds for holds, _ in findings)
    return f"{'yes' if holds else 'NO'}: {', '.join(found for _, found in findings)}"
