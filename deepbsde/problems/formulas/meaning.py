"""From a syntax tree to a graph: names are looked up, and calls checked against a closed list."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs import graph, masks
from deepbsde.graphs.graph import Index, Node, constant
from deepbsde.graphs.operations import UNARY
from deepbsde.problems import tables
from deepbsde.problems.formulas import draws, limits, ranges
from deepbsde.problems.formulas.messages import listed, quoted, suggestion
from deepbsde.problems.formulas.symbols import Symbols, parameter_at, whole_numbers
from deepbsde.problems.formulas.syntax import Tree

_SIGNS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_ALIASES = {"ln": "log"} | {"arc" + name[1:]: name for name in ("asin", "acos", "atan", "atan2")}
_BASES = {"log2": 2.0, "log10": 10.0}
_BINARY = ("atan2", "pow", "hypot")
RUNNING = {"running_max": 1, "running_min": -1}
FUNCTIONS = (*RUNNING, *UNARY, *_BASES, *_BINARY, *ranges.REDUCTIONS, *tables.KINDS, *_ALIASES)


@dataclass(frozen=True)
class Scope:
    """The names that a formula can see: the problem's, and the indices of the sums around it."""

    symbols: Symbols
    # Each index's axis and first value. UNNAMED is the one that whole vectors follow.
    indices: dict[str, tuple[Index, int]] = field(default_factory=dict)
    depth: int = 0

    def over(self, name: str, first: int, size: int) -> tuple["Scope", Index]:
        """The scope inside a sum, or inside the formula for each entry of a vector."""
        if self.depth >= limits.SUM_DEPTH:
            raise InputError(f"sums are nested deeper than the limit of {limits.SUM_DEPTH}")
        if size > graph.MOST_TERMS:
            raise InputError(f"a sum has more than the limit of {graph.MOST_TERMS:,} terms")
        index = Index(self.depth, size)
        indices = {key: value for key, value in self.indices.items() if key != ranges.UNNAMED}
        indices[name] = (index, first)
        # Under two named indices, a whole vector could follow either.
        if not self.depth:
            indices[ranges.UNNAMED] = (index, first)
        return Scope(self.symbols, indices, self.depth + 1), index

    def apply(self, op: str, *args: Node) -> Node:
        return self.symbols.charge(graph.apply(op, *args))

    def fold(self, op: str, args: list[Node]) -> Node:
        return functools.reduce(functools.partial(self.apply, op), args)

    def value(self, tree: Tree) -> Node:
        """The number that `tree` stands for. A condition is 1 where it holds and 0 elsewhere."""
        match tree.kind:
            case "number":
                return constant(float(tree.text))
            case "name":
                return self._name(tree.text)
            case "subscript":
                return self._subscript(tree)
            case "call":
                return self._call(tree)
            case "bars":
                is_norm = ranges.has_whole_vector(tree.parts[0], self.symbols)
                return self._call(Tree("call", "norm" if is_norm else "abs", tree.parts))
            case "range":
                raise InputError("a range belongs at the end of a sum: sum(x[i]^2, i = 1..n)")
            case "and" | "or" | "not":
                for part in tree.parts:
                    require_condition(part)
        args = [self.value(part) for part in tree.parts]
        match tree.kind:
            case "minus":
                return self.apply("neg", args[0])
            case "not":
                return self.apply("sub", constant(1), args[0])
            case "and" | "or":
                return self.fold("mul" if tree.kind == "and" else "max", args)
            case "comparison":
                links = zip(tree.signs, args, args[1:], strict=False)
                return self.fold("mul", [self._compare(*link) for link in links])
        total = args[0]
        for sign, arg in zip(tree.signs, args[1:], strict=True):
            total = self.apply(_SIGNS[sign], total, arg)
        return total

    def _compare(self, sign: str, a: Node, b: Node) -> Node:
        if sign in ("==", "!=") and not (self.symbols.has_jumps or self._are_drawn(a, b)):
            raise InputError(
                f"{sign} is for indices and parameters, and for variables that jump. Compare other "
                "variables with <=, >="
            )
        return self.apply(sign, a, b)

    def _are_drawn(self, *nodes: Node) -> bool:
        leaves = [n for n in graph.in_order(nodes) if n.op in graph.STATE_LEAVES]
        are_hidden = (graph.positions(leaf).min() >= self.symbols.visible for leaf in leaves)
        return not graph.uses_time(nodes) and all(are_hidden)

    def _counter(self, name: str) -> Node:
        index, first = self.indices[name]
        return self.symbols.charge(constant(first + np.arange(index.size), (index,)))

    def _name(self, name: str) -> Node:
        symbols = self.symbols
        if name in self.indices and name not in symbols.declared:
            return self._counter(name)
        shape = symbols.shape(name)
        if shape == (1,):
            return self._entries(name, [constant(1)])
        if len(shape) == 1 and ranges.UNNAMED in self.indices:
            index, first = self.indices[ranges.UNNAMED]
            if (first, index.size) == (1, shape[0]):
                return self._entries(name, [self._counter(ranges.UNNAMED)])
        if len(shape) == 1:
            raise InputError(
                f"{name} is a vector of {shape[0]}, where one number is needed. Pick an entry, as "
                f"in {name}[1] or {name}[i], or use sum, mean, norm, max or min."
            )
        if name in symbols.variables:
            return graph.coordinate(symbols.variables[name].offset)
        if name in symbols.parameters:
            return self._entries(name, [])
        if name in symbols.formulas:
            return symbols.formulas[name]
        if name == "t" and name not in symbols.declared:
            return graph.time()
        if name in _CONSTANTS and name not in symbols.declared:
            return constant(_CONSTANTS[name])
        raise self._unknown(name)

    def _unknown(self, name: str) -> InputError:
        symbols = self.symbols
        if name in symbols.declared:
            return InputError(
                f"{name} cannot be used here: this must be a constant, made of numbers and of "
                "parameters that are defined before it"
            )
        if name == "time":
            hint = " in a file that does not declare t itself" * ("t" in symbols.declared)
            return InputError(f"unknown name 'time'. The time since the start is t{hint}.")
        if name in FUNCTIONS:
            return InputError(f"{name} is a function: write {name}(...)")
        known = [*symbols.variables, *symbols.parameters, *symbols.formulas, *symbols.drawn_lists]
        known += filter(None, self.indices)
        hint = suggestion(name, known)
        if name in ("i", "j", "k"):
            hint = " An index exists only in a sum, and i also in the formula for a vector."
        elif len(name) == 2 and set(name) <= set(known):
            hint = f" For a product, write {name[0]}*{name[1]}."
        elif symbols.shape(stem := name.rstrip("0123456789i").rstrip("_")):
            hint = f" For an entry, write {stem}[{name[len(stem) :].lstrip('_')}]."
        names = f"The names here are {listed(known)}." if known else "Define it under parameters."
        return InputError(f"unknown name {quoted(name)}.{hint} {names}")

    def _subscript(self, tree: Tree) -> Node:
        if not self.symbols.shape(tree.text):
            self._name(tree.text)
            raise InputError(f"{tree.text} is one number, so it takes no subscript")
        if "i" in self.symbols.declared and any(part.text == "i" for part in tree.parts):
            raise InputError(
                f"{tree.text}[i] is ambiguous, because i is also a variable or a parameter. "
                "Rename that one, or use another index."
            )
        has_index = any(name in self.indices for name in ranges.names_in(tree))
        return self._entries(tree.text, [self.value(part) for part in tree.parts], has_index)

    def _entries(self, name: str, subscripts: list[Node], has_index: bool = False) -> Node:
        if name in self.symbols.parameters:
            values = self.symbols.parameters[name]
            return self.symbols.charge(parameter_at(name, values, subscripts))
        if len(subscripts) != 1:
            raise InputError(f"{name} takes one subscript")
        vector = self.symbols.variables.get(name) or self.symbols.drawn_lists[name]
        return vector.at(subscripts[0], has_index=has_index)

    def _call(self, tree: Tree) -> Node:
        name = _ALIASES.get(tree.text, tree.text)
        if name in RUNNING:
            if tree not in self.symbols.records:
                raise InputError(f"{name} follows a path, so it has no value here")
            return self.symbols.records[tree]
        if draws.is_draw(name, self.symbols):
            indices = tuple(sorted({index for index, _ in self.indices.values()}))
            args = [self.value(part) for part in tree.parts]
            return self.symbols.charge(draws.drawn(name, args, indices, self.symbols))
        if name in draws.LAWS:
            raise InputError(
                f"{name} is a variable or a parameter in this file. For a product write "
                f"{name}*(...). To draw from the law {name}, give yours another name."
            )
        if name not in FUNCTIONS:
            hint = suggestion(name, (*FUNCTIONS, *draws.LAWS))
            if name in self.symbols.declared:
                hint = f" For a product write {name}*(...), and for an entry {name}[...]."
            elif name.lower() in ("cummax", "cummin", "runmax", "runmin", "peak", "sup", "inf"):
                hint = " The extreme along the path so far is running_max(...) or running_min(...)."
            elif name.lower() in ("table", "lookup", "interpolate", "interp1", "interp1d"):
                hint = (
                    " A table is interp(x, xs, ys) or spline(x, xs, ys), with lists in parameters."
                )
            elif name.lower() in ("floor", "mod", "round", "ceil"):
                hint = " For dates, give a stop the key at. For a periodic variable, use wrap."
            elif name.lower() in ("where", "if", "piecewise", "heaviside", "step", "indicator"):
                hint = " A comparison counts as 0 or 1: write (x > 0)*a + (x <= 0)*b."
            raise InputError(
                f"unknown function {quoted(name)}.{hint} The functions are {listed(FUNCTIONS)}."
            )
        if name in ("norm", "hypot"):
            return self.apply("sqrt", self._squared_norm(tree))
        if ranges.is_reduction(tree, self.symbols):
            return self._reduction(tree)
        if name in tables.KINDS:
            return self._table(name, tree.parts)
        if name in ranges.TOTALS:
            raise InputError(f"write {name}(x[i]^2), or with a range {name}(x[i]^2, i = 1..n)")
        args = [self.value(part) for part in tree.parts]
        if name in ("max", "min"):
            return self.fold(name, args)
        if len(args) != 1 + (name in _BINARY):
            wanted = "two arguments" if name in _BINARY else "one argument"
            raise InputError(f"{name} takes {wanted}, got {len(args)}. Decimals take a point: 0.5.")
        if name in _BASES:
            return self.apply("div", self.apply("log", *args), constant(math.log(_BASES[name])))
        return self.apply(name, *args)

    def _table(self, kind: str, parts: tuple[Tree, ...]) -> Node:
        if len(parts) != 3 or any(part.kind != "name" for part in parts[1:]):
            raise InputError(f"write {kind}(x, xs, ys), where xs and ys name lists in parameters")
        names = parts[1].text, parts[2].text
        for name in names:
            if name not in self.symbols.declared:
                raise self._unknown(name)
            if name not in self.symbols.parameters or len(self.symbols.shape(name)) != 1:
                raise InputError(
                    f"in {kind}(x, xs, ys), {name} must be a list of fixed numbers in parameters"
                )
        xs, ys = (self.symbols.parameters[name] for name in names)
        return self.apply(tables.fitted(kind, xs, ys, names), self.value(parts[0]))

    def _squared_norm(self, call: Tree) -> Node:
        def squared(part: Tree) -> Tree:
            return Tree("arithmetic", "", (part, Tree("number", "2")), ("^",))

        if stated := ranges.stated_ranges(call, self.symbols):
            return self._reduction(Tree("call", "sum", (squared(call.parts[0]), *stated)))
        squares = []
        for part in call.parts:
            used = {name for name, _ in ranges.uses(part, self.symbols)}
            # norm(x[i], y[i]) inside a sum over i is the length of one pair.
            is_vector = ranges.UNNAMED in used or used - set(self.indices) or len(call.parts) == 1
            square = squared(part)
            if call.text == "norm" and used and is_vector:
                square = Tree("call", "sum", (square,))
            squares.append(self.value(square))
        return self.fold("add", squares)

    def _reduction(self, call: Tree) -> Node:
        body = call.parts[0]
        stated = ranges.stated_ranges(call, self.symbols) or [
            Tree("name", name) for name in ranges.implied_indices(body, self.symbols, self.indices)
        ]
        if not stated:
            self.value(body)
            raise InputError(
                f"{call.text} has nothing to run over. Use a vector, as in {call.text}(x[i]), or "
                "add a range such as i = 1..n."
            )
        # In sum(…, j = i+1..n) with no i around it, i runs over its whole vector.
        named = {part.text for part in stated} | set(self.indices) | self.symbols.declared
        in_bounds = {name for part in stated for end in part.parts for name in ranges.names_in(end)}
        used = dict.fromkeys(name for name, _ in ranges.uses(body, self.symbols))
        stated = [*(Tree("name", n) for n in used if n in in_bounds and n not in named), *stated]
        inner, axes, kept = self, [], constant(1)
        for part in stated:
            if part.kind == "mask" and part.text in inner.indices:
                raise InputError(f"{part.text} is in use; put the new index first, as in j != i")
            low, high = inner._bounds(part, body)
            first, last = int(low.data.min()), int(high.data.max())
            if last < first:
                raise InputError(f"the range {part.text} = {first}..{last} is empty")
            # A range that follows an outer index is the widest one, with terms left out.
            varying = [(sign, end) for sign, end in ((">=", low), ("<=", high)) if end.indices]
            inner, index = inner.over(part.text, first, last - first + 1)
            for sign, end in varying:
                kept = kept * inner.apply(sign, inner._counter(part.text), end)
            if part.kind == "mask":
                kept = kept * inner.value(part.parts[0])
            axes.append(index)
        node = inner.value(body)
        if call.text in ("max", "min"):
            side = -1 if call.text == "min" else 1
            return side * masks.masked("largest", side * node, axes, kept)
        if call.text == "prod":
            return self._product(node, axes, kept)
        total = masks.masked("sum", node, axes, kept)
        if call.text == "mean":
            return self.apply("div", total, masks.masked("sum", constant(1), axes, kept))
        return total

    def _product(self, body: Node, axes: list[Index], kept: Node) -> Node:
        each = 1 + sum(bool(node.indices) for node in graph.in_order([body]))
        operations = each * math.prod(index.size for index in axes)
        self.symbols.written_out += operations
        if self.symbols.written_out > limits.OPERATIONS:
            raise InputError(
                f"products need more than the limit of {limits.OPERATIONS:,} operations written "
                "out. For positive factors, write exp(sum(log(...)))."
            )
        return masks.product(body, axes, kept)

    def _bounds(self, part: Tree, body: Tree) -> tuple[Node, Node]:
        """The first and last value of an index. They may depend on the indices around it."""
        name = part.text
        if name in self.symbols.declared:
            raise InputError(f"{name} is a variable or a parameter; give the index another name")
        if part.kind != "range":
            return constant(1), constant(ranges.implied_size(name, body, self.symbols))
        ends = [self.value(bound) for bound in part.parts]
        low, high = (constant(whole_numbers(end, name), end.indices) for end in ends)
        return low, high


def require_condition(tree: Tree) -> None:
    if tree.kind not in ("comparison", "and", "or", "not"):
        raise InputError("expected a condition, such as x >= 1, but found only a value")
