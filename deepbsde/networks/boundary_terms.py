"""The closed-form parts of the default network as graphs, which torch and lanes both run.

V = G + D·N. G interpolates the terminal costs and D vanishes at every stop, so the boundary
condition holds whatever the perceptron's output N is.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.networks.targets import Target

# Widths, as shares of a typical level, of the boundary layers that the features resolve.
_LAYERS = (0.3, 0.08)
# The share of a typical level down to which a corner is resolved.
_CORNER = 1e-3
# The typical levels by which a drift of one output carries a path within the horizon.
_CARRY = 2.0
_TINY = 1e-12


@dataclass(frozen=True)
class Layout:
    """What a network reads and must meet.

    Attributes:
        costs: Each terminal cost if it is a number, or None where the network learns it.
        pinned: The costs at which V is finite.
        scales: The size of each of the network's buffers, in the order of the vector "scales".
    """

    stops: int
    walls: int
    corners: int
    hints: int
    is_timed: bool
    horizon: float | None
    costs: tuple[float | None, ...]
    pinned: tuple[int, ...]
    scales: Mapping[str, int]


class BoundaryTerms:
    """The features before the perceptron and V after it, as functions of one vector.

    That vector holds the *readings*: each stop's level, each wall's, each corner's two faces and
    each hint. Then come the perceptron's outputs and the saturation. With `beyond`, infinity is
    one more stop, whose level is 1 and whose cost is 0.
    """

    def __init__(self, layout: Layout, target: Target, beyond: bool) -> None:
        self.layout, self.target, self.beyond = layout, target, beyond
        self.starts, offset = {}, 0
        for name, size in layout.scales.items():
            self.starts[name], offset = offset, offset + size
        counts = [layout.stops, layout.walls, 2 * layout.corners, layout.hints]
        # The outputs are N, a stretch of the distance to the boundary, and one for each cost.
        self.readings, self.outputs = sum(counts), 2 + len(layout.costs)
        entries = iter(map(graph.coordinate, range(self.readings + self.outputs + 1)))
        levels, to_walls, faces, hints, outputs, (saturation,) = (
            [next(entries) for _ in range(count)] for count in (*counts, self.outputs, 1)
        )
        levels = [_positive(a / self.scale("level_sizes", i)) for i, a in enumerate(levels)]
        self.features, left = _nearness(levels), None
        if layout.is_timed:
            time = graph.time()
            left = _positive(1 - time / (layout.horizon or time + self.scale("duration")))
            self.features += [2 * left - 1, 2 * apply("sqrt", left) - 1]
        self.features += _nearness(
            [_positive(a / self.scale("wall_sizes", i)) for i, a in enumerate(to_walls)]
        )
        faces = [face / self.scale("corner_sizes", i) for i, face in enumerate(faces)]
        for a, b in zip(faces[::2], faces[1::2], strict=True):
            away = apply("sqrt", a * a + b * b + _CORNER**2)
            self.features += [apply("sqrt", away), a / away, b / away, apply("log", away) / 3]
        for i, hint in enumerate(hints):
            self.features.append(
                (hint - self.scale("hint_means", i)) / self.scale("hint_spreads", i)
            )
        left = left if layout.horizon else None
        nearness = [1 / level for level in [*levels, *([left] if left else [])]]
        total = sum((nearness[i] for i in layout.pinned), constant(0))
        saturation = apply("exp", saturation)
        learned = outputs[0] * self.scale("size") * (1 + saturation) / (total + saturation)
        self.value = learned + self._interpolated(outputs, levels, left)

    def scale(self, name: str, position: int = 0) -> Node:
        return graph.beside("scales", graph.coordinate(self.starts[name] + position))

    def _interpolated(self, outputs: list[Node], levels: list[Node], left: Node | None) -> Node:
        """G: the terminal costs, by the chance of ending at each if there were no drift."""
        layout, scale = self.layout, self.scale
        if not layout.costs:
            return constant(0)
        is_alike = None not in layout.costs and len(set(layout.costs)) == 1
        if is_alike and not self.beyond and self.target.keeps_constants:
            return scale("cost_means")
        costs = [
            scale("cost_means", i) + scale("cost_spreads", i) * output
            for i, output in enumerate(outputs[2:])
        ]
        if not levels:
            return costs[0]
        nearness = [1 / level for level in levels]
        every = sum(nearness, constant(self.beyond))
        log_shares = [apply("log", near / every) for near in nearness]
        if left is not None and layout.horizon:
            survive, spread = constant(0), apply("sqrt", left * (2 * layout.horizon))
            for i, level in enumerate(levels):
                # Where the level is small and the noise even, level over noise is the distance.
                # It must not be stretched there: too strong a control would lose the late exits.
                uneven = apply("min", level + scale("level_unevenness", i), constant(1))
                stretch = apply("exp", apply("tanh", outputs[1]) * uneven)
                z = level * scale("level_sizes", i) / scale("level_noises", i) * stretch / spread
                survive = survive + apply("exp", log_shares[i]) * apply("erf", z)
                if len(levels) not in layout.pinned:
                    # The horizon's output is then free to stand for a drift. One that sweeps
                    # paths into the stop gives V a sharp front, far from the boundary.
                    z = z * (1 - _CARRY * outputs[-1] * left / (level + _LAYERS[1]))
                log_shares[i] = log_shares[i] + _log_erfc(z)
            log_shares.append(apply("log", survive))
        return self.target.blend([(log_shares[i], costs[i]) for i in layout.pinned])


def _positive(node: Node) -> Node:
    return apply("max", node, constant(_TINY))


def _nearness(levels: list[Node]) -> list[Node]:
    layers = [apply("exp", level * (-1 / width)) for width in _LAYERS for level in levels]
    return [*(apply("log", 1 + level) * 2 - 1 for level in levels), *layers]


def _log_erfc(z: Node) -> Node:
    """Beyond 20, where erfc nears the end of the floats, its asymptotic series takes over."""
    near, far = apply("min", z, constant(20)), apply("max", z, constant(20))
    series = 1 - 0.5 / (far * far) + 0.75 / (far * far * far * far)
    beyond = apply("log", series / (far * math.sqrt(math.pi))) - far * far
    return apply("select", apply("<", z, constant(20)), apply("log", apply("erfc", near)), beyond)
