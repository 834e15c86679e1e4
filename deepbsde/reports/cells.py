"""What all tables of the console share."""

from rich import box
from rich.table import Table
from rich.text import Text

from deepbsde.results import Estimate

_COLOURS = {"ok": "green", "budget": "yellow"}


def new_table(first: str, *others: str | Text) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    # In a narrow terminal a number is folded, never cut short.
    table.add_column(first, overflow="fold")
    for header in others:
        table.add_column(header, justify="right", overflow="fold")
    return table


def status_text(estimate: Estimate) -> Text:
    return Text(estimate.status, _COLOURS.get(estimate.status, "red"))
