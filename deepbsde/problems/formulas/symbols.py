"""What the names of a problem stand for, and which coordinates a subscript reads."""

import itertools
from dataclasses import dataclass, field

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, Run
from deepbsde.problems.formulas import limits, syntax


@dataclass(frozen=True)
class Variable:
    """A scalar, or a vector of `size`, that starts at `offset` in the state.

    Beyond its ends a vector repeats if it is `periodic`, or has the two values in `walls`.
    """

    name: str
    offset: int
    size: int = 1
    is_vector: bool = False
    periodic: bool = False
    walls: tuple[float, float] | None = None

    def at(self, subscript: Node, *, has_index: bool) -> Node:
        """The entries that a constant subscript, counted from 1, selects."""
        name, size = self.name, self.size
        entries = whole_numbers(subscript, name).ravel() - 1
        low, high = int(entries.min()), int(entries.max())
        # A lone x[0] is far more often a slip than a way to write the end's value.
        has_ends = has_index and (self.periodic or self.walls is not None)
        if (low < 0 or high >= size) and not has_ends:
            advice = (
                f" Say what lies beyond, with variables: {{{name}: {{size: {size}, ends: 0}}}} "
                "or ends: periodic, or give the sum a range such as i = 1..n-1."
            )
            raise InputError(
                f"{name}[{1 + (low if low < 0 else high)}] does not exist: {name} runs from "
                f"{name}[1] to {name}[{size}].{advice if has_index else ''}"
            )
        if not subscript.indices:
            if self.walls is not None and not 0 <= low < size:
                return graph.constant(self.walls[low > 0])
            return graph.coordinate(self.offset + low % size)
        stride = int(entries[1] - entries[0])
        if len(subscript.indices) > 1 or (np.diff(entries) != stride).any():
            raise InputError(f"a subscript of {name} must step evenly with one index, as 2*i - 1")
        if low < -size or high >= 2 * size:
            raise InputError(f"a subscript reaches more than the size of {name} beyond its end")
        laps, runs = entries // size, []
        edges = [0, *(np.flatnonzero(np.diff(laps)) + 1).tolist(), len(entries)]
        for start, stop in itertools.pairwise(edges):
            if laps[start] and self.walls is not None:
                runs.append(Run(start, stop, None, wall=self.walls[int(laps[start] > 0)]))
            else:
                runs.append(Run(start, stop, self.offset + int(entries[start]) % size, stride))
        return graph.element(subscript.indices[0], runs)


def whole_numbers(node: Node, name: str) -> np.ndarray:
    """The values of a subscript of `name`, or of a bound of the index `name`."""
    if not node.is_constant:
        raise InputError(f"a subscript or range of {name} cannot depend on the variables")
    rounded = np.rint(node.data)
    if (abs(rounded - node.data) > 1e-9).any() or (abs(rounded) > 1e9).any():
        raise InputError(f"a subscript or range of {name} must be a whole number below 1e9")
    return np.asarray(rounded, dtype=np.int64)


def parameter_at(name: str, values: np.ndarray, subscripts: list[Node]) -> Node:
    """The entries of a list or a matrix that constant subscripts, counted from 1, select."""
    if len(subscripts) != values.ndim:
        wanted = ("no subscript", "one subscript", "two subscripts")[values.ndim]
        raise InputError(f"{name} takes {wanted}")
    indices = graph.joint_indices(subscripts)
    entries = []
    for subscript, size in zip(subscripts, values.shape, strict=True):
        entry = whole_numbers(subscript, name)
        if (outside := entry[(entry < 1) | (entry > size)]).size:
            raise InputError(f"{name} has no entry {outside[0]}: it runs from 1 to {size}")
        entries.append(entry.reshape(graph.aligned(subscript, indices).shape) - 1)
    return graph.constant(values[tuple(entries)], indices)


@dataclass
class Symbols:
    """The names of one problem, and how much of its limits its formulas have used."""

    # Every name in the file, also those that have no value yet.
    declared: set[str] = field(default_factory=set)
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    # Names that stand for a formula, as `eps` does when it varies.
    formulas: dict[str, Node] = field(default_factory=dict)
    # The state ends with a coordinate for each number that is drawn once for a path. `dim` counts
    # these too. `hidden` has their names, and `hidden_starts` their values.
    dim: int = 0
    hidden: list[str] = field(default_factory=list)
    hidden_starts: list[Node] = field(default_factory=list)
    # The coordinate that holds each call of running_max or running_min.
    records: dict[syntax.Tree, Node] = field(default_factory=dict)
    # Whether variables may take single values with a chance above 0, so that == means something.
    has_jumps: bool = False
    drawn_lists: dict[str, Variable] = field(default_factory=dict)
    # Standard normals that have been asked for, or None wherever nothing may be random.
    draws: int | None = None
    # Those that the parameters take. The draws of x0 come after them.
    parameter_draws: int = 0
    tokens: int = 0
    work: int = 0
    written_out: int = 0

    @property
    def visible(self) -> int:
        """The number of coordinates that belong to the variables."""
        return self.dim - len(self.hidden)

    def parse(self, text: str) -> syntax.Tree:
        words = syntax.tokens(text)
        self.tokens += len(words)
        if self.tokens > limits.TOKENS:
            raise InputError(
                f"the formulas hold more than the limit of {limits.TOKENS:,} symbols. "
                "Write repeated terms with vectors and sums."
            )
        return syntax.parse(words, self.declared)

    def charge(self, node: Node) -> Node:
        """Count the work of evaluating `node` once."""
        self.work += node.size
        if self.work > limits.WORK:
            raise InputError(f"the formulas take more than the limit of {limits.WORK:,} operations")
        return node

    def shape(self, name: str) -> tuple[int, ...]:
        """The shape of a vector or of a parameter; empty for all else."""
        if name in self.drawn_lists:
            return (self.drawn_lists[name].size,)
        if name in self.variables:
            return (self.variables[name].size,) if self.variables[name].is_vector else ()
        return self.parameters[name].shape if name in self.parameters else ()
