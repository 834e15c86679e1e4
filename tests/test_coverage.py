"""How often `ci95` holds the truth. `python -m studies coverage` is the full study."""

import pytest
import scipy.stats
from known_answers import interval

import deepbsde


def assert_covers(solution, method, rtol, truth, seeds):
    found = [solution.estimate_mean(rtol, method=method, seed=seed) for seed in range(seeds)]
    assert {(e.method, e.status) for e in found} == {(method, "ok")}
    assert all(e.half_width <= rtol * e.value for e in found)
    hits = sum(e.ci95[0] <= truth <= e.ci95[1] for e in found)
    assert hits >= scipy.stats.binom.ppf(1e-3, seeds, 0.95)
    # Misses are too few to show a mildly narrow interval, but the errors' spread shows it.
    squares = sum((1.96 * (e.value - truth) / e.half_width) ** 2 for e in found)
    assert squares < scipy.stats.chi2.isf(1e-4, seeds)


@pytest.mark.parametrize(
    ("problem", "truth"),
    # The closed form 1 − x², and quadrature.
    [(interval, 1.0), (lambda: deepbsde.built_in("ou_ball", dim=2, eps=0.2), 2.7901297)],
    ids=["interval", "ou_ball"],
)
def test_plain_monte_carlo(problem, truth):
    assert_covers(deepbsde.without_training(problem()), "mc", 3e-2, truth, seeds=25)


def test_the_control_variate(trained_mean):
    assert_covers(trained_mean, "cv", 3e-3, 1.0, seeds=10)
