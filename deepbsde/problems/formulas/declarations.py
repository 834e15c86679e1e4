"""Read `parameters` and `variables`, and values that are given for each variable."""

from collections.abc import Iterator

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Node, Run, Term
from deepbsde.graphs.rolling import rolled_sums
from deepbsde.problems.formulas import drawn_parameters, limits, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.meaning import Scope
from deepbsde.problems.formulas.messages import listed, quoted
from deepbsde.problems.formulas.symbols import Symbols, Variable
from deepbsde.problems.starts import Drawn, Start

_NOT_CONSTANT = "must be a constant: it may use parameters, but not variables or the time"


def formula(entry: Entry, scope: Scope) -> Node:
    text = entry.text()
    if (value := syntax.plain_number(text)) is not None:
        return graph.constant(value)
    with entry.blamed():
        node = scope.value(scope.symbols.parse(text))
    if len(graph.in_order([node])) > limits.OPERATIONS:
        raise entry.error(
            f"needs more than the limit of {limits.OPERATIONS:,} operations written out. "
            "Write repeated terms with vectors and sums."
        )
    return rolled_sums([node])[0]


def number(entry: Entry, symbols: Symbols) -> float:
    """A number, or a formula of the parameters."""
    value = syntax.plain_number(entry.text())
    return (
        float(_constant(entry, formula(entry, Scope(symbols)), symbols)) if value is None else value
    )


def _constant(entry: Entry, node: Node, symbols: Symbols) -> np.ndarray:
    if node.is_constant:
        return node.data
    if drawn_parameters.is_used(node, symbols):
        raise entry.error("must be the same for all paths, so it cannot use a drawn parameter")
    raise entry.error(_NOT_CONSTANT)


def array(entry: Entry, symbols: Symbols) -> np.ndarray:
    """A number, a list of numbers, or a matrix as a list of rows."""
    if not isinstance(entry.value, list):
        return np.array(number(entry, symbols))
    if not entry.value:
        raise entry.error("the list is empty")
    if not any(isinstance(row.value, list) for row in entry.value):
        return np.array([number(item, symbols) for item in entry.value])
    return np.array([[number(item, symbols) for item in row] for row in rows_of(entry)])


def rows_of(entry: Entry) -> list[list[Entry]]:
    """The entries of a matrix."""
    assert isinstance(entry.value, list)
    rows: list[list[Entry]] = []
    for row in entry.value:
        if not isinstance(row.value, list) or not row.value:
            raise row.error("each row of a matrix must be a list of numbers")
        rows.append(row.value)
        if len(rows[-1]) != len(rows[0]):
            raise row.error(
                f"has {len(rows[-1])} numbers, but the first row has {len(rows[0])}. "
                "Decimals take a point: 0.5."
            )
    return rows


def declare(variables: Entry, parameters: dict[str, Entry]) -> Symbols:
    """Evaluate the parameters in order, and then lay the variables out in the state."""
    symbols = Symbols()
    specs = [(_new_name(text, at, symbols), at, size) for text, at, size in _listing(variables)]
    if not specs:
        raise variables.error("name at least one variable, as in [x, y]")
    named = {_new_name(text, entry, symbols): entry for text, entry in parameters.items()}
    # Sizes need the fixed parameters, and the drawn ones find their places after the variables.
    random: dict[str, Entry] = {}
    for name, entry in named.items():
        if isinstance(entry.value, dict):
            raise entry.error(
                "expected a number, a formula or a list, got keys and values. "
                "{file: ..., column: ...} works in a problem that is read from a file."
            )
        if drawn_parameters.is_random(entry, random, symbols):
            random[name] = entry
        else:
            symbols.parameters[name] = array(entry, symbols)
    laid_out = {}
    for name, entry, has_size in specs:
        variable = _vector(name, entry, symbols) if has_size else Variable(name, symbols.dim)
        laid_out[name] = variable
        symbols.dim += variable.size
        if symbols.dim > limits.DIMENSION:
            raise entry.error(f"the dimension is above the limit of {limits.DIMENSION:,}")
    for name, entry in random.items():
        _declare_random(name, entry, symbols)
    symbols.variables = laid_out
    return symbols


def _declare_random(name: str, entry: Entry, symbols: Symbols) -> None:
    is_list = isinstance(entry.value, list)
    items = entry.value if isinstance(entry.value, list) else [entry]
    if any(isinstance(item.value, list) for item in items):
        raise entry.error("a matrix cannot be drawn or use a drawn parameter; a list can")
    symbols.draws = symbols.parameter_draws
    nodes = [formula(item, Scope(symbols)) for item in items]
    symbols.parameter_draws, symbols.draws = symbols.draws, None
    if graph.uses_time(nodes):
        raise entry.error(_NOT_CONSTANT)
    with entry.blamed():
        drawn_parameters.declare(name, nodes, is_list, symbols)


def _listing(entry: Entry) -> Iterator[tuple[str, Entry, bool]]:
    """Each variable's name, its entry, and whether that entry describes a vector."""
    for item in entry.value if isinstance(entry.value, list) else [entry]:
        if isinstance(item.value, dict):
            for name, spec in item.value.items():
                yield name, spec, spec.value not in ("", "~")
        else:
            yield from ((name, item, False) for name in item.text("a name").split(","))


def _new_name(text: str, entry: Entry, symbols: Symbols) -> str:
    name = syntax.normalised(text)
    if not syntax.is_name(name):
        hint = entry.splitting_hint(text) or " Write names as [x, y], and a vector as {x: 100}."
        raise entry.error(
            f"{quoted(text)} is not a name, which is a letter and then letters, digits or _.{hint}"
        )
    if name in symbols.declared:
        raise entry.error(f"{name} is declared twice among the variables and parameters")
    symbols.declared.add(name)
    return name


def _vector(name: str, entry: Entry, symbols: Symbols) -> Variable:
    has_keys = isinstance(entry.value, dict)
    fields = entry.fields(("size", "ends"), ("size",)) if has_keys else {"size": entry}
    size = number(fields["size"], symbols)
    if size < 1 or not size.is_integer():
        raise fields["size"].error(f"the size must be a whole number of 1 or more, got {size:g}")
    ends = fields.get("ends")
    periodic, walls = ends is not None and ends.value == "periodic", None
    if ends is not None and not periodic:
        is_word = isinstance(ends.value, str) and syntax.is_name(ends.value)
        is_unknown = is_word and syntax.normalised(ends.text()) not in {*symbols.declared, "pi"}
        if is_unknown or (values := array(ends, symbols)).shape not in ((), (2,)):
            raise ends.error("expected periodic, a fixed value such as 0, or [left, right]")
        walls = (float(values.flat[0]), float(values.flat[-1]))
    return Variable(name, symbols.dim, int(size), True, periodic, walls)


def per_variable(entry: Entry, symbols: Symbols) -> Iterator[tuple[Entry, Term]]:
    """Read one formula for all, one for each variable or coordinate, or a mapping by name.

    Drawn parameters get no term.
    """
    variables = list(symbols.variables.values())
    if isinstance(entry.value, dict):
        by_name = {syntax.normalised(name): item for name, item in entry.value.items()}
        if len(by_name) < len(entry.value):
            raise entry.error("a variable is given twice, in two spellings")
        names = symbols.variables
        fields = Entry(by_name, entry.origin, entry.line, entry.key).fields(names, names)
        items = [fields[name] for name in names]
    elif isinstance(entry.value, str):
        items = [entry] * len(variables)
    elif len(entry.value) == len(variables):
        items = entry.value
    else:
        also = f" or {len(variables)} (one for each variable)" * (len(variables) != symbols.visible)
        yield from _per_coordinate(entry, 0, symbols.visible, symbols, also)
        return
    for variable, item in zip(variables, items, strict=True):
        if variable.is_vector and isinstance(item.value, list):
            yield from _per_coordinate(item, variable.offset, variable.size, symbols)
        elif variable.is_vector:
            yield item, _per_entry(item, variable, symbols)
        else:
            yield item, Term(graph.coordinate(variable.offset), formula(item, Scope(symbols)))


def _per_entry(entry: Entry, variable: Variable, symbols: Symbols) -> Term:
    scope, index = Scope(symbols).over("i", 1, variable.size)
    target = graph.element(index, [Run(0, variable.size, variable.offset)])
    return Term(target, formula(entry, scope))


def _per_coordinate(
    entry: Entry, offset: int, size: int, symbols: Symbols, also: str = ""
) -> Iterator[tuple[Entry, Term]]:
    assert isinstance(entry.value, list)
    if len(entry.value) != size:
        hint = " Decimals take a point, and a formula with commas needs quotes."
        raise entry.error(
            f"has {len(entry.value)} entries, but needs {size} (one for each coordinate){also}."
            + hint * (len(entry.value) > size)
        )
    for position, item in enumerate(entry.value, offset):
        yield item, Term(graph.coordinate(position), formula(item, Scope(symbols)))


def start(entry: Entry, symbols: Symbols) -> np.ndarray | Start:
    """A constant for each coordinate, or formulas of random numbers."""
    symbols.draws, terms = symbols.parameter_draws, []
    for item, (target, value) in per_variable(entry, symbols):
        value = drawn_parameters.at_start(value, symbols)
        if graph.uses_state([value]) or graph.uses_time([value]):
            raise item.error(_NOT_CONSTANT)
        terms.append(Term(target, value))
    for position, value in enumerate(symbols.hidden_starts, symbols.visible):
        terms.append(Term(graph.coordinate(position), value))
    count, symbols.draws = symbols.draws, None
    drawn = Drawn(Assembly(tuple(terms), symbols.dim), count)
    is_random = not all(term.value.is_constant for term in terms)
    return drawn if is_random else drawn.draw(np.random.default_rng(0), 1)[0]


def periods(entry: Entry, symbols: Symbols) -> dict[int, tuple[float, float]]:
    """The ranges of periodic variables, for each of their coordinates."""
    found: dict[int, tuple[float, float]] = {}
    for text, item in entry.mapping("variables with ranges, as in {phi: [-pi, pi]}").items():
        if (variable := symbols.variables.get(syntax.normalised(text))) is None:
            raise item.error(f"{quoted(text)} is not among {listed(symbols.variables)}")
        ends = array(item, symbols)
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise item.error("expected [low, high] with low < high, such as [-pi, pi]")
        found |= {variable.offset + k: (ends[0], ends[1]) for k in range(variable.size)}
    return found
