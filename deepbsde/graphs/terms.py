"""Write out what has indices: one term of a sum, or a whole graph as scalars."""

import functools
import operator
from collections.abc import Callable, Sequence

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Index, Node, apply, constant


def terms_along(body: Node, index: Index) -> list[Node]:
    """`body` at each value of `index`."""
    nodes = graph.in_order([body])
    fixed = {node for node in nodes if index not in node.indices}
    varying = graph.in_order([body], known=fixed)
    leaves = {node: _leaves_along(node, index) for node in varying if not node.args}
    found = []
    for k in range(index.size):
        new: dict[Node, Node] = {}
        for node in varying:
            args = [new.get(arg, arg) for arg in node.args]
            new[node] = graph.with_args(node, args) if args else leaves[node][k]
        found.append(new.get(body, body))
    return found


def _leaves_along(leaf: Node, index: Index) -> list[Node]:
    axis, rest = leaf.indices.index(index), tuple(i for i in leaf.indices if i != index)
    if leaf.is_constant:
        return [constant(values, rest) for values in np.moveaxis(leaf.data, axis, 0)]
    if leaf.op == "beside":
        name, read = leaf.data
        each = _leaves_along(read, index)
        return [constant(0) if part.is_constant else graph.beside(name, part) for part in each]
    if leaf.op == "gather":
        return [graph.gather(table, rest) for table in np.moveaxis(graph.positions(leaf), axis, 0)]
    return [
        constant(wall) if first is None else graph.coordinate(first + stride * k)
        for start, stop, first, stride, wall in leaf.data
        for k in range(stop - start)
    ]


def paired(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine in pairs, so that compiled code need not wait for each node in turn."""
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return combine(paired(combine, nodes[:half]), paired(combine, nodes[half:]))


def written_out(roots: Sequence[Node]) -> list[Node]:
    """`roots` with every sum and largest term spelled out."""

    def spelled(node: Node) -> Node:
        if not node.is_reduction:
            return node
        combine = operator.add if node.op == "sum" else functools.partial(apply, "max")
        return paired(combine, terms_along(node.args[0], node.data))

    has_sums = any(node.is_reduction for node in graph.in_order(roots))
    return graph.rewritten(roots, spelled) if has_sums else list(roots)


def entries_of(assembly: Assembly) -> list[Node]:
    """A node with no indices for each entry of a vector."""
    entries = [constant(0)] * assembly.size
    for target, value in assembly.terms:
        values = [value]
        for index in target.indices:
            values = [term for each in values for term in terms_along(each, index)]
        for position, each in zip(graph.positions(target).flat, values, strict=True):
            if position >= 0:
                entries[position] += each
    return entries
