"""`ValueNetwork` and its gradient as one compiled function, with a state in each SIMD lane.

The pass that finds ∇V also finds the slope of V in every layer's output. With the layers' inputs,
those give the gradient in the weights by one matrix product each, so training needs no graph.
"""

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
from deepbsde.networks.boundary_graph import BoundaryTerms, scales_of
from deepbsde.networks.value import Dense, ValueNetwork
from deepbsde.problems.functions import Native
from deepbsde.problems.problem import Problem

# What a call is to work out: V alone; ∇V and Γ too; and the record for training as well.
VALUE, SLOPES, RECORD = range(3)


class CompiledNetwork:
    """The code for networks of one shape. Their weights are read in place at each call."""

    @classmethod
    def of(cls, problem: Problem, network: ValueNetwork) -> "CompiledNetwork | None":
        """None if the network reads a function that has no graph."""
        key = ("network", *network.shape, network.is_logarithm, network.is_open, *network.levels)
        if key not in problem.compiled:
            functions = [*network.levels, *network.walls, *network.hints]
            is_native = all(isinstance(function, Native) for function in functions)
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
            named |= {f"layer{k}": layer.matrix for k, layer in enumerate(_layers(network))}
            scales = [tensor.detach().numpy().reshape(-1) for tensor in scales_of(network)]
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
    def __init__(self, network: ValueNetwork) -> None:
        self.network, self.b, self.dim = network, Builder(), len(network.center)
        self.ends, self.tables = BoundaryTerms(network), {}  # type: ignore[var-annotated]
        self.layers = _layers(network)
        # The record's first row is the slope in the saturation. Then each layer has rows for its
        # inputs, with a 1 for the bias, and for the slopes of V in its outputs.
        self.rows: list[tuple[slice, slice | None]] = []
        self.height = 1
        self.inputs: dict[int, Vector] = {}
        self.slopes: dict[int, Vector] = {}

    def _weights(self, layer: Any) -> tuple[int, Memory, int, int]:
        k = next(k for k, each in enumerate(self.layers) if each is layer)
        return k, self.b.argument(f"layer{k}", "float"), *layer.matrix.shape

    def _forward(self, layer: Dense | nn.Module, h: Vector) -> Vector:
        k, weights, outputs, columns = self._weights(layer)
        self.inputs[k] = h = h.kept("float")
        sums = product(lambda i, j: weights[i * columns + j], outputs, h, "float")
        return Vector(self.b, outputs, lambda i: sums[i] + weights[i * columns + (columns - 1)])

    def _backward(self, layer: Dense | nn.Module, slope: Vector) -> Vector:
        k, weights, _, columns = self._weights(layer)
        self.slopes[k] = slope = slope.kept("float")
        return product(lambda j, i: weights[i * columns + j], columns - 1, slope, "float")

    def _joined(self, parts: list[Any], kind: str) -> Vector:
        memory, size = self.b.array(sum(getattr(p, "size", 1) for p in parts), kind), 0
        for part in parts:
            for i in self.b.range(0, getattr(part, "size", 1)):
                memory[size + i] = part[i] if isinstance(part, Vector) else part
            size += getattr(part, "size", 1)
        return Vector.of(memory, size)

    def _run(self, outputs: list[Any], **inputs: Any) -> list[Any]:
        return codegen.record(self.b, outputs, inputs, self.tables)

    def routine(self) -> Routine:
        b, whole = self.b, self.b.argument("whole", "i64")
        for group in b.range(0, whole[0]):
            self._group(group, whole[0], whole[1])
        return Routine(b)

    def _group(self, group: Lane, groups: Lane, mode: Lane) -> None:
        b, network, ends, dim = self.b, self.network, self.ends, self.dim
        x = Vector.from_rows(b.argument("x", "double"), group * WIDTH, dim)
        time, scales = (
            b.argument("time", "double").in_lanes()[group],
            b.argument("scales", "double"),
        )
        center, unit = (Vector.of(b.argument(name, "double"), dim) for name in ("center", "unit"))
        axes, modes = b.argument("axes", "float"), network.axes.shape[1]
        functions: list[Any] = [*network.levels, *network.walls, *sum(network.corners, ())]
        nodes = [f.graph(dim) for f in functions]
        nodes += [node for hint in network.hints for node in _entries(hint.graph(dim))]  # type: ignore[attr-defined]
        readings = self._run(nodes, x=x, time=time)

        scaled = ((x - center) * (1 / unit)).copied("float")
        y = product(lambda j, i: axes[i * modes + j], modes, scaled, "float")
        parts: list[Any] = [y]
        if network.squares is not None:
            parts.append(self._forward(network.squares, y * y - 1))
        if len(network.rest):
            squares = (scaled * scaled - 1).copied("float")
            for layer, h in zip(network.rest, (scaled, squares), strict=True):
                parts.append(self._forward(layer, h) * network.damping)
            parts.append(squares.folded(Lane.__add__, "float") * (1 / dim))
        known = {"time": time, "scales": scales}
        parts += self._run(ends.features, x=self._joined(readings, "double"), **known)
        h, bends = self._joined(parts, "float"), []
        for layer in network.hidden:
            h, bend = self._silu(self._forward(layer, h))
            bends.append(bend)
        saturation = scales[sum(tensor.numel() for tensor in scales_of(network)) - 1]
        z = self._joined([*readings, self._forward(network.head, h), saturation], "double")
        value, by_z = self._run([ends.value, _gradient(ends.value, z.size)], x=z, **known)
        b.argument("value", "double").in_lanes()[group] = value

        with b.branch(mode >= SLOPES):
            gamma, out = self._forward(network.gamma, h), b.argument("gamma", "float").in_lanes()
            for i in b.range(0, gamma.size):
                out[groups * i + group] = gamma[i]
            slope = self._backward(network.head, _part(by_z, ends.readings, ends.outputs))
            for layer, bend in reversed(list(zip(network.hidden, bends, strict=True))):
                slope = self._backward(layer, slope * bend)
            by_scaled, used = self._through_coordinates(slope, scaled, y)
            # Chain the rest back through the closed-form features, and then the problem's graphs.
            by_features = _part(slope, used, len(ends.features)).copied()
            (by_readings,) = self._run(
                [_gradient(_weighted(ends.features), z.size)], x=z, weights=by_features, **known
            )
            weights = (by_readings + by_z).copied()
            (by_x,) = self._run([_gradient(_weighted(nodes), dim)], x=x, time=time, weights=weights)
            total = by_scaled * (1 / unit) + by_x
            total.to_rows(b.argument("slope", "double"), group * WIDTH)
            with b.branch(mode >= RECORD):
                self._write_record(group, groups, by_z[z.size - 1])

    def _silu(self, a: Vector) -> tuple[Vector, Vector]:
        """silu(a), and its derivative."""
        value, bend = (self.b.array(a.size, "float") for _ in range(2))
        for i in self.b.range(0, a.size):
            gate = 1 / (1 + maths.exp(-a[i]))
            value[i], bend[i] = a[i] * gate, gate * (1 + a[i] * (1 - gate))
        return Vector.of(value, a.size), Vector.of(bend, a.size)

    def _through_coordinates(self, slope: Vector, scaled: Vector, y: Vector) -> tuple[Vector, int]:
        """The slope in the scaled coordinates, and how many features are made of those."""
        network, axes, modes = self.network, self.b.argument("axes", "float"), y.size
        by_y, used = _part(slope, 0, modes), modes
        if network.squares is not None:
            size = len(network.squares.matrix)
            by_y = by_y + 2 * y * self._backward(network.squares, _part(slope, used, size))
            used += size
        by_scaled = product(lambda i, j: axes[i * modes + j], self.dim, by_y, "float")
        if len(network.rest):
            plain, squared = (
                self._backward(layer, _part(slope, used + k * size, size) * network.damping)
                for k, layer in enumerate(network.rest)
            )
            used += 2 * size + 1
            by_scaled = (
                by_scaled + plain + 2 * scaled * (squared + slope[used - 1] * (1 / self.dim))
            )
        return by_scaled, used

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


def _gradient(node: Node, size: int) -> Assembly:
    return Assembly(tuple(gradient(node)), size)


def _weighted(nodes: list[Node]) -> Node:
    terms = (graph.beside("weights", graph.coordinate(k)) * node for k, node in enumerate(nodes))
    return sum(terms, constant(0))


def _entries(output: Node | Assembly) -> list[Node]:
    if isinstance(output, Node):
        return [output]
    given = {term.target.data: term.value for term in output.terms}
    return [given.get(k, constant(0)) for k in range(output.size)]
