"""Like terms become loops with the same values, products are exact, and a compile can be ended."""

import signal
import subprocess
import time
import tracemalloc

import numpy as np
import pytest
import torch
from lane_runs import in_lanes, recorded

import deepbsde
from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.graph import Assembly
from deepbsde.graphs.packing import pack, unpack
from deepbsde.graphs.terms import entries_of
from deepbsde.lanes import compiler, machine
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.problems.functions import Formula, value_and_gradient


def make(variables, **keys):
    defaults = {"variables": variables, "sigma": 1, "x0": 0.3, "horizon": 1, "running_cost": 1}
    return problem_from_mapping(defaults | keys)


def from_python(dim, **keys):
    defaults = {"sigma": 1.0, "horizon": 1.0, "running_cost": 1.0}
    return deepbsde.Problem(x0=np.full(dim, 0.3), **defaults | keys)


def points(dim):
    return torch.from_numpy(np.random.default_rng(0).normal(size=(5, dim)))


def assert_is(function, expected, x):
    """On torch, in lanes, and once it has been stored."""
    output = function.output
    is_vector = isinstance(output, Assembly)
    nodes = unpack(pack(entries_of(output) if is_vector else [output]), x.shape[1])
    stored = Formula(Assembly.of(nodes))
    for found in (function(x), in_lanes([output], x.numpy()), stored(x)):
        np.testing.assert_allclose(found.reshape(expected.shape), expected, rtol=1e-9, atol=1e-11)


def size(function):
    return len(graph.in_order(function.output.roots))


def test_a_long_sum_becomes_a_loop():
    sizes, x = [], points(2)
    for count in (200, 600):
        h, a, b = np.random.default_rng(1).normal(size=(3, count)).round(4)
        terms = (f"{p:+}*exp(-(x{q:+})^2-(y{r:+})^2)" for p, q, r in zip(h, a, b, strict=True))
        drift = make(["x", "y"], potential="x^4" + "".join(terms)).drift
        h, a, b = map(torch.from_numpy, (h, a, b))

        def potential(x, h=h, a=a, b=b):
            return x[:, 0] ** 4 + (h * (-((x[:, :1] + a) ** 2) - (x[:, 1:] + b) ** 2).exp()).sum(1)

        assert_is(drift, -value_and_gradient(potential, x)[1], x)
        sizes += [size(drift), size(from_python(2, potential=potential).drift)]
    assert max(sizes) < 150


def test_waves_in_time_keep_their_first_terms():
    text = " + ".join(f"sin({k}*t + 1)/{k}" for k in range(2, 200))
    drift = make(["x"], drift=text).drift
    waves = [n for n in graph.in_order(drift.output.roots) if n.op == "sin" and not n.indices]
    assert waves[0] is graph.apply("sin", 2 * graph.time() + 1) and size(drift) < 200


WEIGHTS = torch.linspace(-1, 2, 30).double()
DRIFTS = {
    "cube": lambda x: -(x**3),
    "ring": lambda x: x.roll(1, 1).sin() - WEIGHTS * x.flip(1) ** 3,
    "mean field": lambda x: (x.tanh().mean(1, keepdim=True) - x) * x.var(1, keepdim=True),
    "pairs": lambda x: (x[:, None] - x[:, :, None]).sin().sum(2),
    "sums in sums": lambda x: x * (x[:, :, None] * WEIGHTS).sin().sum(2).cos().sum(1, True),
    "two kinds": lambda x: torch.cat([x[:, 3:].exp(), x[:, :3].abs()], 1),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_like_entries_become_a_loop(name):
    x, drift = points(30), from_python(30, drift=DRIFTS[name]).drift
    assert_is(drift, DRIFTS[name](x), x)
    # An entry lacks the pair with itself, so each has a shape, and a loop, of its own.
    assert size(drift) < (300 if name == "pairs" else 100)


def test_a_traced_noise_and_its_ito_drift_are_rolled():
    x, problem = points(40), from_python(40, sigma=lambda x: 2 + x.sin(), calculus="stratonovich")
    assert_is(problem.drift, 0.5 * (2 + x.sin()) * x.cos(), x)
    assert size(problem.noise.function) < 10


def test_a_constant_drift_needs_no_matrix():
    tracemalloc.start()
    try:
        drifts = make({"x": 3000}, drift=2).drift, from_python(3000, drift=2.0).drift
        assert all(drift.is_symmetric and (drift(points(3000)) == 2).all() for drift in drifts)
        assert tracemalloc.get_traced_memory()[1] < 3000**2
    finally:
        tracemalloc.stop()


PRODUCTS = {
    "prod(x)": lambda x: x.prod(1),
    "prod(x[i] - i, i = 2..3)": lambda x: (x[:, 1] - 2) * (x[:, 2] - 3),
    "prod(x[i] - x[j], j = i+1..4)": lambda x: torch.stack(
        [x[:, i] - x[:, j] for i in range(4) for j in range(i + 1, 4)]
    ).prod(0),
    "sum(prod(1/(x[i] - x[j]), j != i)*x[i]^4)": lambda x: x.sum(1),
    "prod(sum(x[j]*i, j), i = 1..3)": lambda x: 6 * x.sum(1) ** 3,
}


@pytest.mark.parametrize("text", PRODUCTS)
def test_a_product_and_its_gradient_hold_at_zeros(text):
    x = torch.tensor([[0, 2, -3, 1], [-1, -2, 0.5, 4], [0, 0.5, 3, -1]]).double()
    x = x if "!=" in text else torch.cat([x, torch.tensor([[0, 0, 1, 2]])])
    cost = make({"x": 4}, x0="i", running_cost=text).running_cost
    value, slope = value_and_gradient(PRODUCTS[text], x)
    assert_is(cost, value, x)
    assert_is(Formula(Assembly(tuple(gradient(cost.output)), 4)), slope, x)


def test_a_product_s_enclosure_is_exact():
    node = make({"x": 3}, running_cost="prod(x)").running_cost.output
    (bounds,) = enclose([node], independent=False)
    x = torch.tensor([[0.0, -2, 3]]).double()
    ends = Formula(Assembly.of(bounds[1:3])).program(x, radius=torch.ones_like(x))
    assert ends[0].tolist() == [[-12, 12]]


def chain(length):
    node = graph.coordinate(0)
    for _ in range(length):
        node = graph.apply("sin", node)
    return recorded([node], 1).text()


def test_a_child_process_compiles_the_same_code():
    assert machine._in_child(chain(3)) == compiler.machine_code(chain(3))


def test_a_signal_ends_a_long_compile(monkeypatch):
    children, start = [], subprocess.Popen

    def recording(*args, **keys):
        children.append(start(*args, **keys))
        return children[-1]

    text = chain(1500)
    monkeypatch.setattr(subprocess, "Popen", recording)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.5)
    began = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            machine._compile(text)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert time.monotonic() - began < 2.5
    assert [child.wait(2) for child in children] == [-signal.SIGKILL]


def test_a_rolled_problem_is_saved(tmp_path):
    problem, x = from_python(30, drift=DRIFTS["ring"], sigma=lambda x: 2 + x.sin()), points(30)
    deepbsde.without_training(problem).save(tmp_path)
    again = deepbsde.load(tmp_path).problem
    torch.testing.assert_close(again.drift(x), problem.drift(x))
    assert again.noise.function.output == problem.noise.function.output
