"""What a section is given, and how its tables are shown and kept."""

import importlib.metadata
import json
import os
import platform
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown

from benchmarks.measuring import Row, is_installed
from benchmarks.versions import Version

_PACKAGES = ("torch", "llvmlite", "jax", "diffrax", "torchsde", "rebop", "gillespy2", "pyddm")


@dataclass(frozen=True)
class Options:
    current: Version
    release: Version | None
    rows: list[str]
    steps: list[int]
    seeds: int
    seconds: float
    quick: bool

    def chosen(self, rows: Iterable[str]) -> Iterator[str]:
        """Those of `rows` that were asked for, each announced as its turn comes."""
        for row in rows:
            if row in self.rows:
                print(f"{row}:", flush=True)
                yield row


@dataclass(frozen=True)
class Table:
    """`columns` maps each heading to the key that it shows. The JSON keeps every key."""

    title: str
    columns: dict[str, str]
    rows: list[Row]
    notes: list[str]

    def markdown(self) -> str:
        cells = [[cell(row.get(key)) for key in self.columns.values()] for row in self.rows]
        lines = [list(self.columns), ["---"] * len(self.columns), *cells]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"## {self.title}", table, *self.notes]) + "\n"


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return "" if value is None else str(value)


class Report:
    """One section's Markdown and JSON files, written after each row so that none is lost."""

    def __init__(self, stem: Path, options: Options) -> None:
        self.stem, self.quick = stem, options.quick
        self.tables: dict[str, Table] = {}
        stem.parent.mkdir(parents=True, exist_ok=True)

    def write(self, table: Table) -> None:
        """Add `table`, or replace its earlier state."""
        self.tables[table.title] = table
        tables = [asdict(each) for each in self.tables.values()]
        content = {"machine": _machine(), "quick": self.quick, "tables": tables}
        self.stem.with_suffix(".json").write_text(json.dumps(content, indent=1))
        self.stem.with_suffix(".md").write_text(self._markdown(), encoding="utf-8")

    def show(self) -> None:
        if self.tables:
            Console().print(Markdown(self._markdown()))

    def _markdown(self) -> str:
        warning = ["Made with --quick: these figures mean nothing.\n"] if self.quick else []
        return "\n".join([*(each.markdown() for each in self.tables.values()), *warning])


def _machine() -> Row:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return {
        "cpu": models[0] if models else platform.machine(),
        "cores": os.cpu_count(),
        "OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS"),
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in _PACKAGES if is_installed(name)},
    }
