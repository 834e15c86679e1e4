"""Formulas as a graph of numbers and operations, with no names left in it.

Equal subexpressions are one node. A node inside a sum stands for all its terms at once: it has
one axis for each index that it depends on. Constants are folded in floating point as nodes are
made, so 9^9^9 overflows at once.
"""

import math
import weakref
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs.operations import Lookup, operation

# Terms of one sum, or pairs of a double sum.
MOST_TERMS = 1_000_000
STATE_LEAVES = ("coordinate", "element", "gather")
_LARGEST_PRODUCT = 64


class Index(NamedTuple):
    """An axis of `size` terms, counted from 0. `depth` tells nested sums apart."""

    depth: int
    size: int


class Run(NamedTuple):
    """Terms start ≤ k < stop read x[first + stride·(k − start)], or `wall` if `first` is None."""

    start: int
    stop: int
    first: int | None
    stride: int = 1
    wall: float = 0.0


def _operator(op: str, *, swapped: bool = False) -> Callable[..., "Node"]:
    def method(*args: "Node | float") -> "Node":
        nodes = [arg if isinstance(arg, Node) else constant(arg) for arg in args]
        return apply(op, *(nodes[::-1] if swapped else nodes))

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An elementwise operation, or one of the following with its `data`.

    constant: an array with one axis for each index. coordinate: a position in x.
    element: the runs of positions along one index. gather: a position for each term, as bytes.
    input: the name of a number. beside: the name of a vector, and the leaf whose positions it is
    read at. sum, largest: the index that is reduced. A `Lookup`: its table.
    """

    op: str
    args: tuple["Node", ...]
    data: Any
    indices: tuple[Index, ...]
    # As a polynomial in x and the time; infinite for anything else.
    degree: float

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def number(self) -> float | None:
        return float(self.data) if self.is_constant and not self.indices else None

    @property
    def size(self) -> int:
        return math.prod(index.size for index in self.indices)

    @property
    def is_reduction(self) -> bool:
        return self.op in ("sum", "largest")

    @property
    def roots(self) -> list["Node"]:
        return [self]

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __neg__, __abs__ = _operator("neg"), _operator("abs")

    def __deepcopy__(self, _: Any) -> "Node":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A flat list, since a long sum is too deep for pickle's recursion.
        slots = {node: slot for slot, node in enumerate(in_order([self]))}
        rows = [(n.op, [slots[a] for a in n.args], n.data, n.indices, n.degree) for n in slots]
        return _unpickled, (rows,)


def _unpickled(rows: list[tuple[Any, ...]]) -> Node:
    nodes: list[Node] = []
    for op, args, *rest in rows:
        nodes.append(_node(op, tuple(nodes[slot] for slot in args), *rest))
    return nodes[-1]


class Term(NamedTuple):
    """Add `value` to the entries of a vector result that `target` would read from x."""

    target: Node
    value: Node


class Assembly(NamedTuple):
    """A vector of `size` entries, as a sum of terms."""

    terms: tuple[Term, ...]
    size: int

    @classmethod
    def of(cls, entries: Sequence[Node]) -> "Assembly":
        terms = (Term(coordinate(k), node) for k, node in enumerate(entries) if node.number != 0)
        return cls(tuple(terms), len(entries))

    @property
    def roots(self) -> list[Node]:
        return [term.value for term in self.terms]

    def with_values(self, values: Iterable[Node]) -> "Assembly":
        terms = (Term(old.target, new) for old, new in zip(self.terms, values, strict=True))
        return Assembly(tuple(term for term in terms if term.value.number != 0), self.size)


_NODES: weakref.WeakValueDictionary[Any, Node] = weakref.WeakValueDictionary()


def _node(
    op: str, args: tuple[Node, ...], data: Any, indices: tuple[Index, ...], degree: float
) -> Node:
    key = (op, tuple(map(id, args)), data.tobytes() if op == "constant" else data, indices)
    return _NODES.setdefault(key, Node(op, args, data, indices, degree))


def constant(value: Any, indices: tuple[Index, ...] = ()) -> Node:
    array = np.array(value, dtype=float, order="C")
    if not np.isfinite(array).all():
        raise InputError(
            "a constant part is not a finite number: look for a division by zero, an overflow, "
            "or a root or logarithm of a negative number"
        )
    if (array == array.flat[0]).all():
        array, indices = np.array(array.flat[0] + 0.0), ()
    return _node("constant", (), array, indices, 0)


def coordinate(position: int) -> Node:
    return _node("coordinate", (), position, (), 1)


def time() -> Node:
    return scalar_input("time")


def scalar_input(name: str) -> Node:
    """A number that each path brings beside its state."""
    return _node("input", (), name, (), 1)


def beside(name: str, leaf: Node) -> Node:
    """What `leaf` would read if the vector `name` were the state. Beyond a fixed end it is 0."""
    return _node("beside", (), (name, leaf), leaf.indices, 1)


def gather(table: np.ndarray, indices: tuple[Index, ...]) -> Node:
    """The coordinates at the positions in `table`, which has one axis for each index."""
    if not indices:
        return coordinate(int(table))
    return _node("gather", (), np.asarray(table, np.int64).tobytes(), indices, 1)


def whole_state(size: int) -> Node:
    return element(Index(0, size), [Run(0, size, 0)])


def positions(leaf: Node) -> np.ndarray:
    """Where in the state each term of a leaf lies, or −1 beyond a fixed end."""
    if leaf.op == "coordinate":
        return np.array(leaf.data)
    if leaf.op == "gather":
        return np.frombuffer(leaf.data, np.int64).reshape([index.size for index in leaf.indices])
    return np.concatenate(
        [
            np.full(stop - start, -1) if first is None else first + stride * np.arange(stop - start)
            for start, stop, first, stride, _ in leaf.data
        ]
    )


def element(index: Index, runs: Sequence[Run]) -> Node:
    return _node("element", (), tuple(runs), (index,), 1)


def joint_indices(nodes: Iterable[Node]) -> tuple[Index, ...]:
    indices = tuple(sorted({index for node in nodes for index in node.indices}))
    if math.prod(index.size for index in indices) > MOST_TERMS:
        raise InputError(f"nested sums have more than the limit of {MOST_TERMS:,} terms")
    return indices


def aligned(node: Node, indices: tuple[Index, ...]) -> np.ndarray:
    """A constant's values, shaped to broadcast over `indices`."""
    return node.data.reshape([index.size if index in node.indices else 1 for index in indices])


def apply(op: str, *args: Node) -> Node:
    """An elementwise operation, simplified where that is exact up to rounding."""
    indices = joint_indices(args)
    if all(arg.is_constant for arg in args):
        values = [torch.from_numpy(aligned(arg, indices)) for arg in args]
        return constant(operation(op).torch(*values).numpy(), indices)
    if op == "select" and args[0].number is not None:
        return args[1] if args[0].number else args[2]
    if op in ("add", "mul") and args[1].is_constant:
        args = args[::-1]
    table = op.table if isinstance(op, Lookup) else None
    return _simplified(op, args[0], args[-1]) or _node(op, args, table, indices, _degree(op, args))


def _simplified(op: str, a: Node, b: Node) -> Node | None:
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "neg" and a.op == "mul" and a.args[0].is_constant:
        return apply("mul", constant(-1), a)
    if op == "add" and a.number == 0:
        return b
    if op == "add" and a is b:
        return apply("mul", constant(2), a)
    if op == "sub" and a is b:
        return constant(0)
    if op == "sub" and b.number == 0:
        return a
    if op == "sub" and a.number == 0:
        return apply("neg", b)
    if op == "div" and b.is_constant:
        return apply("mul", apply("div", constant(1), b), a)
    if op == "abs" and a.op in ("abs", "square", "sqrt", "exp"):
        return a
    # The sigmoid underflows long before its logarithm is large.
    if op == "log" and a.op == "sigmoid":
        return -apply("softplus", -a.args[0])
    if op == "pow" and b.number is not None:
        return _power(a, b.number)
    return _product(a, b) if op == "mul" else None


def _product(a: Node, b: Node) -> Node | None:
    if a.number in (0, 1):
        return b if a.number else a
    if a.is_constant and b.op == "mul" and b.args[0].is_constant:
        return apply("mul", apply("mul", a, b.args[0]), b.args[1])
    if a.number == -1:
        return apply("neg", b)
    return apply("square", a) if a is b else None


def _power(base: Node, exponent: float) -> Node | None:
    if exponent == 0.5:
        return apply("sqrt", base)
    if not exponent.is_integer() or abs(exponent) > _LARGEST_PRODUCT:
        return None
    if exponent < 0:
        return apply("div", constant(1), apply("pow", base, constant(-exponent)))
    if exponent < 2:
        return base if exponent else constant(1)
    # Undoing the root keeps norm(x)^2 a polynomial. Other roots must stay NaN below zero.
    if base.op == "sqrt" and is_sum_of_squares(base.args[0]):
        square = base.args[0]
    else:
        square = base.args[0] if base.op == "abs" else base
        square = apply("square", square)
    even = apply("pow", square, constant(exponent // 2))
    return apply("mul", even, base) if exponent % 2 else even


def is_sum_of_squares(node: Node) -> bool:
    pending, seen = [node], set()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if node.op in ("add", "sum", "mul"):
            pending += node.args
        elif node.op != "square" and not (node.is_constant and (node.data >= 0).all()):
            return False
    return True


def _degree(op: str, args: tuple[Node, ...]) -> float:
    if op in ("add", "sub", "neg"):
        return max(arg.degree for arg in args)
    return float(args[0].degree + args[-1].degree) if op in ("mul", "square") else math.inf


def reduce(op: str, body: Node, index: Index) -> Node:
    """The "sum" or the "largest" of `body` along `index`."""
    if index not in body.indices:
        return apply("mul", constant(index.size), body) if op == "sum" else body
    rest = tuple(other for other in body.indices if other != index)
    if body.is_constant:
        fold = torch.sum if op == "sum" else torch.amax
        return constant(fold(torch.from_numpy(body.data), body.indices.index(index)).numpy(), rest)
    return _node(op, (body,), index, rest, body.degree if op == "sum" else math.inf)


def in_order(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    """Every node under `roots` once, after its arguments, short of those that are `known`.

    Long sums are too deep to recurse.
    """
    done: dict[Node, None] = {}
    pending = [(root, False) for root in roots][::-1]
    while pending:
        node, ready = pending.pop()
        if ready:
            done[node] = None
        elif node not in done and node not in known:
            pending += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(done)


def uses_time(roots: Iterable[Node]) -> bool:
    return any(node.op == "input" for node in in_order(roots))


def uses_state(roots: Iterable[Node]) -> bool:
    return any(node.op in STATE_LEAVES for node in in_order(roots))


def with_args(node: Node, args: Sequence[Node]) -> Node:
    """The operation of `node` on other arguments."""
    return reduce(node.op, args[0], node.data) if node.is_reduction else apply(node.op, *args)


def rewritten(roots: Sequence[Node], change: Callable[[Node], Node]) -> list[Node]:
    """`roots` with `change` applied to every node, from the leaves up."""
    new: dict[Node, Node] = {}
    for node in in_order(roots):
        args = [new[arg] for arg in node.args]
        new[node] = change(with_args(node, args) if args else node)
    return [new[root] for root in roots]
