"""Long means with more than one basin, against quadrature."""

import numpy as np
import pytest
from known_answers import assert_right, formulas
from scipy.integrate import cumulative_trapezoid

from deepbsde import Evaluation, without_training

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
