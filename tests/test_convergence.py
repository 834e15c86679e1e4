"""Orders of convergence, exact transitions, and the estimate of the time step's bias."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.special
from known_answers import DEVIATIONS, SKEW_SIGMA, assert_mean, interval

import deepbsde
from deepbsde.engines.fused import FusedEngine
from deepbsde.integrators.normals import normals
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.problems.functions import LinearDrift

KEY = 5


def run(problem, method, dt, count, steps=10**9):
    scheme = Scheme(method, dt, dt, 0.0, (0.0,) * len(problem.levels))
    engine = FusedEngine(problem, scheme)
    return engine.advance(Paths.start(problem.x0, np.arange(count)), KEY, steps)


def law(values, segment):
    """The mean and covariance of values that are linear in the normals, with no sampling error."""
    number, dim = segment.end.number, segment.end.x.shape[1]
    noise = np.hstack(
        [normals(KEY, number, 0 * number + k, dim) for k in range(segment.end.steps[0])]
    )
    fit = np.linalg.lstsq(np.column_stack([np.ones(len(noise)), noise]), values)[0]
    return fit[0], fit[1:].T @ fit[1:]


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def test_the_shift_leaves_euler_an_exit_time_error_of_first_order():
    # By Wald's identity E[τ] = E[X_τ²], which has far less noise than τ. A Gaussian walk
    # overshoots by s = −ζ(½) √(dt / 2π) on average, with the variance dt / 4. The level of a
    # sphere stops it at √(1 + s²) − s, so the whole bias is s² + dt / 4.
    bias_per_dt = scipy.special.zeta(0.5) ** 2 / (2 * math.pi) + 1 / 4
    steps, errors = [0.08, 0.04, 0.02], []
    for dt in steps:
        segment = run(interval(), "euler", dt, 300_000)
        squares = segment.end.x[:, 0] ** 2
        assert_mean(segment.elapsed - squares, 0)
        assert_mean(squares - 1, bias_per_dt * dt)
        errors.append(squares.mean() - 1)
    stderr = squares.std() / math.sqrt(len(squares)) / errors[-1] / math.log(4)
    assert slope(steps, errors) == pytest.approx(1, abs=DEVIATIONS * stderr)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("heun", 2)])
def test_weak_order(method, order):
    keys = {"variables": ["x"], "drift": ["-x"], "sigma": 1, "running_cost": "x", "x0": [1]}
    problem = problem_from_mapping(keys | {"horizon": {"time": 1, "cost": 0}})
    # The Ornstein–Uhlenbeck process at t = 1: its mean, its variance, and the mean of ∫ X dt.
    truth = np.array([math.exp(-1), (1 - math.exp(-2)) / 2, 1 - math.exp(-1)])
    steps, errors = [1 / 16, 1 / 32, 1 / 64], []
    for dt in steps:
        segment = run(problem, method, dt, 200)
        mean, covariance = law(np.column_stack([segment.end.x, segment.running_cost]), segment)
        errors.append([mean[0], covariance[0, 0], mean[1]] - truth)
    np.testing.assert_allclose(slope(steps, errors), order, atol=0.1)


@pytest.mark.parametrize(
    ("matrix", "sigma", "rotated"),
    [
        pytest.param([[-3, 0], [0, 0.5]], [1.0, 0.3], False, id="diagonal"),
        pytest.param([[-2, 1], [1, -3]], 0.7, True, id="rotated"),
        pytest.param([[-2, 1], [1, -3]], [1.0, 0.3], False, id="symmetric, unequal noise"),
        pytest.param([[-1, 4], [-2, -0.5]], SKEW_SIGMA, False, id="turning"),
        pytest.param([[0, 1], [0, 0]], [0.0, 1.0], False, id="singular drift and noise"),
        pytest.param([[-200, 30], [0, -1]], SKEW_SIGMA, False, id="stiff"),
    ],
)
def test_exact_transitions_have_the_true_law_at_a_long_step(matrix, sigma, rotated):
    matrix, offset, x0 = np.array(matrix, float), np.array([0.4, -1.0]), np.array([1.0, -0.5])
    problem = deepbsde.Problem(x0=x0, sigma=sigma, drift=LinearDrift(matrix, offset), horizon=9.0)
    assert (FusedEngine(problem, Scheme("exact", 1, 1)).frame.rotation is not None) == rotated
    segment = run(problem, "exact", 0.75, 50, steps=2)
    mean, covariance = law(segment.end.x, segment)

    # Variation of constants, by quadrature.
    def flow(t):
        return scipy.linalg.expm(matrix * t)

    def integral(function):
        return scipy.integrate.quad_vec(function, 0, 1.5)[0]

    columns = problem.sigma if problem.sigma.ndim == 2 else np.diag(problem.sigma)
    noise = columns @ columns.T
    np.testing.assert_allclose(mean, flow(1.5) @ x0 + integral(flow) @ offset, atol=1e-7)
    np.testing.assert_allclose(
        covariance, integral(lambda t: flow(t) @ noise @ flow(t).T), atol=1e-7
    )


# Each method is compared once with a longer step, and once, near its limit, with a shorter one.
@pytest.mark.parametrize(
    ("integrator", "dt", "longest"),
    [
        ("euler", 1 / 64, 1 / 16),
        ("euler", 1 / 8, 1 / 8),
        ("heun", 1 / 32, 1 / 8),
        ("heun", 1 / 4, 1 / 4),
    ],
)
def test_the_bias_estimate_finds_a_known_bias(integrator, dt, longest):
    growth = 1 - dt + (dt**2 / 2 if integrator == "heun" else 0)
    # For dX = −X dt + σ dW each step multiplies the mean by `growth` instead of exp(−dt).
    keys = {"variables": ["x"], "drift": ["-x"], "sigma": 1e-5, "x0": [1]}
    problem = problem_from_mapping(keys | {"horizon": {"time": 1, "cost": "x"}})
    simulation = deepbsde.Simulation(integrator=integrator, dt=dt)
    found = deepbsde.without_training(problem, simulation=simulation).estimate_mean(paths=2000)
    discrete, truth = growth ** (1 / dt), math.exp(-1)
    assert abs(found.value - discrete) < DEVIATIONS * found.stderr
    assert abs(discrete - truth) > 100 * found.stderr
    # The next order changes the bias by a share of about the longest step compared.
    assert found.bias == pytest.approx(discrete - truth, rel=longest)
    assert found.ci95[0] < truth < found.ci95[1]
