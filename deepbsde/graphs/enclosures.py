"""How far each node can move while the state and the time move within given radii.

This is interval arithmetic, and its result is again a graph. The radii are the inputs "radius",
beside the state, and "step", beside the time. Unlike a slope, an enclosure sees a barrier that
lies at a distance, however thin it is.

Radii stand for a few deviations of noise. Where the noise of two terms is independent, their
ranges therefore add in quadrature, or a sum over many coordinates would seem far too mobile.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import partial
from deepbsde.graphs.graph import STATE_LEAVES, Node, apply, constant, in_order, reduce
from deepbsde.graphs.operations import COMPARISONS, Lookup

_HUGE = 1e100
# A denominator that may vanish together with its numerator is taken to fall only this far.
_REMOVABLE = 0.25
# A term's mean shift is about this share of the amount by which its range is lopsided.
_SHIFT_SHARE = 1 / 16
# Functions that never fall, each with the ends of its domain. `_FALLING` are their opposites.
_RISING: dict[str, tuple[float | None, float | None]] = {
    **dict.fromkeys(("exp", "atan", "sinh", "tanh", "asinh", "erf", "erfc"), (None, None)),
    **dict.fromkeys(("sign", "floor", "expm1", "sigmoid", "softplus"), (None, None)),
    "log1p": (-1 + 1e-15, None),
    **dict.fromkeys(("asin", "acos"), (-1.0, 1.0)),
    "atanh": (-1 + 1e-15, 1 - 1e-15),
    "acosh": (1.0, None),
    "sqrt": (0.0, None),
    "log": (1 / _HUGE, None),
}
_FALLING = ("erfc", "acos")


class Range(NamedTuple):
    """A node stays between `low` and `high`. Slopes alone would have it move by `linear`."""

    value: Node
    low: Node
    high: Node
    linear: Node

    @property
    def is_affine(self) -> bool:
        return self.value.degree <= 1

    @property
    def down(self) -> Node:
        return self.linear if self.is_affine else self.value - self.low

    @property
    def up(self) -> Node:
        return self.linear if self.is_affine else self.high - self.value

    @property
    def reach(self) -> Node:
        return _max(self.down, self.up)

    @property
    def roughness(self) -> Node:
        """The part of the range that slopes do not explain."""
        if self.is_affine:
            return constant(0)
        miss, width = abs(self.up - self.linear) + abs(self.down - self.linear), self.up + self.down
        return apply("select", apply("<", miss, width), miss, width)

    @property
    def straddles_zero(self) -> Node:
        return apply("<=", self.low, constant(0)) * apply(">=", self.high, constant(0))


def enclose(roots: Iterable[Node], *, independent: bool) -> list[Range]:
    """The ranges of `roots`. `independent` says whether each coordinate has noise of its own."""
    roots = list(roots)
    encloser = _Encloser(independent)
    return [encloser.of(root) for root in roots]


def _max(*nodes: Node) -> Node:
    return functools.reduce(lambda a, b: a if a is b else apply("max", a, b), nodes)


def _min(*nodes: Node) -> Node:
    return functools.reduce(lambda a, b: a if a is b else apply("min", a, b), nodes)


def _squared(node: Node) -> Node:
    return node.args[0] if node.op == "sqrt" else node * node


def _hypot(a: Node, b: Node) -> Node:
    return a + b if 0 in (a.number, b.number) else apply("sqrt", _squared(a) + _squared(b))


def _around(node: Node, radius: Node) -> Range:
    return Range(node, node - radius, node + radius, radius)


def _sizes(a: Range) -> tuple[Node, Node]:
    """The least and the largest absolute value."""
    if a.is_affine:
        return _max(abs(a.value) - a.linear, constant(0)), abs(a.value) + a.linear
    return _max(a.low, -a.high, constant(0)), _max(a.high, -a.low)


class _Encloser:
    def __init__(self, independent: bool) -> None:
        self.independent = independent
        self.ranges: dict[Node, Range] = {}
        # The coordinates that each node reads, as the bits of a number. The time is the lowest.
        self.reads: dict[Node, int] = {}

    def of(self, root: Node) -> Range:
        if root not in self.ranges:
            for node in in_order([root], known=self.ranges):
                self.reads[node] = self._read_by(node)
                self.ranges[node] = self._range(node)
        return self.ranges[root]

    def _read_by(self, node: Node) -> int:
        if node.op in STATE_LEAVES:
            return sum(2 << int(k) for k in np.unique(graph.positions(node)) if k >= 0)
        bits = int(node.op == "input")
        for arg in node.args:
            bits |= self.reads[arg]
        return bits

    def _range(self, node: Node) -> Range:
        if node.is_constant:
            return _around(node, constant(0))
        if node.op == "input":
            return _around(node, graph.scalar_input("step"))
        if node.op in STATE_LEAVES:
            return _around(node, graph.beside("radius", node))
        args = [self.ranges[arg] for arg in node.args]
        if node.op in ("add", "sub") and self._are_independent(*node.args):
            a, b = args
            down, up = (b.down, b.up) if node.op == "add" else (b.up, b.down)
            low, high = node - _hypot(a.down, down), node + _hypot(a.up, up)
            return Range(node, low, high, _hypot(a.linear, b.linear))
        if node.op == "sum":
            return self._sum(node, args[0])
        if node.op == "largest":
            low, high, linear = (reduce("largest", part, node.data) for part in args[0][1:])
            return Range(node, low, high, linear)
        linear = constant(0)
        for position, arg in enumerate(args):
            if arg.linear.number != 0:
                slope = partial(node, position)
                size = abs(slope) if slope.op != "square" else slope
                linear = linear + size * arg.linear
        if node.degree <= 1:
            return _around(node, linear)
        return Range(node, *self._bounds(node, *args), linear)

    def _are_independent(self, a: Node, b: Node) -> bool:
        if not self.independent or not self.reads[a] or not self.reads[b]:
            return False
        if a.op in STATE_LEAVES and b.op in STATE_LEAVES:
            return True
        # Time does not move at random.
        return not self.reads[a] & self.reads[b] and not (self.reads[a] | self.reads[b]) & 1

    def _sum(self, node: Node, body: Range) -> Range:
        index = node.data
        leaves = [n for n in in_order([body.value]) if not n.args and not n.is_constant]
        sharing = index.size
        if self.independent and all(leaf.indices == (index,) for leaf in leaves):
            read = np.concatenate([graph.positions(leaf) for leaf in leaves])
            sharing = int(np.bincount(read[read >= 0], minlength=1).max())
        if sharing >= index.size:
            return Range(node, *(reduce("sum", part, index) for part in body[1:]))

        def together(part: Node) -> Node:
            return apply("sqrt", sharing * reduce("sum", _squared(part), index))

        shift = _SHIFT_SHARE * reduce("sum", body.up - body.down, index)
        low = node - together(body.down) + _min(shift, constant(0))
        high = node + together(body.up) + _max(shift, constant(0))
        return Range(node, low, high, together(body.linear))

    def _bounds(self, node: Node, a: Range, *others: Range) -> tuple[Node, Node]:
        op, b = node.op, others[0] if others else a
        if isinstance(op, Lookup):
            return _table(op, a.low, a.high)
        if op in _RISING:
            return _monotone(op, a.low, a.high)
        if op in COMPARISONS:
            return self._comparison(op, self.of(a.value - b.value))
        match op:
            case "add":
                return a.low + b.low, a.high + b.high
            case "sub":
                return a.low - b.high, a.high - b.low
            case "neg":
                return -a.high, -a.low
            case "max" | "min":
                return apply(op, a.low, b.low), apply(op, a.high, b.high)
            case "mul":
                return _product(a, b.low, b.high)
            case "div":
                return _product(a, *_reciprocal(b, a.straddles_zero))
            case "inverse":
                return _reciprocal(a, constant(1))
            case "abs" | "square" | "cosh":
                least, largest = _sizes(self._unwrapped(a))
                if op == "abs":
                    return least, largest
                return apply(op, least), apply(op, largest)
            case "sin" | "cos":
                move = self._unwrapped(a).reach
                first, second = abs(partial(node, 0)) * move, 0.5 * move * move
                low = node - first - second * _max(node, move / 3)
                high = node + first + second * _max(-node, move / 3)
                return _max(low, constant(-1)), _min(high, constant(1))
            case "tan":
                return self.of(apply("sin", a.value) / apply("cos", a.value))[1:3]
            case "pow":
                return self._power(a, b)
            case "atan2":
                turned = _turn(node, a, b, self.independent)
                across = apply(">", abs(node) + turned.linear, constant(math.pi))
                low = apply("select", across, constant(-math.pi), turned.low)
                return low, apply("select", across, constant(math.pi), turned.high)
        assert op == "select"
        c = others[1]
        may_hold = apply("!=", abs(a.low) + abs(a.high), constant(0))
        low, high = (
            apply("select", may_hold, apply("select", a.straddles_zero, either(p, q), p), q)
            for either, p, q in ((_min, b.low, c.low), (_max, b.high, c.high))
        )
        return low, high

    def _comparison(self, op: str, gap: Range) -> tuple[Node, Node]:
        zero = constant(0)
        if op in ("==", "!="):
            # Equality holds by more than chance only where the gap stands still at 0.
            low = apply("==", abs(gap.low) + abs(gap.high), zero)
            high = _max(low, apply("==", gap.value, zero))
            return (low, high) if op == "==" else (1 - high, 1 - low)
        ends = apply(op, gap.low, zero), apply(op, gap.high, zero)
        return ends if op.startswith(">") else ends[::-1]

    def _unwrapped(self, a: Range) -> Range:
        """For a function that does not care whether an angle is −π or π."""
        node, scale = a.value, 1.0
        if node.op == "mul" and node.args[0].number is not None:
            node, scale = node.args[1], abs(float(node.args[0].data))
        if node.op != "atan2" or not scale.is_integer():
            return a
        y, x = (self.ranges[arg] for arg in node.args)
        turn = scale * _turn(node, y, x, self.independent).linear
        return _around(a.value, turn)

    def _power(self, base: Range, exponent: Range) -> tuple[Node, Node]:
        power = exponent.value.number
        if power is None:
            size = self.of(apply("exp", exponent.value * apply("log", abs(base.value))))
            # A negative base has a power where the exponent is whole, and it may be negative.
            may_be_negative = apply("<", base.low, constant(0))
            return apply("select", may_be_negative, -size.high, size.low), size.high
        if power % 2 == 1:
            ends = base.low, base.high
        elif power % 2 == 0:
            ends = _sizes(base)
        else:
            ends = _max(base.low, constant(0)), _max(base.high, constant(0))
        low, high = (apply("pow", end, exponent.value) for end in ends)
        return (low, high) if power > 0 else (high, _min(low, constant(_HUGE)))


def _monotone(op: str, low: Node, high: Node) -> tuple[Node, Node]:
    first, last = _RISING[op]
    if first is not None:
        low, high = _max(low, constant(first)), _max(high, constant(first))
    if last is not None:
        low, high = _min(low, constant(last)), _min(high, constant(last))
    ends = apply(op, low), apply(op, high)
    return ends[::-1] if op in _FALLING else ends


def _table(op: Lookup, low: Node, high: Node) -> tuple[Node, Node]:
    """Exact bounds: a table's extremes lie at the ends of the range, or where it turns."""
    ends = apply(op, low), apply(op, high)
    trough, peak = (apply(Lookup(name, op.table), low, high) for name in ("trough", "peak"))
    return _min(*ends, -trough), _max(*ends, peak)


def _product(a: Range, low: Node, high: Node) -> tuple[Node, Node]:
    factor = a.value
    if factor.is_constant and (factor.data >= 0).all():
        return factor * low, factor * high
    if factor.is_constant and (factor.data <= 0).all():
        return factor * high, factor * low
    corners = list(dict.fromkeys(p * q for p in (a.low, a.high) for q in (low, high)))
    return _min(*corners), _max(*corners)


def _reciprocal(b: Range, removable: Node) -> tuple[Node, Node]:
    """The bounds of 1 / b, on the side of its pole where b is."""
    near = apply("select", removable, _REMOVABLE * b.value, apply("sign", b.value) / _HUGE)
    positive = apply(">", b.value, constant(0))
    low = apply("select", positive * apply("<=", b.low, constant(0)), near, b.low)
    high = apply("select", (1 - positive) * apply(">=", b.high, constant(0)), near, b.high)
    return apply("inverse", high), apply("inverse", low)


def _turn(angle: Node, y: Range, x: Range, independent: bool) -> Range:
    """The range of an angle, continued beyond ±π."""
    # Independent noise fills an ellipse, but other noise may reach the corners of its box.
    moved = (_max if independent else _hypot)(y.reach, x.reach)
    room = x.value * x.value + y.value * y.value - moved * moved
    tangent = moved / apply("sqrt", _max(room, constant(1 / _HUGE)))
    return _around(angle, _min(tangent, constant(2 * math.pi)))
