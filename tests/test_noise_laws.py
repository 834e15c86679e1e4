"""Noise that varies, is singular or is not square; time; and the two calculi."""

import math

import numpy as np
import pytest
import torch
from known_answers import assert_right, formulas, interval_value, pays, plain, untraceable
from scipy.stats import norm

import deepbsde
from deepbsde import Horizon, Problem
from deepbsde.problems.formulas import problem_from_mapping


def _diagonal(x):
    return x * x.new_tensor([0.6, 0.3])


def _matrix(x):
    rows = [-x[:, 1], 0.5 * x[:, 0], x[:, 0], 0 * x[:, 0]]
    return torch.stack(rows, 1).reshape(-1, 2, 2)


# With the columns Aₖx, a Stratonovich equation has the drift ½ Σ Aₖ² x, which here is diagonal.
LINEAR = {
    "diagonal": (["0.6*x", "0.3*y"], _diagonal, [0.18, 0.045]),
    "matrix": ([["-y", "0.5*x"], ["x", 0]], _matrix, [-0.375, -0.5]),
}


def linear(shape, form, calculus):
    entries, function, _ = LINEAR[shape]
    if form == "file":
        horizon = {"time": 1, "cost": "x"}
        return formulas("x y", sigma=entries, calculus=calculus, horizon=horizon, x0=[1, 0.5])
    sigma = function if form == "traced" else untraceable(function)
    horizon = Horizon(1.0, lambda x: x[:, 0])
    return Problem(x0=[1.0, 0.5], sigma=sigma, calculus=calculus, horizon=horizon)


@pytest.mark.filterwarnings("ignore:.*could not be compiled")
@pytest.mark.parametrize(
    "form", ["file", "traced", pytest.param("untraceable", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("shape", LINEAR)
def test_ito_against_stratonovich(shape, form):
    problem, rates = linear(shape, form, "stratonovich"), np.array(LINEAR[shape][2])
    x = np.random.default_rng(0).normal(size=(20, 2))
    np.testing.assert_allclose(problem.drift(torch.from_numpy(x)), rates * x, atol=1e-12)
    assert_right(plain(problem, 5e-2), math.exp(rates[0]))
    assert linear(shape, form, "ito").drift is None
    if form == "file":
        assert_right(plain(linear(shape, form, "ito")), 1.0)


def test_stratonovich_noise_that_neighbours_set():
    keys = {"sigma": "x[i]*sum(x)", "calculus": "stratonovich", "horizon": 1, "running_cost": 1}
    problem = problem_from_mapping(keys | {"variables": [{"x": 3}], "x0": 1})
    x = torch.from_numpy(np.random.default_rng(0).normal(size=(5, 3)))
    total = x.sum(1, keepdim=True)
    np.testing.assert_allclose(problem.drift(x), 0.5 * x * total * (total + x))


def test_importance_sampling_with_a_varying_sigma():
    # log X is a standard Brownian motion.
    problem = formulas(drift="x/2", sigma="x", running_cost=1, stop="abs(log(x)) >= 1", x0=1)
    solution = deepbsde.solve(problem, alpha=3.0, max_steps=150)
    found = solution.estimate_free_energy(5e-3, method="is", max_seconds=8)
    assert_right(found, interval_value(0.0, 3.0), within=0.02)
    assert found.variance_reduction > 5


TIME = {"running_cost": 1}
CASES = {
    "more sources than coordinates": (
        {"sigma": [[0.6, 0.8, 1]], "stop": "abs(x) >= 1", "x0": 0, **TIME},
        0.5,
    ),
    "one source for two coordinates": (
        {"variables": "x y", "sigma": [[1], [2]], "stop": "norm(x, y) >= 1", "x0": [0, 0], **TIME},
        0.2,
    ),
    "a singular matrix": (
        {"variables": "x y", "sigma": [[1, 1], [1, 1]], "drift": [0, "x - y"], "x0": [0, 0]}
        | {"stop": "abs(y) >= 1", **TIME},
        0.5,
    ),
    "a variance that rises from zero": (
        {"sigma": "sqrt(3)*t", "stop": pays("x >= 1"), "horizon": 1, "x0": 0},
        2 * norm.cdf(-1),
    ),
    "noise that comes as a pulse": (
        {"sigma": "10*(0.5 <= t <= 0.51)", "horizon": {"time": 1, "cost": "x^2"}, "x0": 0},
        1.0,
    ),
    "a boundary that closes in": (
        {"stop": pays("x >= 1 - t"), "horizon": 1, "x0": 0},
        0.5 + math.exp(2) * norm.cdf(-2),
    ),
    # X² − t is a martingale, so E[τ] = E[1 − τ].
    "bounds that collapse": ({"stop": "x^2 >= 1 - t", "x0": 0, **TIME}, 0.5),
    "a stop at a time": ({"stop": pays("t >= 2", "x^2"), "x0": 0}, 2.0),
    "costs that read the time": (
        {"running_cost": "2*t", "stop": pays("abs(x) >= 1", "t"), "x0": 0},
        5 / 3 + 1,
    ),
    "noise that dies at both ends": (
        {"sigma": "sqrt(x*(1 - x))", "stop": "x <= 0 or x >= 1", "x0": 0.5, **TIME},
        2 * math.log(2),
    ),
    "four sources that vary": (
        {"sigma": [["0.5*x"] * 4], "drift": "x/2", "stop": "abs(log(x)) >= 1", "x0": 1, **TIME},
        1.0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_closed_form(name):
    keys, truth = CASES[name]
    assert_right(plain(formulas(**keys)), truth)
