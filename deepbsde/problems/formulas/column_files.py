"""Parameters of the form {file: fes.dat, column: 2}.

The files are read once, into texts that a run stores. The lists are then made from those texts
alone, so the originals may move or vanish.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from deepbsde.problems.columns import Columns
from deepbsde.problems.formulas import document, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.overrides import override
from deepbsde.problems.formulas.text import clean, read_table_text

_KEYS = ("file", "column")
_MENTION = re.compile(r"""\b(file|column)["']?\s*:""")


class _Reference(NamedTuple):
    parameter: str
    file: Entry
    column: Entry

    @property
    def path(self) -> str:
        return self.file.text("the name of a file").strip()


def read_tables(
    text: str, name: str, keys: Mapping[str, Any], folder: Path, known: Mapping[str, str]
) -> dict[str, str]:
    """The text of each file that a problem uses: the `known` one, or else the one in `folder`."""
    tables: dict[str, str] = {}
    for reference in _references(text, name, keys):
        if (path := reference.path) not in tables:
            with reference.file.blamed():
                tables[path] = known[path] if path in known else read_table_text(folder, path)
    return tables


def with_columns(
    text: str, name: str, keys: Mapping[str, Any], tables: Mapping[str, str]
) -> Mapping[str, Any]:
    """The overrides `keys`, with a list of numbers for each parameter that names a column."""
    parsed: dict[str, Columns] = {}
    lists = {}
    for reference in _references(text, name, keys):
        parameter, file, column = reference
        if (path := reference.path) not in tables:
            raise file.error(f"no copy of {path} was stored with the problem")
        with file.blamed():
            parsed[path] = parsed.get(path) or Columns(tables[path], path)
        which = column.text("the column's number or name").strip()
        number = syntax.plain_number(which)
        with column.blamed():
            is_number = number is not None and number.is_integer()
            lists[parameter] = parsed[path].column(int(number or 0) if is_number else which)
    return _without(keys, lists) | {f"parameters.{key}": value for key, value in lists.items()}


def _without(keys: Mapping[str, Any], names: Mapping[str, Any]) -> dict[str, Any]:
    """`keys` without those that choose a file or a column for one of `names`."""
    rest = {}
    for key, value in keys.items():
        if key == "parameters" and isinstance(value, Mapping):
            rest[key] = _without(value, names)
        elif syntax.normalised(str(key).removeprefix("parameters.")) not in names or not (
            isinstance(value, Mapping)
        ):
            rest[key] = value
    return rest


def _references(text: str, name: str, keys: Mapping[str, Any]) -> Iterator[_Reference]:
    # Most problems name no file, and a long one is slow to parse twice.
    if not _MENTION.search(text) and not _MENTION.search(repr(keys)):
        return
    root = document.from_yaml(clean(text, name), name)
    fields = dict(root.value) if isinstance(root.value, dict) else {}
    if "parameters" not in fields or not isinstance(given := fields["parameters"].value, dict):
        return
    parameters = dict(given)
    override(fields, parameters, keys, name)
    for parameter, entry in parameters.items():
        if isinstance(entry.value, dict):
            found = entry.fields(_KEYS, required=_KEYS)
            yield _Reference(syntax.normalised(parameter), found["file"], found["column"])
