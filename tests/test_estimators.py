"""Estimates without training: known answers, any Z, the accuracy asked, and units."""

import json
import math

import numpy as np
import pytest
import scipy.stats
import torch
from known_answers import (
    assert_agrees,
    ellipse,
    ellipse_value,
    interval,
    interval_value,
    interval_z,
)

import deepbsde
from deepbsde import Evaluation, Simulation, without_training
from deepbsde.statistics.moments import Moments


@pytest.mark.parametrize("integrator", ["euler", "heun", "exact"])
def test_plain_monte_carlo_with_a_sigma_that_is_not_symmetric(integrator):
    solution = without_training(ellipse(), simulation=Simulation(integrator=integrator))
    assert_agrees(solution.estimate_mean(1e-2), ellipse_value(np.zeros(2)))


@pytest.mark.parametrize("alpha", [0.1, 1.0, 10.0])
def test_plain_free_energy(alpha):
    found = without_training(interval(), alpha).estimate_free_energy(paths=20_000)
    assert_agrees(found, interval_value(0.0, alpha))


def test_the_standard_error_is_the_true_one():
    found = without_training(interval()).estimate_mean(paths=20_000)
    # From cosh's series, τ has the variance 2/3. Its kurtosis of 8.8 blurs a deviation by 1%.
    assert found.stderr == pytest.approx(math.sqrt(2 / 3 / 20_000), rel=0.04)
    assert (found.status, found.paths) == ("ok", 20_000)
    assert found.mean_stopping_time == pytest.approx(found.value)


def test_the_exact_z_removes_most_of_the_variance():
    solution = without_training(interval(), control_variate=interval_z)
    found = solution.estimate_mean(1e-2, paths=4000, method="cv")
    assert_agrees(found, 1.0)
    # Holding Z for a time h leaves the variance 2h E[τ] of 2/3, and h is about 0.01.
    assert found.variance_reduction > 20


WRONG = {
    "too large": lambda x: -20 * x,
    "wrong sign": lambda x: 2 * x,
    "perturbed": lambda x: -2 * x + 3 * torch.sin(5 * x),
    "unrelated": lambda x: 1 + torch.cos(9 * x),
    "not finite in places": lambda x: -2 * x + 0 * (0.5 - x).sqrt(),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_z_adds_neither_bias_nor_variance(name):
    solution = without_training(interval(), control_variate=WRONG[name])
    found = solution.estimate_mean(1e-2, paths=4000, method="cv")
    assert found.method == "cv"
    assert_agrees(found, 1.0)
    assert found.variance_reduction > 0.95


@pytest.mark.parametrize("share", [0.5, 1.0, 1.3])
def test_importance_sampling_is_unbiased_under_any_fair_control(share):
    solution = without_training(interval(), 1.0, control_variate=lambda x: share * interval_z(x, 1))
    found = solution.estimate_free_energy(1e-2, paths=4000, method="is")
    assert_agrees(found, interval_value(0.0, 1.0))
    assert found.variance_reduction > 2
    assert found.mean_stopping_time < 0.9  # Without control it is 1.


@pytest.mark.parametrize("rtol", [2e-2, 5e-3])
def test_the_width_asked_for_is_met_without_much_waste(rtol):
    found = without_training(interval()).estimate_mean(rtol)
    assert found.status == "ok"
    assert rtol / 3 < found.half_width / found.value <= rtol
    assert_agrees(found, 1.0)


def test_the_seed_sets_the_noise():
    solution = without_training(interval())
    first, again, other = (solution.estimate_mean(paths=100, seed=s).value for s in (0, 0, 1))
    assert first == again != other


def rescaled(length, time):
    return deepbsde.built_in(
        "ou_ball", dim=2, radius=length, theta=1 / time, eps=0.4 * length**2 / time, x0=0.2 * length
    )


@pytest.fixture(scope="module")
def in_unit_scale():
    return without_training(rescaled(1, 1), 1.0).estimate_free_energy(2e-2)


@pytest.mark.parametrize(("length", "time"), [(1e3, 1), (1e-3, 1), (1, 1e3), (1, 1e-3)])
def test_units_change_neither_the_answer_nor_the_work(in_unit_scale, length, time):
    found = without_training(rescaled(length, time), 1 / time).estimate_free_energy(2e-2)
    assert found.status == "ok"
    spread = math.hypot(found.stderr / time, in_unit_scale.stderr)
    assert abs(found.value / time - in_unit_scale.value) < 4 * spread
    assert 0.5 < found.steps / in_unit_scale.steps < 2


def test_an_evaluation_reports_every_method_in_strict_json():
    solution = without_training(interval(), 1.0, control_variate=lambda x: interval_z(x, 1))
    result = json.loads(
        json.dumps(solution.evaluate(Evaluation(1e-2, paths=500)).to_json(), allow_nan=False)
    )
    assert {(e["quantity"], e["method"]) for e in result["estimates"]} == {
        ("mean", "mc"),
        ("mean", "cv"),
        ("free_energy", "mc"),
        ("free_energy", "is"),
    }
    assert (result["mean"]["method"], result["free_energy"]["method"]) == ("cv", "is")


def test_moments_merge_batches_without_cancellation():
    noise = np.random.default_rng(0).exponential(size=3000)
    moments = Moments()
    for batch in np.split(1e8 + noise, [7, 1000]):
        moments.add(batch)
    assert moments.mean - 1e8 == pytest.approx(noise.mean())
    assert moments.variance == pytest.approx(noise.var(ddof=1))
    assert moments.skewness == pytest.approx(scipy.stats.skew(noise))


# A Pareto law has a variance only if its index exceeds 2.
@pytest.mark.parametrize(("index", "heavy"), [(1.0, True), (4.0, False)])
def test_a_tail_without_a_variance_is_recognised(index, heavy):
    moments = Moments()
    moments.add(1 + np.random.default_rng(0).pareto(index, 20_000))
    assert moments.heavy_tailed == heavy
