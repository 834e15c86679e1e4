"""Fresh processes, peak memory, and rates."""

import importlib.util
import json
import os
import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.versions import Version

Row = dict[str, Any]
Stepper = Callable[[], int]
"""Moves one batch of paths, and returns the coordinate updates that it made."""


def isolated(version: Version, task: str, *arguments: Any) -> Row:
    """Call `module.function` of this package in a new process, and add its peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "row.json")
        # -P keeps a package in the working directory from hiding that of `version`.
        line = [sys.executable, "-P", "-m", "benchmarks.worker", answer]
        request = pickle.dumps((task, arguments))
        if subprocess.run(line, input=request, env=version.environment()).returncode:
            raise SystemExit(f"{task} failed in the {version.name} version.")
        return json.loads(answer.read_bytes())


def peak_megabytes(usage: resource.struct_rusage) -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_maxrss * unit / 1e6


def core_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, int(os.environ.get("OMP_NUM_THREADS") or sys.maxsize))


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def missing_note(package: str) -> str:
    return f"{package} is not installed, so it was skipped: pip install -e '.[benchmark]'."


def best_rate(prepare: Callable[[int], Stepper], batches: Sequence[int], seconds: float) -> Row:
    """Updates a second at the best of `batches`. `prepare` compiles, and is timed apart."""
    rows: list[Row] = []
    for batch in batches:
        began = time.perf_counter()
        step = prepare(batch)
        ready, cpu = time.perf_counter(), time.process_time()
        rates: list[float] = []
        while not rates or time.perf_counter() < ready + seconds:
            before = time.perf_counter()
            rates.append(step() / (time.perf_counter() - before))
        rows.append(
            {
                "batch": batch,
                "rate": statistics.median(rates),
                "cores": (time.process_time() - cpu) / (time.perf_counter() - ready),
                "compile_seconds": ready - began,
            }
        )
    best = max(rows, key=lambda row: row["rate"])
    # Only the first batch pays for a kernel that all batches share.
    return best | {"compile_seconds": rows[0]["compile_seconds"], "batches": rows}
