"""Scalar graphs as plain data, which can be stored and read back with no code being run.

The data is [steps, roots]. A step is ["constant", number], ["coordinate", position], ["time"], or
an operation's name and the places of the earlier steps that it takes. A root is a place too.
"""

import math
from collections.abc import Sequence
from typing import Any

from deepbsde.errors import InputError
from deepbsde.graphs.graph import Node, apply, constant, coordinate, in_order, time
from deepbsde.graphs.operations import ARITHMETIC, COMPARISONS, OPERATIONS

_BINARY = (*ARITHMETIC, *COMPARISONS, "pow", "max", "min", "atan2")
_ARITY = dict.fromkeys(OPERATIONS, 1) | dict.fromkeys(_BINARY, 2) | {"select": 3}


def pack(nodes: Sequence[Node]) -> list[Any]:
    places = {node: place for place, node in enumerate(in_order(nodes))}
    return [[_step(node, places) for node in places], [places[node] for node in nodes]]


def _step(node: Node, places: dict[Node, int]) -> list[Any]:
    if node.number is not None:
        return ["constant", node.number]
    if node.op == "coordinate":
        return ["coordinate", int(node.data)]
    if node is time():
        return ["time"]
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
            return [nodes[root] for root in roots]
    raise InputError("a stored function is damaged: expected its steps and their results")


def _node(step: Any, earlier: list[Node], dim: int) -> Node:
    match step:
        case ["constant", float(number)] if math.isfinite(number):
            return constant(number)
        case ["coordinate", position] if _all_below([position], dim):
            return coordinate(position)
        case ["time"]:
            return time()
        case [str(op), *args] if _ARITY.get(op) == len(args) and _all_below(args, len(earlier)):
            try:
                return apply(op, *(earlier[place] for place in args))
            except InputError:
                pass
    raise InputError(f"a stored function is damaged: step {len(earlier)} is not valid")


def _all_below(places: list[Any], stop: int) -> bool:
    return all(type(place) is int and 0 <= place < stop for place in places)
