"""What the parts of a step may ask of an engine, besides Python's operators.

A *number* has one value for each path, and a *vector* one for each path and coordinate. Numbers
broadcast over vectors. There is no `if` on either: the paths of a batch all take the same route.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, Union

import numpy as np

from deepbsde.graphs.tensors import Program
from deepbsde.problems.functions import Function

Operand: TypeAlias = Union["Value", float]


class Value(Protocol):
    """A number, a vector or a truth for each path: a tensor, or lanes that are being recorded."""

    def __add__(self, other: Operand, /) -> "Value": ...
    def __radd__(self, other: Operand, /) -> "Value": ...
    def __sub__(self, other: Operand, /) -> "Value": ...
    def __rsub__(self, other: Operand, /) -> "Value": ...
    def __mul__(self, other: Operand, /) -> "Value": ...
    def __rmul__(self, other: Operand, /) -> "Value": ...
    def __truediv__(self, other: Operand, /) -> "Value": ...
    def __rtruediv__(self, other: Operand, /) -> "Value": ...
    def __lt__(self, other: Operand, /) -> "Value": ...
    def __le__(self, other: Operand, /) -> "Value": ...
    def __gt__(self, other: Operand, /) -> "Value": ...
    def __ge__(self, other: Operand, /) -> "Value": ...
    def __and__(self, other: Operand, /) -> "Value": ...
    def __or__(self, other: Operand, /) -> "Value": ...
    def __eq__(self, other: object, /) -> "Value": ...  # type: ignore[override]
    def __ne__(self, other: object, /) -> "Value": ...  # type: ignore[override]
    def __neg__(self) -> "Value": ...
    def __abs__(self) -> "Value": ...
    def __invert__(self) -> "Value": ...


class Table(Protocol):
    """Rows of numbers that are the same for all paths, in an engine's own form."""


class Arithmetic(Protocol):
    def where(self, condition: Value, a: Operand, b: Operand) -> Value: ...

    def minimum(self, a: Operand, b: Operand) -> Value:
        """Undefined for NaN, as is `maximum`."""

    def maximum(self, a: Operand, b: Operand) -> Value: ...

    def apply(self, name: str, a: Value) -> Value:
        """sqrt, floor, log, exp or expm1."""

    def moved(self, a: Value, factor: Value, b: Value) -> Value:
        """a + factor·b."""

    def dot(self, a: Value, b: Value) -> Value: ...

    def largest(self, vector: Value) -> Value: ...

    def entry(self, vector: Value, position: int) -> Value: ...

    def stack(self, numbers: Sequence[Value]) -> Value:
        """The vector with these entries."""

    def keep(self, vector: Value) -> Value:
        """The same vector, which will be used more than once."""

    def constant(self, values: np.ndarray) -> Value:
        """A vector that is the same for all paths."""

    def row(self, table: Table, number: Value) -> Value:
        """Each path's own row of a table, as a vector."""

    def times(
        self, matrix: Value, shape: tuple[int, int], vector: Value, transposed: bool
    ) -> Value:
        """The product with a matrix whose rows stand one after another in a vector."""

    def value(self, function: Function, x: Value, t: Value, defined: Value | None = None) -> Value:
        """A Python function is asked only about the states where `defined` holds."""

    def slopes(self, level: Function, x: Value, t: Value) -> tuple[Value, Value, Value]:
        """A level, its gradient, and its rate of change in time."""

    def run(self, program: Program, x: Value, **inputs: Value) -> list[Value]: ...

    def normals(self, count: int, first: int = 0, age: Value | None = None) -> Value:
        """Normals of each path's present step, or of the one `age` steps before it.

        Those with another block `first` are others.
        """

    def uniforms(self, block: int) -> tuple[Value, Value]:
        """Two numbers in (0, 1), from a block of the present step."""

    def repeated(
        self,
        x: Value,
        test: Callable[[Value], Value],
        change: Callable[[Value, Value], Value],
        most: int,
    ) -> tuple[Value, Value]:
        """Apply `change(x, test(x))` while `test` holds for any path, at most so many times.

        Return the vector, and where `test` still holds.
        """

    def if_any(self, condition: Value, compute: Callable[[], Value], otherwise: Value) -> Value:
        """`compute()`, which must equal `otherwise` where `condition` fails, and may be skipped."""
