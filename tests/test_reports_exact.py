"""The exact values, against solvers and formulas that share nothing with them."""

import math

import mpmath
import pytest

import deepbsde
from deepbsde.reports.exact import exact_value

INTERVAL = {"dim": 1, "radius": 1, "eps": 0.5}
REFERENCES = [
    # Closed forms, in Bessel and Kummer functions.
    ("brownian_ball", {}, 0, 10.0),
    ("brownian_ball", {}, 0.01, 9.9902211),
    ("brownian_ball", {}, 0.1, 9.9043889),
    ("brownian_ball", {}, 10, 6.5486602),
    ("brownian_ball", {"x0": 0.5}, 0, 7.5),
    ("brownian_ball", INTERVAL, 1, 0.7784913),
    ("ou_ball", {}, 0, 4.5016024),
    ("ou_ball", {"eps": 0.05}, 0, 6545.7651),
    ("ou_ball", {"eps": 0.05}, 0.1, 66.183808),
    ("ou_ball", {"dim": 2, "eps": 0.2}, 1, 1.6080022),
    ("ou_ball", {"dim": 10, "eps": 0.05}, 0.1, 4.915303),
    ("shell_committor", {}, 0, 0.53558475),
    # Quadrature. Han, Jentzen and E give 4.5901 for the last.
    ("double_well", {"eps": 1}, 0, 3.5694342),
    ("double_well", {"eps": 0.1}, 0, 25527.091),
    ("hjb_lq", {}, 0, 4.6002257),
    ("hjb_lq", {}, 1, 4.5901617),
    # Finite volumes, extrapolated.
    ("double_well", {}, 1, 5.2037303),
    ("double_well", {"eps": 0.1}, 1, 11.525334),
]


@pytest.mark.parametrize(("name", "keys", "alpha", "truth"), REFERENCES)
def test_reference_values(name, keys, alpha, truth):
    assert exact_value(deepbsde.built_in(name, **keys), alpha) == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize(
    "name", ["brownian_ball", "ou_ball", "double_well", "shell_committor", "hjb_lq"]
)
def test_a_tiny_alpha_loses_no_digits(name):
    problem = deepbsde.built_in(name)
    mean = exact_value(problem)
    variance = 2 * (mean - exact_value(problem, 1e-5)) / 1e-5
    assert variance > 0
    assert exact_value(problem, 1e-8) == pytest.approx(mean - 1e-8 * variance / 2, rel=2e-9)


@pytest.mark.parametrize(("theta", "alpha"), [(1, 1e-8), (1, 1000), (-2, 0.3)])
def test_kummers_function_in_100_dimensions(theta, alpha):
    problem = deepbsde.built_in("ou_ball", dim=100, radius=3, eps=0.05, theta=theta, x0=0.1)
    with mpmath.workdps(40):
        start, end = (mpmath.hyp1f1(alpha / 2 / theta, 50, theta * r**2 / 0.1) for r in (1, 3))
        truth = float(mpmath.log(end / start) / alpha)
    assert exact_value(problem, alpha) == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_units_do_not_matter(scale):
    problem = deepbsde.built_in("brownian_ball", radius=10 * scale, eps=0.05 * scale)
    assert exact_value(problem, 0.1 / scale) == pytest.approx(9.9043889 * scale, rel=1e-7)


def test_the_committor_in_the_plane_is_a_logarithm():
    problem = deepbsde.built_in("shell_committor", dim=2)
    chance = math.log(1.1) / math.log(2)
    assert exact_value(problem) == pytest.approx(chance)
    assert exact_value(problem, 2) == pytest.approx(-math.log(1 - chance + chance / math.e**2) / 2)


def test_the_start_is_the_problems_and_not_the_recipes():
    problem = deepbsde.built_in("brownian_ball", **INTERVAL)
    assert exact_value(problem.starting_at(-0.5)) == pytest.approx(0.75)
    assert exact_value(problem.starting_at(3.0)) == 0


def test_none_without_a_formula_or_beyond_floating_point():
    own = deepbsde.Problem(x0=0, sigma=1, stop=deepbsde.OutsideBall(1), running_cost=1)
    assert exact_value(own) is None
    assert exact_value(deepbsde.built_in("ou_chain")) is None
    assert exact_value(deepbsde.built_in("ou_ball", eps=1e-4)) is None
