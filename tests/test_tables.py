"""Tables agree with scipy, in formulas and in Python, on torch and in lanes."""

import json
import pickle

import numpy as np
import pytest
import torch
from known_answers import assert_right, plain
from lane_runs import in_lanes, recorded
from scipy.interpolate import CubicSpline, make_interp_spline

import deepbsde
from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import partial
from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.operations import JUMPS, KINKS
from deepbsde.graphs.packing import pack, unpack
from deepbsde.graphs.tensors import Program
from deepbsde.lanes.builder import WIDTH
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.problems.functions import value_and_gradient
from deepbsde.problems.tables import KINDS, TableUse, fitted, table_uses

RNG = np.random.default_rng(0)
GRIDS = {
    "two rows": np.array([-1.0, 2.0]),
    "even": np.linspace(-1, 2, 31),
    "random": np.sort(RNG.uniform(-1, 2, 200)),
    "crowded": np.geomspace(1e-6, 2, 60),
}
XS, YS = [0.0, 2.0, 1.0, 3.0, 2.0], [1.0, 5.0, -1.0, 0.0, 5.0]
X = graph.coordinate(0)


def both_engines(nodes, x):
    lanes = np.concatenate([in_lanes(nodes, x[k : k + WIDTH]) for k in range(0, len(x), WIDTH)])
    (tensors,) = Program([graph.Assembly.of(nodes)])(torch.from_numpy(x))
    return lanes, tensors.numpy()


def make(**keys):
    defaults = {"variables": ["x"], "sigma": 1, "x0": 0.5, "horizon": 1, "running_cost": 1}
    return problem_from_mapping(defaults | {"parameters": {"xs": XS, "ys": YS}} | keys)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_slopes_are_scipy_s(kind, grid):
    xs, rng = GRIDS[grid], np.random.default_rng(1)
    ys, order = np.sin(3 * xs) + 0.1 * xs * rng.normal(size=len(xs)), rng.permutation(len(xs))
    true = CubicSpline(xs, ys) if kind == "spline" else make_interp_spline(xs, ys, k=1)
    x = np.concatenate([xs, (xs[1:] + xs[:-1]) / 2, [-5, 7, -np.inf, np.inf]])
    nodes = [graph.apply(fitted(kind, xs[order], ys[order]), X)]
    for _ in range(3 if kind == "spline" else 1):
        nodes.append(nodes[-1] if nodes[-1].is_constant else partial(nodes[-1], 0))
    inside = x.clip(xs[0], xs[-1])
    expected = np.array([true(inside, k) * ((x == inside) | (k == 0)) for k in range(len(nodes))])
    for found in both_engines(nodes, x[:, None]):
        np.testing.assert_allclose(found, expected.T, rtol=1e-7, atol=1e-9)
    assert np.isnan(both_engines(nodes[:2], np.array([[np.nan]]))).all()


@pytest.mark.parametrize("grid", ["even", "random", "crowded"])
@pytest.mark.parametrize(
    ("kind", "order"), [("interp", 0), ("interp", 1), *(("spline", k) for k in range(3))]
)
def test_an_enclosure_is_exact(kind, order, grid):
    xs, rng = GRIDS[grid], np.random.default_rng(2)
    node = graph.apply(fitted(kind, xs, xs * rng.normal(size=len(xs))), X)
    for _ in range(order):
        node = partial(node, 0)
    x, radius = rng.uniform(-1.5, 2.5, (WIDTH, 1)), 10 ** rng.uniform(-3, 0.3, (WIDTH, 1))
    (bounds,) = enclose([node], independent=False)
    ends = graph.rewritten(bounds[1:3], lambda n: graph.coordinate(1) if n.op == "beside" else n)
    between = (xs[:-1] + np.diff(xs) * np.linspace(1e-9, 1 - 1e-9, 300)[:, None]).ravel()
    points = np.append(between, [-9, 9]).clip(x - radius, x + radius)
    values = Program([node])(torch.from_numpy(points).view(-1, 1))[0].view(WIDTH, -1).numpy()
    expected = np.column_stack([values.min(1), values.max(1)])
    for found in both_engines(ends, np.hstack([x, radius])):
        assert (abs(found - expected) <= 1e-4 * abs(values).max(1, keepdims=True) + 1e-12).all()


def test_the_code_of_a_long_table_is_that_of_a_short_one():
    short, long = (np.linspace(0, 1, rows) for rows in (10, 2000))
    texts = [recorded([graph.apply(fitted("spline", x, x**5), X)], 1).text() for x in (short, long)]
    assert texts[0].count("\n") == texts[1].count("\n")


def test_a_thin_peak_in_a_table_is_met():
    table = {"xs": [-1, 0.499, 0.5, 0.501, 1], "ys": [1, 1, 1001, 1, 1]}
    keys = {"stop": "abs(x) >= 1", "x0": 0, "horizon": None, "running_cost": "interp(x, xs, ys)"}
    # The peak's area is 1, and Green's function there is ½.
    assert_right(plain(make(parameters=table, **keys), 5e-2), 1.5, within=0.25)


def test_kinks_jumps_and_uses():
    problem = make(potential="interp(2*x, xs, ys)", running_cost="interp(2*x, xs, ys)")
    cost, drift = (f.output.roots for f in (problem.running_cost, problem.drift))
    assert cost[0].op in KINKS and cost[0].op not in JUMPS
    assert any(node.op in JUMPS for node in graph.in_order(drift))
    assert table_uses([*cost, *drift]) == [TableUse(2 * X, 0.0, 3.0)]


def test_a_table_serves_vectors_and_parameters():
    parameters = {"xs": XS, "ys": YS, "a": "interp(1.5, xs, ys)"}
    keys = {"variables": {"x": 7}, "running_cost": "a*sum(interp(x, xs, ys))"}
    cost, x = make(parameters=parameters, **keys).running_cost, RNG.uniform(-1, 4, (5, 7))
    for found in both_engines([cost.output], x):
        np.testing.assert_allclose(found[:, 0], 2 * np.interp(x, range(4), [1, -1, 5, 0]).sum(1))


@pytest.mark.parametrize("kind", KINDS)
def test_python_traces_into_the_same_operation(kind):
    def potential(x):
        return getattr(deepbsde, kind)(x[:, 0], XS, torch.tensor(YS))

    def force(x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return -torch.autograd.grad(potential(x).sum(), x)[0]

    x, written = torch.from_numpy(RNG.uniform(-1, 4, (30, 1))), make(potential=f"{kind}(x, xs, ys)")
    torch.testing.assert_close(-value_and_gradient(potential, x)[1], written.drift(x))
    for keys in ({"potential": potential}, {"drift": force}):
        traced = deepbsde.Problem(x0=[0.5], sigma=1.0, horizon=1.0, running_cost=1.0, **keys)
        assert traced.drift.output == written.drift.output


def test_two_tables_in_one_trace_stay_apart():
    def cost(x):
        return deepbsde.interp(x[:, 0], [0, 1], [0, 1]) + deepbsde.interp(x[:, 0], [0, 1], [0, 5])

    problem = deepbsde.Problem(x0=[0.0], sigma=1.0, horizon=1.0, running_cost=cost)
    assert problem.is_native and problem.running_cost(torch.ones(1, 1)).item() == 6


def test_tables_survive_storage():
    lookup = fitted("spline", np.array(XS), np.array(YS))
    node = graph.apply(lookup, X) * graph.apply(lookup, graph.time()) + graph.apply(lookup.slope, X)
    assert unpack(json.loads(json.dumps(pack([node]))), 1) == [node]
    assert pickle.loads(pickle.dumps(node)) is node


@pytest.mark.parametrize("table", [0, None, [[0, 1], [[1], [2]]], [[1, 0], [[1], [2], [3]]]])
def test_a_damaged_table_is_refused(table):
    with pytest.raises(InputError, match="step 1 is not valid"):
        unpack([[["time"], ["interp", 0, table]], [1]], 1)


@pytest.mark.parametrize(
    ("formula", "xs", "message"),
    [
        ("interp(x, xs, ys)", [0, 1, 1, 3, 4], "xs = 1 comes twice, with ys = -1 and 5"),
        ("spline(x, xs, ys)", [0, 1], "xs has 2 numbers and ys has 5"),
        ("interp(x, xs, ys)", 3, "xs must be a list"),
        ("interp(x, xz, ys)", XS, "unknown name 'xz'"),
        ("interp(x, xs)", XS, r"write interp\(x, xs, ys\)"),
    ],
)
def test_a_bad_table_is_named(formula, xs, message):
    with pytest.raises(InputError, match=f"potential: .*{message}"):
        make(potential=formula, parameters={"xs": xs, "ys": YS})
