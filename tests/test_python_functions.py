"""A user's Python functions mean what they mean in torch, and `solve` leaves the process alone."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from known_answers import interval
from lane_runs import in_lanes

import deepbsde
from deepbsde import OutsideBall, Problem, Stop
from deepbsde.problems.functions import value_and_gradient
from deepbsde.training.learner import Learner


def make(**keys):
    defaults = {"x0": [0.0], "stop": OutsideBall(100.0), "running_cost": 1.0}
    return Problem(**defaults | ({} if "eps" in keys else {"sigma": 1.0}) | keys)


def column(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)[:, None]


WRITERS = {
    "drift": (lambda f: {"drift": f}, lambda p: p.drift),
    "eps": (lambda f: {"eps": f}, lambda p: p.noise.function),
    "running_cost": (lambda f: {"running_cost": f}, lambda p: p.running_cost),
    "cost": (lambda f: {"stop": OutsideBall(9.0, cost=f)}, lambda p: p.costs[0]),
}


@pytest.mark.filterwarnings("ignore:.*could not be compiled")
@pytest.mark.parametrize("traceable", [True, False])
@pytest.mark.parametrize("key", WRITERS)
def test_a_function_may_write_to_its_arguments(key, traceable):
    def writes(x, t):
        x += 3
        t += 1
        return (x if traceable else x.sort(1).values) * t[:, None]

    keys, part = WRITERS[key]
    problem, x, t = make(x0=[0.5], **keys(writes)), column(-1, 2), column(0, 1)[:, 0]
    values = part(problem)(x, t).flatten()
    assert (values**2 / 2 if key == "eps" else values).tolist() == pytest.approx([2, 10])
    assert (problem.x0.tolist(), x.tolist(), t.tolist()) == ([0.5], [[-1], [2]], [0, 1])


def test_a_potential_may_write_to_its_argument():
    def potential(x):
        x -= 0.3
        return (x**4).sum(1)

    assert make(potential=potential).drift(column(1.3)).item() == pytest.approx(-4)


class Clipped(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.view_as(x)

    @staticmethod
    def backward(context, grad):
        return grad.clamp(-3, 3)


def frozen(x):
    with torch.no_grad():
        factor = 2 * x
    return (factor * x).sum(1)


def hooked(x):
    y = x + 0
    if y.requires_grad:
        y.register_hook(lambda grad: grad / 2)
    return (y**2).sum(1)


CUTS = {
    "detach": lambda x: (x * x.detach()).sum(1),
    "data": lambda x: (x * x.data).sum(1),
    "only far away": lambda x: torch.where(x > 4, x.detach(), x).square().sum(1),
    "no_grad": frozen,
    "hook": hooked,
    "backward": lambda x: (Clipped.apply(x) ** 2).sum(1),
}


@pytest.mark.parametrize("name", CUTS)
def test_the_gradient_is_torch_s(name):
    function, x = CUTS[name], column(-1, 0.5, 5)
    _, slope = value_and_gradient(function, x)
    with pytest.warns(UserWarning, match="potential could not be compiled: .*gradient"):
        torch.testing.assert_close(make(potential=function).drift(x), -slope)
    with pytest.warns(UserWarning, match="level could not be compiled: .*gradient"):
        (level,) = make(stop=Stop(lambda x: 100 - function(x))).levels
    torch.testing.assert_close(value_and_gradient(level, x)[1], -slope)


def test_a_cut_that_leaves_the_gradient_alone_is_compiled():
    def potential(x):
        top = x.amax(1, keepdim=True).detach()
        return top[:, 0] + (x - top).exp().sum(1).log()

    assert make(x0=[0.0, 0.0], potential=potential).is_native


# Each potential, with its drift.
TAILS = {
    "log of sigmoid": (lambda x: -torch.sigmoid(50 * x).log(), lambda x: 50 * (-50 * x).sigmoid()),
    "logsigmoid": (lambda x: -F.logsigmoid(50 * x), lambda x: 50 * (-50 * x).sigmoid()),
    "sigmoid": (lambda x: (9 * x).sigmoid(), lambda x: -9 / (2 * (4.5 * x).cosh()) ** 2),
    "root of sigmoid": (
        lambda x: (20 * x).sigmoid().sqrt(),
        lambda x: -10 * (20 * x).sigmoid().sqrt() * (-20 * x).sigmoid(),
    ),
    "log of softplus": (
        lambda x: F.softplus(4 * x).log(),
        lambda x: -4 * (4 * x).sigmoid() / F.softplus(4 * x),
    ),
    "expm1": (lambda x: (9 * x).expm1(), lambda x: -9 * (9 * x).exp()),
    "elu": (lambda x: F.elu(9 * x), lambda x: -9 * (9 * x).exp().clamp(max=1)),
    "silu": (
        lambda x: F.silu(9 * x),
        lambda x: -9 * (9 * x).sigmoid() * (1 + 9 * x * (-9 * x).sigmoid()),
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_a_drift_is_right_in_the_tails(name):
    potential, expected = TAILS[name]
    drift, x = make(potential=potential).drift, column(-30, -5, -0.8, 0.01, 0.8, 4.9)
    np.testing.assert_allclose(drift(x), expected(x), rtol=1e-11)
    np.testing.assert_allclose(in_lanes([drift.output], x.numpy()), expected(x), rtol=1e-11)


def solve(**keys):
    training = deepbsde.Training(width=4, depth=1, batch=16)
    return deepbsde.solve(interval(), training=training, max_steps=5, **keys)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_solve_trains_in_any_mode(mode):
    with mode():
        solution = solve()
        value = solution.value([0.3])
    assert value == solve().value([0.3])


def test_solve_leaves_the_global_generator_alone():
    network = torch.nn.Linear(1, 1)
    before = torch.get_rng_state()
    solve(network=network)
    assert torch.equal(torch.get_rng_state(), before)


def test_two_threads_leave_loggers_and_warnings_as_they_were(monkeypatch):
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def overlap(_):
        # The first to come is the first to go, so the second has seen only changed settings.
        arrived, awaited = (second_in, first_out) if first_in.is_set() else (first_in, second_in)
        arrived.set()
        assert awaited.wait(60)

    solve()
    monkeypatch.setattr(Learner, "on_fit_end", overlap)
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    before = [logger.level for logger in loggers], list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve)
        assert first_in.wait(60)
        second = pool.submit(solve)
        first.result()
        first_out.set()
        second.result()
    assert ([logger.level for logger in loggers], warnings.filters) == before
