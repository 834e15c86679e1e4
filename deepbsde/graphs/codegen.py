"""Record a graph for lanes. Its numbers become data, so a sweep reuses the compiled code."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deepbsde.graphs.graph import Assembly, Index, Node, Run, Term, constant, in_order, positions
from deepbsde.graphs.operations import OPERATIONS, operation
from deepbsde.lanes.builder import Builder, Lane, Memory
from deepbsde.lanes.vectors import Vector


@dataclass
class _Place:
    """A place in the code: the open loops, with their counters and first terms, and the locals."""

    loops: dict[Index, tuple[Any, int]] = field(default_factory=dict)
    names: dict[Node, Lane] = field(default_factory=dict)

    def inside(self, index: Index, counter: Any, start: int) -> "_Place":
        names = {node: name for node, name in self.names.items() if index not in node.indices}
        return _Place(self.loops | {index: (counter, start)}, names)


def record(
    builder: Builder,
    outputs: Sequence[Node | Assembly],
    inputs: dict[str, Any],
    tables: dict[Node, Memory],
) -> list[Any]:
    """A lane for each node and a vector for each assembly.

    `inputs` has the state as "x". `tables` remembers the constants that `builder` holds already.
    """
    writer, top = _Writer(builder, inputs, tables), _Place()
    writer.compute([root for output in outputs for root in output.roots], top)
    return [
        top.names[output] if isinstance(output, Node) else writer.vector(output, top)
        for output in outputs
    ]


def _run_at(leaf: Node, term: int) -> Run:
    return next(run for run in leaf.data if run.start <= term < run.stop)


def _edges(index: Index, roots: Sequence[Node]) -> list[int]:
    """Where along `index` some chain ends. Between these, no loop needs a branch."""
    edges = {0, index.size}
    for node in in_order(roots):
        leaf = node.data[1] if node.op == "beside" else node
        if leaf.op == "element" and leaf.indices == (index,):
            edges.update(run.start for run in leaf.data)
    return sorted(edges)


class _Writer:
    def __init__(self, builder: Builder, inputs: dict[str, Any], tables: dict[Node, Memory]):
        self.builder, self.inputs, self.tables = builder, inputs, tables

    def vector(self, assembly: Assembly, top: _Place) -> Vector:
        terms, size = assembly
        if len(terms) == 1 and (lazy := self._entry_by_entry(terms[0], size, top)):
            return lazy
        out = self.builder.array(size)
        is_whole = len(terms) == 1 and np.array_equal(positions(terms[0].target), np.arange(size))
        for k in self.builder.range(0, 0 if is_whole else size):
            # Unlike 0, −0 changes no number that it is added to, so the compiler drops the sum.
            out[k] = -0.0
        groups: dict[tuple[Index, ...], list[Term]] = {}
        for term in terms:
            groups.setdefault(term.target.indices, []).append(term)
        for indices, group in groups.items():
            for place in self.loops(indices, [node for term in group for node in term], top):
                self.compute([term.value for term in group], place)
                for target, value in group:
                    if (position := self.position(target, place)) is not None:
                        found = place.names[value]
                        out[position] = found if is_whole else out[position] + found
        return Vector.of(out, size)

    def _entry_by_entry(self, term: Term, size: int, top: _Place) -> Vector | None:
        """A vector that is not stored, if each entry is one short formula."""
        if term.target.op != "element" or term.target.data != (Run(0, size, 0),):
            return None
        (index,) = term.target.indices
        varying = [node for node in in_order([term.value]) if node.indices]
        if len(varying) > 8 or any(node.is_reduction for node in varying):
            return None
        if len(_edges(index, [term.value])) > 2:
            return None

        def entry(i: Any) -> Lane:
            place = top.inside(index, i, 0)
            self.compute([term.value], place)
            return place.names[term.value]

        return Vector(self.builder, size, entry)

    def loops(
        self, indices: Sequence[Index], roots: Sequence[Node], outer: _Place
    ) -> Iterator[_Place]:
        if not indices:
            yield outer
            return
        for start, stop in itertools.pairwise(_edges(indices[0], roots)):
            # Loops inside loops are not written out, or the code would multiply.
            for counter in self.builder.range(start, stop, unrolled=1 if outer.loops else 3):
                yield from self.loops(indices[1:], roots, outer.inside(indices[0], counter, start))

    def compute(self, roots: Sequence[Node], place: _Place) -> None:
        """Give a local to all under `roots` that the open loops determine.

        That includes the parts of a sum's body that are the same in every term. Sums over one
        index that do not wait for each other share a loop.
        """
        heights: dict[tuple[Node, frozenset[Index]], int] = {}
        ready: dict[int, dict[Node, None]] = {}
        pending = [(root, frozenset(place.loops), False) for root in reversed(roots)]
        while pending:
            node, known, visited = pending.pop()
            available = known.issuperset(node.indices)
            inner = known - {node.data} if node.is_reduction else known
            if available and node in place.names:
                heights[node, known] = 0
            elif visited:
                height = max((heights[arg, inner] for arg in node.args), default=0)
                if available:
                    # Sums stand at odd heights, and all else at even ones.
                    height += height % 2 + node.is_reduction
                    ready.setdefault(height, {})[node] = None
                heights[node, known] = height
            elif (node, known) not in heights:
                pending.append((node, known, True))
                pending += [(arg, inner, False) for arg in reversed(node.args)]
        for height in sorted(ready):
            nodes = [node for node in ready[height] if node not in place.names]
            if height % 2:
                for index in dict.fromkeys(node.data for node in nodes):
                    self.reduce([node for node in nodes if node.data == index], place)
            else:
                for node in nodes:
                    place.names[node] = self.expression(node, place)

    def reduce(self, nodes: Sequence[Node], place: _Place) -> None:
        totals, bodies = [self.builder.array() for _ in nodes], [node.args[0] for node in nodes]
        for node, total in zip(nodes, totals, strict=True):
            total[0] = -0.0 if node.op == "sum" else -np.inf
        for inner in self.loops([nodes[0].data], bodies, place):
            self.compute(bodies, inner)
            for node, total, body in zip(nodes, totals, bodies, strict=True):
                combine = OPERATIONS["add" if node.op == "sum" else "max"].lanes
                total[0] = combine(total[0], inner.names[body])
        place.names.update((node, total[0]) for node, total in zip(nodes, totals, strict=True))

    def expression(self, node: Node, place: _Place) -> Lane:
        if node.args:
            return operation(node.op).lanes(*(place.names[arg] for arg in node.args))
        if node.op == "input":
            return self.inputs[node.data]
        if node.is_constant:
            return self.lookup(node, place)
        name, leaf = node.data if node.op == "beside" else ("x", node)
        if (position := self.position(leaf, place)) is not None:
            return self.inputs[name][position]
        wall = _run_at(leaf, place.loops[leaf.indices[0]][1]).wall if name == "x" else 0.0
        return self.lookup(constant(wall), place)

    def position(self, leaf: Node, place: _Place) -> Any:
        """Where a leaf lies in the state, or None beyond a fixed end."""
        if leaf.op == "coordinate":
            return leaf.data
        if leaf.op == "gather":
            return self.lookup(leaf, place)
        counter, start = place.loops[leaf.indices[0]]
        run = _run_at(leaf, start)
        if run.first is None:
            return None
        return counter * run.stride + (run.first - run.stride * run.start)

    def lookup(self, node: Node, place: _Place) -> Lane:
        if node not in self.tables:
            self.tables[node] = (
                self.builder.constants(node.data)
                if node.is_constant
                else self.builder.constants(positions(node), "i64")
            )
        offset = 0
        for index in node.indices:
            offset = offset * index.size + place.loops[index][0]
        return self.tables[node][offset]
