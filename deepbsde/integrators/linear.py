"""Exact transitions of a linear drift: x' = E x + m + L ξ, with ξ standard normal."""

from dataclasses import dataclass

import numpy as np

from deepbsde.problems.functions import Function, LinearDrift, Sphere
from deepbsde.problems.problem import Problem

# Each lane reads a matrix of its own for a drift that does not decouple. Beyond the first size
# Heun is faster, and beyond the second the tables are too large.
MOST_TABULATED_BY_DEFAULT, MOST_TABULATED = 8, 128


@dataclass(frozen=True)
class Frame:
    """The drift and the faces in the coordinates x @ rotation, or in x itself."""

    drift: Function | None
    faces: list[Function]
    rotation: np.ndarray | None = None


def _rotates(problem: Problem) -> bool:
    return (
        isinstance(problem.drift, LinearDrift)
        and problem.drift.is_symmetric
        and problem.noise.is_isotropic
        and problem.functional.is_constant
        and all(isinstance(face, Sphere) for face in problem.geometry.faces)
        and not (problem.walls or problem.jumps or problem.geometry.layers)
    )


def has_exact_transitions(problem: Problem, most_tabulated: int) -> bool:
    drift, noise = problem.drift, problem.noise
    if noise.function is not None or not isinstance(drift, LinearDrift):
        return noise.function is None and drift is None
    if problem.periods and not drift.is_constant:
        return False
    decoupled = drift.is_diagonal and noise.is_diagonal
    is_tabulated = problem.dim == noise.sources <= most_tabulated and not noise.is_silent
    return decoupled or _rotates(problem) or is_tabulated


def frame_for(problem: Problem, method: str) -> Frame:
    """Decouple the drift by a rotation, where that leaves the rest of the problem as simple."""
    drift, faces = problem.drift, problem.geometry.faces
    is_coupled = isinstance(drift, LinearDrift) and not drift.is_diagonal
    if method != "exact" or not is_coupled or not _rotates(problem):
        return Frame(drift, faces)
    assert isinstance(drift, LinearDrift)
    rates, rotation = np.linalg.eigh(drift.matrix)
    spheres: list[Function] = [
        Sphere(s.radius, s.sign, np.broadcast_to(s.center, problem.dim) @ rotation)
        for s in faces
        if isinstance(s, Sphere)
    ]
    return Frame(LinearDrift(np.diag(rates), drift.offset @ rotation), spheres, rotation)


def transitions(problem: Problem, steps: np.ndarray) -> list[np.ndarray]:
    """Tables of E, L and m, with a row for each step."""
    assert isinstance(problem.drift, LinearDrift)
    sigma = np.diag(problem.sigma) if problem.noise.is_diagonal else problem.sigma
    rows = [_coupled(problem.drift, sigma, h) for h in steps]
    return [np.stack([part.ravel() for part in parts]) for parts in zip(*rows, strict=True)]


def _coupled(drift: LinearDrift, sigma: np.ndarray, h: float) -> tuple[np.ndarray, ...]:
    import scipy.linalg  # It is slow to import, and few problems need it.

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
    return flow, root @ left @ right, shift


def growth_time(drift: LinearDrift) -> float:
    """The time in which the most unstable mode of a symmetric drift grows by the factor e."""
    rates = np.diagonal(drift.matrix) if drift.is_diagonal else np.linalg.eigvalsh(drift.matrix)
    return 1 / float(rates.max()) if rates.max() > 0 else np.inf
