"""The coarse grid, which guides paths in one and two dimensions."""

import math

import numpy as np
import pytest
from known_answers import (
    assert_right,
    ellipse,
    ellipse_value,
    formulas,
    interval,
    interval_value,
    pays,
)
from scipy.stats import norm

import deepbsde
from deepbsde import Evaluation, InputError, without_training

CASES = {
    "an interval": (interval, 1.0, 100),
    "correlated noise": (ellipse, ellipse_value(np.zeros(2)), 50),
    "a wall and a discount": (
        lambda: formulas(reflect="x <= 0", stop=pays("x >= 1"), discount=2, x0=0.5),
        math.cosh(1) / math.cosh(2),
        50,
    ),
    "a horizon": (lambda: formulas(stop=pays("x >= 1"), horizon=1, x0=0), 2 * norm.sf(1), 30),
    "a rare event": (lambda: formulas(stop=pays("x >= 5"), horizon=1, x0=0), 2 * norm.sf(5), 1e5),
}


@pytest.mark.parametrize("name", CASES)
def test_the_grid_cuts_the_variance_and_leaves_the_answer(name):
    build, truth, gain = CASES[name]
    found = without_training(build()).estimate_mean(3e-2, method="grid", max_seconds=8)
    assert found.method == "grid"
    assert_right(found, truth, 0.06)
    assert found.variance_reduction > gain


def test_a_free_energy():
    found = without_training(interval(), 3.0).estimate_free_energy(1e-2, method="grid")
    assert_right(found, interval_value(0.0, 3.0), 0.01)
    assert found.variance_reduction > 30


def test_it_is_chosen_where_it_pays_unless_it_is_off():
    solution = without_training(interval())
    assert solution.estimate_mean(1e-3).method == "grid"
    assert solution.estimate_mean(5e-2).method == "mc"
    result = solution.evaluate(Evaluation(1e-3, max_seconds=0.3, grid=False))
    assert [each.method for each in result.estimates] == ["mc"]
    assert str(result.plan).startswith("Plan for the mean: plain Monte Carlo, since")


@pytest.mark.filterwarnings("ignore:drift could not")
def test_a_function_that_fails_beyond_the_stops_only_rules_it_out():
    def drift(x):
        if (x.abs() > 1.5).any():
            raise ValueError("outside the domain")
        return 0 * x

    keys = {"x0": [0.0], "sigma": 1.0, "stop": deepbsde.OutsideBall(1.0), "running_cost": 1.0}
    found = without_training(deepbsde.Problem(**keys, drift=drift)).estimate_mean(
        0.1, method="grid"
    )
    assert found.method == "mc"
    assert_right(found, 1.0)


def test_it_is_refused_in_three_dimensions():
    with pytest.raises(InputError, match="one or two coordinates"):
        deepbsde.without_training(interval(dim=3)).estimate_mean(method="grid")
