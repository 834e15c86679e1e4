"""Long means with more than one basin, against quadrature."""

import numpy as np
import pytest
from known_answers import assert_right, formulas
from scipy.integrate import cumulative_trapezoid
from scipy.special import erfi

from deepbsde import Evaluation, without_training
from deepbsde.exploration.basins import dead_ends
from deepbsde.exploration.weighted_ensemble import STOPPED
from deepbsde.problems.formulas import problem_from_mapping

pytestmark = pytest.mark.slow


def mean_time(potential, eps, left, x0, stop):
    x = np.linspace(left, stop, 400_001)
    mass = cumulative_trapezoid(np.exp(-potential(x) / eps), x, initial=0)
    return np.trapezoid((np.exp(potential(x) / eps) * mass / eps)[x >= x0], x[x >= x0])


def test_a_chain_of_wells_is_listed_with_its_rates():
    problem = formulas(potential="-cos(x) - 0.3*x", eps=0.1, running_cost=1, stop="x >= 6*pi", x0=0)
    result = without_training(problem).evaluate(Evaluation(5e-2, max_seconds=60))
    assert_right(result.mean, mean_time(lambda x: -np.cos(x) - 0.3 * x, 0.1, -9, 0, 6 * np.pi))
    waits = [basin for basin in result.basins if basin.share > 0.05]
    assert sorted(round(basin.center[0] / (2 * np.pi)) for basin in waits) == [0, 1, 2]
    assert sum(basin.share for basin in result.basins) == pytest.approx(1, abs=0.02)
    # Three waits in a row vary less than one, whose median is 0.69 of its mean.
    assert result.quantiles["0.5"].value > 0.78 * result.mean.value


def test_the_few_paths_that_fall_back_make_the_mean():
    problem = formulas(potential="(x^2 - 1)^2", eps=0.05, running_cost=1, stop="x >= 1", x0=0.4)
    found = without_training(problem).estimate_mean(0.1, max_seconds=60)
    assert_right(found, mean_time(lambda x: (x**2 - 1) ** 2, 0.05, -2, 0.4, 1), 0.2)


def _alike(**keys):
    return problem_from_mapping({"running_cost": 1} | keys)


def test_the_first_of_many_switches_is_found_along_a_soft_mode():
    keys = {"potential": "sum((x^2 - 1)^2)", "eps": 0.08, "stop": "max(x) >= 1", "x0": -1}
    found = without_training(_alike(variables={"x": 12}, **keys)).estimate_mean(0.1)
    assert found.method == "branching"
    assert_right(found, mean_time(lambda x: (x**2 - 1) ** 2, 0.08, -2, -1, 1) / 12, 0.11)


def test_the_level_alone_leads_out_where_the_soft_mode_does_not():
    keys = {"potential": "(sum(x^2) - 1)^2", "eps": 0.07, "stop": "norm(x) >= 1.5", "x0": "i == 1"}
    found = without_training(_alike(variables={"x": 10}, **keys)).estimate_mean(0.1, max_seconds=80)
    assert_right(
        found, mean_time(lambda r: (r**2 - 1) ** 2 - 0.63 * np.log(r), 0.07, 0.1, 1, 1.5), 0.2
    )


def test_a_rare_exit_with_a_huge_cost_counts():
    stops = ["x >= 4.5", {"where": "x <= -6.5", "cost": 1e9}]
    problem = formulas(potential="x^2/2", eps=1, running_cost=1, stop=stops, x0=0)
    chance = 1 / (1 + erfi(6.5 / 2**0.5) / erfi(4.5 / 2**0.5))
    wait = mean_time(lambda x: x**2 / 2, 1, -6.5, 0, 4.5)
    assert_right(without_training(problem).estimate_mean(0.1), wait + 1e9 * chance, 0.11)


def test_a_cell_with_few_moves_and_no_way_out_is_no_basin():
    # 1 is a well that leaks to a stop, and 2 one that no walker has left. 3 leads only to 4 and 5,
    # which lie on the fringe: their walkers stayed, or went to a cell that was dropped.
    moves = [(1, 1, 5e3), (1, STOPPED, 1), (1, 2, 1), (2, 2, 5e3), (1, 3, 2), (3, 4, 12)]
    moves += [(4, 5, 9), (5, 4, 9), (5, 6, 3)]
    first, last, counts = map(np.array, zip(*moves, strict=True))
    assert dead_ends(first, last, counts).tolist() == [3, 4, 5]
