"""Problems that look harmless, and yet need more than the usual care."""

import math

import pytest

import deepbsde


def test_a_narrow_prize_is_found_in_a_python_cost():
    def cost(x):
        return x[:, 0] ** 2 + 1e3 * ((x[:, 1] > 0.05) & (x[:, 1] < 0.0505))

    problem = deepbsde.Problem(x0=[0.0, 0.0], sigma=1.0, horizon=deepbsde.Horizon(1.0, cost))
    found = deepbsde.without_training(problem).estimate_mean(0.1)
    assert abs(found.value - 1.1992) < 2 * found.half_width < 0.25
    assert found.paths > 1e5


def test_a_python_potential_may_be_flat_between_its_steps():
    ends = [deepbsde.Stop(lambda x: 1 - x[:, 0], 1.0), deepbsde.Stop(lambda x: 1 + x[:, 0])]
    problem = deepbsde.Problem(
        x0=[-0.5], eps=1.0, potential=lambda x: 2.0 * (x[:, 0] > 0), stop=ends
    )
    found = deepbsde.without_training(problem).estimate_mean(0.05)
    assert abs(found.value - 0.5 / (1 + math.exp(2))) < 2 * found.half_width < 0.007


@pytest.mark.slow
def test_a_wall_that_is_far_steeper_than_its_well():
    problem = deepbsde.Problem(
        x0=[0.0],
        drift=lambda x: -(x**3),
        eps=0.015,
        running_cost=1.0,
        stop=deepbsde.Stop(lambda x: 1 - x[:, 0]),
    )
    found = deepbsde.without_training(problem, seed=2).estimate_mean(0.1, max_seconds=60)
    assert found.status == "ok" and abs(found.value - 1.632e7) < 2 * found.half_width


@pytest.mark.slow
def test_a_strong_control_is_learned_in_many_dimensions():
    problem = deepbsde.Problem(
        x0=[0.0] * 30, sigma=1.0, running_cost=lambda x: x.square().sum(dim=1), horizon=2.0
    )
    y0 = deepbsde.solve(problem, alpha=2.0, max_steps=1500).y0
    assert y0 == pytest.approx(7.5 * math.log(math.cosh(4)), rel=0.1)


def test_a_drift_that_is_0_in_most_places():
    problem = deepbsde.Problem(
        x0=[0.0] * 5,
        drift=lambda x: -x * (x[:, :1] > 0.95),
        sigma=1.0,
        running_cost=1.0,
        stop=deepbsde.OutsideBall(1.0),
    )
    found = deepbsde.without_training(problem).estimate_mean(0.05)
    assert abs(found.value - 0.2) < 2 * found.half_width < 0.021
