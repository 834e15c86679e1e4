"""Replace a file's values by those given on the command line."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from deepbsde.problems.formulas import document, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.messages import listed, suggestion

_KEYS = ("x0", "eps", "sigma", "horizon")


def override(
    fields: dict[str, Entry], parameters: dict[str, Entry], overrides: Mapping[str, Any], name: str
) -> None:
    """Change the top-level `fields` and the `parameters` of a problem in place."""
    spellings = {syntax.normalised(text): text for text in parameters}
    # A parameter named like a key is meant if that key is absent or is written in terms of it.
    shadowed = {
        key
        for key in _KEYS
        if key in spellings and (key not in fields or _mentions(fields[key], key))
    }
    done: set[str] = set()
    for path, entry in _flattened(document.from_data(overrides, f"{name}, override")):
        key = syntax.normalised(path.removeprefix("parameters."))
        is_parameter = path.startswith("parameters.") or key not in _KEYS or key in shadowed
        if is_parameter and key in spellings:
            target = f"parameters.{key}"
            parameters[spellings[key]] = _laid_over(parameters[spellings[key]], entry)
        elif path in ("horizon", "horizon.time"):
            target = "horizon"
            _set_horizon(fields, entry)
        elif path in _KEYS:
            target = "x0" if path == "x0" else "the noise (eps or sigma)"
            if path != "x0":
                for other in ("sigma", "eps", "diffusivity"):
                    fields.pop(other, None)
            fields[path] = entry
        else:
            known = list(dict.fromkeys([*spellings, *_KEYS]))
            raise entry.error(
                f"there is nothing of this name to override.{suggestion(key, known)} "
                f"There are {listed(known)}."
            )
        if target in done:
            raise entry.error(f"{target} is overridden twice; keep one")
        done.add(target)


def _laid_over(old: Entry, new: Entry) -> Entry:
    """A new column keeps the file of {file: ..., column: ...}, and a new file the column."""
    if isinstance(old.value, dict) and isinstance(new.value, dict):
        return replace(new, value=old.value | new.value)
    return new


def _flattened(entry: Entry) -> Iterator[tuple[str, Entry]]:
    for path, item in entry.mapping("names and values").items():
        if path in ("parameters", "horizon") and isinstance(item.value, dict):
            yield from ((f"{path}.{key}", _with_lists(each)) for key, each in item.value.items())
        else:
            yield path, _with_lists(item)


def _with_lists(entry: Entry) -> Entry:
    """Read a list that arrived as text, which quoting in a shell easily causes."""
    if not (isinstance(entry.value, str) and entry.value.lstrip().startswith("[")):
        return entry
    return document.from_data(
        document.from_yaml(entry.value, entry.origin), entry.origin, entry.key
    )


def _set_horizon(fields: dict[str, Entry], time: Entry) -> None:
    old = fields.pop("horizon", None)
    if not time.is_null:
        kept = old.value if old is not None and isinstance(old.value, dict) else {}
        fields["horizon"] = replace(time, value=kept | {"time": time})


def _mentions(entry: Entry, name: str) -> bool:
    if isinstance(entry.value, str):
        with entry.blamed():
            return name in syntax.tokens(entry.value)
    items = entry.value.values() if isinstance(entry.value, dict) else entry.value
    return any(_mentions(item, name) for item in items)
