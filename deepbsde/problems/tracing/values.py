"""One entry of a traced tensor, and arithmetic on such entries."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node
from deepbsde.graphs.operations import operation

MOST_OPERATIONS = 60_000
# An affine graph becomes a matrix. Any other is compiled line by line.
MOST_NONLINEAR_OPERATIONS = 4_000
# Not all that is computed reaches the result, so work in progress gets more room.
_MOST_NONLINEAR_WORK = 3 * MOST_NONLINEAR_OPERATIONS
_MOST_CALLS = 20 * MOST_OPERATIONS

MIXES_ROWS = "it mixes the rows of the batch"
_NOT_FINITE = "it needs a constant that is not finite"
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Untraceable(Exception):
    """The message is a short phrase that names what stopped the trace."""


def too_large(limit: int) -> Untraceable:
    return Untraceable(f"it needs more than {limit:,} operations")


@dataclass(frozen=True, eq=False, slots=True)
class Traced:
    """A number, a node in the state of one `row` of the batch, or the reason why it is neither.

    A reason stops the trace only if it reaches the result: a sum over the batch is harmless
    when all that it does is seed a gradient.
    """

    content: float | Node | str
    row: int | None = None

    @property
    def number(self) -> float | None:
        return self.content if isinstance(self.content, float) else None

    def node(self) -> Node:
        if isinstance(self.content, str):
            raise Untraceable(self.content)
        if isinstance(self.content, Node):
            return self.content
        if not math.isfinite(self.content):
            raise Untraceable(_NOT_FINITE)
        return graph.constant(self.content)

    def __add__(self, other: "Operand") -> "Traced":
        return apply("add", self, other)

    def __sub__(self, other: "Operand") -> "Traced":
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> "Traced":
        return apply("sub", other, self)

    def __mul__(self, other: "Operand") -> "Traced":
        return apply("mul", self, other)

    def __truediv__(self, other: "Operand") -> "Traced":
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> "Traced":
        return apply("div", other, self)

    def __pow__(self, other: "Operand") -> "Traced":
        return apply("pow", self, other)

    def __neg__(self) -> "Traced":
        return apply("neg", self)

    def __abs__(self) -> "Traced":
        return apply("abs", self)

    def __lt__(self, other: "Operand") -> "Traced":
        return apply("<", self, other)

    def __gt__(self, other: "Operand") -> "Traced":
        return apply(">", self, other)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is neither true nor false")

    __radd__ = __add__
    __rmul__ = __mul__


Operand = Traced | float


@dataclass
class _Ledger:
    """Every row of a batch repeats the operations of the first, and looks them up here."""

    results: dict[tuple[Any, ...], float | Node | str] = field(default_factory=dict)
    indicators: set[Node] = field(default_factory=set)
    calls: int = 0
    nonlinear: int = 0


_LEDGER: ContextVar[_Ledger] = ContextVar("ledger")


@contextmanager
def budget() -> Iterator[None]:
    """The scope in which `apply` works, and over which its work is limited."""
    token = _LEDGER.set(_Ledger())
    try:
        yield
    finally:
        _LEDGER.reset(token)


def apply(op: str, *args: Operand) -> Traced:
    """One of the graph's operations."""
    ledger = _LEDGER.get()
    ledger.calls += 1
    if ledger.calls > _MOST_CALLS:
        raise too_large(MOST_OPERATIONS)
    row, contents = None, []
    for arg in args:
        if not isinstance(arg, Traced):
            arg = Traced(float(arg))
        if isinstance(arg.content, str):
            return arg
        if arg.row is not None:
            if row is not None and row != arg.row:
                return Traced(MIXES_ROWS)
            row = arg.row
        contents.append(arg.content)
    result = ledger.results.get(key := (op, getattr(op, "table", None), *contents))
    if result is None:
        result = ledger.results[key] = _compute(op, contents)
        ledger.nonlinear += isinstance(result, Node) and result.degree > 1
        if ledger.nonlinear > _MOST_NONLINEAR_WORK:
            raise too_large(MOST_NONLINEAR_OPERATIONS)
        if len(ledger.results) > MOST_OPERATIONS:
            raise too_large(MOST_OPERATIONS)
    return Traced(result, row if isinstance(result, Node) else None)


def _compute(op: str, args: list[Any]) -> float | Node | str:
    numbers = [arg for arg in args if isinstance(arg, float)]
    if len(numbers) == len(args):
        return float(operation(op).torch(*torch.tensor(args, dtype=torch.float64)))
    if not all(map(math.isfinite, numbers)):
        return _with_infinity(op, args)
    try:
        node = graph.apply(op, *(graph.constant(a) if isinstance(a, float) else a for a in args))
    except InputError:
        return _NOT_FINITE
    return float(node.data) if node.is_constant else node


def _with_infinity(op: str, args: list[Any]) -> float | Node | str:
    """A graph holds no infinity, but one that meets a finite number often settles the result."""
    if op == "select":
        return _NOT_FINITE
    number, node = args if isinstance(args[0], float) else args[::-1]
    if op in ("max", "min") and math.isinf(number):
        return number if (number > 0) == (op == "max") else node
    if op in ("add", "sub") or (op == "div" and args[0] is node):
        return _compute(op, [1.0 if arg is node else arg for arg in args])
    if op in _COMPARISONS and math.isinf(number):
        # The largest float stands in, so that a test for overflow still works.
        largest = math.nextafter(number, 0)
        beyond = ">" if number > 0 else "<"
        infinite = graph.apply(beyond, node, graph.constant(largest))
        if_infinite = _compute(op, [number, number])
        if_finite = _compute(op, [0.0 if arg is node else arg for arg in args])
        return if_finite if if_finite == if_infinite else _compute("==", [infinite, if_infinite])
    return _NOT_FINITE


def select(condition: Traced, yes: Operand, no: Operand) -> Traced:
    if condition.number is None:
        return apply("select", condition, yes, no)
    chosen = yes if condition.number else no
    return chosen if isinstance(chosen, Traced) else Traced(float(chosen))


def truth(a: Traced) -> Traced:
    """1 where `a` is not 0, and 0 elsewhere."""
    node = a.content
    if isinstance(node, Node) and (node.op in _COMPARISONS or node in _LEDGER.get().indicators):
        return a
    return apply("!=", a, 0)


def logical(op: str, a: Traced, b: Traced) -> Traced:
    """An operation on the truth of `a` and `b` that gives 0 or 1 again."""
    result = apply(op, truth(a), truth(b))
    if isinstance(result.content, Node):
        _LEDGER.get().indicators.add(result.content)
    return result
