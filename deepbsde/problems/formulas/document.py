"""YAML or Python data as a tree of entries that remember where they stand.

Every scalar stays text. YAML's own typing would turn a variable named `no` into False, 010 into
eight and 1e-3 into a string; here the formula parser alone says what a value means.
"""

import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import yaml

from deepbsde.errors import InputError
from deepbsde.problems.formulas import limits
from deepbsde.problems.formulas.messages import listed, quoted, suggestion

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_QUOTE_ADVICE = "Inside [ ] or { }, put a formula in quotes if it has commas or brackets."


# Words from users' own fields, with the key that says the same.
_MEANT = {
    word: key
    for key, words in {
        "diffusivity": "d diffusion diffusion_coefficient mobility",
        "sigma": "noise volatility vol",
        "correlation": "rho corr covariance",
        "discount": "interest rate killing discount_rate hazard",
        "jumps": "reactions events transitions resets",
        "driver": "generator nonlinearity hamiltonian",
        "potential": "energy free_energy pmf",
        "horizon": "maturity expiry t_max time",
        "at": "dates when times every monitoring",
        "stop": "barrier boundary absorb absorbing exit",
        "rate": "propensity intensity",
        "by": "size change stoichiometry",
    }.items()
    for word in words.split()
}


class PlacedError(InputError):
    """An error whose message already names the file, line and key."""


@dataclass(frozen=True)
class Entry:
    """A value, with the file, line and key that an error about it should name."""

    value: "str | list[Entry] | dict[str, Entry]"
    origin: str
    line: int | None
    key: str

    def error(self, cause: str) -> PlacedError:
        line = "" if self.line is None else f", line {self.line}"
        return PlacedError(f"{self.origin}{line}: {self.key + ': ' if self.key else ''}{cause}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Attribute to this entry the errors that do not name a place yet."""
        try:
            yield
        except PlacedError:
            raise
        except InputError as error:
            raise self.error(str(error)) from None

    @property
    def is_null(self) -> bool:
        return self.value in _NULLS

    def text(self, expected: str = "a number or a formula") -> str:
        if not isinstance(self.value, str):
            found = "a list" if isinstance(self.value, list) else "keys and values"
            raise self.error(f"expected {expected}, got {found}")
        if self.value.strip() in ("", "~"):
            raise self.error(f"has no value; expected {expected}")
        return self.value

    def mapping(self, expected: str) -> "dict[str, Entry]":
        if not isinstance(self.value, dict):
            found = "a list" if isinstance(self.value, list) else quoted(self.value)
            raise self.error(f"expected {expected}, got {found}")
        return self.value

    def fields(
        self, allowed: Collection[str], required: Collection[str] = ()
    ) -> "dict[str, Entry]":
        """The entries of a mapping whose keys must be among `allowed`."""
        fields = self.mapping(f"'key: value' with the keys {listed(allowed)}")
        for key, entry in fields.items():
            if key not in allowed:
                meant = _MEANT.get(key.lower(), "")
                hint = entry.splitting_hint(key) or suggestion(
                    meant if meant in allowed else key, allowed
                )
                raise entry.error(f"unknown key.{hint} The keys here are {listed(allowed)}.")
        for key in required:
            if key not in fields:
                raise self.error(f"the key {key} is missing")
        return dict(fields)

    def splitting_hint(self, key: str) -> str:
        """Advice for a key that is probably the tail of a value that YAML split at a comma."""
        if self.value != "":
            return ""
        if key[:1].isdigit():
            return " If a decimal comma was meant, write a point: 0.5."
        if ":" in key or "=" in key.replace(">=", "").replace("<=", ""):
            return " Write 'key: value', with a space after the colon."
        return f" {_QUOTE_ADVICE}" if ")" in key else ""


class _Builder:
    """Counts what it builds, so that neither aliases nor cycles can expand without end."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.count = 0
        self.anchors: dict[str, Entry] = {}

    def place(self, line: int | None, key: str, depth: int) -> Entry:
        self.count += 1
        here = Entry("", self.origin, line, key if len(key) <= 80 else key[:77] + "...")
        if depth > limits.DOCUMENT_DEPTH:
            raise here.error(f"nested deeper than the limit of {limits.DOCUMENT_DEPTH} levels")
        if self.count > limits.VALUES:
            raise here.error(f"more than the limit of {limits.VALUES:,} values")
        return here

    def from_events(self, event: Any, events: Iterator[Any], key: str, depth: int) -> Entry:
        here = self.place(event.start_mark.line + 1, key, depth)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise here.error(f"*{event.anchor} refers to no earlier &{event.anchor}")
            return self.from_data(self.anchors[event.anchor], key, depth, here.line)
        if event.tag is not None and not re.search(":(str|int|float|seq|map)$", event.tag):
            raise here.error("YAML tags, which begin with !, are not supported")
        value: str | list[Entry] | dict[str, Entry]
        if isinstance(event, yaml.ScalarEvent):
            value = event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(events), yaml.SequenceEndEvent):
                value.append(self.from_events(item, events, f"{key}[{len(value)}]", depth + 1))
        else:
            value = self._pairs(events, key, depth + 1)
        entry = Entry(value, self.origin, here.line, here.key)
        if event.anchor is not None:
            self.anchors[event.anchor] = entry
        return entry

    def _pairs(self, events: Iterator[Any], key: str, depth: int) -> dict[str, Entry]:
        pairs: dict[str, Entry] = {}
        merged: dict[str, Entry] = {}
        while not isinstance(event := next(events), yaml.MappingEndEvent):
            label = self.from_events(event, events, key, depth)
            name = label.text("a name as the key").strip()
            entry = self.from_events(next(events), events, _child(key, name), depth)
            if name == "<<":
                merged |= entry.mapping("an alias of keys and values")
            elif name in pairs:
                raise entry.error(f"given twice; it is also on line {pairs[name].line}")
            else:
                # A block starts below its key, and people look for the key.
                pairs[name] = Entry(entry.value, self.origin, label.line, entry.key)
        return merged | pairs

    def from_data(self, data: Any, key: str, depth: int, line: int | None = None) -> Entry:
        here = self.place(line, key, depth)
        if isinstance(data, Entry):
            data = data.value
        elif hasattr(data, "tolist"):
            data = data.tolist()
        value: str | list[Entry] | dict[str, Entry]
        if data is None or isinstance(data, str):
            value = "~" if data is None else data
        elif isinstance(data, numbers.Real) and not isinstance(data, bool):
            if not -1e308 < data < 1e308:  # type: ignore[operator]
                raise here.error("must be a finite number")
            value = repr(float(data))
        elif isinstance(data, Mapping):
            value = {
                str(name): self.from_data(item, _child(key, str(name)), depth + 1, line)
                for name, item in data.items()
            }
        elif isinstance(data, Sequence) and not isinstance(data, bytes):
            value = [
                self.from_data(item, f"{key}[{i}]", depth + 1, line) for i, item in enumerate(data)
            ]
        else:
            raise here.error(f"expected a number, a formula or a list, got a {type(data).__name__}")
        return Entry(value, self.origin, line, here.key)


def _child(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


def from_data(data: Any, origin: str, key: str = "") -> Entry:
    """Entries for numbers, strings, lists, arrays and mappings."""
    return _Builder(origin).from_data(data, key, 0)


def from_yaml(text: str, origin: str) -> Entry:
    """Entries for one YAML document."""
    builder = _Builder(origin)
    documents: list[Entry] = []
    try:
        events = yaml.parse(text, Loader=_LOADER)
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                document = builder.from_events(next(events), events, "", 0)
                if document.value != "":
                    documents.append(document)
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, origin) from None
    except (yaml.YAMLError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{origin}: not valid YAML: {error}") from None
    if not documents:
        raise InputError(f"{origin}: empty. A problem needs at least variables, eps, stop and x0.")
    if len(documents) > 1:
        raise documents[1].error("a second YAML document starts here; a file holds one problem")
    return documents[0]


def _syntax_error(error: yaml.MarkedYAMLError, text: str, origin: str) -> InputError:
    lines = text.split("\n")
    found = error.problem_mark.line if error.problem_mark else 0
    context = error.context or ""
    # An unclosed bracket or quote is noticed only on a later line.
    opened = error.context_mark.line if error.context_mark and "block" not in context else found
    line = min(opened, len(lines) - 1)
    advice = "Check the indentation and the space after each colon, and put formulas in quotes."
    if "flow" in context:
        advice = f"Check that each bracket is closed. {_QUOTE_ADVICE}"
    return InputError(
        f"{origin}, line {line + 1}: not valid YAML in {quoted(lines[line].strip())}: "
        f"{error.problem}{f' on line {found + 1}' if found != line else ''}. {advice}"
    )
