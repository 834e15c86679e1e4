"""Nonlinear equations: one Newton step from the network, with its remainder in the interval."""

import math

import numpy as np
import pytest
from known_answers import assert_right, formulas, interval_value, pays

import deepbsde
from deepbsde import InputError, Training
from deepbsde.problems.formulas import problem_from_mapping

LEAVING = {"stop": "abs(x) >= 1", "x0": 0, "running_cost": 1}
# V is the same everywhere, and follows the logistic equation backwards in time.
LOGISTIC = {"driver": "V*(1 - V)", "horizon": {"time": 1, "cost": 0.2}, "x0": 0}


def assert_holds(found, truth, within):
    assert found.status in ("ok", "budget"), str(found)
    assert abs(found.value - truth) <= 1.5 * found.half_width <= within * truth, str(found)


@pytest.fixture(scope="module")
def quadratic():
    return deepbsde.solve(formulas(**LEAVING, driver="-0.5*sum(Z^2)"), max_steps=500)


def test_the_quadratic_driver_is_the_free_energy(quadratic):
    found = quadratic.estimate_mean(1e-2, max_seconds=8)
    assert found.method == "newton"
    assert_holds(found, interval_value(0.0, 1.0), 0.05)
    assert 0 < found.remainder < found.half_width


def test_the_feedback_is_the_slope_of_the_driver(quadratic, tmp_path):
    quadratic.save(tmp_path)
    points = np.array([[-0.5], [0.3]])
    np.testing.assert_allclose(deepbsde.load(tmp_path).control(points), -quadratic.z(points), 1e-4)


@pytest.mark.parametrize("steps", [5, 30])
def test_a_poor_network_costs_width_or_the_status(steps):
    solution = deepbsde.solve(formulas(**LEAVING, driver="-norm(Z)"), max_steps=steps)
    found, truth = solution.estimate_mean(2e-2, max_seconds=2), (1 + math.exp(-2)) / 2
    if found.status == "unreliable":
        assert "Newton's method does not converge" in found.advice
    else:
        assert_holds(found, truth, 3.0)
        assert found.remainder > 1e-3


@pytest.mark.slow
def test_a_linear_driver_is_a_discount():
    problem = formulas(stop=pays("abs(x) >= 1"), x0=0, driver="-2*V")
    found = deepbsde.solve(problem, max_steps=100).estimate_mean(1e-2, max_seconds=8)
    assert_right(found, 1 / math.cosh(2), 0.03)
    assert found.remainder < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["segment", "terminal"])
def test_both_losses_learn_a_reaction(loss):
    solution = deepbsde.solve(formulas(**LOGISTIC), training=Training(loss=loss), max_steps=600)
    truth = 1 / (1 + 4 / math.e)
    assert solution.y0 == pytest.approx(truth, rel=0.1)
    assert_holds(solution.estimate_mean(1e-2, max_seconds=8), truth, 0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Training")
def test_a_solution_that_blows_up_is_not_sound():
    problem = formulas(driver="V^2", horizon={"time": 2, "cost": 1}, x0=0)
    found = deepbsde.solve(problem, max_steps=300).estimate_mean(1e-2, max_seconds=5)
    assert found.status == "unreliable"
    assert "blow up" in found.advice


def test_what_does_not_go_with_a_driver():
    with pytest.raises(InputError, match="alpha is itself the driver"):
        deepbsde.solve(formulas(**LOGISTIC), 1.0)
    with pytest.raises(InputError, match="Train a network first"):
        deepbsde.without_training(formulas(**LOGISTIC)).estimate_mean()


def test_a_kink_along_one_of_many_sources_is_in_the_bound_of_a_poor_network():
    # While V rises with the first coordinate, the driver is the drift 2 of that one, less 1.
    keys = {"driver": "max(2*Z[1] - 1, 0)", "horizon": {"time": 0.5, "cost": "1 + x[1]"}}
    problem = problem_from_mapping({"variables": {"x": 20}, "sigma": 1, "x0": 0} | keys)
    found = deepbsde.solve(problem, max_steps=2).estimate_mean(1e-2, max_seconds=4)
    assert found.value < 1.2, "The network was meant to miss the kink."
    assert found.status == "unreliable" or abs(found.value - 1.5) <= found.half_width


def test_a_driver_that_acts_for_an_instant_is_not_passed_over_quietly():
    keys = {"driver": "-1e4*V*(0.5 < t < 0.5001)", "horizon": {"time": 1, "cost": "1 + x^2"}}
    found = deepbsde.solve(formulas(x0=0, **keys), max_steps=5).estimate_mean(0.05, max_seconds=2)
    assert found.status == "unreliable"
    assert "too brief" in found.advice
