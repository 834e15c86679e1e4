"""Formulas give the same numbers in torch, in compiled code, and written out in numpy."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from lane_runs import in_lanes, recorded
from scipy import special

from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.problems.functions import Constant, LinearDrift, Sphere, value_and_gradient

N = 6
INDEX = np.arange(1, N + 1)
WEIGHTS = np.array([0.5, -1.0, 2.0, 0.25, 3.0, 1.5])


def make(variables=("x", "y"), **keys):
    defaults = {"eps": 1, "x0": 0.3, "running_cost": 1, "horizon": 1}
    return problem_from_mapping({"variables": variables} | defaults | keys)


def vectors(**keys):
    """A scalar s, then u with fixed ends, then the ring r."""
    variables = ["s", {"u": {"size": "n", "ends": [-1, 2]}, "r": {"size": "n", "ends": "periodic"}}]
    return make(variables, parameters={"n": N, "w": WEIGHTS}, **keys)


def split(point):
    return point[0], point[1 : N + 1], point[N + 1 :]


def walled(u):
    return np.concatenate([[-1], u, [2]])


def points(dim, low=-1.0, high=1.0):
    return np.random.default_rng(1).uniform(low, high, (5, dim))


def run_source(function, x):
    """Compiled: a drift, or a level and then its gradient."""
    output = function.graph(x.shape[1])
    slope = [] if isinstance(output, Assembly) else [Assembly(tuple(gradient(output)), x.shape[1])]
    return in_lanes([output, *slope], x)


def check_level(level, x, expected):
    """Compare the value with `expected`, and both gradients with its finite differences."""
    wanted = [expected(point) for point in x]
    steps = 1e-6 * np.eye(x.shape[1])
    slopes = [[(expected(p + h) - expected(p - h)) / 2e-6 for h in steps] for p in x]
    value, slope = value_and_gradient(level, torch.from_numpy(x))
    both = np.column_stack([value, slope])
    np.testing.assert_allclose(value, wanted, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(slope, slopes, rtol=1e-5, atol=1e-5)
    generated = run_source(level, x)
    np.testing.assert_allclose(generated, both, rtol=1e-9, atol=1e-9)


def check_scalar(build, text, expected, x):
    # The factor keeps the level from being split or recognised as a sphere.
    problem = build(potential=text, stop=f"1.5*({text}) <= -100")
    (level,) = problem.levels
    check_level(level, x, lambda p: 1.5 * expected(p) + 100)
    slope = value_and_gradient(level, torch.from_numpy(x))[1] / 1.5
    np.testing.assert_allclose(problem.drift(torch.from_numpy(x)), -slope, atol=1e-9)
    np.testing.assert_allclose(run_source(problem.drift, x), -slope, atol=1e-9)


SCALARS = {
    "-x^2 + 2^-y + 2^3^x": lambda x, y: -(x**2) + 2**-y + 2 ** (3**x),
    "x/y/2 - x - y - 1e-3": lambda x, y: x / y / 2 - x - y - 0.001,
    "x**y + y^-3 + x^7 + pow(x, 2.5)": lambda x, y: x**y + y**-3 + x**7 + x**2.5,
    "x² − 2·y⁻¹ + π×√x + |x − y|": lambda x, y: x * x - 2 / y + np.pi * x**0.5 + abs(x - y),
    "exp(x)*ln(y) + log2(x) + log10(y) + e^x": lambda x, y: (
        np.exp(x) * np.log(y) + np.log2(x) + np.log10(y) + np.exp(x)
    ),
    "sin(x)*cos(y) + tan(x*y)": lambda x, y: np.sin(x) * np.cos(y) + np.tan(x * y),
    "asin(x)*arccos(y) + atan(x) + atan2(y, -x)": lambda x, y: (
        np.arcsin(x) * np.arccos(y) + np.arctan(x) + np.arctan2(y, -x)
    ),
    "sinh(x)*cosh(y) + tanh(x)": lambda x, y: np.sinh(x) * np.cosh(y) + np.tanh(x),
    "asinh(x)*acosh(1 + y) + atanh(x)": lambda x, y: (
        np.arcsinh(x) * np.arccosh(1 + y) + np.arctanh(x)
    ),
    "erf(x)*erfc(y) + hypot(x, y)": lambda x, y: special.erf(x) * special.erfc(y) + np.hypot(x, y),
    "max(x, y, 0.5)*min(x, y) + sign(x - y)*x": lambda x, y: (
        max(x, y, 0.5) * min(x, y) + np.sign(x - y) * x
    ),
    "(x > y)*x + (0.2 < x <= 0.8 and not y > 0.5 or y < 0.2)*y": lambda x, y: (
        (x > y) * x + ((0.2 < x <= 0.8 and not y > 0.5) or y < 0.2) * y
    ),
}


@pytest.mark.parametrize("text", SCALARS)
def test_scalar_formulas(text):
    check_scalar(make, text, lambda p: SCALARS[text](*p), points(2, 0.1, 0.9))


VECTORS = {
    "sum(u^4) + s*mean(r)": lambda s, u, r: (u**4).sum() + s * r.mean(),
    "sum((u[i+1] - u[i])^4, i = 0..n)": lambda s, u, r: (np.diff(walled(u)) ** 4).sum(),
    "sum((u[i+1] - u[i])^2, i = 1..n-1)": lambda s, u, r: (np.diff(u) ** 2).sum(),
    "sum(cos(r[i+2] - r[i-1]))": lambda s, u, r: np.cos(np.roll(r, -2) - np.roll(r, 1)).sum(),
    "sum(w[k]*k*u[k]^3) + u[n]*r[1]": lambda s, u, r: (WEIGHTS * INDEX) @ u**3 + u[-1] * r[0],
    "sum(u[2*i]*r[n + 1 - i], i = 1..n/2)": lambda s, u, r: u[1::2] @ r[:2:-1],
    "sum(i*r^3) + sum(u*mean(i*r[i]))": lambda s, u, r: INDEX @ r**3 + u.sum() * (INDEX @ r) / N,
    "sum((u - mean(u))^4)": lambda s, u, r: ((u - u.mean()) ** 4).sum(),
    "sum((j > i)*cos(u[i] - s*u[j]))": lambda s, u, r: np.triu(np.cos(u[:, None] - s * u), 1).sum(),
    "sum(sin(sum(u[i]*r[j]^2, j)))": lambda s, u, r: np.sin(u * (r @ r)).sum(),
    "max(abs(u)) * min(r*w)": lambda s, u, r: abs(u).max() * (r * WEIGHTS).min(),
    "|u - 1| + norm(s, r) + sum(norm(u[i], r[i]))": lambda s, u, r: (
        np.linalg.norm(u - 1) + np.sqrt(s * s + r @ r) + np.hypot(u, r).sum()
    ),
}


@pytest.mark.parametrize("text", VECTORS)
def test_vector_formulas(text):
    check_scalar(vectors, text, lambda p: VECTORS[text](*split(p)), points(1 + 2 * N))


@pytest.mark.parametrize(
    ("build", "table", "unpack", "dim"), [(make, SCALARS, tuple, 2), (vectors, VECTORS, split, 13)]
)
def test_one_formula_compiles_every_construct(build, table, unpack, dim):
    def expected(point):
        return sum(function(*unpack(point)) for function in table.values())

    text = " + ".join(f"({each})" for each in table)
    check_scalar(build, text, expected, points(dim, 0.1, 0.9))


def test_drift_of_mixed_variables():
    drift = vectors(
        drift={
            "u": "u[i-1] - u^3 + u[i+1] + s*i - mean(u[i])",
            "s": "-sum(u*r)",
            "r": "w + mean(sin(r[j] - r[i]))",
        }
    ).drift
    x = points(1 + 2 * N)
    expected = [
        [
            -u @ r,
            *(walled(u)[:-2] - u**3 + walled(u)[2:] + s * INDEX - u.mean()),
            *(WEIGHTS + np.sin(r - r[:, None]).mean(axis=1)),
        ]
        for s, u, r in map(split, x)
    ]
    np.testing.assert_allclose(drift(torch.from_numpy(x)), expected, atol=1e-12)
    np.testing.assert_allclose(run_source(drift, x), expected, atol=1e-12)


def random_formula(rng, depth, indices=()):
    """A formula for `vectors`, and the same in Python with plain loops."""
    if depth == 0:
        entry = rng.integers(1, N + 1)
        leaves = [("s", "s"), ("0.7", "0.7"), ("1", "1"), (f"u[{entry}]", f"u({entry})")]
        for i in indices:
            shift = f"{i} + {rng.integers(-2, 3)}"
            leaves += [(f"{v}[{shift}]", f"{v}({shift})") for v in "urur"]
            leaves += [(f"w[{i}]", f"w[{i} - 1]"), (f"({i}/6)", f"({i}/6)")]
        return leaves[rng.integers(len(leaves))]
    if len(indices) < 3 and rng.random() < 0.35:
        i, first, name = "ijk"[len(indices)], rng.integers(1, 3), rng.choice(["sum", "max", "min"])
        last = rng.integers(first, N + 1)
        text, python = random_formula(rng, depth - 1, (*indices, i))
        return (
            f"{name}({text}, {i} = {first}..{last})",
            f"{name}({python} for {i} in range({first}, {last} + 1))",
        )
    forms = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + cos({})))", "(-{} * tanh({}))"]
    forms += ["(sin({})**3 + {})", "(sqrt(1 + {}**2) * {})", "max({}, sin({}) + 0.123)"]
    form = forms[rng.integers(len(forms))]
    a, b = (random_formula(rng, rng.integers(max(0, depth - 2), depth), indices) for _ in "ab")
    return form.format(a[0], b[0]), form.format(a[1], b[1])


def in_python(python):
    code = compile(python, "formula", "eval")

    def evaluate(point):
        s, u, r = split(point)
        names = {
            "u": lambda i: -1 if i < 1 else 2 if i > N else u[i - 1],
            "r": lambda i: r[(i - 1) % N],
        }
        return eval(code, vars(math) | names | {"s": s, "w": WEIGHTS})

    return evaluate


@pytest.mark.parametrize("seed", range(80))
def test_random_formulas_agree_with_plain_python(seed):
    text, python = random_formula(np.random.default_rng(seed), 4)
    x, expected = points(1 + 2 * N)[:2], in_python(f"{python} + s**3")
    check_scalar(vectors, f"{text} + s^3", expected, x)


def test_constant_costs_and_zero_drifts():
    problem = make(
        parameters={"a": 0, "b": "a + 3"},
        drift=["a*sin(x)", "(x + y) - x - y"],
        running_cost="2*b + a*x",
        stop={"where": "x > 1", "cost": "b > 2"},
    )
    assert problem.drift is None
    assert (problem.running_cost, problem.costs[0]) == (Constant(6.0), Constant(1.0))


CHAIN = np.eye(4, k=1) - 2 * np.eye(4) + np.eye(4, k=-1)
TIED = {"x": {"size": 4, "ends": [0, 3]}}
RING = {"x": {"size": 4, "ends": "periodic"}}


@pytest.mark.parametrize(
    ("variables", "keys", "matrix", "offset"),
    [
        (["x", "y"], {"drift": ["-(x - 1)/2", "3*x"]}, [[-0.5, 0], [3, 0]], [0.5, 0]),
        (["x", "y"], {"drift": 2}, np.zeros((2, 2)), 2),
        (["x", "y"], {"potential": "x*y + (y - 1)^2"}, [[0, -1], [-1, -2]], [0, 2]),
        (TIED, {"drift": "x[i-1] - 2*x + x[i+1]"}, CHAIN, [0, 0, 0, 3]),
        (TIED, {"potential": "sum((x[i+1] - x[i])^2, i=0..4)/2"}, CHAIN, [0, 0, 0, 3]),
        (RING, {"drift": "x[i+1]"}, np.roll(np.eye(4), 1, axis=1), 0),
        (RING, {"potential": "norm(x)^2"}, -2 * np.eye(4), 0),
        (RING, {"drift": "mean(x) - x"}, 0.25 - np.eye(4), 0),
        (
            {"x": 2},
            {"drift": "sum(A[i, j]*x[j])", "parameters": {"A": [[1, 2], [3, 4]]}},
            [[1, 2], [3, 4]],
            0,
        ),
    ],
)
def test_affine_drifts_are_recognised(variables, keys, matrix, offset):
    drift = make(variables, **keys).drift
    assert isinstance(drift, LinearDrift)
    np.testing.assert_array_equal(drift.matrix, matrix)
    np.testing.assert_array_equal(drift.offset, offset)


@pytest.mark.parametrize("text", ["abs(x)", "x + 1e-20*x^2", "x*(x > 100)", "sqrt(x)^2"])
def test_nearly_affine_drifts_are_not(text):
    assert not isinstance(make(["x"], drift=text).drift, LinearDrift)


@pytest.mark.parametrize(
    ("variables", "where", "radius", "sign", "center"),
    [
        (["x", "y"], "x^2 + y*y >= 4", 2, 1, 0),
        (["x", "y"], "1 > 2*sqrt((x - 1)^2 + (y + 2)^2)", 0.5, -1, [1, -2]),
        (["x", "y"], "not hypot(x, y) - 3 < 0", 3, 1, 0),
        (["x", "y"], "(x + y)^2 + (x - y)^2 <= 8", 2, -1, 0),
        ({"x": 1000}, "‖x‖ ≥ 10", 10, 1, 0),
        ({"x": 4}, "mean((x[i] - i)^2) >= 1", 2, 1, [1, 2, 3, 4]),
    ],
)
def test_spheres_are_recognised(variables, where, radius, sign, center):
    (level,) = make(variables, stop=where).levels
    assert isinstance(level, Sphere)
    assert (level.radius, level.sign) == (pytest.approx(radius, rel=1e-14), sign)
    np.testing.assert_allclose(level.center, center, atol=1e-14)


CONDITIONS = {
    "x^2 + 1.000001*y^2 >= 0.5": (1, lambda x, y: x * x + 1.000001 * y * y >= 0.5),
    "x^2 + y^2 + x*y >= 0.5": (1, lambda x, y: x * x + y * y + x * y >= 0.5),
    "x^2 >= 0.5": (1, lambda x, y: x * x >= 0.5),
    "norm(x, y) <= -1": (1, lambda x, y: False),
    "abs(x) >= 0.5 or 0.7 < |y|": (4, lambda x, y: abs(x) >= 0.5 or abs(y) > 0.7),
    "abs(x) <= 0.5": (1, lambda x, y: abs(x) <= 0.5),
    "max(abs(x), y) > 0.5": (3, lambda x, y: max(abs(x), y) > 0.5),
    "min(x, y) < -0.5": (2, lambda x, y: min(x, y) < -0.5),
    "-0.5 < x < y": (1, lambda x, y: -0.5 < x < y),
    "not -0.5 < x < 0.5": (2, lambda x, y: not -0.5 < x < 0.5),
    "x > 0 and (y > 0.5 or y < -x)": (1, lambda x, y: x > 0 and (y > 0.5 or y < -x)),
    "not (x > 0 or abs(y) > 0.5)": (1, lambda x, y: not (x > 0 or abs(y) > 0.5)),
    "x > 0.5 or x < 0 and y < 0": (2, lambda x, y: x > 0.5 or (x < 0 and y < 0)),
}


@pytest.mark.parametrize("where", CONDITIONS)
def test_levels_mark_the_stop_set(where):
    count, holds = CONDITIONS[where]
    problem = make(stop={"where": where, "cost": 7}, horizon=None)
    x = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    stopped = np.any([level(torch.from_numpy(x)) <= 0 for level in problem.levels], axis=0)
    assert stopped.tolist() == [holds(*point) for point in x]
    assert problem.costs == [Constant(7.0)] * count
    assert not any(isinstance(level, Sphere) for level in problem.levels)


@pytest.mark.parametrize("text", ["norm(x)", "sum(abs(x)^1.5)", "max(abs(x))", "max(x[1], x[2])"])
def test_gradients_are_finite_at_kinks(text):
    problem = make({"x": 3}, x0=0, potential=text, stop=f"{text} + x[3] >= 1")
    x = np.zeros((1, 3))
    _, slope = value_and_gradient(problem.levels[0], torch.from_numpy(x))
    assert slope.isfinite().all() and problem.drift(torch.from_numpy(x)).isfinite().all()
    np.testing.assert_allclose(run_source(problem.levels[0], x)[:, 1:], slope)


def test_nan_is_not_hidden_by_a_maximum():
    (level,) = make({"x": 3}, stop="max(x) >= 1 and x[1] >= 0").levels
    x = np.array([[0.0, np.nan, 0.0]])
    assert level(torch.from_numpy(x)).isnan().all()
    assert np.isnan(run_source(level, x)[0, 0])


def test_torch_functions_differentiate_twice_export_and_pickle():
    text = "sum(w*(u[i+1] - r[i-1])^4) + norm(u)*max(s, 0.1) + (s > 0)"
    problem = vectors(potential=text, running_cost=text)
    x = torch.from_numpy(points(1 + 2 * N))

    class Both(torch.nn.Module):
        def forward(self, x):
            return problem.drift(x), problem.running_cost(x)

    batch = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(Both(), (x,), dynamic_shapes=batch).module()
    torch.testing.assert_close(exported(x[:3]), Both()(x[:3]))
    for function in (problem.drift, problem.running_cost):
        assert torch.autograd.gradgradcheck(function, x[:1].clone().requires_grad_())
        with torch.no_grad():
            torch.testing.assert_close(function(x.float()), function(x).float())
        assert function(x.to("meta")).device.type == "meta"
        assert len(function(x[:0])) == 0
        for twin in (pickle.loads(pickle.dumps(function)), copy.deepcopy(function)):
            assert torch.equal(twin(x), function(x))


def test_code_holds_no_user_text_and_is_shared_between_parameter_values():
    def body(size, value):
        problem = make(
            {"secret": {"size": size, "ends": "periodic"}},
            parameters={"hidden": value},
            potential="hidden*sum((secret[index+1] - secret[index])^4)",
        )
        return recorded([problem.drift.graph(size)], size).text()

    assert body(1000, 0.37) == body(1000, 0.59)
    assert body(1000, 0.37).count("\n") == body(100, 0.37).count("\n")
    assert not any(word in body(10, 0.37) for word in ("secret", "hidden", "index"))


def test_a_chain_written_out_in_full_is_recognised():
    names = [f"x{k}" for k in range(500)]
    drift = make(names, drift=[f"{names[k - 1]} - {name}" for k, name in enumerate(names)]).drift
    assert np.array_equal(drift.matrix, np.roll(np.eye(500), -1, axis=1) - np.eye(500))


def test_a_long_sum_needs_no_deep_stack():
    text = " + ".join(f"sin({k}*x)" for k in range(1, 1201))
    drift = make(["x"], potential=text).drift(torch.zeros(1, 1, dtype=torch.float64))
    assert drift.item() == -1200 * 1201 / 2
