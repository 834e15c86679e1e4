"""The closed-form parts of `ValueNetwork` as graphs, from which their derivatives follow."""

import functools
import math

from torch import Tensor

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.networks.value import CARRY, CORNER, LAYERS, TINY, ValueNetwork


class BoundaryTerms:
    """The features before the perceptron and V after it, as functions of one vector.

    That vector holds the *readings*: each stop's level, each wall's, each corner's two faces and
    each hint. Then come the perceptron's outputs and the saturation. The network's buffers are
    read from the vector "scales", as `scales_of` lays them out.
    """

    def __init__(self, network: ValueNetwork) -> None:
        self.network = network
        self.starts, offset = {}, 0
        for name in _SCALES:
            self.starts[name], offset = offset, offset + getattr(network, name).numel()
        stops, walls = len(network.levels), len(network.walls)
        counts = [stops, walls, 2 * len(network.corners), len(network.hint_means)]
        self.readings, self.outputs = sum(counts), 2 + len(network.costs)
        entries = iter(map(graph.coordinate, range(self.readings + self.outputs + 1)))
        levels, to_walls, faces, hints, outputs, (saturation,) = (
            [next(entries) for _ in range(count)] for count in (*counts, self.outputs, 1)
        )
        levels = [_positive(a / self.scale("level_sizes", i)) for i, a in enumerate(levels)]
        self.features, left = _nearness(levels), None
        if network.is_timed:
            time, horizon = graph.time(), network.horizon
            left = _positive(1 - time / (horizon or time + self.scale("duration")))
            self.features += [2 * left - 1, 2 * apply("sqrt", left) - 1]
        self.features += _nearness(
            [_positive(a / self.scale("wall_sizes", i)) for i, a in enumerate(to_walls)]
        )
        faces = [face / self.scale("corner_sizes", i) for i, face in enumerate(faces)]
        for a, b in zip(faces[::2], faces[1::2], strict=True):
            away = apply("sqrt", a * a + b * b + CORNER**2)
            self.features += [apply("sqrt", away), a / away, b / away, apply("log", away) / 3]
        for i, hint in enumerate(hints):
            self.features.append(
                (hint - self.scale("hint_means", i)) / self.scale("hint_spreads", i)
            )
        self.value = self._value(outputs, levels, left if network.horizon else None, saturation)

    def scale(self, name: str, position: int = 0) -> Node:
        return graph.beside("scales", graph.coordinate(self.starts[name] + position))

    def _value(
        self, outputs: list[Node], levels: list[Node], left: Node | None, saturation: Node
    ) -> Node:
        network, scale = self.network, self.scale
        nearness = [1 / level for level in [*levels, *([left] if left else [])]]
        total = sum((nearness[i] for i in network.pinned), constant(0))
        saturation = apply("exp", saturation)
        value = outputs[0] * scale("size") * (1 + saturation) / (total + saturation)
        if network.has_one_cost:
            return value + scale("cost_means")
        costs = [
            scale("cost_means", i) + scale("cost_spreads", i) * output
            for i, output in enumerate(outputs[2:])
        ]
        if not levels:
            return value + costs[0]
        every = sum(nearness[: len(levels)], constant(network.is_open))
        log_shares = [apply("log", near / every) for near in nearness[: len(levels)]]
        if left is not None and network.horizon:
            survive, spread = constant(0), apply("sqrt", left * (2 * network.horizon))
            for i, level in enumerate(levels):
                uneven = apply("min", level + scale("level_unevenness", i), constant(1))
                stretch = apply("exp", apply("tanh", outputs[1]) * uneven)
                z = level * scale("level_sizes", i) / scale("level_noises", i) * stretch / spread
                survive = survive + apply("exp", log_shares[i]) * apply("erf", z)
                if network.is_carried:
                    z = z * (1 - CARRY * outputs[-1] * left / (level + LAYERS[1]))
                log_shares[i] = log_shares[i] + _log_erfc(z)
            log_shares.append(apply("log", survive))
        if not network.is_logarithm:
            return sum((apply("exp", a) * b for a, b in zip(log_shares, costs, strict=True)), value)
        terms = [log_shares[i] - costs[i] for i in network.pinned]
        top = functools.reduce(functools.partial(apply, "max"), terms)
        return value - top - apply("log", sum((apply("exp", a - top) for a in terms), constant(0)))


_SCALES = (
    *("level_sizes", "level_noises", "level_unevenness", "cost_means", "cost_spreads", "size"),
    *("hint_means", "hint_spreads", "wall_sizes", "corner_sizes", "duration"),
)


def scales_of(network: ValueNetwork) -> list[Tensor]:
    """What the vector "scales" holds, with the saturation last."""
    return [getattr(network, name) for name in (*_SCALES, "saturation")]


def _positive(node: Node) -> Node:
    return apply("max", node, constant(TINY))


def _nearness(levels: list[Node]) -> list[Node]:
    layers = [apply("exp", level * (-1 / width)) for width in LAYERS for level in levels]
    return [*(apply("log", 1 + level) * 2 - 1 for level in levels), *layers]


def _log_erfc(z: Node) -> Node:
    """Beyond 20, where erfc nears the end of the floats, its asymptotic series takes over."""
    near, far = apply("min", z, constant(20)), apply("max", z, constant(20))
    series = 1 - 0.5 / (far * far) + 0.75 / (far * far * far * far)
    beyond = apply("log", series / (far * math.sqrt(math.pi))) - far * far
    return apply("select", apply("<", z, constant(20)), apply("log", apply("erfc", near)), beyond)
