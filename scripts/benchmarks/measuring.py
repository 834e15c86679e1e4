"""Fresh processes, peak memory, and rates."""

import importlib
import importlib.util
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Row = dict[str, Any]
Stepper = Callable[[], int]
"""Moves one batch of paths, and returns the coordinate updates that it made."""


def isolated(task: str, *arguments: Any) -> Row:
    """Call `module.function` of this package in a new process, and add its peak memory."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_call, task, arguments).result()


def _call(task: str, arguments: Sequence[Any]) -> Row:
    module, function = task.split(".")
    measure = getattr(importlib.import_module(f"{__package__}.{module}"), function)
    imported = _peak_megabytes()
    return measure(*arguments) | {"import_mb": imported, "peak_mb": _peak_megabytes()}


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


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
