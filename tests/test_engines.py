"""`advance`: both engines path by path, what a segment records, and threads."""

import os

import numpy as np
import pytest
import torch
from known_answers import SKEW_SIGMA, interval

import deepbsde
from deepbsde.engines import fused
from deepbsde.engines.fused import FusedEngine
from deepbsde.engines.torch_engine import TorchEngine
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths
from deepbsde.networks.model import GivenZ
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.rollouts.single import Limit, Refresh, roll_out
from deepbsde.threads import thread_count

KEY = 11
ENGINES = [FusedEngine, TorchEngine]


def busy(drift):
    """Several stops, a horizon, a full σ, and costs that vary."""
    return problem_from_mapping(
        {
            "variables": ["x", "y"],
            "drift": drift,
            "sigma": SKEW_SIGMA.tolist(),
            "running_cost": "1 + x^2",
            "stop": [{"where": "x >= 0.8", "cost": "y"}, {"where": "x^2 + y^2 >= 1", "cost": 2}],
            "horizon": {"time": 0.37, "cost": "x*y"},
            "x0": [0.1, -0.1],
        }
    )


PROBLEMS = {
    "nonlinear": lambda: busy(["x - x^3", "sin(x) - y"]),
    "coupled": lambda: busy(["-x + 2*y + 0.3", "-x - y"]),
    "rotated": lambda: deepbsde.built_in("ou_chain", dim=11, radius=1.0, eps=0.15, x0=0.1),
    "diagonal": lambda: deepbsde.built_in("ou_exit_probability", dim=3, eps=0.4, horizon=0.37),
    "driftless": lambda: deepbsde.built_in("shell_committor", dim=3, x0=[1.4, 0, 0]),
    "unequal noise": lambda: deepbsde.Problem(
        x0=[0.2, 0.0],
        sigma=[1.0, 0.3],
        stop=deepbsde.OutsideBall(1.0, center=[0.1, -0.2]),
        running_cost=2.0,
    ),
}
CASES = [
    (name, method)
    for name in PROBLEMS
    for method in ("euler", "heun", "exact")
    if (name, method) != ("nonlinear", "exact")
]


def scheme_for(problem, method):
    if method == "euler":
        return Scheme(method, 0.01, 0.01)
    return Scheme(method, 0.05, 0.002, 3.0, (0.5,) * len(problem.levels))


def start(problem, count):
    return Paths.start(problem.x0, np.arange(count))


@pytest.mark.parametrize("controlled", [False, True], ids=["free", "controlled"])
@pytest.mark.parametrize(("name", "method"), CASES)
def test_the_engines_agree_path_by_path(name, method, controlled):
    problem, rng = PROBLEMS[name](), np.random.default_rng(0)
    engines = [kind(problem, scheme_for(problem, method)) for kind in ENGINES]
    paths, stops = start(problem, 128), set()
    # Rounding compounds through the step rule, so each segment starts both from the same states.
    for _ in range(8):
        u = rng.normal(size=paths.x.shape) if controlled else None
        duration = rng.uniform(0.02, 0.2, len(paths))
        a, b = (engine.advance(paths, KEY, 9, duration, u) for engine in engines)
        np.testing.assert_array_equal(a.stop, b.stop)
        np.testing.assert_array_equal(a.end.steps, b.end.steps)
        for field in ("elapsed", "running_cost", "terminal_cost", "dw"):
            np.testing.assert_allclose(getattr(a, field), getattr(b, field), atol=1e-5)
        np.testing.assert_allclose(a.end.x, b.end.x, atol=1e-5)
        np.testing.assert_allclose(a.end.time, b.end.time, atol=1e-5)
        paths, stops = a.end[a.stop == RUNNING], stops | set(a.stop.tolist())
        if not len(paths):
            break
    assert stops == {RUNNING, *range(len(problem.costs))}


@pytest.mark.parametrize("kind", ENGINES)
@pytest.mark.parametrize("method", ["euler", "heun", "exact"])
def test_a_driftless_path_moves_by_sigma_times_noise_and_control(kind, method):
    problem = deepbsde.Problem(x0=[1.0, 2.0], sigma=SKEW_SIGMA, horizon=0.37, running_cost=3.0)
    u = np.random.default_rng(0).normal(size=(50, 2))
    segment = kind(problem, scheme_for(problem, method)).advance(start(problem, 50), KEY, 99, u=u)
    moved = (segment.dw + 0.37 * u) @ SKEW_SIGMA.T
    np.testing.assert_allclose(segment.end.x, problem.x0 + moved, atol=1e-5)
    np.testing.assert_allclose(segment.running_cost, 3 * 0.37)
    assert (segment.end.time == 0.37).all()


@pytest.mark.parametrize("kind", ENGINES)
@pytest.mark.parametrize("method", ["euler", "heun"])
def test_a_path_ignores_its_batch_and_how_it_is_cut(kind, method):
    problem = PROBLEMS["nonlinear"]()
    engine, paths = kind(problem, scheme_for(problem, method)), start(problem, 40)
    whole, first = engine.advance(paths, KEY, 12), engine.advance(paths, KEY, 5)
    rows = np.flatnonzero(first.stop == RUNNING)[::-2]
    second = engine.advance(first.end[rows], KEY, 7)
    np.testing.assert_allclose(second.end.x, whole.end.x[rows], atol=1e-12)
    np.testing.assert_allclose(
        first.running_cost[rows] + second.running_cost, whole.running_cost[rows]
    )


@pytest.mark.parametrize("kind", ENGINES)
def test_the_first_of_overlapping_stop_sets_wins(kind):
    stops = [deepbsde.OutsideBall(1.0, cost=cost) for cost in (5.0, 7.0)]
    problem = deepbsde.Problem(x0=[0.9], sigma=1.0, stop=stops)
    segment = kind(problem, scheme_for(problem, "euler")).advance(start(problem, 50), KEY, 20)
    assert set(segment.terminal_cost.tolist()) == {0.0, 5.0}


@pytest.mark.parametrize("kind", ENGINES)
@pytest.mark.parametrize("drift", ["x^3", "sqrt(5 - x)"], ids=["infinity", "NaN"])
def test_a_path_that_leaves_the_finite_numbers_is_marked(kind, drift):
    keys = {"variables": ["x"], "drift": [drift], "sigma": 0.1, "x0": [0]}
    problem = problem_from_mapping(keys | {"horizon": {"time": 0.3, "cost": "x"}})
    paths = Paths.start(np.array([[0.0], [9.0]]), np.arange(2))
    segment = kind(problem, scheme_for(problem, "euler")).advance(paths, KEY, 99)
    assert segment.stop.tolist() == [0, BLOWN_UP]


def test_steps_shrink_near_the_boundary():
    problem = interval()
    engine = FusedEngine(problem, Scheme("exact", 0.05, 1e-6, 4.0, (0.0,)))
    paths = Paths.start(np.array([[0.2], [0.9], [0.99]]), np.arange(3))
    # A step stays 4 deviations from the boundary: √h = distance / 4.
    expected = [0.05, (0.1 / 4) ** 2, (0.01 / 4) ** 2]
    np.testing.assert_allclose(engine.advance(paths, KEY, 1).elapsed, expected, rtol=0.15)


@pytest.fixture
def on_threads(monkeypatch):
    """Call a function on a given number of threads, however many cores there are."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(fused, "_LEAST_SHARED_WORK", 0)
    before = torch.get_num_threads()

    def call(threads, function):
        monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
        torch.set_num_threads(threads)
        assert thread_count() == threads
        return function()

    yield call
    torch.set_num_threads(before)


@pytest.mark.parametrize("method", ["mc", "cv"])
def test_an_estimate_is_the_same_on_any_thread_count(on_threads, trained_mean, method):
    def run():
        found = trained_mean.estimate_mean(1e-2, paths=1500, method=method)
        return found.value, found.ci95, found.steps

    assert on_threads(1, run) == on_threads(3, run)


def test_training_is_the_same_on_any_thread_count(on_threads):
    def run():
        return deepbsde.solve(interval(dim=3), max_steps=10).y0

    assert on_threads(1, run) == on_threads(3, run)


@pytest.mark.parametrize("most_segments", [np.inf, 30])
@pytest.mark.parametrize("name", ["ou_chain", "ou_exit_probability"])
def test_many_segments_in_one_call_are_the_same_segments(name, most_segments):
    problem = deepbsde.built_in(name, dim=3, radius=1, eps=0.4)
    engine = FusedEngine(problem, Scheme("exact", 0.01, 1e-4, 4.0, (0.0,)))
    arguments = (engine, 5, range(7, 107), GivenZ(torch.sin), Refresh(0.02, 4))
    at_once = roll_out(*arguments, limit=Limit(most_segments=most_segments))
    # An observer sees one segment of each path at a time.
    in_turn = roll_out(
        *arguments, limit=Limit(most_segments=most_segments), observer=lambda _: None
    )
    assert in_turn.segments.max() >= 30
    for column, values in vars(at_once).items():
        np.testing.assert_allclose(values, getattr(in_turn, column), atol=1e-5, err_msg=column)
