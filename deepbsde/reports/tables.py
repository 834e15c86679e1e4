"""Results as tables for the console, and as flat rows for CSV files."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from rich.console import Group
from rich.table import Table
from rich.text import Text

from deepbsde.problems.problem import Problem
from deepbsde.reports.cells import new_table, status_text
from deepbsde.reports.names import (
    has_choice,
    in_brief,
    is_comparison,
    is_sound,
    number,
    outcome_names,
    quantity_name,
    shortened,
)
from deepbsde.reports.routes import routes
from deepbsde.reports.slopes import sensitivity_tables
from deepbsde.results import Basin, Estimate, Result

_REDUCTION, _LENGTH = "Variance\nreduction", "Path\nlength"
# A profile's CSV lists the coordinates of its points up to this dimension.
_LISTED_COORDINATES = 10
# The console lists this many coordinates of a basin, rates out of it, and routes.
_FEW = 3


def answer_line(result: Result, problem: Problem) -> str:
    """The quantity that was asked for, with its value, its interval and its status."""
    best = result.free_energy or result.mean
    name, (value, interval) = quantity_name(problem, best, result.alpha), best.in_digits()
    return f"{name}: {value}, {f'95% interval {interval}, ' if interval else ''}{best.status}"


def result_table(result: Result, problem: Problem) -> Group:
    """Each quantity by each method, with the recommended one starred; advice; the outcomes."""
    parts: list[Table | Text] = []
    advice = []
    for best in filter(None, (result.free_energy, result.mean)):
        estimates = [e for e in result.estimates if e.quantity == best.quantity]
        parts += [Text(), _methods_table(estimates, best)]
        advised = (e for e in estimates if e.advice and not is_comparison(e, best))
        advice += [Text(f"{_name(e)}, {e.method}: {e.advice}") for e in advised]
    parts += [Text(f"\n* Recommended.{_y0_sentence(result)}"), *advice]
    parts += [*_law_tables(result, problem), *_basin_tables(result.basins, problem)]
    return Group(*parts, *sensitivity_tables(result))


def _y0_sentence(result: Result) -> str:
    if result.y0 is None:
        return ""
    words, value = f" The network's own Y0 is {result.y0:.6g}", result.mean.value
    if result.mean.remainder is None or not value:
        return f"{words}."
    return f"{words}, {100 * abs(result.y0 / value - 1):.2g}% from the estimate."


def _methods_table(estimates: Sequence[Estimate], best: Estimate) -> Table:
    weighted = any(e.effective_sample_size is not None for e in estimates)
    # Under a driver paths have no length to tell, and the interval has one more part.
    has_remainder = any(e.remainder is not None for e in estimates)
    middle = ["Step's\nbias", "Remainder", _REDUCTION] if has_remainder else [_REDUCTION, _LENGTH]
    headers = ["", "V" if has_remainder else _name(best), "95% interval", *middle, "Time\n(s)"]
    table = new_table(*headers, *(["ESS"] if weighted else []), "Status")
    for e in estimates:
        aside = is_comparison(e, best)
        # With its status left out, a number that cannot be trusted must be left out too.
        hidden = aside and not is_sound(e)
        table.add_row(
            e.method + "*" * (e == best),
            "-" if hidden else number(e.value, e.digits),
            "too few paths" if hidden else e.in_digits()[1],
            *([number(e.bias, 2), number(e.remainder, 2)] if has_remainder else []),
            *_brief(e)[1 : 2 if has_remainder else 3],
            f"{e.seconds:.1f}",
            *([number(e.effective_sample_size)] if weighted else []),
            "comparison" if aside else status_text(e),
            style="bold" if e == best else "dim" if aside else None,
        )
    return table


def _law_tables(result: Result, problem: Problem) -> list[Table | Text]:
    """Where paths end and when, as far as any paths have told."""
    parts: list[Table | Text] = []
    if has_choice(result, problem):
        table = new_table("Ends at", "Probability", "Mean time")
        for name, o in zip(outcome_names(problem), result.outcomes, strict=True):
            table.add_row(Text(shortened(name)), in_brief(o.probability), in_brief(o.mean_time))
        parts += [Text(), table]
    if any(each.value is not None for each in result.quantiles.values()):
        table = new_table("Share stopped", *(_level(float(level)) for level in result.quantiles))
        table.add_row("by the time", *map(in_brief, result.quantiles.values()))
        parts += [Text(), table]
    if parts and result.mean.method in ("cv", "grid"):
        parts.append(Text("\nrtol governs the mean alone. A larger evaluate.paths narrows these."))
    return parts


def _basin_tables(basins: Sequence[Basin], problem: Problem) -> list[Table | Text]:
    if not basins:
        return []
    names = problem.names[:_FEW] + ["…"] * (problem.dim > _FEW)
    table = new_table(
        "Basin", Text(", ".join(names)), "Dwell time", "Share of\nthe time", "Rates out"
    )
    for k, basin in enumerate(basins, 1):
        center = [number(x) for x in basin.center[:_FEW]] + names[_FEW:]
        rates = {f"to {j}": rate for j, rate in enumerate(basin.rates, 1) if j != k and rate}
        fastest = sorted(rates, key=lambda goal: -rates[goal])[:_FEW]
        rates = {goal: rates[goal] for goal in fastest} | {"to a stop": basin.stop_rate}
        ways = "\n".join(f"{goal}: {rate:.3g}" for goal, rate in rates.items() if rate)
        share = "-" if basin.share is None else f"{basin.share:.1%}"
        table.add_row(str(k), ", ".join(center), in_brief(basin.dwell_time), share, ways)
    found = routes(basins)[:_FEW] if len(basins) > 1 else []
    lines = "".join(f"\nRoute {route}: {route.share:.0%} of the flow." for route in found)
    return [Text(), table, *([Text(lines)] if lines else [])]


def _level(share: float) -> str:
    return f"{share:.0%}" + " (median)" * (share == 0.5)


def sweep_table(swept: Sequence[dict[str, Any]], results: Sequence[Result | None]) -> Table:
    """A line for each job: the values that were swept, and its result, which is None on failure."""
    risky = any(result and result.free_energy for result in results)
    headers = ["Free energy", _REDUCTION] if risky else []
    headers += ["Mean", _REDUCTION, _LENGTH]
    table = new_table(*swept[0], *headers, "Status")
    for values, result in zip(swept, results, strict=True):
        keys = [Text(str(value)) for value in values.values()]
        if result is None:
            table.add_row(*keys, *[""] * len(headers), Text("failed", "red"))
            continue
        shown = [result.free_energy, result.mean] if risky else [result.mean]
        cells = [cell for estimate in shown for cell in _brief(estimate)[:2]]
        # The length is that of the controlled paths, where there are any.
        length = _brief(result.free_energy or result.mean)[2]
        statuses = {e.status: status_text(e) for e in shown if e is not None}
        table.add_row(*keys, *cells, length, Text(", ").join(statuses.values()))
    return table


def profile_table(starts: np.ndarray, estimates: Sequence[Estimate]) -> Table:
    table = new_table("Distance", _name(estimates[0]), _REDUCTION, _LENGTH, "Status")
    for row, estimate in zip(profile_rows(starts, estimates), estimates, strict=True):
        table.add_row(f"{row['distance']:.4g}", *_brief(estimate), status_text(estimate))
    return table


def label(values: dict[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in values.items())


def estimate_row(estimate: Estimate) -> dict[str, Any]:
    low, high = estimate.ci95 or (None, None)
    rest = ("stderr", "bias", "variance_reduction", "mean_stopping_time", "effective_sample_size")
    return {
        "value": estimate.value,
        "ci95_low": low,
        "ci95_high": high,
        **{
            name: getattr(estimate, name)
            for name in (*rest, "paths", "seconds", "method", "status")
        },
        **({} if estimate.remainder is None else {"remainder": estimate.remainder}),
    }


def result_row(result: Result) -> dict[str, Any]:
    """Y₀ and the recommended estimates, under names such as `mean` and `mean_stderr`."""
    row: dict[str, Any] = {"y0": result.y0}
    for estimate in filter(None, (result.mean, result.free_energy)):
        for name, value in estimate_row(estimate).items():
            row[f"{estimate.quantity}_{name}".removesuffix("_value")] = value
    return row


def law_row(result: Result) -> dict[str, Any]:
    """The outcomes and the quantiles, under names such as `outcome1_probability_ci95_low`."""
    leaves = {
        f"outcome{k}_{name}": leaf
        for k, outcome in enumerate(result.outcomes, 1)
        for name, leaf in vars(outcome).items()
    }
    leaves |= {f"quantile{level}": leaf for level, leaf in result.quantiles.items()}
    return {
        f"{name}_{part}".removesuffix("_value"): estimate_row(leaf)[part]
        for name, leaf in leaves.items()
        for part in ("value", "ci95_low", "ci95_high", "status")
    }


def profile_rows(starts: np.ndarray, estimates: Sequence[Estimate]) -> list[dict[str, Any]]:
    rows = []
    for start, estimate in zip(starts, estimates, strict=True):
        listed = start.tolist() if len(start) <= _LISTED_COORDINATES else []
        rows.append(
            {
                "distance": float(np.linalg.norm(start - starts[0])),
                "norm": float(np.linalg.norm(start)),
                **{f"x{i}": x for i, x in enumerate(listed, 1)},
                "quantity": estimate.quantity,
                **estimate_row(estimate),
            }
        )
    return rows


def _brief(estimate: Estimate | None) -> list[str]:
    if estimate is None:
        return [""] * 3
    value = number(estimate.value, estimate.digits)
    value += "" if estimate.ci95 is None else f" ± {estimate.half_width:.2g}"
    return [value, number(estimate.variance_reduction), number(estimate.mean_stopping_time, 4)]


def _name(estimate: Estimate) -> str:
    return estimate.quantity.replace("_", " ").capitalize()
