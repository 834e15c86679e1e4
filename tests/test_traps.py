"""Problems on which steps or plain paths could go quietly wrong, each with its true value."""

import math

import numpy as np
import pytest
from known_answers import assert_right, formulas, pays, plain
from scipy.stats import norm

import deepbsde
from deepbsde import Evaluation
from deepbsde.problems.formulas import problem_from_mapping

RIGHT_OR_LEFT = {"stop": [pays("x >= 1"), "x <= -1"], "x0": 0}
LEAVING = {"stop": "abs(x) >= 1", "x0": 0, "running_cost": 1}
FOLDED = 0.1 * (2 * norm.cdf(0.1) - 1) + 2 * norm.pdf(0.1)
CASES = {
    # X is a martingale under Itô's rule, and ∫ dx / σ is one under Stratonovich's.
    "a jump in Itô's noise": (RIGHT_OR_LEFT | {"sigma": "1 + 9*(x > 0)"}, 0.5),
    "a jump in Stratonovich's": (
        RIGHT_OR_LEFT | {"sigma": "1 + 3*(x > 0)", "calculus": "stratonovich"},
        0.8,
    ),
    "a jump in the diffusivity": (RIGHT_OR_LEFT | {"diffusivity": "1 + 2*(x > 0)"}, 0.75),
    "a jump in the potential": (
        RIGHT_OR_LEFT | {"potential": "2*(x > 0)", "eps": 1},
        1 / (1 + math.e**2),
    ),
    "Fick's law": (RIGHT_OR_LEFT | {"diffusivity": "exp(x)"}, math.e / (1 + math.e)),
    "a point as a stop": ({"stop": [pays("x == 1"), "x <= -3"], "x0": 0}, 0.75),
    "one date": ({"stop": pays("t == 1 and x >= 0"), "horizon": 2, "x0": 0}, 0.5),
    # Sparre Andersen: a symmetric walk stays below 0 for n steps with the chance C(2n, n) / 4ⁿ.
    "a date every quarter": (
        {"stop": pays("x >= 0") | {"at": {"every": 0.25}}, "horizon": 1, "x0": 0},
        1 - 70 / 256,
    ),
    "a running maximum": (
        {"horizon": {"time": 1, "cost": "running_max(x)"}, "x0": 0},
        math.sqrt(2 / math.pi),
    ),
    "noise that starts at 0": (
        {"sigma": "t", "horizon": {"time": 1, "cost": "x^2"}, "x0": 0},
        1 / 3,
    ),
    "a wall and a discount, but no stop": (
        {"drift": -1, "reflect": "x <= 0", "discount": 0.5, "running_cost": "x", "x0": 0},
        2 / (math.sqrt(2) - 1) - 4,
    ),
    "a count far above its steps": (
        {"sigma": None, "jumps": {"rate": 1, "by": 1}, "running_cost": 1}
        | {"stop": "x > 1e11 + 4", "x0": 1e11},
        5.0,
    ),
    "a cost that lasts an instant": (
        LEAVING | {"running_cost": "1e4*(1 < t < 1.0001)"},
        4 / math.pi * math.exp(-(math.pi**2) / 8),
    ),
    "a threshold far below the start": (
        {"sigma": None, "jumps": {"rate": 1, "to": "x*uniform(0, 1)"}, "running_cost": 1}
        | {"stop": "x <= 1e-12", "x0": 1},
        1 + 12 * math.log(10),
    ),
    "a variance that rests at 0": (
        {
            "drift": "0.1 - x",
            "sigma": "sqrt(x)",
            "horizon": {"time": 1, "cost": "1 + x"},
            "x0": 0.1,
        },
        1.1,
    ),
    "a drawn parameter that is rarely dear": (
        LEAVING | {"parameters": {"bad": "bernoulli(1e-5)"}, "running_cost": "1 + 1e5*bad"},
        2.0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_in_one_dimension(name):
    keys, truth = CASES[name]
    assert_right(plain(formulas(**keys), 3e-2), truth)


def test_many_walls_at_once():
    keys = {"reflect": "min(x) <= 0", "horizon": {"time": 1, "cost": "sum(x)"}, "x0": 0.1}
    problem = problem_from_mapping({"variables": {"x": 20}, "sigma": 1} | keys)
    assert_right(plain(problem), 20 * FOLDED)


def test_a_slit_with_no_width():
    edge = pays("x^2 + y^2 >= 1", "sqrt(max(0, (hypot(x, y) + x)/2))")
    problem = formulas("x y", stop=["x <= 0 and abs(y) <= 0", edge], x0=[0.1, 0])
    assert_right(plain(problem, 3e-2), math.sqrt(0.1))


def test_correlated_sources():
    problem = formulas("x y", correlation=0.6, horizon={"time": 1, "cost": "(x + y)^2"}, x0=0)
    assert_right(plain(problem), 3.2)


def test_a_cost_that_is_certain():
    problem = formulas(running_cost="cos(2*pi*64*t)^2", horizon=1, x0=0)
    found = plain(problem, 1e-2)
    assert found.status == "ok"
    assert abs(found.value - 0.5) <= found.half_width < 0.005


def test_steps_grow_back_after_the_corner_of_an_interface():
    patch = "(abs(x - 0.2) < 0.3)*(abs(y) < 0.125)"
    keys = {"sigma": f"1 + {patch}", "running_cost": f"(1 + {patch})^2", "x0": [0.3, 0.06]}
    found = plain(formulas("x y", **keys, stop="x^2 + y^2 >= 1"), 0.1)
    # By a change of time, the cost is the exit time of standard Brownian motion.
    assert_right(found, (1 - 0.3**2 - 0.06**2) / 2, 0.2)
    assert found.steps < 3e4 * found.paths


@pytest.mark.slow
def test_a_far_minimum_makes_the_free_energy():
    problem = formulas(horizon={"time": 1, "cost": "min((x+1)^2 + 0.4, (x-4.5)^2)"}, x0=0)
    x = np.linspace(-8, 8, 160_001)
    weights = norm.pdf(x) * np.exp(-30 * np.minimum((x + 1) ** 2 + 0.4, (x - 4.5) ** 2))
    result = deepbsde.without_training(problem, 30.0).evaluate(Evaluation(3e-2, grid=False))
    assert result.plan.strategy == "a weighted ensemble"
    assert_right(result.free_energy, -math.log(np.trapezoid(weights, x)) / 30)


def test_training_beside_a_coordinate_that_never_moves():
    problem = formulas("x y", sigma=[1, 0], **LEAVING)
    found = deepbsde.solve(problem, max_steps=60).estimate_mean(2e-2, method="cv")
    assert_right(found, 1.0)


@pytest.mark.parametrize(
    ("potential", "surfaces"),
    [
        ("(x < 0.375)*(y < 0.5)*(x > -0.125)*(y > -0.25)", 4),
        ("(x > 0.5)*(y > 0.6)*(y < 0.600001)", 3),
        ("(x > 0)*x^2 + 3*(y > 0)*y^2", 0),
    ],
)
def test_a_surface_counts_even_if_the_potential_jumps_on_only_a_part_of_it(potential, surfaces):
    keys = {"eps": 1, "running_cost": 1, "stop": "x^2 + y^2 >= 1", "x0": [-0.6875, 0.0625]}
    assert len(formulas("x y", potential=potential, **keys).interfaces.surfaces) == surfaces


def test_an_almost_perfect_control_allows_for_the_paths_that_it_has_not_drawn():
    jumps = [{"rate": 1, "by": 1}, {"rate": 3, "by": -1}]
    problem = formulas(sigma=None, jumps=jumps, stop=[pays("x >= 8"), "x <= 0"], x0=1)
    found = plain(problem, grid=True, method="grid")
    assert abs(found.value - 2 / (3**8 - 1)) <= found.half_width < 0.02 * found.value


def test_plain_paths_win_a_longer_trial_if_they_are_fastest():
    problem = formulas(stop=pays("x >= 1 + 2*t"), x0=0)
    found = plain(problem, 0.1, grid=True, max_seconds=30)
    assert found.method == "mc"
    assert_right(found, math.exp(-4))


def test_a_target_far_smaller_than_any_pilot_step():
    stops = [pays("norm(x, y) <= 1e-9"), "norm(x, y) >= 1"]
    assert_right(plain(formulas("x y", stop=stops, x0=[0.1, 0]), 0.1), 1 / 9, 0.11)


@pytest.mark.parametrize(
    "cost", ["1 + x/10 - 1e7*(x < -5.5)", "x^2 + 1e6*(z > 5)", "x^2 + exp(6*z - 18)"]
)
def test_plain_paths_are_not_trusted_beside_a_rare_and_huge_cost(cost):
    problem = formulas("x y z w", horizon={"time": 1, "cost": cost}, x0=0)
    found = plain(problem, method="mc", paths=256)
    assert found.status == "unreliable"
    assert "far out" in found.advice


@pytest.mark.parametrize("spike", ["(abs(x - 1) < 1e-9)", "exp(-((x - 1)*1e9)^2)"])
def test_a_narrow_spike_of_the_cost_is_found_by_its_enclosure(spike):
    found = plain(formulas(horizon={"time": 1, "cost": f"x^2 + 1e9*{spike}"}, x0=0))
    assert found.status == "unreliable"
    assert "narrow spike" in found.advice


def test_a_prize_for_leaving_very_early_is_found():
    found = plain(
        formulas(stop=pays("abs(x) >= 1", "t + 1e6*(t < 0.04)"), x0=0), method="mc", max_seconds=1
    )
    assert found.status == "unreliable"
    assert "far out" in found.advice


def test_steps_see_a_small_sink_from_outside():
    keys = {"running_cost": "1e4*(x^2 + y^2 < 1e-4)", "stop": "x^2 + y^2 >= 1", "x0": [0.5, 0]}
    assert_right(plain(formulas("x y", **keys), 0.1), math.log(2), 0.15)
