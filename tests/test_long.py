"""Long means and rare events from branching paths, against quadrature."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.integrate
import torch
from known_answers import assert_agrees, assert_right, plain

import deepbsde
from deepbsde import Evaluation, InputError, without_training
from deepbsde.exploration.markov_model import explore
from deepbsde.networks.model import Reading
from deepbsde.pilot.pilot import run_pilot
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.rollouts.basin_runs import Launching
from deepbsde.rollouts.single import Limit
from deepbsde.strategies.long_mean import strategy as long_mean

THREE_HOLES = (
    "3*exp(-x^2-(y-1/3)^2) - 3*exp(-x^2-(y-5/3)^2) - 5*exp(-(x-1)^2-y^2) - 5*exp(-(x+1)^2-y^2)"
    " + 0.2*x^4 + 0.2*(y-1/3)^4"
)
# Both from Markov chains on two grids, extrapolated.
THREE_HOLE_TIME, BOTH_ROUTES = 5_390_028.0, 2.035587e-9


def passage(potential, eps, x0, end, cost=np.ones_like, low=-2.5):
    """The expected ∫ cost dt until x ≥ end, by the scale and speed densities."""
    x = np.linspace(low, end, 200_001)
    u = potential(x) / eps
    inner = scipy.integrate.cumulative_trapezoid(cost(x) * np.exp(-u), x, initial=0)
    return scipy.integrate.trapezoid((np.exp(u) * inner)[x >= x0], x[x >= x0]) / eps


def well(x):
    return (x * x - 1) ** 2


def line(potential, eps, **keys):
    plain = {"variables": ["x"], "running_cost": 1, "stop": "x >= 1", "x0": -1}
    return problem_from_mapping(plain | {"potential": potential, "eps": eps} | keys)


@pytest.fixture(scope="module")
def guided():
    return deepbsde.solve(deepbsde.built_in("double_well", eps=0.05), max_steps=400)


def test_a_mean_of_half_a_billion_and_its_median(guided):
    result, truth = guided.evaluate(Evaluation(5e-2)), passage(well, 0.05, -1, 1)
    assert (result.mean.method, result.mean.status) == ("branching", "ok")
    assert_agrees(result.mean, truth)
    assert_agrees(result.quantiles["0.5"], math.log(2) * truth)
    assert_agrees(result.outcomes[0].mean_time, truth)
    assert truth / 2 < guided.y0 < 2 * truth


def test_a_guide_to_a_long_mean_is_saved(guided, tmp_path):
    guided.save(tmp_path)
    points = [-1.0, 0.0, 0.5]
    np.testing.assert_array_equal(deepbsde.load(tmp_path).value(points), guided.value(points))


def test_a_start_on_the_barrier_waits_only_half_of_the_time(guided):
    found = guided.starting_at(0.0).estimate_mean(0.1)
    assert found.method == "branching"
    assert_agrees(found, passage(well, 0.05, 0, 1))


class Unsteered:
    """No control and no splitting. The basin is where x ≤ −0.6."""

    guide, share, duration, is_bounded = None, 0.0, 0.1, True
    markov = SimpleNamespace(bins=SimpleNamespace(lag=0.1))

    def read(self, paths):
        return 1e-3 * (paths.x[:, 0] + 0.6), np.zeros(len(paths), bool), None


def test_a_spine_on_its_way_out_does_not_wait_again():
    # The way down from the barrier takes a third of the mean, and many runs are on it.
    problem = line("(min(x, 1)^2 - 1)^2 - 2*max(x - 1, 0)", 0.4, stop="x >= 19")
    truth = passage(lambda x: well(np.minimum(x, 1)) - 2 * np.maximum(x - 1, 0), 0.4, -1, 19)
    simulation = deepbsde.Simulation()
    scheme = simulation.scheme(problem, run_pilot(problem, simulation, 0).scales, 1e-2)
    plan = Launching(settling=10.0, gap=1.0, trees=4, opening=0.5, closing=1.5, rim=0.0, level=0.0)
    estimator = long_mean.LongMean("mean", "branching", steering=Unsteered(), launching=plan)
    tally = estimator.tally(problem, math.inf)
    tally.add(estimator.run(simulation.build(problem, scheme), 1, range(20_000), Limit(), False))
    assert abs(tally.samples.mean - truth) < 4 * tally.samples.stderr < 0.08 * truth


@pytest.mark.slow
def test_a_level_that_jitters_is_charted_at_the_pace_of_its_progress():
    # The fast y makes most of the level's variance in the well, but x has to cross.
    keys = {"variables": ["x", "y", "u", "v"], "x0": [-1, 0, 0, 0], "running_cost": 1}
    keys |= {"drift": ["4*x*(1 - x^2)", "-400*y", "-u", "-v"], "stop": "x + y >= 1.2"}
    problem = problem_from_mapping(keys | {"sigma": [math.sqrt(0.24), 6, 0.1, 0.1]})
    simulation = deepbsde.Simulation()
    markov = explore(problem, run_pilot(problem, simulation, 0), simulation, 0)
    assert 1 / 8 < markov.mean / passage(well, 0.12, -1, 0.6) < 8


@pytest.mark.slow
def test_splitting_needs_no_network_and_takes_any_cost():
    found = without_training(line("(x^2 - 1)^2", 0.08, running_cost="x^4")).estimate_mean(0.1)
    assert found.method == "branching"
    assert_agrees(found, passage(well, 0.08, -1, 1, lambda x: x**4))


@pytest.mark.slow
def test_each_of_two_ways_out_gets_its_share():
    stops = [{"where": "x <= -1", "cost": 0}, {"where": "x >= 1.05", "cost": 0}]
    result = without_training(line("x^2/2", 0.04, stop=stops, x0=0)).evaluate(Evaluation(0.1))
    x = np.linspace(-1, 1.05, 100_001)
    scale = np.exp(x * x / 0.08)
    assert_agrees(result.outcomes[1].probability, scale[x <= 0].sum() / scale.sum())


@pytest.mark.slow
def test_a_second_and_deeper_basin_is_right_or_not_sound():
    def potential(x):
        return well(x) + 0.25 * x

    # Paths fall into the left basin about as often as they leave, and then stay far longer.
    problem = line("(x^2 - 1)^2 + 0.25*x", 0.06, stop="x >= 1.37", x0=1)
    found = without_training(problem).estimate_mean(0.1, max_seconds=3)
    if found.status in ("ok", "budget"):
        assert_agrees(found, passage(potential, 0.06, 1, 1.37))
    else:
        assert "basin" in found.advice


def test_splitting_finds_an_event_that_no_plain_path_shows():
    stops = [{"where": "x <= 0", "cost": 0}, {"where": "x >= 1", "cost": 1}]
    keys = {"variables": ["x"], "drift": [-8], "sigma": 1, "x0": [0.2], "stop": stops}
    found = plain(problem_from_mapping(keys), 0.1, max_seconds=None)
    assert found.method == "branching"
    assert_agrees(found, np.expm1(16 * 0.2) / np.expm1(16))


def test_branching_is_refused_where_nothing_is_slow_or_rare():
    with pytest.raises(InputError, match="method=branching does not apply"):
        without_training(deepbsde.built_in("ou_ball")).estimate_mean(method="branching")


class OneRoute:
    """A guide to which the upper half plane looks hopeless, and whose control avoids it."""

    def __init__(self, model):
        self.model, self.target, self.risk, self.work = model, model.target, model.risk, model.work

    def read(self, paths):
        reading, height = self.model.read(paths), np.maximum(paths.x[:, 1] - 0.2, 0)
        z = reading.z + np.float32(math.sqrt(0.12) * 40) * (height[:, None] > 0) * np.float32(
            [0, 1]
        )
        return Reading(reading.value + 40 * height, z, reading.gamma)


@pytest.mark.slow
def test_a_guide_that_knows_one_route_does_not_lose_the_other():
    stops = [{"where": "x <= -0.9", "cost": 0}, {"where": "x >= 0.9", "cost": 1}]
    keys = {"variables": ["x", "y"], "potential": "2*(x^2 + y^2 - 1)^2 + y^2 + 0.1*y", "eps": 0.06}
    solution = deepbsde.solve(problem_from_mapping(keys | {"stop": stops, "x0": [-0.8, 0]}))
    found = replace(solution, _guide=OneRoute(solution._guide)).estimate_mean(0.04, max_seconds=60)
    # The lower route alone has 87% of the probability.
    assert_right(found, BOTH_ROUTES, within=0.06)


@pytest.mark.slow
def test_an_early_window_still_counts_the_paths_that_rest_on_the_way(monkeypatch):
    # The window closes within one relaxation time, and the third well holds paths for thousands.
    monkeypatch.setattr(long_mean, "_OPENING", 0.0)
    monkeypatch.setattr(long_mean, "_CLOSING", 1.0)
    keys = {"variables": ["x", "y"], "potential": THREE_HOLES, "eps": 0.15, "running_cost": 1}
    solution = deepbsde.solve(problem_from_mapping(keys | {"stop": "x >= 1", "x0": [-1, 0]}))
    found = solution.estimate_mean(0.08)
    assert_right(found, THREE_HOLE_TIME)


@pytest.mark.slow
def test_features_chart_a_problem_whose_level_says_little():
    # The level is flat until the barrier is crossed, and nine more coordinates hide the way.
    problem = deepbsde.Problem(
        potential=lambda x: well(x[:, 0]) + x[:, 1:].square().sum(dim=1),
        eps=0.08,
        stop=deepbsde.Stop(lambda x: 1 - x[:, 0].clamp(min=0.5)),
        running_cost=1.0,
        features=lambda x: x[:, 0],
        x0=-torch.eye(10)[0],
    )
    found = without_training(problem).estimate_mean(0.1, max_seconds=60)
    assert found.method == "branching"
    assert_agrees(found, passage(well, 0.08, -1, 1))
