"""Turn terms that are written out into loops, wherever many have one shape.

Two terms have one shape if they differ only in their numbers and in the coordinates that they
read. The code of a loop does not grow with its length, and compiling takes more than linear time.
"""

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Index, Node, Run, Term, apply, constant

# Fewer terms compile quickly, and run faster written out.
_LEAST_TERMS = 24
# Among that many, a loop pays for this many of one shape.
_LEAST_ALIKE = 8
# Deeper than the indices of any formula.
_DEPTH = 16
# A sum may stand in the terms of another, as the mean does in a variance.
_PASSES = 3
# Positions that break step more often than this are looked up instead.
_MOST_RUNS = 3
# Networks take the first waves in time that are written out as inputs, and saved weights rely on
# finding the same ones. A gradient reverses the order, so this many stay at each end of a sum.
_KEPT_WAVES = 8

_Signed = tuple[float, Node]


def rolled_sums(roots: Sequence[Node]) -> list[Node]:
    """`roots`, with the like terms of each long sum as one sum over an index."""
    roots = list(roots)
    for _ in range(_PASSES):
        before, roots = roots, _roll_outermost(roots)
        if roots == before:
            break
    return roots


def rolled_vector(assembly: Assembly) -> Assembly:
    """`assembly`, with its like entries as one term over an index, and its long sums rolled."""
    singles = [term for term in assembly.terms if not term.target.indices]
    if len(singles) >= _LEAST_TERMS:
        loops, taken = [], set()
        for group in _Shapes(graph.in_order(assembly.roots)).groups([t.value for t in singles]):
            index, like = Index(0, len(group)), [singles[k] for k in group]
            loops.append(Term(*(_merged(parts, index) for parts in zip(*like, strict=True))))
            taken.update(group)
        if loops:
            rest = [term for k, term in enumerate(singles) if k not in taken]
            others = [term for term in assembly.terms if term.target.indices]
            assembly = Assembly((*others, *rest, *loops), assembly.size)
    roots = rolled_sums(assembly.roots)
    return assembly if roots == assembly.roots else assembly.with_values(roots)


class _Shapes:
    """Numbers the shapes of `nodes`, among which arguments come first."""

    def __init__(self, nodes: list[Node]) -> None:
        self.of: dict[Node, int] = {}
        numbers: dict[object, int] = {}
        for node in nodes:
            self.of[node] = numbers.setdefault(self._key(node), len(numbers))

    def _key(self, node: Node) -> object:
        if node.number is not None or node.op == "coordinate":
            return node.op
        if not node.args or node.is_reduction:
            return node
        # Enclosures need to know an exponent, and the multiple of an angle, as one number.
        is_exact = node.op == "pow" or node.args[-1].op == "atan2"
        op, args = _parts(node)
        return (op, node.data, *(a if is_exact and a.is_constant else self._shape(a) for a in args))

    def _shape(self, arg: Node) -> int:
        return self.of[arg] if arg.number is None else -1

    def groups(self, nodes: Sequence[Node]) -> list[list[int]]:
        """The places in `nodes` of each set that is worth a loop."""
        if len(nodes) < _LEAST_TERMS:
            return []
        groups: dict[int, list[int]] = {}
        for place, node in enumerate(nodes):
            groups.setdefault(self.of[node], []).append(place)
        found = []
        for group in groups.values():
            if len(group) >= _LEAST_ALIKE and _waves(nodes[group[0]]) != _waves(nodes[group[-1]]):
                group = group[_KEPT_WAVES:-_KEPT_WAVES]
            if len(group) >= _LEAST_ALIKE and len(group) * nodes[group[0]].size <= graph.MOST_TERMS:
                found.append(group)
        return found


def _parts(node: Node) -> tuple[str, tuple[Node, ...]]:
    """A node's operation and arguments, such that x − 1 and x + 2 have one shape."""
    if node.op == "sub" and (number := node.args[1].number) is not None:
        return "add", (constant(-number), node.args[0])
    return node.op, node.args


def _waves(node: Node) -> set[Node]:
    waves = (part for part in graph.in_order([node]) if part.op in ("sin", "cos"))
    return {wave for wave in waves if not graph.uses_state([wave])}


def _roll_outermost(roots: list[Node]) -> list[Node]:
    nodes = graph.in_order(roots)
    if sum(node.op in ("add", "sub") for node in nodes) < _LEAST_TERMS - 1:
        return roots
    shapes, uses = _Shapes(nodes), Counter([*roots, *(a for node in nodes for a in node.args)])
    plans: dict[Node, list[_Signed]] = {}
    needed, flattened = set(roots), set[Node]()
    for node in reversed(nodes):
        if node not in needed:
            continue
        if node.op in ("add", "sub") and node not in flattened:
            terms = _terms(node, uses, flattened)
            if groups := shapes.groups([term for _, term in terms]):
                taken = set(itertools.chain(*groups))
                rest = [term for k, term in enumerate(terms) if k not in taken]
                plans[node] = [*rest, *((1.0, _loop([terms[k] for k in g])) for g in groups)]
                needed.update(term for _, term in rest)
                continue
        needed.update(node.args)
    new: dict[Node, Node] = {}
    for node in filter(needed.__contains__, nodes):
        if node in plans:
            new[node] = sum((sign * new.get(term, term) for sign, term in plans[node]), constant(0))
        elif any(arg in new for arg in node.args):
            new[node] = graph.with_args(node, [new.get(arg, arg) for arg in node.args])
    return [new.get(root, root) for root in roots]


def _terms(total: Node, uses: Counter[Node], flattened: set[Node]) -> list[_Signed]:
    """The terms of a sum, from left to right. A part that is also used elsewhere stays whole."""
    terms, pending = [], [(1.0, total)]
    while pending:
        sign, node = pending.pop()
        if node.op not in ("add", "sub", "neg") or (uses[node] > 1 and node is not total):
            terms.append((sign, node))
            continue
        flattened.add(node)
        pending.append((sign if node.op == "add" else -sign, node.args[-1]))
        if node.op != "neg":
            pending.append((sign, node.args[0]))
    return terms


def _loop(terms: list[_Signed]) -> Node:
    signs, nodes = zip(*terms, strict=True)
    index = Index(max([_DEPTH, *(outer.depth + 1 for outer in nodes[0].indices)]), len(terms))
    return graph.reduce("sum", constant(signs, (index,)) * _merged(nodes, index), index)


def _merged(nodes: tuple[Node, ...], index: Index) -> Node:
    """The one node that is each of `nodes` in turn, along `index`."""
    done: dict[tuple[Node, ...], Node] = {}
    pending = [nodes]
    while pending:
        first = (like := pending[-1])[0]
        if like.count(first) == len(like):
            done[like] = first
        elif first.is_constant:
            done[like] = constant([node.data for node in like], (index,))
        elif first.op == "coordinate":
            done[like] = _reading(np.array([node.data for node in like]), index)
        else:
            args = list(zip(*(_parts(node)[1] for node in like), strict=True))
            if waiting := [arg for arg in args if arg not in done]:
                pending += waiting
                continue
            done[like] = apply(_parts(first)[0], *(done[arg] for arg in args))
        pending.pop()
    return done[nodes]


def _reading(positions: np.ndarray, index: Index) -> Node:
    """The leaf that reads the state at `positions`."""
    steps = np.diff(positions)
    stride = int(np.median(steps))
    edges = [0, *(np.flatnonzero(steps != stride) + 1).tolist(), len(positions)]
    if not stride or len(edges) > _MOST_RUNS + 1:
        return graph.gather(positions, (index,))
    runs = [Run(a, b, int(positions[a]), stride) for a, b in itertools.pairwise(edges)]
    return graph.element(index, runs)
