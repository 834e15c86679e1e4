"""Outcomes, quantiles, the survival curve and single samples, against other solvers."""

import math

import numpy as np
import pytest
from known_answers import assert_agrees, assert_mean, interval

import deepbsde
from deepbsde import Evaluation, without_training
from deepbsde.problems.formulas import problem_from_mapping
from studies.coverage import outcomes as study

COLLAPSING = {
    "variables": ["x"],
    "drift": 0.8,
    "sigma": 1.4,
    "stop": [{"where": "x >= 1.5 - 0.6*t", "cost": 1}, {"where": "x <= 0.6*t - 1.5", "cost": 0}],
    "horizon": 6,
    "x0": 0,
}
# By PyDDM 0.9.0 (Shinn, Lam and Murray, eLife 2020), extrapolated from the grids dx = 2 dt = 0.002
# and 0.001. They are good to about 1e-4.
PYDDM = {
    "probability 0": 0.7140,
    "probability 1": 0.2859,
    "mean time 0": 0.6045,
    "mean time 1": 0.6595,
    "quantile 0.1": 0.2390,
    "quantile 0.5": 0.5585,
    "quantile 0.9": 1.1000,
}


def assert_leaves(result, truths, rtol):
    found = study.leaves(result)
    for name, truth in truths.items():
        assert_agrees(found[name], truth)
        assert found[name].half_width < rtol * truth, name


def test_the_series_has_the_mean_time_of_walds_identity():
    known = study.truths()
    mean = sum(known[f"probability {k}"] * known[f"mean time {k}"] for k in (0, 1))
    assert mean == pytest.approx((known["probability 1"] * study.WIDTH - study.START) / study.DRIFT)


def test_two_ends_agree_with_the_series():
    result = without_training(study.two_ends()).evaluate(Evaluation(5e-3))
    assert_leaves(result, study.truths(), 0.02)
    band, truth = result.survival, study.survival(result.survival.time)
    assert (band.low <= truth).all() and (truth <= band.high).all()
    assert np.max(np.subtract(band.high, band.low)) < 0.02


def test_the_intervals_hold_over_seeds():
    # A true 95% interval misses more than 4 of 20 once in 400 studies.
    assert min(study.count_hits(20, 0.03).values()) >= 16


def test_collapsing_bounds_agree_with_pyddm():
    result = without_training(problem_from_mapping(COLLAPSING)).evaluate(Evaluation(3e-3))
    assert_leaves(result, PYDDM, 0.02)
    late = result.outcomes[2]
    assert late.probability.value == 0 and late.mean_time.value is None


@pytest.mark.slow
def test_a_rare_outcome_agrees_with_finite_differences():
    solution, known = deepbsde.solve(study.climb(), max_steps=300), study.climb_truths()
    result = solution.evaluate(Evaluation(0.03, paths=20_000))
    assert result.outcomes[0].mean_time.method == "is", str(result.mean)
    assert_leaves(result, known, 0.05)
    samples = solution.sample(2000, rtol=0.01, max_seconds=10)
    left = samples.weight * (samples.outcome == 0)
    assert_mean(left, known["probability 0"])
    assert_mean(left * samples.time, known["probability 0"] * known["mean time 0"])


def test_the_pieces_of_one_stop_are_one_outcome_and_the_horizon_is_last():
    keys = {"variables": ["x"], "sigma": 1, "x0": 0, "running_cost": 1, "horizon": 0.7}
    solution = without_training(problem_from_mapping(keys | {"stop": "x >= 1 or x <= -1"}))
    _, late = solution.evaluate(Evaluation(0.01)).outcomes
    odd = np.arange(1, 20, 2)
    terms = 4 / math.pi * (-1) ** (odd // 2) / odd * np.exp(-0.7 * (odd * math.pi) ** 2 / 8)
    assert_agrees(late.probability, terms.sum())
    assert late.mean_time.ci95 == (0.7, 0.7)
    samples = solution.sample(2000)
    assert_mean(samples.outcome, terms.sum())
    np.testing.assert_allclose(abs(samples.x[samples.outcome == 0]), 1, atol=0.05)


def test_paths_that_escape_have_no_outcome_and_no_finite_time():
    keys = {"variables": ["x"], "drift": -0.5, "sigma": 1, "x0": 0}
    problem = problem_from_mapping(keys | {"stop": [{"where": "x >= 1", "cost": 1}]})
    result = without_training(problem).evaluate(Evaluation(0.02))
    # Given that it arrives, the path has the opposite drift.
    assert_leaves(result, {"probability 0": math.exp(-1), "mean time 0": 2.0}, 0.1)
    assert result.quantiles["0.1"].status == "ok" and result.quantiles["0.5"].value is None
    samples = without_training(problem).sample(500)
    assert ((samples.outcome == -1) == np.isinf(samples.time)).all()
    assert_mean(samples.outcome == 0, math.exp(-1))


def test_a_start_on_the_boundary_has_an_exact_law():
    result = without_training(interval(x0=1.0)).evaluate()
    (outcome,) = result.outcomes
    assert (outcome.probability.ci95, outcome.mean_time.ci95) == ((1, 1), (0, 0))
    assert {each.value for each in result.quantiles.values()} == {0}
