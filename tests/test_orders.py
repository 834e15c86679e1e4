"""The measured weak orders of the schemes for a varying σ and for reflection."""

import itertools
import math

import numpy as np
import pytest
import sympy
from known_answers import DEVIATIONS, formulas

from deepbsde.engines.fused import FusedEngine
from deepbsde.engines.simulation import Simulation
from deepbsde.engines.torch_engine import TorchEngine
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths
from deepbsde.pilot.pilot import run_pilot
from deepbsde.statistics.interval import LEAST_ORDER, measured_order
from deepbsde.statistics.moments import Moments

DRIFT, START, PAYOFF = ["y - x", "0.5 - y"], [0.7, 0.4], "x**2*y**2 + x**3 + x*y + y**2"
# No two of these columns commute.
COLUMNS = [["sin(x) + y*(1 + t)", "x*y"], ["cos(y)", "x**2"], ["x", "1 - y"], ["y**2", "0.5"]]


def fixed(dt):
    return Scheme("heun", dt, dt, floor=dt)


def expansion(columns):
    """The first three terms of E[payoff] in powers of the time, from the generator."""
    *state, t = sympy.symbols("x y t")
    sigma = sympy.Matrix(sympy.sympify(columns)).T
    spread, drift = sigma * sigma.T / 2, sympy.sympify(DRIFT)

    def generator(f):
        first = sum(b * f.diff(x) for b, x in zip(drift, state, strict=True))
        pairs = itertools.product(range(2), repeat=2)
        return f.diff(t) + first + sum(spread[i, j] * f.diff(state[i], state[j]) for i, j in pairs)

    f, at = sympy.sympify(PAYOFF), dict(zip([*state, t], [*START, 0], strict=True))
    return [float(term.subs(at)) for term in (f, generator(f), generator(generator(f)) / 2)]


@pytest.mark.parametrize(("sources", "order"), [(1, 2), (2, 2), (3, 2), (4, 2), (4, 1)])
def test_the_weak_order_with_a_varying_sigma(sources, order, monkeypatch):
    """Gauss–Hermite nodes stand in for the normals, so one step's error has no noise."""
    columns = COLUMNS[:sources]
    rows = [list(row) for row in zip(*columns, strict=True)]
    if order == 1:
        # A jump, even one that no path meets, leaves many columns with no slopes to use.
        rows[0][0] += " + (x > 50)"
    horizon = {"time": 9, "cost": 1}
    problem = formulas("x y", drift=DRIFT, sigma=rows, horizon=horizon, x0=START)
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    count = sources + min(math.comb(sources, 2), sources) * (order == 2)
    grid = np.array(list(itertools.product(range(5), repeat=count)))

    def on_grid(key, numbers, steps, count, first=0):
        return nodes[grid[numbers]][:, sources * bool(first) :][:, :count]

    monkeypatch.setattr("deepbsde.integrators.normals.normals", on_grid)
    terms, steps, errors = expansion(columns), [2e-3, 1e-3, 5e-4], []
    for dt in steps:
        paths = Paths.start(problem.x0, np.arange(len(grid)))
        end = TorchEngine(problem, fixed(dt)).advance(paths, 0, 1).end
        np.testing.assert_allclose(end.time, dt)
        values = sympy.lambdify(sympy.symbols("x y"), sympy.sympify(PAYOFF))(*end.x.T)
        mean = np.average(values, weights=weights[grid].prod(axis=1))
        errors.append(abs(mean - np.polyval(terms[::-1], dt)))
    # The errors of 1 / dt steps add up, which costs one power.
    measured = np.polyfit(np.log(steps), np.log(errors), 1)[0] - 1
    print(f"order {measured:.3f}")
    assert measured == pytest.approx(order, abs=0.05)


def test_reflection_has_weak_order_one():
    # Against a wall, a drift of −1 gives the exponential law with the mean ½.
    problem = formulas(drift=-1, reflect="x <= 0", horizon={"time": 8, "cost": "x"}, x0=0.5)
    errors = []
    for dt in (0.1, 0.025):
        paths = Paths.start(problem.x0, np.arange(300_000))
        x = FusedEngine(problem, fixed(dt)).advance(paths, 3, 10**6).end.x
        errors.append(x.mean() - 0.5)
    measured = math.log(errors[0] / errors[1], 4)
    stderr = x.std() / math.sqrt(len(x)) / abs(errors[1]) / math.log(4)
    print(f"order {measured:.3f} ± {stderr:.3f}")
    assert measured == pytest.approx(1, abs=DEVIATIONS * stderr)
    assert measured - 2 * stderr > 0.5


def moments(mean, stderr):
    found = Moments()
    found.add(mean + 10 * stderr * np.resize([-1.0, 1.0], 100))
    return found


@pytest.mark.parametrize("ratio", [16, 1 / 16])
@pytest.mark.parametrize("order", [0.01, 0.25, 0.5, 1.0, 2.0])
def test_three_schemes_show_their_order(order, ratio):
    three = (moments(5 - 0.1 * ratio ** (order * k / 2), 1e-9) for k in range(3))
    expected = min(max(order, LEAST_ORDER), 1)
    assert measured_order(*three, ratio, 0.5) == pytest.approx(expected, abs=1e-3)


def test_noise_alone_does_not_deny_convergence():
    three = (moments(mean, 1.0) for mean in (0.0, 2.0, 4.0))
    assert measured_order(*three, 16, 0.5) == 0.5


def test_the_coarse_scheme_shows_the_error_of_a_corner_in_full():
    rim = "x^2 + y^2 >= 1"
    keys = {"sigma": math.sqrt(2), "running_cost": 1, "reflect": rim, "x0": [0, 0]}
    problem, simulation = formulas("x y", stop=f"{rim} and x >= cos(0.2)", **keys), Simulation()
    middle = simulation.scheme(problem, run_pilot(problem, simulation, 0).scales, 2e-2)
    paths = Paths.start(problem.x0, np.arange(40_000))
    times = simulation.build(problem, middle.scaled(4)).advance(paths, 0, 10**6).end.time
    # The narrow-escape time is 2.55425, and `middle` itself is 0.0145 ± 0.001 short of it.
    assert 2.55425 - times.mean() > 4 * 0.0145
