"""Run cases with known values through the commands, and print a Markdown table.

    python scripts/run_cases.py cases/expected.json --group rough
    python scripts/run_cases.py cases --only narrow_bump --command train trainer.max_steps=500

The file is a JSON list; a folder stands for its expected.json. An entry has `overrides` and the
true `value`. It may have the `error` of that value, a `group`, an `rtol` to ask for, an `alpha`,
and a `quantity` (`mean` or `free_energy`). A `problem_file` is looked for beside the list, and
then one folder up. The group `rough` runs through evaluate.py, and the others through train.py.

The miss is the error in half-widths, once the half-width is combined with the reference's error,
which counts as one standard error. A case passes if it is ok and misses by two or less. The
seconds are those of the whole command.
"""

import argparse
import json
import math
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).resolve().parent
WORST_MISS = 2.0
STANDARD_ERRORS_IN_A_HALF_WIDTH = 1.96
HEADINGS = [
    "Case",
    "Value",
    "±",
    "Truth",
    "Miss",
    "Status",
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
    if entry.get("rtol") is not None:
        keys["evaluate.rtol"] = entry["rtol"]
    return Case(
        name,
        " ".join([name, *shown]),
        entry.get("group"),
        [f"{key}={value}" for key, value in keys.items()],
        entry.get("quantity", "mean"),
        float(entry["value"]),
        float(entry.get("error", 0.0)),
    )


def run(case: Case, command: str, extra: list[str]) -> dict[str, Any]:
    """The case's estimate, or only a status if the command gave none."""
    replaced = {word.partition("=")[0] for word in extra}
    overrides = [word for word in case.overrides if word.partition("=")[0] not in replaced]
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, str(SCRIPTS / f"{command}.py")]
        arguments = [*overrides, *extra, f"hydra.run.dir='{folder}'"]
        ended = subprocess.run([*program, *arguments], capture_output=True, text=True, check=False)
        if ended.returncode:
            print(f"{case.label}: {ended.stderr.strip()}", file=sys.stderr)
            return {"status": f"exit code {ended.returncode}"}
        result = json.loads((Path(folder) / "result.json").read_bytes())
    return result[case.quantity] or {"status": f"no {case.quantity}"}


def judge(case: Case, estimate: dict[str, Any], seconds: float) -> tuple[list[str], bool]:
    """The cells of the case's row, and whether it passes."""
    value, half_width, miss = estimate.get("value"), None, None
    low, high = estimate.get("ci95") or (None, None)
    if value is not None and low is not None and high is not None:
        half_width = (high - low) / 2
        allowed = math.hypot(half_width, STANDARD_ERRORS_IN_A_HALF_WIDTH * case.error)
        miss = (value - case.truth) / max(allowed, math.ulp(case.truth))
    passes = estimate["status"] == "ok" and miss is not None and abs(miss) <= WORST_MISS
    cells = [
        (case.label, ""),
        (value, ".6g"),
        (half_width, ".2g"),
        (case.truth, ".6g"),
        (miss, "+.1f"),
        (estimate["status"], ""),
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
    add("cases", type=Path, help="a JSON list, or a folder with expected.json")
    add("overrides", nargs="*", default=[], help="key=value, for every case")
    add("--group", help="only the cases of this group")
    add("--only", action="append", metavar="NAME", help="only this problem; may be repeated")
    add("--command", choices=("train", "evaluate"), help="instead of the group's")
    options = parser.parse_intermixed_args()
    path = options.cases / "expected.json" if options.cases.is_dir() else options.cases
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
    print_row(HEADINGS)
    print_row(["---"] * len(HEADINGS))
    for case in cases:
        command = options.command or ("evaluate" if case.group == "rough" else "train")
        began = time.perf_counter()
        estimate = run(case, command, options.overrides)
        cells, passes = judge(case, estimate, time.perf_counter() - began)
        print_row(cells)
        if not passes:
            failed.append(case.label)
    if failed:
        raise SystemExit(f"\n{len(failed)} of {len(cases)} failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
