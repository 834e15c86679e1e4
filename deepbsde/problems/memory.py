"""Coordinates that hold the running maximum or minimum of a function along the path."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node
from deepbsde.problems import callables
from deepbsde.problems.functions import Formula, node_of

# The start of a record that has no past: any value replaces it.
NO_RECORD = 1e300


@dataclass(frozen=True)
class Extreme:
    """Coordinate `position` holds the maximum of `function`, or for `sign` −1 the minimum."""

    position: int
    function: Formula
    sign: int

    @property
    def gap(self) -> Node:
        """How far the function is from setting a new record."""
        assert isinstance(self.function.output, Node)
        return (graph.coordinate(self.position) - self.function.output) * self.sign


def as_records(
    key: str, given: Mapping[int, Any] | None, x0: np.ndarray, tracer: callables.Tracer
) -> list[Extreme]:
    """Read `running_max` or `running_min`."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{key} must map coordinates to functions, as {{1: lambda x: x[:, 0]}}")
    records = []
    for position, function in (given or {}).items():
        if position not in range(len(x0)):
            raise InputError(f"{key}: {position!r} is not a coordinate from 0 to {len(x0) - 1}")
        name = f"{key}[{position}]"
        node = node_of(tracer(callables.differentiable(name, function, x0)), len(x0))
        if node is None:
            raise InputError(f"{name} must be traceable, but {tracer.obstacles[name]}")
        records.append(Extreme(int(position), Formula(node), 1 if key.endswith("max") else -1))
    return records


@torch.no_grad()
def with_records(records: Sequence[Extreme], x: np.ndarray) -> np.ndarray:
    """Starts (n, dim) whose records take in their functions' first values."""
    x = x.copy() if records else x
    for record in records:
        first = record.sign * record.function(torch.from_numpy(x)).numpy()
        x[:, record.position] = record.sign * np.maximum(record.sign * x[:, record.position], first)
    return x
