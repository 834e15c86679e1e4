"""σ from a diffusivity, or from a correlation between the sources of noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Index, Term, apply, constant
from deepbsde.graphs.terms import entries_of
from deepbsde.problems.checks import as_array
from deepbsde.problems.functions import (
    Formula,
    is_timed,
)
from deepbsde.problems.noise import MOST_COLUMNS, Noise, varying_noise

# An eigenvalue of a covariance this far below 0, as a share of the largest, is rounding.
_ROUNDING = 1e-10
# Deeper than the indices of any formula.
_COLUMN_DEPTH = 20


def assembly_of(noise: Noise) -> Assembly:
    if isinstance(noise.function, Formula):
        assert isinstance(noise.function.output, Assembly)
        return noise.function.output
    if noise.is_diagonal:
        state = graph.whole_state(noise.sources)
        return Assembly((Term(state, constant(noise.at_start, state.indices)),), noise.sources)
    return Assembly.of([constant(entry) for entry in noise.at_start.ravel()])


def _root(key: str, matrix: np.ndarray) -> np.ndarray:
    """A matrix L with L Lᵀ = `matrix`, which is lower triangular unless `matrix` is singular."""
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=_ROUNDING * np.abs(matrix).max()):
        raise InputError(f"{key} must be a symmetric matrix")
    values, axes = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            f"{key} has the negative eigenvalue {values[0]:.3g}, so no noise can have it"
        )
    is_singular = values[0] <= _ROUNDING * values[-1]
    return axes * np.sqrt(values.clip(min=0)) if is_singular else np.linalg.cholesky(matrix)


def from_diffusivity(given: Noise, x0: np.ndarray) -> Noise:
    """σ with σσᵀ = 2D, where `given` holds the entries of D."""
    shape, function = given.at_start.shape, given.function
    if given.is_diagonal and (given.at_start < 0).any():
        raise InputError("diffusivity is negative at x0")
    if not given.is_diagonal and shape[0] != shape[1]:
        raise InputError(f"diffusivity must be a square matrix, got {shape[0]} × {shape[1]}")
    at_start = (
        np.sqrt(2 * given.at_start)
        if given.is_diagonal
        else _root("diffusivity", 2 * given.at_start)
    )
    if function is None:
        return Noise(at_start)
    if not isinstance(function, Formula):
        return varying_noise(_Root(function, shape), shape, x0)
    entries = assembly_of(given)
    if given.is_diagonal:
        roots = entries.with_values(apply("sqrt", 2 * value) for value in entries.roots)
        return varying_noise(Formula(roots), shape, x0)
    matrix, lower = (
        np.array(entries_of(entries), object).reshape(shape),
        np.full(shape, constant(0)),
    )
    for i, j in zip(*np.tril_indices(shape[0]), strict=True):
        rest = 2 * matrix[i, j] - sum(lower[i, :j] * lower[j, :j], constant(0))
        lower[i, j] = apply("sqrt", rest) if i == j else rest * apply("inverse", lower[j, j])
    return varying_noise(Formula(Assembly.of(lower.ravel().tolist())), shape, x0)


@dataclass(frozen=True)
class _Root:
    function: Any
    shape: tuple[int, ...]

    @property
    def timed(self) -> bool:
        return is_timed(self.function)

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        twice = 2 * self.function(x, t)
        if len(self.shape) == 1:
            return twice.sqrt()
        return torch.linalg.cholesky_ex(twice.reshape(-1, *self.shape))[0].flatten(1)


def correlated(noise: Noise, given: Any, x0: np.ndarray, sources: int | None = None) -> Noise:
    """σ for independent sources, where the first `sources` had the correlation `given`."""
    count, matrix = sources or noise.sources, as_array("correlation", given)
    if not matrix.ndim:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count):
        raise InputError(
            f"correlation must be one number, or a matrix of {count} × {count} with a row for "
            f"each source of noise; got the shape {matrix.shape}"
        )
    if np.abs(matrix).max() > 1 or not np.allclose(matrix.diagonal(), 1):
        raise InputError(
            "correlation must have 1 on its diagonal, and entries between −1 and 1. For a "
            "covariance, give sigma as its square root, or half of it as diffusivity."
        )
    mixing = np.eye(noise.sources)
    mixing[:count, :count] = _root("correlation", matrix)
    sigma = np.diag(noise.at_start) if noise.is_diagonal else noise.at_start
    if noise.function is None:
        return Noise(sigma @ mixing)
    if not isinstance(noise.function, Formula):
        return Noise(sigma @ mixing, _Mixed(noise, mixing))
    if noise.is_diagonal and noise.sources > MOST_COLUMNS:
        column, terms = Index(_COLUMN_DEPTH, noise.sources), []
        for target, value in assembly_of(noise).terms:
            rows, indices = graph.positions(target), (*target.indices, column)
            places = rows[..., None] * noise.sources + np.arange(noise.sources)
            terms.append(
                Term(graph.gather(places, indices), value * constant(mixing[rows], indices))
            )
        return varying_noise(Formula(Assembly(tuple(terms), sigma.size)), sigma.shape, x0)
    entries = np.array(entries_of(assembly_of(noise)), object)
    mixed: Any = (
        entries[:, None] * mixing if noise.is_diagonal else entries.reshape(sigma.shape) @ mixing
    )
    return varying_noise(Formula(Assembly.of(mixed.ravel().tolist())), sigma.shape, x0)


@dataclass(frozen=True)
class _Mixed:
    noise: Noise
    mixing: np.ndarray

    @property
    def timed(self) -> bool:
        return is_timed(self.noise.function)

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        sigma, mixing = self.noise.at(x, t), torch.from_numpy(self.mixing).to(x)
        return (sigma[..., None] * mixing if self.noise.is_diagonal else sigma @ mixing).flatten(1)
