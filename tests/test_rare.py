"""Importance sampling: its weights, its limit α → 0, and rare events."""

import copy
import math

import numpy as np
import pytest
import torch
from known_answers import (
    SKEW_SIGMA,
    assert_agrees,
    assert_mean,
    interval,
    interval_z,
)

import deepbsde
from deepbsde import Horizon, Problem, without_training
from deepbsde.engines.fused import FusedEngine
from deepbsde.engines.torch_engine import TorchEngine
from deepbsde.integrators.scheme import Scheme
from deepbsde.networks.model import GivenZ
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.problems.functions import LinearDrift
from deepbsde.rollouts.single import Refresh, roll_out
from deepbsde.strategies.importance_sampling import SteeredFreeEnergy
from deepbsde.strategies.plain import Mean

KEY, REFRESH = 3, Refresh(0.1, 8)


@pytest.mark.parametrize("kind", [FusedEngine, TorchEngine])
@pytest.mark.parametrize("method", ["euler", "heun", "exact"])
def test_the_weights_have_mean_one_and_undo_the_control(kind, method):
    problem = Problem(
        x0=[0.2, 0.0],
        sigma=SKEW_SIGMA,
        drift=LinearDrift([[-1, 1], [-0.5, -1]]),
        stop=deepbsde.OutsideBall(1.2, cost=lambda x: x[:, 0]),
        horizon=Horizon(0.6, cost=lambda x: x[:, 1]),
    )
    # The weights are exact for the discrete chain, however long its steps.
    engine = kind(problem, Scheme(method, 0.05, 0.05, 0.0, (0.0,)))
    guide, count = GivenZ(lambda x: 0.3 * torch.sin(3 * x) - 0.4, risk=2.0), 10_000
    steered = roll_out(engine, KEY, range(count), guide, REFRESH, controlled=True)
    free = roll_out(engine, KEY + 1, range(count))
    weights = np.exp(steered.log_weight)
    assert_mean(weights, 1.0)
    assert_mean(weights * steered.cost - free.cost, 0.0)
    with pytest.raises(AssertionError):
        assert_mean(steered.cost - free.cost, 0.0)


def test_as_alpha_vanishes_each_sample_becomes_the_control_variate_s():
    engine = FusedEngine(interval(), Scheme("euler", 0.01, 0.01))
    free = roll_out(engine, KEY, range(200), GivenZ(interval_z), REFRESH)
    limit = Mean("mean", "cv", beta=(1.0, 0.0)).samples(free)
    gaps = []
    for alpha in (1e-4, 1e-6, 1e-8, 1e-12):
        guide = GivenZ(interval_z, alpha)
        steered = roll_out(engine, KEY, range(200), guide, REFRESH, controlled=True)
        gaps.append(
            np.abs(SteeredFreeEnergy("free_energy", "is", alpha=alpha).samples(steered) - limit)
        )
    assert np.median(gaps[0]) / np.median(gaps[1]) == pytest.approx(100, rel=0.3)
    # What is left is the rounding of Z·ΔW in float32.
    assert max(gaps[2].max(), gaps[3].max()) < 1e-5


def test_the_free_energy_keeps_its_digits_at_a_tiny_alpha():
    solution = without_training(interval(), 1e-8, control_variate=interval_z)
    found = solution.estimate_free_energy(1e-2, paths=4000, method="is")
    assert_agrees(found, 1.0)
    assert found.variance_reduction > 20


@pytest.mark.parametrize(
    "z",
    [lambda x: torch.full_like(x, 12.0), lambda x: 20 * interval_z(x)],
    ids=["one way", "strong"],
)
def test_a_bad_control_is_flagged(z):
    solution = without_training(interval(), 1.0, control_variate=z)
    found = solution.estimate_free_energy(1e-2, paths=1000, method="is")
    assert found.status == "unreliable"
    assert "weights" in found.advice


def test_plain_monte_carlo_is_chosen_over_a_bad_control():
    solution = without_training(interval(), 1.0, control_variate=lambda x: torch.full_like(x, 12.0))
    found = solution.estimate_free_energy(2e-2)
    assert (found.method, found.status) == ("mc", "ok")


def test_training_finds_an_event_that_no_plain_path_shows():
    keys = {"variables": ["x"], "drift": [-8], "sigma": 1, "x0": [0.2]}
    stops = [{"where": "x <= 0", "cost": 0}, {"where": "x >= 1", "cost": 1}]
    solution = deepbsde.solve(problem_from_mapping(keys | {"stop": stops}), max_steps=500)
    # The gambler's ruin: exp(16x) is a martingale.
    truth = np.expm1(16 * 0.2) / np.expm1(16)
    found = solution.estimate_mean(3e-2, paths=2000)
    assert found.method == "is"
    assert_agrees(found, truth)
    assert found.effective_sample_size > 200
    assert truth / 2 < solution.y0 < 2 * truth
    # Every controlled path earns the same cost, which must not pass for plain Monte Carlo's spread.
    assert 0.1 < solution.history[-1]["variance_reduction"] / found.variance_reduction < 10


@pytest.fixture(scope="module")
def exit_by_the_horizon():
    problem = deepbsde.built_in("ou_exit_probability", eps=0.2)
    return deepbsde.solve(problem, training=deepbsde.Training(rare=True), max_steps=600)


def test_an_exit_by_the_horizon(exit_by_the_horizon):
    found = exit_by_the_horizon.estimate_mean(2e-2, paths=8000, method="is")
    # By finite volumes, extrapolated.
    assert_agrees(found, 0.075009556)
    assert exit_by_the_horizon.y0 == pytest.approx(0.075009556, rel=0.15)


def test_no_weights_can_lose_the_late_exits(exit_by_the_horizon):
    solution = copy.deepcopy(exit_by_the_horizon)
    with torch.no_grad():
        solution._guide.network.head.matrix[1, -1] = 10.0
    # Over so short a time the drift does not matter, and the reflection principle gives ψ.
    left = 1e-6
    x = 1 - 2 * np.sqrt(0.4 * left)
    found = solution.value(np.array([[x]]), time=1 - left)
    assert found == pytest.approx(math.erfc(np.sqrt(2)), rel=0.1)
