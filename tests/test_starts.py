"""Random starts, and the inputs that are refused."""

import numpy as np
import pytest
import torch
from known_answers import assert_right, formulas, interval_z, plain

import deepbsde
from deepbsde import InputError, OutsideBall, Problem, Stop
from deepbsde.engines.starts import begin


def from_start(x0):
    return Problem(x0=x0, sigma=1.0, stop=OutsideBall(1.0), running_cost=1.0)


def from_formula(x0):
    return formulas(stop="abs(x) >= 1", running_cost=1, x0=x0)


# The mean of 1 − X₀², which is 0 for a start that has stopped already.
STARTS = {
    "formula": (lambda: from_formula("uniform(-1, 1)"), 2 / 3),
    "partly stopped": (lambda: from_formula("uniform(0, 4)"), 1 / 6),
    "distribution": (lambda: from_start(torch.distributions.Uniform(-1.0, 1.0)), 2 / 3),
    "samples": (lambda: from_start(np.array([[0.0], [0.5], [-0.9]])), 1 - 1.06 / 3),
}


@pytest.mark.parametrize("name", STARTS)
def test_the_mean_includes_the_start(name):
    build, truth = STARTS[name]
    problem = build()
    assert_right(plain(problem), truth)
    whole, part = begin(problem, 7, range(600)), begin(problem, 7, range(250, 520))
    np.testing.assert_array_equal(whole.x[250:520], part.x)


def test_each_use_is_a_new_draw():
    problem = formulas("x y", horizon=1, running_cost=1, x0=["normal(1, 2)", "normal(1, 2)"])
    x = begin(problem, 0, range(10_000)).x
    np.testing.assert_allclose(np.cov(x.T), 4 * np.eye(2), atol=4 * 4 * (2 / len(x)) ** 0.5)


def test_the_control_variate_removes_the_variance_of_the_start():
    solution = deepbsde.solve(from_formula("uniform(-1, 1)"), max_steps=200)
    found = solution.estimate_mean(1e-2, method="cv")
    assert_right(found, 2 / 3)
    # The start carries 4/45 of a variance of 28/45, so without it the gain would stay below 7.
    assert found.variance_reduction > 14


def test_a_given_z_with_a_random_start():
    solution = deepbsde.without_training(from_formula("uniform(-1, 1)"), control_variate=interval_z)
    assert_right(solution.estimate_mean(2e-2, method="cv"), 2 / 3)


def test_a_free_energy_is_that_of_the_mixture():
    solution = deepbsde.solve(from_formula("uniform(-1, 1)"), alpha=2.0, max_steps=60)
    truth = -np.log(np.tanh(2) / 2) / 2
    assert_right(solution.estimate_free_energy(2e-2, method="is"), truth)


GOOD = {"stop": "x >= 1", "reflect": "x <= 0", "running_cost": 1, "x0": 0.5}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x0": -0.5}, r"x0.*behind reflect"),
        ({"x0": "normal(0.5, 0.3)"}, r"x0.*behind reflect"),
        ({"sigma": [[1, 0], [0, 1]]}, r"sigma.*1 rows"),
        ({"sigma": "sqrt(x - 0.6)"}, r"sigma.*negative variance"),
        ({"eps": "x - 0.6"}, r"eps.*negative"),
        ({"stop": "x <= -1"}, r"stop.*behind a wall"),
        ({"wrap": {"x": [0, 0.8]}, "reflect": []}, r"stop.*wrap"),
        ({"x0": "uniform(2, 3)"}, r"x0.*every start"),
    ],
)
def test_a_bad_file_is_refused_by_key_and_cause(changes, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        plain(formulas(**GOOD | changes), max_seconds=0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reflect": lambda x: x[:, 0] - 0.6}, r"x0.*behind reflect"),
        ({"sigma": lambda x: x.new_ones(len(x), 3, 2)}, r"sigma must return"),
        ({"sigma": np.ones((3, 2))}, r"sigma must be"),
        ({"sigma": lambda x: (x - 0.6).sqrt()}, r"sigma.*negative variance"),
        ({"sigma": None, "eps": lambda x: x - 0.6}, r"eps.*negative"),
        ({"stop": ()}, r"nothing would end a path"),
    ],
)
def test_a_bad_argument_is_refused_by_key_and_cause(changes, message):
    good = {"x0": [0.5, 0.5], "sigma": 1.0, "stop": Stop(lambda x: 1 - x[:, 0], 1.0)}
    with pytest.raises(InputError, match=message):
        Problem(**good | changes)
