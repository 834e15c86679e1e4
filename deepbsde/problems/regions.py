"""Stop sets and walls as intersections and unions of faces, whatever their spelling.

`x^9 >= 1` and `tanh(50*(x - 1)) >= 0` both become the flat face 1 − x ≤ 0. The step controller
can bound its distance to any face, so this is for speed and for the network, not for truth.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply
from deepbsde.problems.dates import Dates
from deepbsde.problems.functions import Formula, Function, Sphere, node_of
from deepbsde.problems.structure import as_sphere, peeled

# A level with more pieces than this stays whole.
_MOST_PIECES = 24
_INVERSES: dict[str, Callable[[float], float]] = {
    "exp": np.log,
    "log": np.exp,
    "tanh": np.arctanh,
    "atanh": np.tanh,
    "sinh": np.arcsinh,
    "asinh": np.sinh,
    "atan": lambda c: np.tan(c) if abs(c) < math.pi / 2 else math.nan,
    "erf": lambda c: float(torch.tensor(c, dtype=torch.float64).erfinv()),
    "sqrt": lambda c: c * c if c > 0 else math.nan,
}


@dataclass(frozen=True)
class Region:
    """Where face number `face` is 0 or less, or else where all or any of `parts` hold."""

    face: int | None = None
    parts: tuple["Region", ...] = ()
    is_union: bool = False

    def fold(
        self,
        leaf: Callable[[int], Any],
        intersection: Callable[[Any, Any], Any],
        union: Callable[[Any, Any], Any],
    ) -> Any:
        if self.face is not None:
            return leaf(self.face)
        values = [part.fold(leaf, intersection, union) for part in self.parts]
        return functools.reduce(union if self.is_union else intersection, values)

    @property
    def faces(self) -> list[int]:
        return self.fold(lambda face: [face], list.__add__, list.__add__)


class Geometry:
    """The distinct `faces` of a problem, and each stop and wall as a `Region` of them.

    A stop with `dates` is looked at only on those. `layers` are surfaces that neither stop nor turn
    a path, but beside which steps must be short; each is the regions on its two sides.
    """

    def __init__(
        self,
        levels: Sequence[Function],
        walls: Sequence[Function],
        dim: int,
        dates: Sequence[Dates | None] = (),
        layers: Sequence[Node] = (),
    ) -> None:
        self.dim = dim
        self.faces: list[Function] = []
        self._numbers: dict[Any, int] = {}
        self.stops = [self._region(level) for level in levels]
        self.walls = [self._region(level) for level in walls]
        # The faces that tell the time until a date.
        self.gates: set[int] = set()
        for i, each in enumerate(dates):
            if each is not None:
                gate = self._face(Formula(each.wait()))
                self.gates.update(gate.faces)
                self.stops[i] = _joined((self.stops[i], gate), is_union=False)
        self.layers = [(self._below(level), self._below(-level)) for level in layers]
        # The faces of stops that hold from a date on, or up to one, each with that date.
        self.clocks: dict[int, float] = {}
        for k in (k for stop in self.stops for k in stop.faces):
            if (node := node_of(self.faces[k], dim)) and peeled(node)[0] is graph.time():
                self.clocks[k] = -peeled(node)[2] / peeled(node)[1]
        listed = {*self.clocks.values(), *(d for each in dates if each for d in each.listed)}
        # Steps land on these dates, and on the multiples of these periods.
        self.dates = sorted(date for date in listed if date > 0)
        self.periods = sorted({each.period for each in dates if each and each.period})

    def level(self, region: Region) -> Function:
        """A function that is 0 or less in `region`, and has the slopes of its faces."""
        if region.face is not None:
            return self.faces[region.face]
        if not all(node_of(self.faces[k], self.dim) for k in region.faces):
            level, wait = (self.faces[k] for k in region.faces)
            return on_dates(level, wait, self.dim)
        combined = (functools.partial(apply, op) for op in ("max", "min"))
        return Formula(region.fold(lambda k: node_of(self.faces[k], self.dim), *combined))

    def _region(self, level: Function) -> Region:
        node = None if isinstance(level, Sphere) else node_of(level, self.dim)
        if node is None:
            return self._face(level)
        if sum(n.op in ("max", "min") for n in graph.in_order([node])) > _MOST_PIECES:
            return self._face(Formula(node))
        return self._below(node)

    def _face(self, face: Function) -> Region:
        key: Any = node_of(face, self.dim) or face
        if key not in self._numbers:
            self._numbers[key] = len(self.faces)
            self.faces.append(face)
        return Region(self._numbers[key])

    def _below(self, level: Node) -> Region:
        """The region where `level` is 0 or less."""
        core, scale, shift = peeled(level)
        sign, bound = math.copysign(1, scale), -shift / scale

        def with_bound(inner: Node, value: float, direction: float = 1.0) -> Region:
            return self._below((inner - value) * (sign * direction))

        if core.op in ("max", "min") and not any(arg.is_constant for arg in core.args):
            parts = tuple(with_bound(arg, bound) for arg in core.args)
            return _joined(parts, is_union=(core.op == "max") == (sign < 0))
        base, power = _as_power(core)
        if power % 2 == 0 and (bound > 0 or (bound == 0 and sign > 0)):
            root = bound ** (1 / power) if power else bound
            # A set with no width is met from either side, as the two faces of a thin one are.
            if base.degree <= 1 or sign < 0 or not bound:
                parts = with_bound(base, root), with_bound(base, -root, -1.0)
                return _joined(parts, is_union=sign < 0)
            if power:
                return with_bound(abs(base), root)
        elif power > 1 and power % 2:
            return with_bound(base, math.copysign(abs(bound) ** (1 / power), bound))
        if core.op in _INVERSES:
            with np.errstate(all="ignore"):
                inverse = float(_INVERSES[core.op](bound))
            if math.isfinite(inverse):
                return with_bound(core.args[0], inverse)
        face = (core - bound) * sign
        return self._face(as_sphere(face, self.dim) or Formula(face))


def _joined(parts: Sequence[Region], *, is_union: bool) -> Region:
    """A union or an intersection, into which those of the same kind are spread."""
    spread = (part.parts if part.parts and part.is_union == is_union else (part,) for part in parts)
    return Region(parts=tuple(each for part in spread for each in part), is_union=is_union)


def on_dates(level: Function, wait: Function, dim: int) -> Function:
    """A level that is 0 or less only where `wait` is too."""
    nodes = node_of(level, dim), node_of(wait, dim)
    return (
        Formula(apply("max", nodes[0], nodes[1])) if nodes[0] and nodes[1] else _Both(level, wait)
    )


@dataclass(frozen=True)
class _Both:
    level: Function
    wait: Function
    timed = True

    def __call__(self, x: torch.Tensor, t: torch.Tensor | None = None) -> torch.Tensor:
        return torch.maximum(self.level(x, t), self.wait(x, t))


def _as_power(node: Node) -> tuple[Node, int]:
    """The base and the whole exponent of a power, or the exponent 0 for an absolute value."""
    if node.op == "abs":
        return node.args[0], 0
    if node.op in ("square", "mul"):
        (a, m), (b, n) = (_as_power(arg) for arg in (node.args[0], node.args[-1]))
        if a is b and m and n:
            return a, m + n
    return node, 1
