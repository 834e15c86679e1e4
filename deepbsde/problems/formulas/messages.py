"""Pieces of error messages."""

import difflib
from collections.abc import Iterable


def quoted(text: str) -> str:
    """`text` in quotes, cut to a length that fits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Iterable[str]) -> str:
    """The first few names, with commas."""
    names = list(names)
    return ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or nothing if none is near."""
    by_lower = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower()[:60], by_lower, n=1)
    return f" Did you mean {by_lower[near[0]]}?" if near else ""
