"""A Python function counts as it is when it is used, and not as it was when it was traced."""

import pytest
import torch
from known_answers import assert_right, plain

import deepbsde
from deepbsde import OutsideBall, Problem, Stop


@pytest.mark.parametrize("part", ["sigma", "level", "cost"])
def test_a_closure_that_changes(part, tmp_path):
    scale = {"sigma": 1.0, "level": 1.0, "cost": 1.0}
    problem = Problem(
        x0=[0.0],
        sigma=lambda x: scale["sigma"] + 0 * x,
        stop=Stop(lambda x: scale["level"] - x[:, 0].abs()),
        running_cost=lambda x: scale["cost"] + 0 * x[:, 0],
    )
    assert_right(plain(problem), 1.0)
    scale[part] = 2.0
    truth = scale["cost"] * (scale["level"] / scale["sigma"]) ** 2
    assert_right(plain(problem), truth)
    deepbsde.without_training(problem).save(tmp_path)
    assert_right(deepbsde.load(tmp_path).estimate_mean(2e-2), truth)


@pytest.mark.slow
def test_a_change_that_is_too_narrow_for_samples_to_show():
    height = torch.zeros(())
    problem = Problem(
        x0=[0.0],
        sigma=1.0,
        stop=OutsideBall(1.0),
        running_cost=lambda x: 1 + height * ((x[:, 0] - 0.5).abs() < 2e-4),
    )
    assert_right(plain(problem), 1.0)
    height += 2500
    assert_right(plain(problem, 5e-2), 1.5, within=0.25)
