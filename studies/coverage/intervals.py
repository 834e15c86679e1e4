"""Count how often `ci95` holds the true mean, over many seeds.

Each problem's network is trained once. A seed changes everything after that: the pilot, the
tuning of β and of the segments, the paths, and the moment at which sampling stops.

    python -m studies coverage --seeds 100
"""

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import track
from rich.table import Column, Table

import deepbsde

# The share of seeds that must hit. A true 95% interval falls short in 1 of 87 studies of 100.
LEAST_HITS = 0.9


@dataclass(frozen=True)
class Case:
    """A built-in problem, its true mean, and the accuracy to ask of each method."""

    problem: str
    keys: dict[str, float]
    truth: float
    rtol: dict[str, float]


# The balls' means are R² / (2 eps dim), and the others come from quadrature.
CASES = {
    "brownian_1": Case(
        "brownian_ball", {"dim": 1, "radius": 1, "eps": 0.5}, 1.0, {"mc": 1.5e-2, "cv": 3e-3}
    ),
    "brownian_100": Case("brownian_ball", {}, 10.0, {"mc": 4e-3, "cv": 1e-3}),
    "ou_ball": Case("ou_ball", {}, 4.5016024, {"mc": 2e-2, "cv": 1e-2}),
    "double_well": Case("double_well", {}, 69.263645, {"mc": 4e-2, "cv": 2e-2}),
}


def use_one_thread() -> None:
    # Whole seeds share out over the cores better than the paths of one small estimate do.
    os.environ["OMP_NUM_THREADS"] = "1"


def estimate(folder: Path, method: str, rtol: float, seed: int) -> deepbsde.Estimate:
    return deepbsde.load(folder).estimate_mean(rtol, method=method, seed=seed)


def study(
    pool: Executor, folder: Path, truth: float, method: str, rtol: float, seeds: int
) -> dict[str, Any]:
    began, console = time.perf_counter(), Console(stderr=True)
    pending = pool.map(partial(estimate, folder, method, rtol), range(seeds))
    quiet = not console.is_terminal
    found = list(track(pending, method, seeds, console=console, transient=True, disable=quiet))
    widths = [e.half_width / (rtol * abs(e.value)) for e in found if e.value]
    return {
        "method": method,
        "rtol": rtol,
        "seeds": seeds,
        "hits": sum(e.ci95 is not None and e.ci95[0] <= truth <= e.ci95[1] for e in found),
        "worst_width_over_rtol": max(widths, default=None),
        "statuses": dict(Counter(e.status for e in found)),
        "mean_paths": sum(e.paths for e in found) / seeds,
        "seconds": time.perf_counter() - began,
    }


def holds(row: dict[str, Any]) -> bool:
    sound = row["statuses"] == {"ok": row["seeds"]} and row["worst_width_over_rtol"] <= 1
    return sound and row["hits"] >= LEAST_HITS * row["seeds"]


def table(rows: list[dict[str, Any]]) -> Table:
    headings = ("method", "rtol", "hits", "worst ± / rtol", "statuses", "paths", "s")
    shown = Table(Column("problem", no_wrap=True), *headings, box=None)
    for row in rows:
        width = row["worst_width_over_rtol"]
        shown.add_row(
            row["problem"],
            row["method"],
            f"{row['rtol']:g}",
            f"{row['hits']}/{row['seeds']}",
            "none" if width is None else f"{width:.3f}",
            ", ".join(f"{count} {status}" for status, count in row["statuses"].items()),
            f"{row['mean_paths']:.0f}",
            f"{row['seconds']:.1f}",
            style=None if holds(row) else "red",
        )
    return shown


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=("mc", "cv"), default=["mc", "cv"])
    parser.add_argument("--rtol", type=float, help="one accuracy for all, instead of each one's")
    parser.add_argument("--jobs", type=int, default=2, help="seeds at once, one thread each")
    parser.add_argument("--training-steps", type=int, default=500)
    parser.add_argument("--output", type=Path, default=Path("outputs/interval_coverage.json"))
    options = parser.parse_args()
    if min(options.seeds, options.jobs) < 1:
        parser.error("--seeds and --jobs must be 1 or more")
    return options


def study_case(pool: Executor, name: str, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    case = CASES[name]
    problem = deepbsde.built_in(case.problem, **case.keys)
    solution = deepbsde.without_training(problem)
    if "cv" in options.methods:
        solution = deepbsde.solve(problem, max_steps=options.training_steps)
    with tempfile.TemporaryDirectory() as folder:
        solution.save(folder)
        for method in options.methods:
            rtol = case.rtol[method] if options.rtol is None else options.rtol
            row = study(pool, Path(folder), case.truth, method, rtol, options.seeds)
            yield {"problem": name} | row


def main() -> None:
    options, rows = parse(), []
    options.output.parent.mkdir(parents=True, exist_ok=True)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.jobs, spawn, use_one_thread) as pool:
        for name in options.problems:
            for row in study_case(pool, name, options):
                rows.append(row)
                print(f"{name}, {row['method']}: {row['hits']} of {options.seeds}", flush=True)
                options.output.write_text(json.dumps(rows, indent=1))
    Console().print(table(rows))
    print(f"Wrote {options.output}")
    if not all(map(holds, rows)):
        raise SystemExit(f"Some rows have under {LEAST_HITS:.0%} hits, or intervals not as asked.")
