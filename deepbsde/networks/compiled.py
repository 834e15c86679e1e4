"""`ValueNetwork` and its gradient as one compiled function, with a state in each SIMD lane.

The pass that finds ∇V also finds the slope of V in every layer's output. With the layers' inputs,
those give the gradient in the weights by one matrix product each, so training needs no graph.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.graphs import codegen, graph
from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly, Node, constant
from deepbsde.integrators.segments import Paths
from deepbsde.lanes import maths
from deepbsde.lanes.builder import WIDTH, Builder, Lane, Memory
from deepbsde.lanes.machine import Routine
from deepbsde.lanes.vectors import Vector, product
from deepbsde.networks.value import Dense, ValueNetwork
from deepbsde.problems.functions import Function, Native
from deepbsde.problems.problem import Problem

# What a call is to work out: V alone; ∇V and Γ too; and the record for training as well.
VALUE, SLOPES, RECORD = range(3)


class CompiledNetwork:
    """The code for networks of one shape. Their weights are read in place at each call."""

    @classmethod
    def of(cls, problem: Problem, network: ValueNetwork) -> "CompiledNetwork | None":
        """None if the network reads a function that has no graph."""
        key = ("network", *network.shape, network.terms.value, *network.levels)
        if key not in problem.compiled:
            is_native = all(isinstance(function, Native) for function in network.functions)
            problem.compiled[key] = cls(network) if is_native else None
        return problem.compiled[key]

    def __init__(self, network: ValueNetwork) -> None:
        recorder = _Recorder(network)
        self.routine, self.rows, self.height = recorder.routine(), recorder.rows, recorder.height
        self._views: WeakKeyDictionary[ValueNetwork, Any] = WeakKeyDictionary()

    def run(self, network: ValueNetwork, paths: Paths, mode: int) -> tuple[np.ndarray, ...]:
        """V, ∇V, Γ and the record, as far as `mode` asks for them."""
        if network not in self._views:
            named = {name: getattr(network, name) for name in ("center", "unit", "axes")}
            named["saturation"] = network.saturation.reshape(1)
            named |= {f"layer{k}": layer.matrix for k, layer in enumerate(_layers(network))}
            scales = [tensor.detach().numpy().reshape(-1) for tensor in network.scales]
            views = {name: tensor.detach().numpy() for name, tensor in named.items()}
            self._views[network] = views, scales, len(network.gamma.matrix)
        views, scales, coefficients = self._views[network]
        n, dim = paths.x.shape
        rows = -(-n // WIDTH) * WIDTH
        x, time = np.ascontiguousarray(paths.x), np.ascontiguousarray(paths.time)
        if rows > n:
            x, time = (np.concatenate([a, a[-1:].repeat(rows - n, 0)]) for a in (x, time))
        out = {"value": np.empty(rows), "slope": np.empty((rows, dim))}
        out["gamma"] = np.empty((coefficients, rows), np.float32)
        out["record"] = np.empty((self.height * (mode == RECORD), rows), np.float32)
        whole = np.array([rows // WIDTH, mode])
        self.routine(whole=whole, x=x, time=time, scales=np.concatenate(scales), **views, **out)
        return out["value"][:n], out["slope"][:n], out["gamma"].T[:n], out["record"].T[:n]

    def learn(self, network: ValueNetwork, paths: Paths) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and Γ, of which V and Γ are differentiable in the weights."""
        value, slope, gamma, record = map(torch.from_numpy, self.run(network, paths, RECORD))
        weights = [layer.matrix for layer in _layers(network)]
        value, gamma = _Learned.apply(
            (value, gamma, record, self.rows), network.saturation, *weights
        )
        return value, slope, gamma


def _layers(network: ValueNetwork) -> list[Any]:
    """The dense layers, with Γ's last."""
    first: list[nn.Module] = [network.squares] if network.squares else []
    return [*first, *network.rest, *network.hidden, network.head, network.gamma]


class _Learned(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, known: tuple[Any, ...], *_: Tensor) -> tuple[Tensor, Tensor]:
        value, gamma, context.record, context.rows = known
        return value.clone(), gamma.clone()

    @staticmethod
    def backward(context: Any, by_value: Tensor, by_gamma: Tensor) -> tuple[Any, ...]:  # type: ignore[override]
        record, by_value = context.record.T, by_value.float()
        gradients = [
            (by_gamma.T if slopes is None else record[slopes] * by_value) @ record[inputs].T
            for inputs, slopes in context.rows
        ]
        return None, record[0] @ by_value, *gradients


class _Recorder:
    """`Operations` on lanes. Each notes how a slope in its result goes back to its arguments."""

    def __init__(self, network: ValueNetwork) -> None:
        self.network, self.b, self.dim = network, Builder(), len(network.center)
        self.layers = _layers(network)
        self.tables: dict[Node, Memory] = {}
        self.tape: list[tuple[Vector, Sequence[Vector], Callable[[Vector], Sequence[Vector]]]] = []
        # The record's first row is the slope in the saturation. Then each layer has rows for its
        # inputs, with a 1 for the bias, and for the slopes of V in its outputs.
        self.rows: list[tuple[slice, slice | None]] = []
        self.height = 1
        self.inputs: dict[int, Vector] = {}
        self.slopes: dict[int, Vector] = {}
        self.known: dict[str, Any] = {}

    def _noted(
        self, result: Vector, args: Sequence[Vector], back: Callable[[Vector], Sequence[Vector]]
    ) -> Vector:
        self.tape.append((result, args, back))
        return result

    def scaled(self, x: Vector) -> Vector:
        center, unit = (Vector.of(self.b.argument(n, "double"), x.size) for n in ("center", "unit"))
        result = ((x - center) * (1 / unit)).copied("float")
        return self._noted(result, [x], lambda slope: [slope * (1 / unit)])

    def projected(self, scaled: Vector) -> Vector:
        axes, modes = self.b.argument("axes", "float"), self.network.axes.shape[1]
        return self._noted(
            product(lambda j, i: axes[i * modes + j], modes, scaled, "float"),
            [scaled],
            lambda slope: [product(lambda i, j: axes[i * modes + j], self.dim, slope, "float")],
        )

    def read(self, functions: Sequence[Function], x: Vector) -> Vector:
        graphs = (function.graph(self.dim) for function in functions)  # type: ignore[attr-defined]
        return self.evaluate([node for output in graphs for node in _entries(output)], x)

    def evaluate(self, nodes: Sequence[Node], z: Vector) -> Vector:
        def run(outputs: list[Any], **more: Vector) -> list[Any]:
            return codegen.record(self.b, outputs, {"x": z, **self.known, **more}, self.tables)

        def back(slope: Vector) -> list[Vector]:
            terms = (graph.beside("weights", graph.coordinate(k)) * n for k, n in enumerate(nodes))
            total = Assembly(tuple(gradient(sum(terms, constant(0)))), z.size)
            return run([total], weights=slope.copied())

        return self._noted(self._stored(run(list(nodes)), "double"), [z], back)

    def dense(self, layer: Dense, h: Vector) -> Vector:
        k = next(k for k, each in enumerate(self.layers) if each is layer)
        weights, (outputs, columns) = self.b.argument(f"layer{k}", "float"), layer.matrix.shape
        self.inputs[k] = h.kept("float")
        sums = product(lambda i, j: weights[i * columns + j], outputs, self.inputs[k], "float")

        def back(slope: Vector) -> list[Vector]:
            self.slopes[k] = slope = slope.copied("float")
            return [product(lambda j, i: weights[i * columns + j], columns - 1, slope, "float")]

        result = Vector(self.b, outputs, lambda i: sums[i] + weights[i * columns + (columns - 1)])
        return self._noted(result, [h], back)

    def excess_square(self, h: Vector) -> Vector:
        return self._noted((h * h - 1).copied("float"), [h], lambda slope: [2 * h * slope])

    def times(self, h: Vector, factor: float) -> Vector:
        return self._noted(h * factor, [h], lambda slope: [slope * factor])

    def mean(self, h: Vector) -> Vector:
        result = self._stored([h.folded(Lane.__add__, "float") * (1 / h.size)], "float")
        return self._noted(
            result, [h], lambda slope: [Vector(self.b, h.size, lambda _: slope[0] * (1 / h.size))]
        )

    def silu(self, h: Vector) -> Vector:
        value, bend = (self.b.array(h.size, "float") for _ in range(2))
        for i in self.b.range(0, h.size):
            gate = 1 / (1 + maths.exp(-h[i]))
            value[i], bend[i] = h[i] * gate, gate * (1 + h[i] * (1 - gate))
        return self._noted(
            Vector.of(value, h.size), [h], lambda slope: [slope * Vector.of(bend, h.size)]
        )

    def joined(self, parts: Sequence[Vector], *, is_exact: bool = False) -> Vector:
        firsts = np.cumsum([0, *(part.size for part in parts)]).tolist()
        return self._noted(
            self._stored(parts, "double" if is_exact else "float"),
            parts,
            lambda slope: [_part(slope, i, p.size) for i, p in zip(firsts, parts, strict=False)],
        )

    def saturation(self) -> Vector:
        self.saturated = Vector.of(self.b.argument("saturation", "float"), 1)
        return self.saturated

    def _stored(self, parts: Sequence[Any], kind: str) -> Vector:
        """Vectors and numbers, one after another."""
        memory, size = self.b.array(sum(getattr(p, "size", 1) for p in parts), kind), 0
        for part in parts:
            for i in self.b.range(0, getattr(part, "size", 1)):
                memory[size + i] = part[i] if isinstance(part, Vector) else part
            size += getattr(part, "size", 1)
        return Vector.of(memory, size)

    def _backward(self, value: Vector) -> dict[int, Vector]:
        """The slopes of `value` in every vector that led to it, by their `id`."""
        slopes = {id(value): self._stored([1.0], "double")}
        for result, args, back in reversed(self.tape):
            if id(result) in slopes and result.size:
                for arg, slope in zip(args, back(slopes[id(result)]), strict=True):
                    slopes[id(arg)] = slopes[id(arg)] + slope if id(arg) in slopes else slope
        return slopes

    def routine(self) -> Routine:
        b, whole = self.b, self.b.argument("whole", "i64")
        for group in b.range(0, whole[0]):
            self._group(group, whole[0], whole[1])
        return Routine(b)

    def _group(self, group: Lane, groups: Lane, mode: Lane) -> None:
        b, network = self.b, self.network
        x = Vector.from_rows(b.argument("x", "double"), group * WIDTH, self.dim)
        self.known["time"] = b.argument("time", "double").in_lanes()[group]
        self.known["scales"] = b.argument("scales", "double")
        value, last = network.described(self, x)
        b.argument("value", "double").in_lanes()[group] = value[0]
        with b.branch(mode >= SLOPES):
            gamma, out = self.dense(network.gamma, last), b.argument("gamma", "float").in_lanes()
            for i in b.range(0, gamma.size):
                out[groups * i + group] = gamma[i]
            slopes = self._backward(value)
            slopes[id(x)].to_rows(b.argument("slope", "double"), group * WIDTH)
            with b.branch(mode >= RECORD):
                self._write_record(group, groups, slopes[id(self.saturated)][0])

    def _write_record(self, group: Lane, groups: Lane, by_saturation: Lane) -> None:
        record = self.b.argument("record", "float").in_lanes()
        record[group] = by_saturation

        def write(vector: Vector, ones: int) -> slice:
            first = self.height
            for i in self.b.range(0, vector.size):
                record[groups * (first + i) + group] = vector[i]
            if ones:
                record[groups * (first + vector.size) + group] = 1.0
            self.height += vector.size + ones
            return slice(first, self.height)

        for k in range(len(self.layers) - 1):
            self.rows.append((write(self.inputs[k], 1), write(self.slopes[k], 0)))
        # Γ reads what the head reads.
        self.rows.append((self.rows[-1][0], None))


def _part(vector: Vector, first: int, size: int) -> Vector:
    return Vector(vector.builder, size, lambda i: vector[first + i])


def _entries(output: Node | Assembly) -> list[Node]:
    if isinstance(output, Node):
        return [output]
    given = {term.target.data: term.value for term in output.terms}
    return [given.get(k, constant(0)) for k in range(output.size)]
