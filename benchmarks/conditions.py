"""What an answer must still be, however fast it came. Each condition reads a `result.json`."""

import math
from collections.abc import Callable

from benchmarks.known_cases import truth_of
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
    "ddm_collapse": truth_of("ddm_collapse"),
}
# Of brownian_ball at α = 0.1, in closed form, and of double_well with barrier 10 and eps 1 at
# α = 1, on which finite volumes and a Riccati equation agree.
FREE_ENERGIES = {"brownian_ball": (9.9043889, 0.0), "steep_well": (7.990237, 0.0)}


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


def ok_and_right(problem: str, rtol: float, quantity: str = "mean") -> Condition:
    truth, stderr = (MEANS if quantity == "mean" else FREE_ENERGIES)[problem]
    return ok_and_near(truth, stderr, rtol, quantity)


def ok_and_near(truth: float, stderr: float, rtol: float, quantity: str = "mean") -> Condition:
    """The answer is `ok` and as narrow as `rtol`, and its interval holds the truth."""

    def check(result: Row) -> tuple[bool, str]:
        answer = result[quantity]
        if answer["ci95"] is None:
            return False, answer["status"]
        low, high = answer["ci95"]
        width = (high - low) / 2 / abs(answer["value"])
        right = low - Z95 * stderr <= truth <= high + Z95 * stderr
        found = f"{answer['status']}, error {answer['value'] / truth - 1:+.2%} ± {width:.2%}"
        return answer["status"] == "ok" and width <= rtol and right, found

    return check


def verdict(findings: list[tuple[bool, str]]) -> str:
    holds = all(holds for holds, _ in findings)
    return f"{'yes' if holds else 'NO'}: {', '.join(found for _, found in findings)}"
