"""Vectors of lanes. Arithmetic on them is put off, so that it fuses into the loop that needs it."""

import operator
from collections.abc import Callable
from typing import Any

from deepbsde.lanes.builder import WIDTH, Builder, Lane, Memory


def elementwise(function: Callable[..., Any], *args: Any) -> Any:
    """Apply a function of lanes to vectors, lanes and numbers."""
    first = next((arg for arg in args if isinstance(arg, Vector)), None)
    if first is None:
        return function(*args)

    def entry(i: Any) -> Lane:
        return function(*(arg[i] if isinstance(arg, Vector) else arg for arg in args))

    return Vector(first.builder, first.size, entry)


def _operator(function: Callable[..., Any], *, swapped: bool = False) -> Any:
    return lambda *args: elementwise(function, *(args[::-1] if swapped else args))


class Vector:
    """`size` entries, each recorded by `entry` when it is asked for, or read from `memory`."""

    __array_ufunc__ = None

    def __init__(
        self,
        builder: Builder,
        size: int,
        entry: Callable[[Any], Lane],
        memory: Memory | None = None,
    ) -> None:
        self.builder, self.size, self.memory, self._entry = builder, size, memory, entry
        self._known: dict[tuple[str, str], Lane] = {}

    @classmethod
    def of(cls, memory: Memory, size: int) -> "Vector":
        return cls(memory.builder, size, memory.__getitem__, memory)

    def __getitem__(self, i: Any) -> Lane:
        if self.memory is not None:
            return self.memory[i]
        key = (self.builder.block, str(i))
        if key not in self._known:
            self._known[key] = self._entry(i)
        return self._known[key]

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, swapped=True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, swapped=True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, swapped=True)
    __truediv__ = _operator(operator.truediv)
    __rtruediv__ = _operator(operator.truediv, swapped=True)
    __neg__, __abs__ = _operator(operator.neg), _operator(abs)
    __lt__, __le__ = _operator(operator.lt), _operator(operator.le)
    __gt__, __ge__ = _operator(operator.gt), _operator(operator.ge)

    def kept(self, kind: str = "double") -> "Vector":
        """The entries, worked out once and stored."""
        if self.memory is not None:
            return self
        return self.copied(kind)

    def copied(self, kind: str = "double") -> "Vector":
        memory = self.builder.array(self.size, kind)
        self.store(memory)
        return Vector.of(memory, self.size)

    def store(self, memory: Memory) -> None:
        for i in self.builder.range(0, self.size):
            memory[i] = self[i]

    @classmethod
    def from_rows(cls, rows: Memory, first: Lane, size: int, kind: str = "double") -> "Vector":
        """The `WIDTH` rows from `first` on of an array (n, size), one in each lane."""
        memory = rows.builder.array(size, kind)
        for lane in rows.builder.range(0, WIDTH):
            for i in rows.builder.range(0, size):
                memory.singly()[lane + i * WIDTH] = rows[(first + lane) * size + i]
        return cls.of(memory, size)

    def to_rows(self, rows: Memory, first: Lane) -> None:
        memory = self.copied(rows.kind).memory
        assert memory is not None
        for lane in self.builder.range(0, WIDTH):
            for i in self.builder.range(0, self.size):
                rows[(first + lane) * self.size + i] = memory.singly()[lane + i * WIDTH]

    def folded(self, combine: Callable[[Lane, Lane], Lane], kind: str = "double") -> Lane:
        total = self.builder.array(1, kind)
        total[0] = self[0]
        for i in self.builder.range(1, self.size):
            total[0] = combine(total[0], self[i])
        return total[0]


def product(
    entry: Callable[[Any, Any], Lane], rows: int, vector: Vector, kind: str = "double"
) -> Vector:
    """The matrix of `entry(row, column)` times `vector`."""
    b, vector = vector.builder, vector.kept(kind)
    result = b.array(rows, kind)

    def block(first: Any, height: int) -> None:
        # Several rows at once share each load of the vector, and keep the adders busy.
        totals = [b.array(1, kind) for _ in range(height)]
        for total in totals:
            total[0] = 0.0
        for column in b.range(0, vector.size):
            factor = vector[column]
            for k, total in enumerate(totals):
                total[0] = total[0] + entry(first + k, column) * factor
        for k, total in enumerate(totals):
            result[first + k] = total[0]

    height = 12 if kind == "float" else 4
    for number in b.range(0, rows // height, unrolled=1):
        block(number * height, height)
    if rows % height:
        block(rows - rows % height, rows % height)
    return Vector.of(result, rows)
