"""Problems: what the built-in ones mean, and the messages for bad input."""

import math

import numpy as np
import pytest
import torch
from known_answers import assert_agrees, interval

import deepbsde
from deepbsde import Horizon, InputError, OutsideBall, Problem, Simulation, Stop, built_in
from deepbsde.engines.fused import FusedEngine
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths
from deepbsde.problems.functions import LinearDrift


@pytest.mark.parametrize(
    ("name", "keys", "truth", "paths"),
    [
        # (R² − |x|²) / (2 eps dim).
        ("brownian_ball", {"x0": 0.5}, 7.5, 1000),
        # These three by quadrature of the radial or one-dimensional boundary value problem.
        ("ou_ball", {}, 4.5016024, 10_000),
        ("ou_ball", {"dim": 10, "eps": 0.05}, 5.8605302, 3000),
        ("double_well", {"eps": 1}, 3.5694342, 5000),
        # An independent simulation with exact transitions, to within 0.27.
        ("ou_chain", {"x0": 0.9}, 106.94, 1500),
        # |x|^(2 − dim) is harmonic.
        ("shell_committor", {}, (1 - 1.1**-8) / (1 - 2.0**-8), 5000),
        # Finite volumes, extrapolated.
        ("ou_exit_probability", {"eps": 0.2}, 0.075009556, 50_000),
        # Quadrature against the χ² density.
        ("hjb_lq", {}, 4.6002257, 10_000),
    ],
)
def test_built_in_problems_have_their_known_means(name, keys, truth, paths):
    solution = deepbsde.without_training(built_in(name, **keys))
    assert_agrees(solution.estimate_mean(paths=paths), truth)


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize(
    ("dim", "bands"),
    [(1, [0]), (2, [-1, 1]), (9, [-1, 0, 1]), (9, [2]), (4, [-3, 3]), (9, [7]), (7, range(-6, 7))],
)
def test_a_banded_drift_is_its_matrix_in_both_forms(dim, bands, uniform):
    rng = np.random.default_rng(0)
    matrix = sum(np.eye(dim, k=k) * rng.normal(size=() if uniform else (dim, dim)) for k in bands)
    offset, x = rng.normal(size=() if uniform else dim), rng.normal(size=(5, dim))
    drift = LinearDrift(matrix, offset)
    np.testing.assert_allclose(drift(torch.from_numpy(x)), x @ matrix.T + offset)
    problem = Problem(x0=x[0], sigma=1e-12, drift=drift, horizon=2.0)
    step = FusedEngine(problem, Scheme("euler", 1, 1)).advance(Paths.start(x, np.arange(5)), 0, 1)
    np.testing.assert_allclose(step.end.x - x, x @ matrix.T + offset, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"eps": 0}, "problem.eps must be greater than 0"),
        ({"eps": -1}, "problem.eps must be greater than 0"),
        ({"eps": math.nan}, "problem.eps must be a finite number"),
        ({"radius": "big"}, "problem.radius must be a finite number"),
        ({"dim": 2.5}, "problem.dim must be a whole number"),
        ({"dim": 3, "x0": [0, 0]}, "problem.x0 must be one number or a list of 3.*got 2"),
        ({"raduis": 1}, "problem.raduis is not a key.*Did you mean radius"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        built_in("brownian_ball", **keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda x: x.sum(dim=1)}, r"drift must map shape \(3, 2\) to \(3, 2\).*\(3,\)"),
        ({"drift": lambda x: x / x}, "drift returned NaN"),
        ({"drift": lambda x: x.numpy()}, "drift must return a torch tensor, got ndarray"),
        ({"drift": lambda x: x[:, 5]}, "drift failed on a tensor of shape"),
        ({"drift": [1, 2, 3]}, "drift must be a function"),
        ({"drift": torch.neg, "potential": torch.sum}, "both given"),
        ({"potential": lambda x: x.square().sum()}, r"potential must map .* returned \(\)"),
        ({"potential": lambda x: x.abs().pow(0.3).sum(dim=1)}, "gradient of potential .* NaN"),
        ({"running_cost": lambda x: x.sum(dim=0)}, r"running_cost must map .* returned \(2,\)"),
        ({"running_cost": lambda x: x[:, 0].log()}, "running_cost returned NaN or infinity"),
        ({"stop": Stop(lambda x: x[:, 0] < 1)}, r"stop\[0\].level .* not a comparison"),
        ({"stop": [OutsideBall(1), OutsideBall(2, cost=torch.abs)]}, r"stop\[1\].cost must map"),
        ({"stop": OutsideBall(1, center=[0, 0, 1])}, r"stop\[0\].*center.* 2 .*got 3"),
        ({"stop": torch.abs}, r"stop\[0\] must be a Stop"),
        ({"stop": []}, "nothing would end a path"),
        ({"horizon": Horizon(0.0)}, "horizon must be greater than 0"),
        ({"sigma": [1, 2, 3]}, "sigma must be a number, a diagonal of 2"),
        ({"sigma": 0}, "sigma is zero"),
        ({"x0": [0, math.inf]}, "x0 must hold finite numbers"),
    ],
)
def test_a_bad_function_or_shape_is_named_at_once(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(**({"x0": [0.0, 0.0], "sigma": 1.0, "stop": OutsideBall(1.0)} | changes))


def python_problem(**changes):
    keys = {"x0": [0.0], "sigma": 1.0, "drift": torch.neg, "stop": OutsideBall(1.0)}
    return Problem(**(keys | {"running_cost": 1.0} | changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": lambda x: (x + 0.1).sqrt()}, "drift.*NaN"),
        ({"running_cost": lambda x: (x[:, 0] + 0.1).log()}, "running_cost.*NaN"),
        ({"stop": OutsideBall(1.0, cost=lambda x: x[:, 0].log())}, r"stop\[0\].cost is NaN"),
    ],
)
def test_a_nan_away_from_the_start_is_named_before_training(changes, message):
    with pytest.raises(InputError, match=message):
        deepbsde.solve(python_problem(**changes), max_steps=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"engine": "fused"}, "engine=fused needs"),
        ({"integrator": "exact"}, "integrator=exact needs"),
        ({"integrator": "rk4"}, "integrator must be one of"),
        ({"dt": 0}, "dt must be greater than 0"),
        ({"dt": 5}, "dt = 5 is unstable"),
    ],
)
def test_a_simulation_that_does_not_fit_is_refused(settings, message):
    with pytest.warns(UserWarning, match="drift could not be compiled"):
        problem = python_problem(drift=lambda x: torch.from_numpy(-x.numpy()))
    with pytest.raises(InputError, match=message):
        simulation = Simulation(**settings)
        deepbsde.without_training(problem, simulation=simulation).estimate_mean(paths=9)


def test_a_negative_alpha_is_refused():
    with pytest.raises(InputError, match="alpha must be 0 or more"):
        deepbsde.solve(interval(), alpha=-0.1)
