"""The problems in cases/, with their true values."""

import json
from pathlib import Path

from benchmarks import ROOT


def path_of(name: str) -> Path:
    return ROOT / "cases" / f"{name}.yaml"


def truth_of(name: str) -> tuple[float, float]:
    """The true mean, and the standard error of that reference."""
    for entry in json.loads((ROOT / "cases" / "expected.json").read_bytes()):
        if entry["overrides"] == f"problem_file=cases/{name}.yaml" and "sensitivity" not in entry:
            return entry["value"], entry["error"]
    raise KeyError(name)
