"""Run cases with known values through the commands, and print a Markdown table.

    python -m studies cases --group rough --jobs 2 --timeout 60
    python -m studies cases --only narrow_bump --command train trainer.max_steps=500

cases/expected.json is a JSON list. An entry has `overrides`, the true `value` and its `source`. It
may have the `error` of that value, a `group`, and an `rtol` to ask for. With `alpha` above 0 in the
overrides the value is the free energy, and with a `sensitivity` it is that derivative of the mean.
A `problem_file` is looked for beside the list, and then one folder up. The group `rough` runs
through evaluate.py, and the others through train.py.

The miss is the error in half-widths, once the half-width is combined with the reference's error,
which counts as one standard error. A case passes if it is ok and misses by two or less. The
seconds are those of the whole command.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from studies import ROOT, judging
from studies.random_draws.runner import positive

HEADINGS = [
    "Case",
    "Value",
    "±",
    "Truth",
    "Miss",
    "Status",
    "Strategy",
    "Method",
    "Variance reduction",
    "Seconds",
    "Passes",
]


@dataclass(frozen=True)
class Case:
    """`name` is the problem's, and `label` adds the other overrides."""

    name: str
    label: str
    group: str | None
    overrides: list[str]
    quantity: str
    sensitivity: str | None
    truth: float
    error: float


def read_case(entry: dict[str, Any], folder: Path) -> Case:
    keys = dict(word.split("=", 1) for word in shlex.split(entry["overrides"]))
    if entry.get("alpha"):
        keys["alpha"] = entry["alpha"]
    name = keys.get("problem", "brownian_ball")
    shown = [f"{k}={v}" for k, v in keys.items() if k not in ("problem", "problem_file")]
    if file := keys.get("problem_file"):
        path = folder / file if (folder / file).exists() else folder.parent / file
        # The quotes keep Hydra from reading a path's punctuation as its own.
        name, keys["problem_file"] = path.stem, f"'{path}'"
    if sensitivity := entry.get("sensitivity"):
        keys["evaluate.sensitivities"] = f"[{sensitivity}]"
        shown.append(f"d/d {sensitivity}")
    if entry.get("rtol") is not None:
        keys["evaluate.rtol"] = entry["rtol"]
    return Case(
        name,
        " ".join([name, *shown]),
        entry.get("group"),
        [f"{key}={value}" for key, value in keys.items()],
        entry.get("quantity", "free_energy" if float(keys.get("alpha", 0)) else "mean"),
        sensitivity,
        float(entry["value"]),
        float(entry.get("error", 0.0)),
    )


def estimate_in(result: dict[str, Any], case: Case) -> dict[str, Any]:
    """The case's estimate in a `result.json`, with the plan's strategy, or else only a status."""
    found = result[case.quantity]
    if case.sensitivity:
        found = (result.get("sensitivities") or {}).get(case.sensitivity)
        if isinstance(found, list):
            found = found[0] if len(found) == 1 else {"status": f"{len(found)} derivatives"}
    found = found or {"status": f"no {'sensitivity' if case.sensitivity else case.quantity}"}
    return found | {"strategy": (result.get("plan") or {}).get("strategy")}


def run(case: Case, options: argparse.Namespace) -> dict[str, Any]:
    """The case's estimate, or only a status if the command gave none."""
    command = options.command or ("evaluate" if case.group == "rough" else "train")
    replaced = {word.partition("=")[0] for word in options.overrides}
    overrides = [word for word in case.overrides if word.partition("=")[0] not in replaced]
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, str(ROOT / "scripts" / f"{command}.py")]
        line = [*program, *overrides, *options.overrides, f"hydra.run.dir='{folder}'"]
        try:
            ended = subprocess.run(line, capture_output=True, text=True, timeout=options.timeout)
        except subprocess.TimeoutExpired:
            return {"status": "timed out"}
        if ended.returncode:
            print(f"{case.label}: {ended.stderr.strip()}", file=sys.stderr)
            return {"status": f"exit code {ended.returncode}"}
        return estimate_in(json.loads((Path(folder) / "result.json").read_bytes()), case)


def judge(case: Case, estimate: dict[str, Any], seconds: float) -> tuple[list[str], bool]:
    """The cells of the case's row, and whether it passes."""
    value, half_width, miss = estimate.get("value"), None, None
    low, high = estimate.get("ci95") or (None, None)
    if value is not None and low is not None and high is not None:
        half_width = (high - low) / 2
        miss = judging.miss(value, half_width, case.truth, case.error)
    passes = estimate["status"] == "ok" and miss is not None and abs(miss) <= judging.WORST_MISS
    cells = [
        (case.label, ""),
        (value, ".6g"),
        (half_width, ".2g"),
        (case.truth, ".6g"),
        (miss, "+.1f"),
        (estimate["status"], ""),
        (estimate.get("strategy"), ""),
        (estimate.get("method"), ""),
        (estimate.get("variance_reduction"), ".3g"),
        (seconds, ".0f"),
        ("yes" if passes else "NO", ""),
    ]
    return ["–" if item is None else format(item, form) for item, form in cells], passes


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def parse() -> tuple[argparse.Namespace, list[Case]]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("overrides", nargs="*", default=[], help="key=value, for every case")
    add("--group", help="only the cases of this group")
    add("--only", action="append", metavar="NAME", help="only this problem; may be repeated")
    add("--command", choices=("train", "evaluate"), help="instead of the group's")
    add("--timeout", type=float, metavar="SECONDS", help="a case that takes longer fails")
    add("--jobs", type=positive, default=1, help="cases at once; with several, one thread each")
    add("--list", type=Path, default=ROOT / "cases/expected.json", help="another list of cases")
    options = parser.parse_intermixed_args()
    path = options.list
    try:
        cases = [read_case(entry, path.resolve().parent) for entry in json.loads(path.read_bytes())]
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"{path} is not a list of cases: {type(error).__name__}: {error}")
    cases = [case for case in cases if options.group in (None, case.group)]
    if unknown := set(options.only or ()) - {case.name for case in cases}:
        parser.error(f"no chosen case is called {', '.join(sorted(unknown))}")
    if not cases:
        parser.error(f"{path} has no such cases")
    return options, [case for case in cases if not options.only or case.name in options.only]


def main() -> None:
    (options, cases), failed = parse(), []
    if options.jobs > 1:
        os.environ["OMP_NUM_THREADS"] = "1"

    def judged(case: Case) -> tuple[list[str], bool]:
        began = time.perf_counter()
        return judge(case, run(case, options), time.perf_counter() - began)

    print_row(HEADINGS)
    print_row(["---"] * len(HEADINGS))
    pool = ThreadPoolExecutor(options.jobs)
    try:
        for future in as_completed([pool.submit(judged, case) for case in cases]):
            cells, passes = future.result()
            print_row(cells)
            failed += [] if passes else [cells[0]]
    finally:
        pool.shutdown(cancel_futures=True)
    if failed:
        raise SystemExit(f"\n{len(failed)} of {len(cases)} failed: {'; '.join(failed)}")
