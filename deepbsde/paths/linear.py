"""Exact transitions of a linear drift: x' = E x + m + L ξ, with ξ standard normal."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.special

from deepbsde.problems.functions import Constant, Function, LinearDrift, Sphere
from deepbsde.problems.problem import Problem

# Beyond this, the tables of a drift that does not decouple outgrow the cache, and Heun is faster.
MOST_COUPLED_DIMENSIONS = 128


@dataclass(frozen=True)
class Frame:
    """The drift and the levels in the coordinates x @ rotation, or in x itself."""

    drift: Function | None
    levels: list[Function]
    rotation: np.ndarray | None = None


def is_symmetric(problem: Problem) -> bool:
    drift = problem.drift
    return isinstance(drift, LinearDrift) and np.array_equal(drift.matrix, drift.matrix.T)


def _rotates(problem: Problem) -> bool:
    return (
        is_symmetric(problem)
        and problem.sigma.ndim == 1
        and bool((problem.sigma == problem.sigma[0]).all())
        and isinstance(problem.running_cost, Constant)
        and all(isinstance(level, Sphere) for level in problem.levels)
    )


def has_exact_transitions(problem: Problem) -> bool:
    if not isinstance(problem.drift, LinearDrift):
        return problem.drift is None
    decoupled = problem.drift.is_diagonal and problem.sigma.ndim == 1
    return decoupled or _rotates(problem) or problem.dim <= MOST_COUPLED_DIMENSIONS


def normal_modes(problem: Problem) -> Frame:
    """Decouple the drift by a rotation, where that leaves the rest of the problem as simple."""
    drift = problem.drift
    if not isinstance(drift, LinearDrift) or drift.is_diagonal or not _rotates(problem):
        return Frame(drift, problem.levels)
    rates, rotation = np.linalg.eigh(drift.matrix)
    spheres: list[Function] = [
        Sphere(s.radius, s.sign, np.broadcast_to(s.center, problem.dim) @ rotation)
        for s in problem.levels
        if isinstance(s, Sphere)
    ]
    return Frame(LinearDrift(np.diag(rates), drift.offset @ rotation), spheres, rotation)


def transitions(drift: LinearDrift, sigma: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For each step the rows of (Eᵀ, Lᵀ, m): three rows if all decouples, else 2 dim + 1."""
    if drift.is_diagonal and sigma.ndim == 1:
        h = steps[:, None]
        growth = np.diagonal(drift.matrix) * h
        spread = sigma * np.sqrt(h * scipy.special.exprel(2 * growth))
        shift = drift.offset * h * scipy.special.exprel(growth)
        return np.stack([np.exp(growth), spread, shift], axis=1)
    sigma = sigma if sigma.ndim == 2 else np.diag(sigma)
    return np.stack([_coupled(drift, sigma, h) for h in steps])


def _coupled(drift: LinearDrift, sigma: np.ndarray, h: float) -> np.ndarray:
    a, dim = drift.matrix, len(sigma)
    # Van Loan's block exponential holds e^(−Ah), so take it over a short time and double.
    doublings = max(0, int(np.frexp(np.linalg.norm(a, 1) * h)[1]))
    short, size = h / 2**doublings, np.abs(sigma).max()
    noise = (sigma / size) @ (sigma / size).T
    block = scipy.linalg.expm(np.block([[-a * short, noise], [0 * a, a.T * short]]))
    flow = block[dim:, dim:].T
    covariance = flow @ block[:dim, dim:] * short * size**2
    mean_flow = scipy.linalg.expm(np.block([[a * short, np.eye(dim)], [0 * a, 0 * a]]))[:dim, dim:]
    shift = mean_flow @ drift.offset * short
    for _ in range(doublings):
        covariance = covariance + flow @ covariance @ flow.T
        shift = shift + flow @ shift
        flow = flow @ flow
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(min=0))
    # Of all square roots take the one nearest to σ√h, so that √h ξ plays the part of ΔW.
    left, _, right = np.linalg.svd(root.T @ sigma)
    return np.vstack([flow.T, (root @ left @ right).T, shift])


def growth_time(drift: LinearDrift) -> float:
    """The time in which the most unstable mode of a symmetric drift grows by the factor e."""
    rates = np.diagonal(drift.matrix) if drift.is_diagonal else np.linalg.eigvalsh(drift.matrix)
    return 1 / float(rates.max()) if rates.max() > 0 else np.inf
