"""Scalar graphs as plain data, which can be stored and read back with no code being run.

The data is [steps, roots]. A step is ["constant", number], ["coordinate", position], ["time"], or
an operation's name and the places of the earlier steps that it takes. A root is a place too.
The reading of a table is [name, place, table]. Its table is [knots, pieces], or the place of an
earlier step that has the same. Sums are stored term by term, and rolled up again when read.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs.graph import Node, apply, constant, coordinate, in_order, time
from deepbsde.graphs.operations import ARITHMETIC, COMPARISONS, OPERATIONS, TABLES, Lookup
from deepbsde.graphs.piecewise import Piecewise
from deepbsde.graphs.rolling import rolled_sums
from deepbsde.graphs.terms import written_out

_BINARY = (*ARITHMETIC, *COMPARISONS, "pow", "max", "min", "atan2")
_ARITY = dict.fromkeys(OPERATIONS, 1) | dict.fromkeys(_BINARY, 2) | {"select": 3}


def pack(nodes: Sequence[Node]) -> list[Any]:
    nodes = written_out(nodes)
    tables: dict[Piecewise, int] = {}
    places = {node: place for place, node in enumerate(in_order(nodes))}
    return [[_step(node, places, tables) for node in places], [places[node] for node in nodes]]


def _step(node: Node, places: dict[Node, int], tables: dict[Piecewise, int]) -> list[Any]:
    if node.number is not None:
        return ["constant", node.number]
    if node.op == "coordinate":
        return ["coordinate", int(node.data)]
    if node is time():
        return ["time"]
    if node.op in TABLES:
        first = tables.setdefault(node.data, places[node])
        is_new = first == places[node]
        table = [node.data.knots.tolist(), node.data.pieces.tolist()] if is_new else first
        return [str(node.op), places[node.args[0]], table]
    if node.op not in OPERATIONS:
        raise ValueError(f"only scalar graphs can be packed, and this one has a node {node.op!r}")
    return [node.op, *(places[arg] for arg in node.args)]


def unpack(data: Any, dim: int) -> list[Node]:
    """The nodes that `pack` was given. Raises `InputError` if `data` is damaged."""
    match data:
        case [list(steps), list(roots)] if _all_below(roots, len(steps)):
            nodes: list[Node] = []
            for step in steps:
                nodes.append(_node(step, nodes, dim))
            found = [nodes[root] for root in roots]
            # The entries of a vector are rolled together, by whoever assembles them.
            return rolled_sums(found) if len(found) == 1 else found
    raise InputError("a stored function is damaged: expected its steps and their results")


def _node(step: Any, earlier: list[Node], dim: int) -> Node:
    match step:
        case ["constant", float(number)] if math.isfinite(number):
            return constant(number)
        case ["coordinate", position] if _all_below([position], dim):
            return coordinate(position)
        case ["time"]:
            return time()
        case [str(op), place, data] if op in TABLES and _all_below([place], len(earlier)):
            if (table := _table(data, earlier)) is not None:
                return apply(Lookup(op, table), earlier[place])
        case [str(op), *args] if _ARITY.get(op) == len(args) and _all_below(args, len(earlier)):
            try:
                return apply(op, *(earlier[place] for place in args))
            except InputError:
                pass
    raise InputError(f"a stored function is damaged: step {len(earlier)} is not valid")


def _table(data: Any, earlier: list[Node]) -> Piecewise | None:
    if _all_below([data], len(earlier)):
        return earlier[data].data if earlier[data].op in TABLES else None
    try:
        knots, pieces = (np.array(part, float) for part in data)
    except (TypeError, ValueError):
        return None
    if knots.ndim != 1 or pieces.shape not in [(len(knots) + 1, n) for n in (1, 2, 3, 4)]:
        return None
    is_finite = np.isfinite(knots).all() and np.isfinite(pieces).all()
    is_sorted = is_finite and len(knots) > 1 and (np.diff(knots) > 0).all()
    return Piecewise.of(knots, pieces) if is_sorted else None


def _all_below(places: list[Any], stop: int) -> bool:
    return all(type(place) is int and 0 <= place < stop for place in places)
