"""Samples for a smooth function of several means, by the delta method."""

import math
from collections.abc import Callable, Mapping

import numpy as np

Means = Mapping[str, np.ndarray]


class ReplicaSums:
    """Named arrays with a row for each of some independent replicas, kept in one matrix."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes, self.places, width = shapes, {}, 0
        for name, shape in shapes.items():
            self.places[name] = slice(width, width := width + math.prod(shape))
        self.rows = np.zeros((0, width))

    def add(self, **columns: np.ndarray) -> None:
        flat = [columns[name].reshape(len(columns[name]), -1) for name in self.shapes]
        self.rows = np.vstack([self.rows, np.hstack(flat)])

    def __getitem__(self, name: str) -> np.ndarray:
        return self.rows[:, self.places[name]].reshape(-1, *self.shapes[name])

    @property
    def means(self) -> Means:
        return self._named(self.rows.mean(axis=0))

    def _named(self, row: np.ndarray) -> Means:
        return {name: row[self.places[name]].reshape(shape) for name, shape in self.shapes.items()}

    def linearised(self, function: Callable[[Means], float]) -> np.ndarray:
        """Samples with the mean and, to first order, the standard error of `function`."""
        means, nudges = self.rows.mean(axis=0), 1e-6 * np.abs(self.rows).mean(axis=0)
        value, slopes = function(self._named(means)), np.zeros(len(means))
        for k in np.flatnonzero(np.ptp(self.rows, axis=0)):
            moved = means + nudges[k] * (np.arange(len(means)) == k)
            slopes[k] = (function(self._named(moved)) - value) / nudges[k]
        return value + (self.rows - means) @ slopes
