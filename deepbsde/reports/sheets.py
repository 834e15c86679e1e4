"""CSV files that a spreadsheet opens without taking a user's words for formulas."""

import csv
import io
import re
from pathlib import Path
from typing import IO, Any

from deepbsde.api.samples import Samples
from deepbsde.files import write_atomically, write_csv
from deepbsde.problems.problem import Problem
from deepbsde.reports.names import outcome_names

_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def as_text(cell: Any) -> Any:
    """Text that would be read as a formula gets the apostrophe that marks it as text."""
    is_formula = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    write_csv(path, [{as_text(key): as_text(cell) for key, cell in row.items()} for row in rows])


def write_samples(path: Path, problem: Problem, samples: Samples) -> None:
    """A row for each path. The prefix keeps a variable called `time` apart from that column."""
    header = ["time", "outcome", "stop", "cost", "weight", *(f"exit_{n}" for n in problem.names)]
    # An escape has the outcome −1, and so the last name.
    stops = [*map(as_text, outcome_names(problem)), "escaped"]

    def write(file: IO[bytes]) -> None:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(header)
        columns = (samples.time, samples.outcome, samples.cost, samples.weight)
        for x, time, k, cost, weight in zip(samples.x, *(c.tolist() for c in columns), strict=True):
            writer.writerow([time, k, stops[k], cost, weight, *x.tolist()])
        text.detach()

    write_atomically(path, write)
