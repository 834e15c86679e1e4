"""An experiment's data: tables of plain rows, from which its figure and summary are made."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from deepbsde.reports.drawing import floats

Row = dict[str, Any]
# By the ending of their file names. The main table's is "".
Tables = dict[str, list[Row]]
# Receives a line that says what is being done.
Announce = Callable[[str], None]


def column(rows: Sequence[Row], name: str) -> np.ndarray:
    return floats(row[name] for row in rows)


def grouped(rows: Sequence[Row], name: str) -> dict[Any, list[Row]]:
    """The rows by their entry under `name`, in order of appearance."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[name], []).append(row)
    return groups


def as_markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    body = ["| " + " | ".join(cells) + " |" for cells in (header, *lines)]
    return "\n".join([body[0], "|---" * len(header) + "|", *body[1:]])


def shown(value: float | None, digits: int = 3) -> str:
    """A number for a summary, with no exponent unless it is very small or large."""
    return "none" if value is None else f"{float(f'{value:.{digits}g}'):g}"
