"""The process of one measurement. It reads a task from its input, and writes a row to a file."""

import importlib
import json
import pickle
import resource
import sys
from pathlib import Path

from benchmarks.measuring import peak_megabytes


def main() -> None:
    task, arguments = pickle.load(sys.stdin.buffer)
    module, function = task.split(".")
    measure = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    imported = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    row = measure(*arguments)
    peak = peak_megabytes(resource.getrusage(resource.RUSAGE_SELF))
    Path(sys.argv[1]).write_text(json.dumps(row | {"import_mb": imported, "peak_mb": peak}))


if __name__ == "__main__":
    main()
