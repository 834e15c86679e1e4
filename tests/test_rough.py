"""Thin, steep and singular features, and stop sets however they are spelled."""

import math

import numpy as np
import pytest
import torch
from known_answers import assert_right, assert_right_or_unsound, formulas, pays, plain, untraceable

import deepbsde
from deepbsde import OutsideBall, Problem, Simulation, Stop
from deepbsde.integrators.segments import Paths
from deepbsde.pilot.pilot import run_pilot

# By quadrature of the scale and speed densities; the pulse by Crank–Nicolson.
BUMP, STEEP_WALL, UNDEFINED, PULSE = 1.706381, 0.9950027, 1.309571, 0.39535
TIME = {"running_cost": 1}
RIM = pays("x^2 + y^2 >= 1", 0)
# Steps that do not adapt are what some of these tests are about.
pytestmark = pytest.mark.filterwarnings("ignore:.*could not be compiled")


def bump(x):
    return 3 * torch.exp(-(((x[:, 0] - 0.5) / 0.02) ** 2))


def in_interval(**keys):
    return Problem(x0=[0.0], sigma=1.0, running_cost=1.0, stop=OutsideBall(1.0), **keys)


def window(condition):
    return formulas("x y", stop=[pays(f"x^2 + y^2 >= 1 and {condition}"), RIM], x0=[0, 0])


def disc(condition):
    return formulas("x y", stop=[pays(condition), RIM], x0=[0.5, 0])


def python_disc(level):
    return Problem(x0=[0.5, 0.0], sigma=1.0, stop=[Stop(level, 1.0), OutsideBall(1.0)])


CASES = {
    "bump": (
        lambda: formulas(potential="3*exp(-((x - 0.5)/0.02)^2)", stop="abs(x) >= 1", x0=0, **TIME),
        BUMP,
    ),
    "bump in Python": (lambda: in_interval(potential=bump), BUMP),
    "pulse": (
        lambda: formulas(
            drift="8*(0.2 <= t <= 0.25)",
            sigma=0.5,
            stop=[pays("x >= 1"), pays("x <= -1", 0)],
            horizon=2,
            x0=0,
        ),
        PULSE,
    ),
    "pulse in Python": (
        lambda: Problem(
            x0=[0.0],
            drift=lambda x, t: 8.0 * ((t >= 0.2) & (t <= 0.25))[:, None] + 0 * x,
            sigma=0.5,
            stop=[Stop(lambda x: 1 - x[:, 0], 1.0), Stop(lambda x: 1 + x[:, 0])],
            horizon=2.0,
        ),
        PULSE,
    ),
    "window by angle": (lambda: window("abs(atan2(y, x)) <= 0.2"), 0.2 / math.pi),
    "window by distance": (lambda: window("norm(x - 1, y) <= 2*sin(0.1)"), 0.2 / math.pi),
    "flat level": (lambda: disc("exp(-(x^2 + y^2)/0.01) >= exp(-1)"), math.log10(2)),
    "flat level in Python": (
        lambda: python_disc(lambda x: math.exp(-1) - torch.exp(-100 * (x * x).sum(1))),
        math.log10(2),
    ),
    "flat level that has no inverse": (
        lambda: disc("exp(-(x^2 + y^2)/0.01)*(1 + x^2 + y^2) >= 1.01*exp(-1)"),
        math.log10(2),
    ),
    "tiny disc": (lambda: disc("norm(x, y) <= 1e-5"), math.log10(2) / 5),
    "thin slab": (
        lambda: formulas(stop=[pays("abs(x - 0.5) <= 1e-7"), pays("abs(x) >= 1", 0)], x0=0),
        2 / 3,
    ),
    "thin slab with a smooth level": (
        lambda: formulas(stop=[pays("cosh(x - 0.5) <= 1 + 1e-8"), pays("abs(x) >= 1", 0)], x0=0),
        2 / 3,
    ),
    "thin wall": (
        lambda: formulas(reflect="abs(x + 0.5) <= 1e-3", stop="abs(x) >= 1", x0=0, **TIME),
        1.499**2 - 0.499**2,
    ),
    "thin round wall": (
        lambda: formulas(
            "x y",
            reflect="1 <= norm(x, y) <= 1.01",
            stop="norm(x, y) <= 0.5",
            x0=[0.8, 0],
            **TIME,
        ),
        math.log(1.6) - (0.64 - 0.25) / 2,
    ),
    "Bessel": (lambda: formulas(drift="0.6/x", stop="x >= 1", x0=0.2, **TIME), 0.96 / 2.2),
    "Bessel in Python": (
        lambda: Problem(
            x0=[0.2],
            drift=lambda x: 0.6 / x,
            sigma=1.0,
            stop=Stop(lambda x: 1 - x[:, 0]),
            running_cost=1.0,
        ),
        0.96 / 2.2,
    ),
    "steep wall": (
        lambda: formulas(potential="(0.2/x)^12 + x", stop="x >= 1", x0=0.5, **TIME),
        STEEP_WALL,
    ),
    "time in a thin band": (
        lambda: formulas(running_cost="100*(abs(x - 0.5) <= 0.005)", stop="abs(x) >= 1", x0=0),
        0.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_rough_problem_is_right(name):
    build, truth = CASES[name]
    problem = build()
    assert problem.is_native
    assert_right(plain(problem, 4e-2), truth)


@pytest.mark.parametrize(
    "where",
    [
        *("x >= 1", "x^9 >= 1", "tanh(50*(x - 1)) >= 0"),
        *("x^9 + x^3 >= 2", "1/(1 + exp(-50*(x - 1))) >= 0.5", "max(x - 0.9, 0) >= 0.1"),
        *("2*max(x - 1, 0) > 0", "min(1 - x, 0.01) <= 0", "max(x, 1) > 1"),
    ],
)
def test_the_spelling_of_a_stop_set_does_not_matter(where):
    assert_right(plain(formulas(stop=[where, "x <= -1"], x0=0, **TIME)), 1.0)


@pytest.mark.slow
def test_a_thin_band_of_weak_noise():
    problem = formulas(sigma="1 - 0.8*(abs(x - 0.5) <= 0.01)", stop="abs(x) >= 1", x0=0, **TIME)
    # The time is the integral of the Green's function 1 − |x| over σ².
    assert_right(plain(problem, 4e-2), 1 + 0.02 * 0.5 * 24)


@pytest.mark.slow
def test_a_drift_is_never_asked_outside_its_domain():
    def drift(x):
        if (x.abs() > 1).any():
            raise ValueError("outside the domain")
        return -x * (1 - x * x).sqrt()

    problem = in_interval(drift=drift)
    assert not problem.is_native
    solution = deepbsde.solve(problem, max_steps=30)
    assert_right(solution.estimate_mean(0.1, paths=256, method="cv"), UNDEFINED, within=0.2)


UNRESOLVED = "Steps jump over something|does not settle as the steps shrink"


def test_a_bump_that_cannot_be_traced_is_right_or_not_sound():
    problem = in_interval(potential=untraceable(bump))
    assert not problem.is_native
    assert_right_or_unsound(plain(problem, 5e-2, max_seconds=2), BUMP, UNRESOLVED)


@pytest.mark.parametrize("dt", [None, 1e-2])
def test_euler_over_a_bump_is_right_or_not_sound(dt):
    simulation = Simulation(integrator="euler", dt=dt)
    solution = deepbsde.without_training(in_interval(potential=bump), simulation=simulation)
    assert_right_or_unsound(solution.estimate_mean(5e-2, max_seconds=2), BUMP, UNRESOLVED)


@pytest.mark.parametrize("level", ["x + y", "hypot(x + 3, y) - 3"])
def test_even_the_coarse_scheme_does_not_leap_a_thin_slab(level):
    slabs = [f"abs({level} - {place}) <= 0.01" for place in (-0.5, 0.5)]
    problem, simulation = formulas("x y", stop=slabs, x0=[0, 0], **TIME), Simulation()
    scheme = simulation.scheme(problem, run_pilot(problem, simulation, 0).scales, 2e-2).scaled(16)
    paths = Paths.start(problem.x0, np.arange(20_000))
    segment = simulation.build(problem, scheme).advance(paths, 0, 10_000)
    x, y = segment.end.x.T
    found = x + y if level == "x + y" else np.hypot(x + 3, y) - 3
    # The boundary shift reaches 0.003 past a face. A path that leapt would take long to come back.
    assert (segment.stop >= 0).all() and abs(found).max() <= 0.515
    assert segment.end.time.max() < 5
