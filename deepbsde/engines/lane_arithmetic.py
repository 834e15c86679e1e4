"""The arithmetic of a step, recorded for SIMD lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from deepbsde.graphs import codegen
from deepbsde.graphs.derivatives import gradient, in_time
from deepbsde.graphs.graph import Assembly, Node
from deepbsde.graphs.tensors import Program
from deepbsde.integrators import normals
from deepbsde.lanes import maths
from deepbsde.lanes.builder import Builder, Lane, Memory
from deepbsde.lanes.vectors import Vector, elementwise, product
from deepbsde.problems.functions import Function, Native, node_of


class LaneArithmetic:
    """An `Arithmetic`. `counters` are the key, the paths' numbers and their step counts."""

    def __init__(self, builder: Builder, dim: int) -> None:
        self.builder, self.dim = builder, dim
        self.counters: tuple[Lane, Lane, Lane]
        self._tables: dict[Node, Memory] = {}

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        return elementwise(self.builder.where, condition, a, b)

    def minimum(self, a: Any, b: Any) -> Any:
        return elementwise(lambda a, b: maths.at_most(*self.builder.alike(a, b)), a, b)

    def maximum(self, a: Any, b: Any) -> Any:
        return elementwise(lambda a, b: maths.at_least(*self.builder.alike(a, b)), a, b)

    def apply(self, name: str, a: Any) -> Any:
        return elementwise(getattr(maths, name), a)

    def moved(self, a: Any, factor: Any, b: Any) -> Any:
        return a + factor * b

    def dot(self, a: Any, b: Any) -> Any:
        return (a * b).folded(Lane.__add__)

    def largest(self, vector: Any) -> Any:
        # A NaN must come through, wherever it stands.
        return vector.folded(lambda a, b: self.builder.where((a > b) | (a != a), a, b))

    def entry(self, vector: Any, position: int) -> Any:
        return vector[position]

    def stack(self, numbers: Any) -> Any:
        memory = self.builder.array(len(numbers))
        for k, number in enumerate(numbers):
            memory[k] = number
        return Vector.of(memory, len(numbers))

    def keep(self, vector: Any) -> Any:
        return vector.kept() if isinstance(vector, Vector) else vector

    def constant(self, values: np.ndarray) -> Any:
        return Vector.of(self.builder.constants(values), len(values))

    def row(self, table: Any, number: Any) -> Any:
        memory, size = table
        first = number.to("i64") * size
        return Vector(self.builder, size, lambda i: memory[first + i])

    def times(self, matrix: Any, shape: tuple[int, int], vector: Any, transposed: bool) -> Any:
        rows, columns = shape
        if transposed:
            return product(lambda j, i: matrix[i * columns + j], columns, vector)
        return product(lambda i, j: matrix[i * columns + j], rows, vector)

    def value(self, function: Function, x: Any, t: Any, defined: Any = None) -> Any:
        assert isinstance(function, Native)
        return self._record([function.graph(self.dim)], x=x, time=t)[0]

    def slopes(self, level: Function, x: Any, t: Any) -> tuple[Any, Any, Any]:
        node = node_of(level, self.dim)
        assert node is not None
        outputs = [node, Assembly(tuple(gradient(node)), self.dim), in_time(node)]
        value, slope, rate = self._record(outputs, x=x, time=t)
        return value, slope, rate

    def run(self, program: Program, x: Any, **inputs: Any) -> list[Any]:
        return self._record(program.outputs, x=x, **inputs)

    def _record(self, outputs: list[Any], **inputs: Any) -> list[Any]:
        inputs["x"] = self.keep(inputs["x"])
        return codegen.record(self.builder, outputs, inputs, self._tables)

    def normals(self, count: int, first: int = 0, age: Any = None) -> Any:
        key, path, step = self.counters
        return normals.draw(key, path, step if age is None else step - age.to("i64"), first, count)

    def uniforms(self, block: int) -> tuple[Any, Any]:
        drawn = normals.draw_uniforms(*self.counters, block)
        return drawn[0], drawn[1]

    def repeated(self, x: Any, test: Any, change: Any, most: int) -> tuple[Any, Any]:
        b, x = self.builder, x.copied()
        count, holds = b.array(1, "i64", wide=False), b.array()
        count[0] = 0
        with b.repeat() as leave:
            found = test(x)
            holds[0] = b.where(found, 1.0, 0.0)
            leave(~b.any(found) | (count[0] >= most))
            self.keep(change(x, found)).store(x.memory)
            count[0] = count[0] + 1
        return x, holds[0] > 0

    def if_any(self, condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        if isinstance(otherwise, Vector):
            result = otherwise.copied()
            assert result.memory is not None
            with self.builder.branch(condition):
                compute().store(result.memory)
            return result
        number = self.builder.array()
        number[0] = otherwise
        with self.builder.branch(condition):
            number[0] = compute()
        return number[0]
