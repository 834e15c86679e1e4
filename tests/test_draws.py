"""Each law has scipy's quantiles, and a drawn parameter is one number for the whole path."""

import numpy as np
import pytest
import torch
from known_answers import assert_right, plain
from lane_runs import in_lanes
from scipy import stats

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.tensors import Program
from deepbsde.problems.formulas import declarations, document, problem_from_mapping
from deepbsde.problems.formulas.meaning import Scope

Z = np.array([-8, -6.1, -4.3, -2.2, -1.1, -0.4, -0.01, 0.013, 0.3, 0.9, 1.7, 2.9, 3.3, 4.4, 6.2, 8])
LAWS = {
    "uniform(0, 3)": stats.uniform(0, 3),
    "normal(1, x)": stats.norm(1, 2),
    "exponential(x)": stats.expon(scale=2),
    "lognormal(0.5, x)": stats.lognorm(2, scale=np.exp(0.5)),
    **{f"gamma({a}, x)": stats.gamma(a, scale=2) for a in (0.001, 0.1, 1, 7.5, 1e4)},
    "bernoulli(x/10)": stats.bernoulli(0.2),
    "bernoulli(1e-12)": stats.bernoulli(1e-12),
    **{f"poisson({mean})": stats.poisson(mean) for mean in (1e-6, 0.3, 4, 2500)},
}


def declared(variables=("x",), **parameters):
    entries = document.from_data(parameters, "test").value
    return declarations.declare(document.from_data(variables, "test"), entries)


def make(**keys):
    defaults = {"variables": ["x"], "sigma": 1, "x0": 0, "horizon": 1, "running_cost": 1}
    return problem_from_mapping(defaults | keys)


@pytest.mark.parametrize("text", LAWS)
def test_a_draw_is_its_law_s_quantile(text):
    symbols, law = declared(), LAWS[text]
    symbols.draws = 0
    node = Scope(symbols).value(symbols.parse(text))
    x = np.column_stack([np.full(len(Z), 2.0), Z])
    (on_torch,) = Program([node])(torch.from_numpy(x), draws=torch.from_numpy(x[:, 1:]))
    as_state = graph.rewritten([node], lambda n: graph.coordinate(1) if n.op == "beside" else n)
    tail = stats.norm.sf(abs(Z))
    for found in (on_torch.numpy(), in_lanes(as_state, x)[:, 0]):
        if hasattr(law, "pmf"):
            # scipy's discrete quantiles lose the upper tail, so this uses their definition.
            lower = (law.cdf(found - 1) < tail) & (tail <= law.cdf(found))
            upper = (law.sf(found) <= tail) & (tail < law.sf(found - 1))
            assert np.where(Z < 0, lower, upper).all()
        else:
            expected = np.where(Z < 0, law.ppf(tail), law.isf(tail))
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-300)


def test_drawn_parameters_follow_the_variables():
    parameters = {"m": "normal(3, 1)", "n": 2, "w": "2*m", "k": ["normal(w, 0.01)", "m"]}
    symbols = declared(["s", {"x": "n"}], **parameters)
    assert (symbols.dim, symbols.visible, symbols.hidden) == (6, 3, ["m", "k[1]", "k[2]"])
    assert list(symbols.variables) == ["s", "x"]
    x0 = document.from_data(["w + normal(0, 1)", "i*k"], "test")
    s, x1, x2, m, k1, k2 = declarations.start(x0, symbols).draw(np.random.default_rng(0), 4000).T
    np.testing.assert_allclose([x1, x2, k2], [k1, 2 * m, m])
    spreads = [m.std(), (s - 2 * m).std(), 100 * (k1 - 2 * m).std(), (s - m).std() / np.sqrt(2)]
    np.testing.assert_allclose(spreads, 1, rtol=4 / np.sqrt(2 * len(m)))
    terms = declarations.per_variable(document.from_data([1, 2, 3], "test"), symbols)
    assert [term.target.data for _, term in terms] == [0, 1, 2]


def test_a_drawn_parameter_stays_the_same_along_a_path():
    problem = make(
        parameters={"v": "normal(1, 2)"},
        drift="v",
        running_cost=0,
        horizon={"time": 1, "cost": "x^2"},
    )
    # x = v + W, whose mean square is 1 + 4 + 1.
    assert_right(plain(problem), 6.0)


def test_a_number_replaces_a_draw():
    keys = {"variables": ["x"], "parameters": {"v": "normal(1, 2)", "w": "2*v"}, "x0": "w"}
    keys |= {"sigma": 1, "horizon": 1, "running_cost": 1}
    assert problem_from_mapping(keys, overrides={"v": 3}).x0.tolist() == [6]
    assert problem_from_mapping(keys, overrides={"v": "normal(3, 0)"}).x0.tolist() == [6]


def test_a_file_s_own_names_win():
    assert make(parameters={"gamma": 2, "poisson": "gamma*3"}, x0="poisson").x0.tolist() == [6]
    assert make(parameters={"normal": 2}, x0="normal(normal, 1)").start is not None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"drift": "exponential(1)"}, "drift: .*only x0, parameters and jumps"),
        ({"x0": "gamma(2)"}, r"write gamma\(shape, scale\)"),
        ({"x0": "gamma(0, 1)"}, "shape must lie between"),
        ({"x0": "poisson(exponential(1))"}, "mean must be one fixed number"),
        ({"x0": "bernoulli(1.5)"}, "p must lie between 0 and 1"),
        ({"x0": "exponential(-1)"}, "mean is negative"),
        ({"x0": "gamma(1, 2)", "parameters": {"gamma": 1}}, "give yours another name"),
        ({"parameters": {"T": "uniform(1, 2)"}, "horizon": "T"}, "horizon: .*drawn parameter"),
        ({"parameters": {"a": "normal(x, 1)"}}, "parameters.a: x cannot be used here"),
        ({"parameters": {"a": "normal(t, 1)"}}, "parameters.a: must be a constant"),
        ({"parameters": {"A": [["normal(0, 1)"]]}}, "a matrix cannot be drawn"),
    ],
)
def test_a_bad_draw_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        make(**keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"sigma": None, "eps": 0.5, "potential": "-v*x"},
        {"sigma": [[0.6, 0.8]], "drift": "v"},
        {"sigma": [["cos(v)", "sin(v)"]], "drift": "v"},
    ],
)
def test_no_form_of_noise_or_drift_moves_a_drawn_parameter(keys):
    end = {"time": 1, "cost": "x^2 + v^2"}
    problem = make(parameters={"v": "normal(1, 2)"}, running_cost=0, horizon=end, **keys)
    assert problem.names == ["x", "v"]
    assert_right(plain(problem), 11.0)
