"""What a section is given, and how its tables are shown and kept."""

import importlib.metadata
import json
import os
import platform
from dataclasses import asdict, dataclass
from pathlib import Path

from rich.console import Console
from rich.markdown import Markdown

from benchmarks.measuring import Row, is_installed

_PACKAGES = ("torch", "numba", "jax", "diffrax", "torchsde")


@dataclass(frozen=True)
class Options:
    quick: bool
    problems: list[str]
    runs: dict[str, Path]
    training_seconds: dict[str, float]
    seconds: float


@dataclass(frozen=True)
class Table:
    """`columns` maps each heading to the key that it shows. The JSON keeps every key."""

    title: str
    columns: dict[str, str]
    rows: list[Row]
    notes: list[str]

    def markdown(self) -> str:
        cells = [[_cell(row.get(key)) for key in self.columns.values()] for row in self.rows]
        lines = [list(self.columns), ["---"] * len(self.columns), *cells]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([f"## {self.title}", table, *self.notes]) + "\n"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return "" if value is None else str(value)


class Report:
    """One section's Markdown and JSON files, written after each table so that none is lost."""

    def __init__(self, stem: Path, options: Options) -> None:
        self.stem, self.quick = stem, options.quick
        self.tables: list[Table] = []
        stem.parent.mkdir(parents=True, exist_ok=True)

    def add(self, table: Table) -> None:
        if self.quick:
            table.notes.append("Made with --quick: these figures mean nothing.")
        self.tables.append(table)
        content = {"machine": _machine(), "tables": [asdict(each) for each in self.tables]}
        self.stem.with_suffix(".json").write_text(json.dumps(content, indent=1, allow_nan=False))
        text = "\n".join(each.markdown() for each in self.tables)
        self.stem.with_suffix(".md").write_text(text, encoding="utf-8")

        Console().print(Markdown(table.markdown()))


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
