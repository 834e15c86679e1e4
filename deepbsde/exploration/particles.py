"""Like particles among the coordinates, and a description of them that ignores their order."""

import functools
from dataclasses import dataclass

import numpy as np
import torch

from deepbsde.integrators.segments import Paths
from deepbsde.lanes.matrices import times
from deepbsde.problems.problem import Problem

_FEWEST, _MOST_PAIRS = 3, 1000


@dataclass(frozen=True, eq=False)
class Particles:
    """`columns` (space, count) says where in the state each particle has its position.

    They are described by their sorted positions on a line, and else by their sorted distances.
    """

    columns: np.ndarray

    @classmethod
    def of(cls, problem: Problem, states: Paths) -> "Particles | None":
        """The particles, if at these `states` the drift does not tell two of them apart."""
        everything = np.arange(problem.dim)
        for space in (s for s in (1, 2, 3) if not problem.dim % s and problem.dim >= _FEWEST * s):
            for columns in (everything.reshape(space, -1), everything.reshape(-1, space).T):
                is_small = space == 1 or columns.shape[1] ** 2 < 2 * _MOST_PAIRS
                if is_small and _are_alike(problem, states, columns[:, -2], columns[:, -1]):
                    return cls(columns)
        return None

    @functools.cached_property
    def _incidence(self) -> np.ndarray:
        """The matrix (dim, space · pairs) that takes a state to the gaps between its particles."""
        first, second = np.triu_indices(self.columns.shape[1], 1)
        unit = np.eye(self.columns.size)
        return unit[:, self.columns[:, first].ravel()] - unit[:, self.columns[:, second].ravel()]

    def _measured(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gaps (n, space, pairs), and their lengths."""
        gaps = times(x, self._incidence).reshape(len(x), len(self.columns), -1)
        return gaps, np.sqrt(np.einsum("ijk,ijk->ik", gaps, gaps))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.sort(x if len(self.columns) == 1 else self._measured(x)[1], axis=1)

    def pulled_back(self, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The gradient in the state of a function with these `slopes` in the description."""
        gaps, sizes = (None, x) if len(self.columns) == 1 else self._measured(x)
        unsorted = np.empty_like(slopes)
        np.put_along_axis(unsorted, sizes.argsort(axis=1), slopes, axis=1)
        if gaps is None:
            return unsorted
        pulls = gaps * (unsorted / sizes.clip(min=1e-300))[:, None]
        return times(pulls.reshape(len(x), -1), self._incidence.T)


@torch.no_grad()
def _are_alike(problem: Problem, states: Paths, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether exchanging two sets of coordinates only exchanges their drifts."""
    assert problem.drift is not None
    order = np.arange(problem.dim)
    order[first], order[second] = second, first
    usual, exchanged = (
        problem.drift(torch.from_numpy(x), torch.from_numpy(states.time))
        for x in (states.x, states.x[:, order])
    )
    return bool((usual[:, order] - exchanged).abs().max() <= 1e-5 * usual.abs().max())
