"""What the parts of a step may ask of an engine, besides Python's operators.

A *number* has one value for each path, and a *vector* one for each path and coordinate. Numbers
broadcast over vectors. There is no `if` on either: the paths of a batch all take the same route.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from deepbsde.graphs.tensors import Program
from deepbsde.problems.functions import Function


class Arithmetic(Protocol):
    def where(self, condition: Any, a: Any, b: Any) -> Any: ...

    def minimum(self, a: Any, b: Any) -> Any:
        """Undefined for NaN, as is `maximum`."""

    def maximum(self, a: Any, b: Any) -> Any: ...

    def apply(self, name: str, a: Any) -> Any:
        """sqrt, floor, log or expm1."""

    def moved(self, a: Any, factor: Any, b: Any) -> Any:
        """a + factor·b."""

    def dot(self, a: Any, b: Any) -> Any: ...

    def largest(self, vector: Any) -> Any: ...

    def entry(self, vector: Any, position: int) -> Any: ...

    def keep(self, vector: Any) -> Any:
        """The same vector, which will be used more than once."""

    def constant(self, values: np.ndarray) -> Any:
        """A vector that is the same for all paths."""

    def row(self, table: np.ndarray, number: Any) -> Any:
        """Each path's own row of a table, as a vector."""

    def times(self, matrix: Any, shape: tuple[int, int], vector: Any, transposed: bool) -> Any:
        """The product with a matrix whose rows stand one after another in a vector."""

    def value(self, function: Function, x: Any, t: Any, defined: Any = None) -> Any:
        """A Python function is asked only about the states where `defined` holds."""

    def slopes(self, level: Function, x: Any, t: Any) -> tuple[Any, Any, Any]:
        """A level, its gradient, and its rate of change in time."""

    def run(self, program: Program, x: Any, **inputs: Any) -> list[Any]: ...

    def normals(self, count: int, first: int = 0) -> Any:
        """Normals of each path's present step. Those with another block `first` are others."""

    def if_any(self, condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        """`compute()`, which must equal `otherwise` where `condition` fails, and may be skipped."""
