"""The shipped examples from finance, biology and decision making, against their true values."""

import math
from pathlib import Path

import numpy as np
from known_answers import assert_right, on_a_line, plain
from scipy.stats import norm

import deepbsde


def estimate(name):
    return plain(deepbsde.load_problem(Path(__file__).parents[1] / f"problems/{name}.yaml"), 1e-2)


def test_firm_default():
    # The log of assets over the barrier is a Brownian motion with a constant drift.
    gap, drift = math.log(100 / 70) + 0.03 * 5, 0.05 - 0.03 - 0.25**2 / 2
    direct, mirrored = norm.cdf((-gap + np.array([-5, 5]) * drift) / (0.25 * math.sqrt(5)))
    assert_right(estimate("firm_default"), direct + math.exp(-2 * drift * gap / 0.25**2) * mirrored)


def test_founder_population():
    def drift(n):
        return 0.2 * n * (n / 20 - 1) * (1 - n / 100)

    x, chance, _ = on_a_line(drift, lambda n: n, 1e-9, 60)
    assert_right(estimate("founder_population"), np.interp(15, x, chance))


def test_leaky_accumulator():
    x, _, time = on_a_line(lambda x: 1.5 - 2 * x, lambda x: 0.49, 0, 1, reflects=True)
    assert_right(estimate("leaky_accumulator"), time[x <= 0.4].mean())
