"""Read columns of numbers from the text of a table, as programs and spreadsheets save it.

The layout is taken from the later rows, which are sure to be data. A line that might be a damaged
row is an error, and is never skipped as a title.
"""

import csv
import math
import re
from collections import Counter
from typing import NamedTuple, TypeVar

from deepbsde.errors import InputError

# In order of preference. The empty one stands for any run of spaces and tabs.
_SEPARATORS = (";", ",", "\t", "|", "")
# A spreadsheet's error, such as #N/A, is a cell and no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|[A-Z/0]+[!?])|[@%]|//|```)")
_TRAILING_COMMENT = re.compile(r"\s+#\s.*")
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?\d{1,3}([ ,.']\d{3})+([.,]\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LEGEND = re.compile(r'@\s*s(\d+)\s+legend\s+"(.*)"')
_X_LABEL = re.compile(r'@\s*xaxis\s+label\s+"(.*)"')
_MINUS = str.maketrans("−–", "--")
# The rows from which the layout is taken.
_SAMPLE = 200

_Item = TypeVar("_Item")


class _Row(NamedTuple):
    line: int
    cells: list[str]


class Columns:
    """The table in `text`, whose lines end in a newline alone. Errors call it `name`."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        numbered = [(k, line) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
        comments = [(k, line.strip()) for k, line in numbered if _COMMENT.match(line)]
        lines = [
            (k, _TRAILING_COMMENT.sub("", line))
            for k, line in numbered
            if not _COMMENT.match(line) and line.strip(' \t;,|"&\x1a')
        ]
        self._separator = _separator(_later([line for _, line in lines]))
        rows = [_Row(k, _split(line, self._separator)) for k, line in lines]
        if not any(_is_number(cell) for row in rows for cell in row.cells):
            raise InputError(
                f"{name} holds no columns of numbers. Save it as text, with a comma, a "
                "semicolon, a tab or spaces between the columns."
            )
        above, self._rows = self._divided(rows)
        for k, line in numbered:
            if line.strip() == "&" and self._rows[0].line < k < self._rows[-1].line:
                raise self._error(k, "& begins a second set of data. Keep one set in the file.")
        self._names = self._header(above, [c for k, c in comments if k < self._rows[0].line])
        self._check_commas(above)
        self._check_decimal_marks()

    def column(self, which: int | str) -> list[float]:
        """The numbers of the column with that name, or that number counted from 1."""
        place = self._place(which)
        values = []
        for line, cells in self._rows:
            cell = cells[place] if place < len(cells) else ""
            if not _is_number(cell) or not math.isfinite(value := _value(cell)):
                raise self._not_a_number(line, place, cell)
            values.append(value)
        return values

    def _error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self._name}, line {line}: {cause}")

    def _not_a_number(self, line: int, place: int, cell: str) -> InputError:
        found = f"holds {cell[:40]!r}, which is not a finite number" if cell else "is empty"
        advice = "Give a number, or put # before the line to leave it out."
        if _GROUPED.fullmatch(cell):
            advice = "Write numbers without separators of thousands."
        return self._error(line, f"column {place + 1} {found}. {advice}")

    def _divided(self, rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
        """The titles and the header, and the rows of data."""
        with_numbers = [row for row in rows if any(map(_is_numeric, row.cells))]
        sample = _later(with_numbers)
        width = Counter(len(row.cells) for row in sample).most_common(1)[0][0]
        self._width = max(len(_trimmed(row.cells)) for row in rows if len(row.cells) == width)
        counts = Counter(k for row in sample for k, c in enumerate(row.cells) if _is_numeric(c))
        self._numeric = [k for k in range(self._width) if 2 * counts[k] > len(sample)]

        def fits(row: _Row) -> bool:
            return len(row.cells) == width or len(_trimmed(row.cells)) == self._width

        def is_data(row: _Row) -> bool:
            if not fits(row):
                return _is_numeric(row.cells[0]) or all(map(_is_numeric, filter(None, row.cells)))
            return any(_is_numeric(row.cells[k]) for k in self._numeric)

        first = next((k for k, row in enumerate(rows) if is_data(row)), 0)
        for row in rows[first:]:
            if not fits(row):
                raise self._error(
                    row.line,
                    f"has {len(row.cells)} columns, where other lines have {width}. Give each "
                    "row the same columns, and put # before a line that is no row.",
                )
        # A header such as "x, 300, 310" cannot be told from a row with a slip in it.
        line, cells = rows[first]
        for k in self._numeric:
            if not _is_numeric(cells[k]):
                raise self._not_a_number(line, k, cells[k])
        return rows[:first], rows[first:]

    def _header(self, above: list[_Row], comments: list[str]) -> list[list[str]]:
        """Each line that may name the columns, from the most likely."""
        found = [line.split()[2:] for line in comments if line.split()[:2] == ["#!", "FIELDS"]]
        found += [_trimmed(row.cells) for row in reversed(above)]
        legends = {int(m[1]) + 1: m[2] for line in comments if (m := _LEGEND.match(line))}
        legends.update((0, m[1]) for line in comments if (m := _X_LABEL.match(line)))
        found.append([legends.get(k, "") for k in range(self._width)] if legends else [])
        for line in comments[-1:]:
            words = line.lstrip("#%/ \t")
            found += [_trimmed(_split(words, each)) for each in (self._separator, ",", "\t")]
        return [names for names in found if len(names) == self._width]

    def _check_commas(self, above: list[_Row]) -> None:
        """Commas between columns must not be decimal commas too."""
        if self._separator != "," or self._names:
            return
        line, cells = self._rows[0]
        advice = (
            "If these are decimal commas, write points, or put semicolons between the columns. "
            "If not, add a line above that names each column."
        )
        has_other_header = above and 1 < len(_trimmed(above[-1].cells)) < self._width
        may_be_pairs = self._width % 2 == 0 and all(
            cell.isdigit() for row in self._rows for cell in row.cells[1::2]
        )
        has_points = any("." in cell for row in self._rows for cell in row.cells)
        if not has_points and (has_other_header or may_be_pairs):
            raise self._error(line, f"{','.join(cells)[:40]!r} can be read in two ways. {advice}")

    def _check_decimal_marks(self) -> None:
        cells = [(line, row[k]) for line, row in self._rows for k in self._numeric]
        points, commas = (
            [(line, cell) for line, cell in cells if mark in cell and _is_number(cell)]
            for mark in ".,"
        )
        if points and commas:
            (line, cell), (other, usual) = (m[0] for m in sorted((points, commas), key=len))
            raise self._error(
                line,
                f"{cell!r} has another decimal mark than {usual!r} on line {other}. Use one mark "
                "throughout, and no separators of thousands.",
            )
        # Files with semicolons come from places that write decimal commas.
        unusual = points if self._separator == ";" else commas
        if not unusual and self._separator == "\t" and self._pads_unevenly():
            unusual = points
        if unusual and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in unusual):
            line, cell = unusual[0]
            raise self._error(
                line,
                f"{cell!r} may have a decimal mark or a separator of thousands. Save the file "
                "with decimal points, commas between the columns, and no separators of thousands.",
            )

    def _pads_unevenly(self) -> bool:
        """Whether a column has both 1.250 and 800, which no format of decimals would write."""
        columns = ([row.cells[k] for row in self._rows] for k in self._numeric)
        return any(
            any("." in cell and cell.endswith("0") for cell in cells)
            and any(cell.lstrip("+-").isdigit() for cell in cells)
            for cells in columns
        )

    def _place(self, which: int | str) -> int:
        if isinstance(which, int):
            if not 1 <= which <= self._width:
                raise InputError(
                    f"{self._name} has no column {which}: they run from 1 to {self._width}"
                )
            return which - 1
        for spelling in (str, lambda name: " ".join(name.casefold().split())):
            for names in self._names:
                places = [k for k, name in enumerate(names) if spelling(name) == spelling(which)]
                if len(places) > 1:
                    raise InputError(
                        f"{self._name} has two columns named {which!r}: {places[0] + 1} and "
                        f"{places[1] + 1}. Give the number instead."
                    )
                if places:
                    return places[0]
        known = f"Its columns are {', '.join(self._names[0][:40])}. " if self._names else ""
        raise InputError(
            f"{self._name} has no column named {which!r}. {known}A number from 1 to "
            f"{self._width} works too."
        )


def _later(items: list[_Item]) -> list[_Item]:
    return items[len(items) // 2 :][-_SAMPLE:]


def _separator(lines: list[str]) -> str:
    """The separator under which most of `lines` is numbers."""

    def share(separator: str) -> float:
        if 2 * sum(separator in line for line in lines) <= len(lines):
            return -1.0
        rows = [_split(line, separator) for line in lines]
        # Tabs that only align the columns give rows of several lengths.
        if separator == "\t" and len({len(row) for row in rows}) > 1:
            return -1.0
        cells = [cell for row in rows for cell in row if cell]
        # Spaces would find more numbers than there are in a column of text, such as "run 5".
        if not separator and any(share(other) > 0.3 for other in (";", "\t")):
            return -1.0
        return sum(map(_is_numeric, cells)) / max(len(cells), 1)

    return max(_SEPARATORS, key=share) if lines else ""


def _split(line: str, separator: str) -> list[str]:
    if not separator:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except csv.Error:
            cells = line.split(separator)
    return [cell.strip().translate(_MINUS) for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_numeric(cell: str) -> bool:
    """Whether a cell was meant as a number, even if it cannot be used as one."""
    is_special = cell.lstrip("+-").lower() in ("nan", "inf", "infinity")
    return _is_number(cell) or is_special or _GROUPED.fullmatch(cell) is not None


def _value(cell: str) -> float:
    # Fortran writes the exponent of a double with D.
    return float(cell.lower().replace(",", ".").replace("d", "e"))
