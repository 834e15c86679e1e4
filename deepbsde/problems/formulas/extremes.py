"""`running_max(...)` and `running_min(...)`, each of which adds a coordinate to the state."""

from collections.abc import Iterable, Iterator

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.problems import memory
from deepbsde.problems.formulas import syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.meaning import RUNNING, Scope
from deepbsde.problems.formulas.symbols import Symbols
from deepbsde.problems.formulas.syntax import Tree
from deepbsde.problems.functions import Formula


def declare(entries: Iterable[Entry], symbols: Symbols) -> list[memory.Extreme]:
    """Give each distinct call in `entries` its coordinate, inner ones first."""
    found = []
    for entry in (text for each in entries for text in _texts(each)):
        if not any(name in entry.value for name in RUNNING):
            continue
        with entry.blamed():
            for call in _calls(syntax.parse(syntax.tokens(entry.text()), symbols.declared)):
                if call in symbols.records:
                    continue
                if len(call.parts) != 1:
                    raise InputError(f"{call.text} takes one formula")
                node, sign = Scope(symbols).value(call.parts[0]), RUNNING[call.text]
                found.append(memory.Extreme(symbols.dim, Formula(node), sign))
                symbols.records[call] = graph.coordinate(symbols.dim)
                inner = call.parts[0].text if call.parts[0].kind == "name" else len(found)
                symbols.hidden.append(f"{call.text}({inner})")
                symbols.hidden_starts.append(graph.constant(-sign * memory.NO_RECORD))
                symbols.dim += 1
    return found


def _texts(entry: Entry) -> Iterator[Entry]:
    if isinstance(entry.value, str):
        yield entry
        return
    items = entry.value.items() if isinstance(entry.value, dict) else enumerate(entry.value)
    for key, item in items:
        yield from () if key == "name" else _texts(item)


def _calls(tree: Tree) -> Iterator[Tree]:
    for part in tree.parts:
        yield from _calls(part)
    if tree.kind == "call" and tree.text in RUNNING:
        yield tree
