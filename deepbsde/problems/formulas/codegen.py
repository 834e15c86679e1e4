"""A graph as source for numba.

The source is made only of this module's templates, those of `operations`, and integers.
Every number of the formula goes into the constants, so a sweep reuses the compiled code.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from deepbsde.errors import InputError
from deepbsde.problems.formulas import limits
from deepbsde.problems.formulas.graph import Index, Node, Run, Term, constant, in_order
from deepbsde.problems.formulas.operations import OPERATIONS
from deepbsde.problems.functions import Source


@dataclass
class _Block:
    """A place in the code: the open loops, with their counters and first terms, and the locals."""

    indent: str = ""
    loops: dict[Index, tuple[str, int]] = field(default_factory=dict)
    names: dict[Node, str] = field(default_factory=dict)


def source(value: Node | None, terms: Sequence[Term] | None, dim: int) -> Source:
    """Code that writes `value` to out[0], if there is one, and then the vector of `terms`."""
    writer, top = _Writer(), _Block()
    if value is not None:
        writer.compute([value], top)
        writer.line(top, f"out[0] = {top.names[value]}")
    if terms is not None:
        writer.vector(terms, int(value is not None), dim, top)
    constants = np.concatenate([np.zeros(0), *writer.constants])
    return Source("\n".join(writer.lines), constants)


def _run_at(node: Node, term: int) -> Run:
    return next(run for run in node.data if run.start <= term < run.stop)


def _position(node: Node, block: _Block, offset: int = 0) -> str | None:
    """Where a coordinate or an element lies in x, or None beyond a fixed end."""
    if node.op == "coordinate":
        return str(offset + node.data)
    counter, start = block.loops[node.indices[0]]
    run = _run_at(node, start)
    if run.first is None:
        return None
    step = counter if run.stride == 1 else f"{run.stride} * {counter}"
    return f"{step} + {offset + run.first - run.stride * run.start}"


class _Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.constants: list[np.ndarray] = []
        self.offsets: dict[Node, int] = {}
        self.stored = 0
        self.serial = itertools.count()

    def line(self, block: _Block, text: str) -> None:
        self.lines.append(block.indent + text)
        if len(self.lines) > limits.GENERATED_LINES:
            raise InputError(
                f"needs more than the limit of {limits.GENERATED_LINES:,} operations written "
                "out. Write repeated terms with vectors and sums."
            )

    def vector(self, terms: Sequence[Term], offset: int, dim: int, top: _Block) -> None:
        self.compute([term.value for term in terms], top)
        self.line(top, f"for k in range({offset}, {offset + dim}):")
        self.line(top, "    out[k] = 0.0")
        groups: dict[object, list[Term]] = {}
        for term in terms:
            # Writing to neighbours in one loop keeps it from vectorising. That is worth it only
            # to share calls of the maths library, which do not vectorise anyway.
            slow = bool(term.target.indices) and any(
                node.indices and node.op in OPERATIONS and not OPERATIONS[node.op].cheap
                for node in in_order([term.value])
            )
            groups.setdefault(term.target.indices if slow else term.target, []).append(term)
        for group in groups.values():
            indices = group[0].target.indices
            nodes = [node for term in group for node in term]
            for block in self.loop(indices[0], nodes, top) if indices else [top]:
                for target, value in group:
                    if (position := _position(target, block, offset)) is not None:
                        self.compute([value], block)
                        self.line(block, f"out[{position}] += {block.names[value]}")

    def loop(self, index: Index, roots: Sequence[Node], outer: _Block) -> Iterator[_Block]:
        """Open one loop for each stretch between the ends of chains, so that none has a branch."""
        edges = {0, index.size}
        for node in in_order(roots):
            if node.op == "element" and node.indices == (index,):
                edges.update(run.start for run in node.data)
        for start, stop in itertools.pairwise(sorted(edges)):
            counter = f"k{next(self.serial)}"
            self.line(outer, f"for {counter} in range({start}, {stop}):")
            names = {node: name for node, name in outer.names.items() if index not in node.indices}
            block = _Block(outer.indent + "    ", outer.loops | {index: (counter, start)}, names)
            written = len(self.lines)
            yield block
            if len(self.lines) == written:
                self.lines.pop()

    def compute(self, roots: Sequence[Node], block: _Block) -> None:
        """Give a local to all under `roots` that the open loops determine.

        That includes the parts of a sum's body that are the same in every term.
        """
        known = frozenset(block.loops)
        pending = [(root, known, False) for root in reversed(roots)]
        seen = set()
        while pending:
            node, known, ready = pending.pop()
            available = known.issuperset(node.indices)
            if available and node in block.names:
                continue
            if ready and available:
                block.names[node] = self.define(node, block)
            elif not ready and (node, known) not in seen:
                seen.add((node, known))
                inner = known - {node.data} if node.op in ("sum", "largest") else known
                pending.append((node, known, True))
                pending += [(arg, inner, False) for arg in reversed(node.args)]

    def define(self, node: Node, block: _Block) -> str:
        name = f"v{next(self.serial)}"
        if node.op in ("sum", "largest"):
            start, op = ("0.0", "add") if node.op == "sum" else ("-math.inf", "max")
            self.line(block, f"{name} = {start}")
            for inner in self.loop(node.data, node.args, block):
                self.compute(node.args, inner)
                update = OPERATIONS[op].code.format(name, inner.names[node.args[0]])
                self.line(inner, f"{name} = {update}")
        else:
            self.line(block, f"{name} = {self.expression(node, block)}")
        return name

    def expression(self, node: Node, block: _Block) -> str:
        if node.op in OPERATIONS:
            return OPERATIONS[node.op].code.format(*(block.names[arg] for arg in node.args))
        if node.is_constant:
            return self.lookup(node, block)
        if (position := _position(node, block)) is not None:
            return f"x[{position}]"
        return self.lookup(constant(_run_at(node, block.loops[node.indices[0]][1]).wall), block)

    def lookup(self, node: Node, block: _Block) -> str:
        if node not in self.offsets:
            self.offsets[node] = self.stored
            self.constants.append(node.data.ravel())
            self.stored += node.size
        parts, stride = [str(self.offsets[node])], node.size
        for index in node.indices:
            stride //= index.size
            parts.append(f"{stride} * {block.loops[index][0]}")
        return f"c[{' + '.join(parts)}]"
