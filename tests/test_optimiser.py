"""The optimiser treats each matrix alone, however their moments are stored."""

import copy

import torch

from deepbsde.training.optimiser import Soap

SHAPES = [(4, 4), (5,), ()]


def fresh():
    rng = torch.Generator().manual_seed(0)
    return [torch.randn(s, generator=rng, dtype=torch.float64).requires_grad_() for s in SHAPES]


def descend(optimisers, parameters, steps):
    for step in steps:
        rng = torch.Generator().manual_seed(step)
        for k, each in enumerate(parameters):
            noise = torch.randn(each.shape, generator=rng, dtype=each.dtype)
            # The scales differ, and one batch is wild for one parameter alone.
            each.grad = (each.detach() + noise) * 100.0**k * (50 if (step, k) == (15, 0) else 1)
        for optimiser in optimisers:
            optimiser.step()
    return torch.cat([each.detach().flatten() for each in parameters])


def test_parameters_move_together_as_they_do_alone():
    together, alone = fresh(), fresh()
    found = descend([Soap(together, 0.05)], together, range(45))
    torch.testing.assert_close(found, descend([Soap([p], 0.05) for p in alone], alone, range(45)))
    assert found.norm() < 0.6 * descend([], fresh(), []).norm()


def test_a_state_of_the_release_goes_on():
    parameters = fresh()
    descend([optimiser := Soap(parameters, 0.05)], parameters, range(25))
    stored, again = copy.deepcopy((optimiser.state_dict(), parameters))
    for state in stored["state"].values():
        mean = state.pop("rotated_mean")
        mean = state["left"] @ mean if "left" in state else mean
        state["mean"] = mean @ state["right"].T if "right" in state else mean
    (resumed := Soap(again, 0.05)).load_state_dict(stored)
    expected = descend([optimiser], parameters, range(25, 30))
    torch.testing.assert_close(descend([resumed], again, range(25, 30)), expected)
