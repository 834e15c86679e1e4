"""Reflecting walls and periodic variables."""

import math

import numpy as np
import pytest
from known_answers import SKEW_SIGMA, assert_right, formulas, on_a_line, pays, plain
from scipy.stats import norm

import deepbsde

# |σ⁻¹x|². In the coordinates σ⁻¹x the noise is standard, and reflection along σσᵀn is normal.
SQUARE = "(x - 1.6*y)^2 + 4*y^2"
SKEW = {"variables": "x y", "sigma": SKEW_SIGMA.tolist()}
CASES = {
    # The wall pushes x by 0.8 on average, and y with it in the ratio of σσᵀ's first column.
    "flat": (
        SKEW | {"reflect": "x <= 0", "stop": pays("x >= 1", "y"), "x0": [0.2, 1]},
        1 + 0.8 * 0.4 / 1.64,
    ),
    "a wide corner": (
        SKEW
        | {"reflect": ["x <= 0", "y <= 0"], "stop": f"{SQUARE} >= 1"}
        | {"running_cost": 1, "x0": [0, 0]},
        0.5,
    ),
    "a sharp corner": (
        SKEW
        | {"reflect": "x <= 0 or y >= 0", "stop": f"{SQUARE} >= 1"}
        | {"running_cost": 1, "x0": [0, 0]},
        0.5,
    ),
    "curved": (
        SKEW
        | {"reflect": f"{SQUARE} >= 1", "stop": f"{SQUARE} <= 0.25"}
        | {"running_cost": 1, "x0": [0.8, 0]},
        math.log(1.6) - (0.64 - 0.25) / 2,
    ),
    "an obstacle": (
        {"variables": "x y", "reflect": "norm(x, y) <= 0.5", "stop": "norm(x, y) >= 1"}
        | {"running_cost": 1, "x0": [0.5, 0]},
        0.375 - 0.25 * math.log(2),
    ),
    # Seen from the wall the drift is −1, so the mean distance settles at ½.
    "a wall that moves": (
        {"reflect": "x <= t", "horizon": {"time": 12, "cost": "x - t"}, "x0": 0.5},
        0.5,
    ),
    "a varying σ": (
        {"sigma": "x", "drift": "x/2", "reflect": "x <= 1", "stop": "log(x) >= 1"}
        | {"running_cost": 1, "x0": 1},
        1.0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_reflection(name):
    keys, truth = CASES[name]
    assert_right(plain(formulas(**keys)), truth)


def test_a_tilted_periodic_potential():
    keys = {"potential": "-0.5*x - cos(x)", "eps": 1, "wrap": {"x": ["-pi", "pi"]}}
    problem = formulas(**keys, stop="abs(x + 2) <= 0.2", running_cost=1, x0=1)
    x, _, time = on_a_line(lambda x: 0.5 - np.sin(x), lambda x: 2, -1.8, 2 * math.pi - 2.2)
    assert_right(plain(problem), np.interp(1, x, time))


def test_a_drift_that_jumps_where_a_period_ends():
    keys = {"drift": "2*x", "wrap": {"x": [-1, 1]}, "stop": "abs(x) <= 0.2"}
    x, _, time = on_a_line(lambda x: 2 * ((x + 1) % 2 - 1), lambda x: 1, 0.2, 1.8)
    assert_right(plain(formulas(**keys, running_cost=1, x0=0.6), 6e-2), np.interp(0.6, x, time))


@pytest.mark.parametrize("where", ["x <= 0 or x >= 1.5", "x >= 2"])
def test_a_stop_set_that_touches_the_end_of_a_period(where):
    """Paths meet it from both sides, as on an interval."""
    problem = formulas(wrap={"x": [0, 2]}, stop=where, running_cost=1, x0=0.5)
    assert_right(plain(problem), 0.5 if "or" in where else 0.75)


def test_a_rare_event_behind_a_reflecting_wall():
    # By the method of images, as for a free path that leaves (−1, 1).
    truth = 2 * norm.cdf(-np.array([0.98, 1.02]) / math.sqrt(0.06)).sum()
    problem = formulas(reflect="x <= 0", stop=pays("x >= 1"), horizon=0.06, x0=0.02)
    solution = deepbsde.solve(problem, training=deepbsde.Training(rare=True), max_steps=250)
    found = solution.estimate_mean(5e-2, method="is", max_seconds=8)
    assert_right(found, truth)
    assert found.variance_reduction > 20
