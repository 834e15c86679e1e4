"""Small problems with closed forms, and the comparisons that the statistical tests share."""

import math
import re

import numpy as np
import scipy.integrate
import torch

import deepbsde
from deepbsde.api.solution import experiment_of
from deepbsde.planning.execution import estimate
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.results import recommended

# A sound estimate misses by this many standard errors once in 16,000 seeds.
DEVIATIONS = 4.0


def interval(**keys):
    """Standard Brownian motion in (−1, 1)."""
    return deepbsde.built_in("brownian_ball", **({"dim": 1, "radius": 1, "eps": 0.5} | keys))


def interval_value(x, alpha=0.0):
    """V on the interval: ½ψ″ = αψ with ψ(±1) = 1 gives ψ = cosh(kx) / cosh k, k = √(2α)."""
    k = math.sqrt(2 * alpha)
    return -np.log(np.cosh(k * x) / np.cosh(k)) / alpha if alpha else 1 - x**2


def interval_z(x, alpha=0.0):
    """The derivative of `interval_value`, for a tensor."""
    k = math.sqrt(2 * alpha)
    return -k * torch.tanh(k * x) / alpha if alpha else -2 * x


SKEW_SIGMA = np.array([[1.0, 0.8], [0.0, 0.5]])
_ELLIPSE = np.array([1.0, 4.0])
# Itô's formula: x² + 4y² grows at this mean rate. With σᵀ for σ it would be 4.56, not 2.64.
_ELLIPSE_RATE = _ELLIPSE @ np.diagonal(SKEW_SIGMA @ SKEW_SIGMA.T)


def ellipse():
    """The exit time from x² + 4y² < 1, with no drift and a σ that is not symmetric."""
    return problem_from_mapping(
        {
            "variables": ["x", "y"],
            "sigma": SKEW_SIGMA.tolist(),
            "running_cost": 1,
            "stop": [{"where": "x^2 + 4*y^2 >= 1", "cost": 0}],
            "x0": [0, 0],
        }
    )


def ellipse_value(x):
    return (1 - x**2 @ _ELLIPSE) / _ELLIPSE_RATE


def ellipse_z(x):
    return (-2 * _ELLIPSE * x / _ELLIPSE_RATE) @ SKEW_SIGMA


def assert_agrees(estimate, truth):
    """The estimate is sound, and misses `truth` by no more than its noise and its own bias."""
    assert estimate.status in ("ok", "budget"), str(estimate)
    allowed = DEVIATIONS * estimate.stderr + 2 * abs(estimate.bias)
    assert abs(estimate.value - truth) <= allowed, f"{estimate}, but the truth is {truth}"


def assert_mean(samples, truth):
    """Independent samples have the mean `truth`."""
    samples = np.asarray(samples, float)
    stderr = samples.std() / math.sqrt(samples.size)
    assert abs(samples.mean() - truth) <= DEVIATIONS * stderr, (samples.mean(), stderr, truth)


def relative_error(found, truth):
    """The root mean square error, as a share of the truth's own size."""
    assert np.shape(found) == np.shape(truth)
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def formulas(variables="x", **keys):
    """A problem from the keys of a file. σ is 1 unless the noise is given, or is None."""
    noise = {} if keys.keys() & {"eps", "diffusivity"} else {"sigma": 1}
    given = {key: value for key, value in (noise | keys).items() if value is not None}
    return problem_from_mapping({"variables": variables.split()} | given)


def pays(where, cost=1):
    return {"where": where, "cost": cost}


def plain(problem, rtol=2e-2, **keys):
    """The mean with no network and no grid."""
    asked = deepbsde.Evaluation(rtol, **{"max_seconds": 8, "grid": False} | keys)
    experiment = experiment_of(deepbsde.without_training(problem))
    (answered,) = estimate(experiment, ["mean"], asked, compare=False)
    return recommended([finding.estimate for finding in answered.findings])


def assert_right(estimate, truth, within=0.1):
    """The estimate agrees with `truth`, and is narrow enough for that to mean something."""
    assert_agrees(estimate, truth)
    assert abs(estimate.value - truth) <= 2 * estimate.half_width, f"{estimate}, not {truth}"
    assert estimate.half_width <= within * abs(truth), str(estimate)


def assert_right_or_unsound(estimate, truth, cause):
    """Either will do, but a doubt must name its `cause`."""
    if estimate.status in ("ok", "budget"):
        assert abs(estimate.value - truth) <= 2 * estimate.half_width, f"{estimate}, not {truth}"
    else:
        assert re.search(cause, estimate.advice), estimate.advice


def untraceable(function):
    """The same function of the state, behind a step that tracing cannot follow."""

    def hidden(x):
        x.tolist() if len(x) < 16 else None
        return function(x)

    return hidden


def on_a_line(drift, variance, low, high, *, reflects=False):
    """A grid, and on it the chance of ending at `high` and the mean exit time, by quadrature.

    With `reflects`, the low end is a wall.
    """
    x = np.linspace(low, high, 100_001)

    def integral(values):
        return scipy.integrate.cumulative_trapezoid(values, x, initial=0)

    slope = np.exp(-integral(2 * drift(x) / variance(x) + 0 * x))
    chance = integral(slope) / integral(slope)[-1]
    climb = integral(slope * integral(2 / (variance(x) * slope)))
    return x, chance, climb[-1] * (1 if reflects else chance) - climb
