"""A result's sensitivities as rows: for the console, for the figure and for CSV files."""

from typing import Any, NamedTuple

from rich.table import Table
from rich.text import Text

from deepbsde.reports.cells import new_table, status_text
from deepbsde.reports.names import in_brief
from deepbsde.results import Estimate, Result, leaves_of

# The console lists so many, and result.json has the rest.
_MOST_LISTED = 25


class Sensitivity(NamedTuple):
    """The derivative in one number, with its elasticity: times that number, over the answer."""

    name: str
    derivative: Estimate
    elasticity: float | None

    @property
    def elasticity_width(self) -> float:
        """The half-width that the derivative's own interval gives the elasticity."""
        value = self.derivative.value
        return (
            abs(self.elasticity / value) * self.derivative.half_width
            if self.elasticity and value
            else 0.0
        )


def sensitivities(result: Result) -> list[Sensitivity]:
    """One for each entry of each parameter, in the order in which they were asked for."""
    return [
        Sensitivity(derivative.quantity.partition(" / d ")[2] or name, derivative, elasticity)
        for name, nested in result.sensitivities.items()
        for derivative, elasticity in zip(
            leaves_of(nested), leaves_of(result.elasticities[name]), strict=True
        )
    ]


def ranked(rows: list[Sensitivity]) -> list[Sensitivity]:
    """The strongest first. Elasticities have no unit, so they compare unlike parameters."""
    return sorted(rows, key=lambda r: (-abs(r.elasticity or 0), -abs(r.derivative.value or 0)))


def sensitivity_tables(result: Result) -> list[Table | Text]:
    if not (rows := sensitivities(result)):
        return []
    shown = rows if len(rows) <= _MOST_LISTED else ranked(rows)[:_MOST_LISTED]
    answer = "free energy" if result.free_energy else "mean"
    table = new_table("Parameter", f"Derivative of\nthe {answer}", "Elasticity", "Method", "Status")
    for row in shown:
        found, elasticity = row.derivative, "-"
        # At a parameter of 0 every elasticity is 0, which would read as no effect.
        if row.elasticity:
            elasticity = f"{row.elasticity:.4g} ± {row.elasticity_width:.2g}"
        value = in_brief(found).removesuffix(f" ({found.status})")
        table.add_row(Text(row.name), value, elasticity, found.method, status_text(found))
    notes = ["An elasticity is the answer's change in % when the parameter grows by 1%."]
    if len(shown) < len(rows):
        notes.append(f"These are the strongest of {len(rows)}. result.json has them all.")
    return [Text(), table, Text("\n" + "\n".join([*notes, *_advice(rows)]))]


def _advice(rows: list[Sensitivity]) -> list[str]:
    """The first advice of each status, since a list's entries mostly share theirs."""
    lines = []
    for status in dict.fromkeys(row.derivative.status for row in rows):
        advised = [r for r in rows if r.derivative.status == status and r.derivative.advice]
        if advised:
            others = f" (and {len(advised) - 1} more)" * (len(advised) > 1)
            lines.append(f"{advised[0].name}{others}: {advised[0].derivative.advice}")
    return lines


def sensitivity_row(result: Result) -> dict[str, Any]:
    """Under names such as `d_eps`, `d_k[3]_ci95_low` and `d_eps_elasticity`."""
    row: dict[str, Any] = {}
    for name, found, elasticity in sensitivities(result):
        low, high = found.ci95 or (None, None)
        parts: dict[str, Any] = {"ci95_low": low, "ci95_high": high, "status": found.status}
        parts["elasticity"] = elasticity
        row |= {f"d_{name}": found.value} | {f"d_{name}_{k}": v for k, v in parts.items()}
    return row
