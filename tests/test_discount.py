"""Costs that count less, or more, the later they fall."""

import math

import numpy as np
import pytest
from known_answers import assert_right, formulas, interval_value, pays, plain, untraceable

import deepbsde
from deepbsde import Evaluation, InputError, OutsideBall, Problem, without_training

LEAVING = {"stop": pays("abs(x) >= 1"), "x0": 0}


def laplace(rate):
    """E[exp(−rτ)] for Brownian motion from the middle of (−1, 1)."""
    root = math.sqrt(2 * abs(rate))
    return 1 / (math.cosh(root) if rate > 0 else math.cos(root))


@pytest.mark.parametrize("rate", [2.0, -0.25])
def test_a_constant_rate_of_either_sign(rate):
    assert_right(plain(formulas(**LEAVING, discount=rate), 5e-3), laplace(rate), 0.01)


def test_a_discounted_running_cost():
    problem = formulas(stop="abs(x) >= 1", x0=0, running_cost="x^2", discount=2)
    # ½V″ − 2V + x² = 0 has the solution x²/2 + 1/4 − c cosh 2x.
    assert_right(plain(problem, 1e-2), 0.25 - 0.75 / math.cosh(2), 0.02)


@pytest.mark.parametrize("wrap", [lambda f: f, untraceable], ids=["traced", "untraced"])
@pytest.mark.filterwarnings("ignore:discount could not")
def test_a_rate_that_varies(wrap):
    keys = {"x0": [0.0, 0.0], "sigma": 1.0, "horizon": deepbsde.Horizon(1.0, 1.0)}
    problem = Problem(**keys, discount=wrap(lambda x: x.square().sum(1) / 2))
    # The formula of Cameron and Martin.
    assert_right(plain(problem, 5e-3), 1 / math.cosh(1), 0.01)


def test_the_control_variate_agrees_with_the_free_energy_at_that_rate(tmp_path):
    problem = Problem(x0=[0.0], sigma=1.0, stop=OutsideBall(1.0, 1.0), discount=1.0)
    deepbsde.solve(problem, max_steps=300).save(tmp_path)
    found = deepbsde.load(tmp_path).estimate_mean(2e-3, max_seconds=8, method="cv")
    assert_right(found, math.exp(-interval_value(0.0, 1.0)), 4e-3)
    assert found.variance_reduction > 20


def test_outcomes_and_times_are_those_of_the_undiscounted_paths():
    problem = formulas(stop=[pays("x >= 1"), "x <= -1"], x0=0, discount=3)
    result = without_training(problem).evaluate(Evaluation(2e-2))
    assert_right(result.mean, laplace(3) / 2)
    assert_right(result.outcomes[0].probability, 0.5)
    assert_right(result.outcomes[0].mean_time, 1.0)


def test_a_discount_that_makes_the_reward_rare():
    problem = formulas(**LEAVING, discount=120)
    found = deepbsde.solve(problem, max_steps=400).estimate_mean(3e-2, max_seconds=8)
    assert found.method != "mc"
    assert_right(found, laplace(120), 0.05)


def test_samples_carry_the_discount():
    samples = without_training(formulas(**LEAVING, discount=2)).sample(200)
    np.testing.assert_allclose(samples.cost, np.exp(-2 * samples.time), rtol=1e-9)


def test_a_free_energy_of_discounted_costs_is_refused():
    with pytest.raises(InputError, match="alpha > 0 and discount"):
        without_training(formulas(**LEAVING, discount=1), alpha=0.5)


def test_a_perpetual_cost_needs_no_stop():
    problem = formulas(drift="-x", running_cost="x^2", discount=0.5, x0=1)
    # E[x²] = ½ + ½ exp(−2t).
    assert_right(plain(problem), 0.5 / 0.5 + 0.5 / 2.5)
    assert_right(deepbsde.solve(problem, max_steps=200).estimate_mean(1e-2, method="cv"), 1.2)


def test_paths_that_never_stop_end_by_roulette_and_leave_the_times_unknown():
    problem = formulas(drift=1, running_cost=1, discount=0.1, stop="x <= 0", x0=0.5)
    result = without_training(problem).evaluate(Evaluation(2e-2, max_seconds=8))
    assert_right(result.mean, 10 * -math.expm1(-0.5 * (1 + math.sqrt(1.2))))
    assert result.outcomes[0].probability.value is None


def test_a_perpetual_put():
    keys = {"drift": "0.05*x", "sigma": "0.2*x", "discount": 0.05, "x0": 100}
    assert_right(plain(formulas(**keys, stop=pays("x <= 80", 20))), 20 * 0.8**2.5)
