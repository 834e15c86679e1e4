"""Enclosures against samples, slopes against sympy, and the lanes' functions against numpy."""

import numpy as np
import pytest
import sympy
import torch
from lane_runs import in_lanes

from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import _SLOPES, partial
from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.graph import apply, constant
from deepbsde.graphs.operations import COMPARISONS, OPERATIONS, UNARY
from deepbsde.graphs.tensors import Program
from deepbsde.lanes.builder import WIDTH

TAILS = ("expm1", "log1p", "sigmoid", "softplus")
BINARY = ("add", "sub", "mul", "div", "max", "min", "atan2", "pow", *COMPARISONS[:4])


def random_node(rng, depth):
    if not depth:
        return graph.coordinate(int(rng.integers(2))) * rng.normal() + rng.normal()
    op = rng.choice([*UNARY, *TAILS, "square", "floor", "neg", "inverse", "select", *BINARY])
    a, b = (random_node(rng, int(rng.integers(depth))) for _ in range(2))
    if op == "select":
        return apply(op, apply("<", random_node(rng, 0), constant(0)), a, b)
    if op == "pow" and rng.random() < 0.7:
        b = constant(rng.choice([-3, -2, -1.5, 0.3, 1.5, 3, 8, 101]))
    return apply(op, a, b) if op in BINARY else apply(op, a)


def ranges(nodes, x, radius):
    ends = [end for each in enclose(nodes, independent=False) for end in (each.low, each.high)]
    return [torch.as_tensor(end) for end in Program(ends)(x, radius=radius)]


def is_regular(node, x, radius, points):
    """Where every part is defined throughout the box, and no denominator may vanish in it."""
    regular = torch.ones(len(x), dtype=torch.bool)
    for part in graph.in_order([node]):
        if part.is_constant:
            continue
        regular &= (Program([part])(points)[0].abs() < 1e30).view(len(x), -1).all(dim=1)
        if part.op in ("div", "inverse", "tan"):
            below = apply("cos", *part.args) if part.op == "tan" else part.args[-1]
            low, high = ranges([below], x, radius)
            regular &= (low > 0) | (high < 0)
    return regular


@pytest.mark.parametrize("seed", range(4))
def test_an_enclosure_contains_the_function(seed):
    rng, checked, escaped = np.random.default_rng(seed), 0, []
    for _ in range(150):
        node = random_node(rng, 3)
        x = torch.from_numpy(rng.normal(size=(40, 2)))
        radius = torch.from_numpy(10 ** rng.uniform(-3, 0.5, (40, 2)))
        shares = torch.from_numpy(rng.uniform(-1.3, 1.3, (40, 50, 2))).clamp(-1, 1) * (1 - 1e-9)
        points = (x[:, None] + radius[:, None] * shares).view(-1, 2)
        points[::50] = x
        if node.is_constant:
            continue
        values, (low, high) = Program([node])(points)[0].view(40, 50), ranges([node], x, radius)
        slack = 1e-9 * (1 + values.abs().amax(dim=1))
        # A bound that is no number counts as infinite where it is used.
        outside = (values.amin(dim=1) < low - slack) | (values.amax(dim=1) > high + slack)
        regular = is_regular(node, x, radius, points)
        checked += int((regular & (high - low).isfinite()).sum())
        if (outside & regular).any():
            escaped.append([n.op for n in graph.in_order([node]) if n.degree > 1])
    assert not escaped
    assert checked > 3000


A, B, C = sympy.symbols("a b c", real=True)
SYMBOLIC = {
    **{"add": A + B, "sub": A - B, "mul": A * B, "div": A / B, "neg": -A, "pow": A**B},
    **{"square": A**2, "inverse": 1 / A, "abs": abs(A), "atan2": sympy.atan2(A, B)},
    **{"max": sympy.Max(A, B), "min": sympy.Min(A, B)},
    **{"expm1": sympy.exp(A) - 1, "log1p": sympy.log(1 + A)},
    **{"sigmoid": 1 / (1 + sympy.exp(-A)), "softplus": sympy.log(1 + sympy.exp(A))},
    "select": sympy.Piecewise((C, sympy.Eq(A, 0)), (B, True)),
}


@pytest.mark.parametrize("op", _SLOPES)
def test_a_slope_is_sympy_s(op):
    formula = SYMBOLIC[op] if op in SYMBOLIC else getattr(sympy, op)(A)
    node = apply(op, *map(graph.coordinate, range(len(_SLOPES[op]))))
    points = np.array([[0.3, 0.8, 0.5], [0.9, -0.4, 2.0], [-0.6, 0.2, 1.0]]) + 2 * (op == "acosh")
    for point in points[: 2 if op in ("sqrt", "log", "pow") else 3]:
        for k, arg in enumerate(node.args):
            expected = formula.diff([A, B, C][arg.data]).subs(zip([A, B, C], point, strict=True))
            (found,) = Program([partial(node, k)])(torch.from_numpy(point)[None])
            assert float(found) == pytest.approx(float(expected), rel=1e-12)


EDGES = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, 1e-300, 1e-9, -1e-9, 700.0, -700.0, 800.0, -800.0, np.nan]


@pytest.mark.parametrize("op", [*UNARY, *TAILS, "floor", "atan2", "pow"])
def test_a_function_in_lanes_is_numpy_s(op):
    rng, count = np.random.default_rng(0), 1 + (op in ("atan2", "pow"))
    x = rng.normal(size=(3 * WIDTH, 2)) * 10 ** rng.uniform(-3, 2, (3 * WIDTH, 2))
    edges = EDGES if op in ("sin", "cos", "tan", "sign") else [*EDGES, np.inf, -np.inf]
    x = np.concatenate([x, np.column_stack([edges, np.resize([2.0, -3.0, 0.5], len(edges))])])
    x = x[~np.isnan(x[:, 0])] if op == "sign" else x
    node = apply(op, *map(graph.coordinate, range(count)))
    found = np.concatenate([in_lanes([node], x[k : k + WIDTH]) for k in range(0, len(x), WIDTH)])
    with np.errstate(all="ignore"):
        if hasattr(np, op):
            expected = getattr(np, op)(*x.T[:count])
        else:
            expected = OPERATIONS[op].torch(torch.from_numpy(x[:, 0])).numpy()
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-12, atol=1e-300)
