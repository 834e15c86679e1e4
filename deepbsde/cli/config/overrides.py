"""From overrides as people type them to overrides as Hydra's grammar wants them."""

import difflib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from deepbsde.cli.config.schema import closed_keys
from deepbsde.errors import InputError

_PATH_KEYS = ("problem_file", "resume", "run", "hydra.run.dir", "hydra.sweep.dir")
# These name parameters, with letters and brackets that Hydra's grammar takes only in quotes.
_NAME_KEYS = ("evaluate.sensitivities", "calibrate.parameter")
_NAME = re.compile(r"[^\[\],\s]+(\[[\d,\s]+\])?")
_OPEN_GROUPS = ("problem.", "trainer.")
_WHOLE_NUMBER = re.compile(r"\d+(\.\d*)?[eE]\+?\d")
_ESCAPE = re.compile("_u([0-9a-f]{6})")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str | Path) -> str:
    """`text` as one value. In Hydra's quotes, a backslash is special only before a quote."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + (m[2] and "\\'"), str(text))
    return f"'{escaped}'"


def unescaped(key: str) -> str:
    """A key as it was typed, before its letters outside ASCII were spelt out for Hydra."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), key)


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {close[0]}?" if close else ""


def translate(
    arguments: list[str], sweep: bool, groups: Mapping[str, bool] | None = None
) -> list[str]:
    """Check the keys, quote paths, and put a `+` wherever Hydra needs one.

    `groups` tells for each config group whether the defaults list has it already.
    """
    overrides = [_translate(argument, sweep, groups or {}) for argument in arguments]
    if any(key_of(o) == "problem_file" and not o.endswith("=null") for o in overrides):
        if "problem" in map(key_of, overrides):
            raise InputError("problem and problem_file are both given: keep one")
        overrides.insert(0, "problem=file")
    return overrides


def _translate(argument: str, sweep: bool, groups: Mapping[str, bool]) -> str:
    key, value = key_of(argument), argument.partition("=")[2]
    if argument.startswith("~"):
        raise InputError(f"{argument}: a key cannot be deleted. Set it to another value, or null.")
    if "=" not in argument:
        raise InputError(
            f"{argument!r} is not of the form key=value. Put quotes around a value with spaces."
        )
    if not value:
        raise InputError(f"{key} has no value")
    if key in _PATH_KEYS and value != "null" and value[0] not in "'\"":
        several = sweep and not key.startswith("hydra") and not Path(value).exists()
        return f"{key}={','.join(map(quoted, value.split(',') if several else [value]))}"
    if key in _NAME_KEYS and value != "null" and not set(value) & set("'\"$"):
        return f"{key}={_NAME.sub(lambda name: quoted(name[0]), value)}"
    if key.startswith(("hydra.", "hydra/")):
        return argument
    if key in groups:
        return f"{'' if groups[key] else '+'}{key}={value}"
    # Hydra reads 1e5 as a float, which a key for a whole number would refuse.
    parts = value.split(",")
    value = ",".join(_as_integer(part) for part in parts)
    if key.startswith(_OPEN_GROUPS):
        return "++" + re.sub(r"[^\0-\x7f]", lambda m: f"_u{ord(m[0]):06x}", key) + f"={value}"
    known = closed_keys()
    if key == "experiment":
        raise InputError(
            f"experiment={value} needs a file DIR/experiment/{value}.yaml, and --config-dir DIR"
        )
    if key not in known:
        nested = [k for k in known if k.endswith("." + key.rpartition(".")[2])]
        usual = [*known, *groups, "problem.x0", "problem.eps", "problem.dim", "trainer.max_steps"]
        nested += [k for k in usual if k.endswith(f".{key}") or key.endswith(f".{k}")]
        hint = f" Did you mean {nested[0]}?" if nested else suggestion(key, usual)
        raise InputError(f"{key} is not a key.{hint} `--cfg job` lists them all.")
    return f"{key}={value}"


def _as_integer(text: str) -> str:
    whole = _WHOLE_NUMBER.fullmatch(text) and float(text).is_integer()
    return str(int(float(text))) if whole else text
