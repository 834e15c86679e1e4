"""Parameters that are drawn once for each path.

Each is a coordinate at the end of the state, with a random start and neither drift nor noise. So
whatever handles a random start handles these, and V is learned as a function of them.
"""

import itertools
from collections.abc import Container

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import STATE_LEAVES, Node, constant
from deepbsde.problems.formulas import draws, limits, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.symbols import Symbols, Variable


def is_random(entry: Entry, random: Container[str], symbols: Symbols) -> bool:
    """Whether a parameter draws, or uses one of those that are `random`."""
    if not isinstance(entry.value, str):
        items = entry.value if isinstance(entry.value, list) else []
        return any(is_random(item, random, symbols) for item in items)
    if syntax.plain_number(entry.value) is not None:
        return False
    with entry.blamed():
        words = syntax.tokens(entry.value)
    return any(
        word in draws.LAWS if following == "(" else word in random
        for word, following in itertools.pairwise([*words, ""])
    )


def declare(name: str, nodes: list[Node], is_list: bool, symbols: Symbols) -> None:
    """Give a meaning to a random parameter, whose entries are `nodes`."""
    if all(node.is_constant for node in nodes):
        values = np.array([node.data for node in nodes])
        symbols.parameters[name] = values if is_list else values.reshape(())
        return
    if not is_list and not any(node.op == "beside" for node in graph.in_order(nodes)):
        symbols.formulas[name] = nodes[0]
        return
    starts = [at_start(node, symbols) for node in nodes]
    if is_list:
        symbols.drawn_lists[name] = Variable(name, symbols.dim, len(nodes), is_vector=True)
        symbols.hidden += [f"{name}[{k + 1}]" for k in range(len(nodes))]
    else:
        symbols.formulas[name] = graph.coordinate(symbols.dim)
        symbols.hidden.append(name)
    symbols.hidden_starts += starts
    symbols.dim += len(nodes)
    if symbols.dim > limits.DIMENSION:
        raise InputError(f"the dimension is above the limit of {limits.DIMENSION:,}")


def _is_hidden(node: Node, symbols: Symbols) -> bool:
    return node.op in STATE_LEAVES and graph.positions(node).min() >= symbols.visible


def is_used(node: Node, symbols: Symbols) -> bool:
    return any(_is_hidden(part, symbols) for part in graph.in_order([node]))


def at_start(root: Node, symbols: Symbols) -> Node:
    """`root` with each drawn parameter replaced by its draw."""

    def replaced(node: Node) -> Node:
        if not _is_hidden(node, symbols):
            return node
        places, total = graph.positions(node) - symbols.visible, constant(0)
        for k in np.unique(places):
            total += constant(places == k, node.indices) * symbols.hidden_starts[k]
        return total

    return graph.rewritten([root], replaced)[0] if symbols.hidden else root
