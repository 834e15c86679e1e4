"""The records that `advance` takes and returns. They live on the host, as numpy arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

RUNNING = -1
BLOWN_UP = -2
# Paths that the engine turns into an error: at a rate that is no rate, in a state from which
# nothing moves, and among more jumps than the clock can tell apart.
BAD_RATE, STUCK, PILED_UP = -4, -5, -6


class Rows:
    """A dataclass of arrays with one row for each path, which are cut and joined together."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        if isinstance(rows, slice):
            return type(self)(*(column[rows] for column in vars(self).values()))
        # Finding the rows once and taking them is several times faster than indexing each column.
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        columns = vars(self).values()
        return type(self)(*(c[rows] if isinstance(c, Rows) else c.take(rows, 0) for c in columns))

    def __setitem__(self, rows: np.ndarray | slice, other: Self) -> None:
        for name, column in vars(self).items():
            column[rows] = getattr(other, name)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(
            *(c[0].join(c) if isinstance(c[0], Rows) else np.concatenate(c) for c in columns)
        )


@dataclass(frozen=True)
class Paths(Rows):
    """Paths under way: state (n, dim), clock, and the number and step count that fix the noise.

    `trial` is the step that the step controller will try next.
    """

    x: np.ndarray
    time: np.ndarray
    number: np.ndarray
    steps: np.ndarray
    trial: np.ndarray

    @classmethod
    def start(cls, x0: np.ndarray, numbers: np.ndarray, time: float | np.ndarray = 0.0) -> Self:
        """New paths from one start (dim,), or from one each (n, dim)."""
        n = len(numbers)
        x = np.broadcast_to(x0, (n, x0.shape[-1])).astype(np.float64, order="C")
        counters = numbers.astype(np.int64), np.zeros(n, np.int64)
        return cls(x, np.full(n, time, np.float64), *counters, np.full(n, np.inf))


@dataclass(frozen=True)
class Segment(Rows):
    """A stretch of each path under one control.

    `stop` is RUNNING, BLOWN_UP, the number of a stop set, or one more than the last for the
    horizon or an escape. `running_cost` and `log_factor` are its `Worth`, and `terminal_cost` is g
    where a stop was hit and 0 elsewhere. `dw` (n, sources) is the summed ΔW, `jumps`
    (n, kinds) the count of each kind less its expectation, and `log_weight` the
    logarithm of the likelihood ratio. `surprises` are counted by the spot checks, and `farthest` is
    the highest level that a path which can escape has reached.
    """

    start: Paths
    end: Paths
    elapsed: np.ndarray
    running_cost: np.ndarray
    log_factor: np.ndarray
    terminal_cost: np.ndarray
    dw: np.ndarray
    jumps: np.ndarray
    log_weight: np.ndarray
    stop: np.ndarray
    surprises: np.ndarray
    farthest: np.ndarray

    @property
    def cost(self) -> np.ndarray:
        """What the segment adds to S, as seen from its start."""
        return self.running_cost + np.exp(self.log_factor) * self.terminal_cost

    @property
    def steps(self) -> np.ndarray:
        return self.end.steps - self.start.steps
