"""Processes that jump, by each method."""

import math

import numpy as np
import pytest
from known_answers import assert_mean, assert_right, formulas, pays, plain

import deepbsde
from deepbsde import InputError
from deepbsde.rollouts.tilts import SIZES, _sizes

COUNTING = {"sigma": None, "jumps": {"rate": 2, "by": 1}, "running_cost": 1, "x0": 0}
CLAIMS = {"sigma": None, "drift": 1.5, "jumps": {"rate": 1, "by": "-exponential(1)"}}
CASES = {
    "a weak inequality": (COUNTING | {"stop": "x >= 3"}, 1.5),
    "a strict one": (COUNTING | {"stop": "x > 3"}, 2.0),
    "an equality": (COUNTING | {"stop": "x == 3"}, 1.5),
    "a rate that grows with the time": (
        COUNTING | {"jumps": {"rate": "2*t", "by": 1}, "stop": "x >= 1"},
        math.sqrt(math.pi) / 2,
    ),
    "the overshoot": (
        {"sigma": None, "jumps": {"rate": 1, "by": "exponential(0.5)"}, "x0": 0}
        | {"stop": pays("x >= 2", "x")},
        2.5,
    ),
    "a rate of 0": (
        {"jumps": {"rate": 0, "to": 0}, "running_cost": 1, "stop": "abs(x) >= 1", "x0": 0},
        1.0,
    ),
    # Evans and Majumdar (2011).
    "resets": (
        {"jumps": {"rate": 2, "to": 0}, "running_cost": 1, "stop": "x >= 1", "x0": 0},
        math.expm1(2) / 2,
    ),
    "a size that is rarely huge": (
        {"sigma": None, "jumps": {"rate": 1, "by": "1 + 1e5*bernoulli(1e-5)"}, "x0": 0}
        | {"horizon": {"time": 1, "cost": "x"}},
        2.0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_with_no_guide(name):
    keys, truth = CASES[name]
    assert_right(plain(formulas(**keys), 4e-2), truth)


def test_a_slow_jump_to_a_huge_cost():
    keys = {"sigma": [1, 0], "jumps": {"rate": 1e-7, "to": {"dead": 1}}, "running_cost": 1}
    problem = formulas("x dead", **keys, stop=[pays("dead >= 1", 1e8), "abs(x) >= 1"], x0=0)
    found = plain(problem, 5e-2)
    assert found.method == "boosted"
    assert_right(found, 11.0)
    doubted = plain(problem, 5e-2, method="mc", max_seconds=1)
    assert doubted.status == "unreliable"
    assert "a jump or a draw" in doubted.advice


def test_a_probability_near_one_needs_no_path_that_fails():
    jumps = [{"rate": 10, "by": 1}, {"rate": 1, "by": -1}]
    found = plain(formulas(sigma=None, jumps=jumps, stop=[pays("x >= 8"), "x <= -8"], x0=0))
    assert found.status == "ok"
    assert found.ci95[0] < 1 - 1e-8 < found.ci95[1]


def test_run_and_tumble():
    keys = {"sigma": None, "drift": ["2*s", 0], "jumps": {"rate": 3, "to": {"s": "-s"}}}
    problem = formulas("x s", **keys, running_cost=1, stop="abs(x) >= 1", x0=[0, 1])
    # L / v + λ L² / v².
    assert_right(plain(problem), 0.5 + 0.75)


def test_ruin_by_a_control_on_rates_and_sizes():
    problem = formulas(**CLAIMS, stop=pays("x < 0"), x0=25)
    found = deepbsde.without_training(problem).estimate_mean(5e-2, method="grid", max_seconds=20)
    # Cramér and Lundberg.
    assert_right(found, math.exp(-25 / 3) / 1.5)
    assert found.variance_reduction > 1e3


@pytest.mark.parametrize("count", [1, 3])
def test_a_lattice_of_sizes_keeps_their_law(count):
    points, chances = _sizes(np.random.default_rng(0).standard_normal((20_000, count)))
    assert points.shape == (20_000, SIZES, count)
    assert_mean((chances * (points[..., -1] > 1)).sum(axis=1), 0.158655)
    assert_mean((chances * np.exp(points.sum(axis=2) / 4)).sum(axis=1), math.exp(count / 32))


def test_the_control_variate_has_a_martingale_for_jumps():
    problem = formulas(**CASES["resets"][0] | {"stop": "abs(x) >= 1"})
    found = deepbsde.solve(problem, max_steps=200).estimate_mean(1e-2, method="cv", max_seconds=8)
    assert_right(found, (math.cosh(2) - 1) / 2, 0.03)
    assert found.variance_reduction > 10


@pytest.mark.slow
def test_a_long_wait_for_extinction():
    n = np.arange(1, 61)
    birth = 2 * n * (60 - n) / 60
    weights = np.cumprod(np.append(1.0, birth[:-1] / n[1:]))
    down = np.cumsum(weights[::-1])[::-1] / (n * weights)
    jumps = [{"rate": "2*x*(60 - x)/60", "by": 1}, {"rate": "x", "by": -1}]
    problem = formulas(sigma=None, jumps=jumps, running_cost=1, stop="x < 1", x0=30)
    assert_right(deepbsde.without_training(problem).estimate_mean(5e-2), down[:30].sum())


@pytest.mark.parametrize(
    ("rate", "message"),
    [("1.5 - x", "rate is -0.5"), ("max(2 - x, 0)", "never moves again"), ("2^x", "pile up")],
)
def test_a_rate_that_goes_wrong_on_the_way(rate, message):
    problem = formulas(**COUNTING | {"jumps": {"rate": rate, "by": 1}, "stop": "x < -1"})
    with pytest.raises(InputError, match=message):
        plain(problem)
