"""Whole commands of either version: their time, their memory, and what they leave behind."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measuring import Row, peak_megabytes
from benchmarks.versions import Version

Command = tuple[str, ...]
"""A script and its keys, such as `("train.py", "alpha=0.1")`."""

# The command line always evaluates, so this asks for as little as it can.
_NO_EVALUATION = ("evaluate.method=mc", "evaluate.paths=2", "evaluate.max_seconds=1")


@dataclass(frozen=True)
class Run:
    """A finished command. `began` is a wall time, and `compiled` says that its cache grew."""

    folder: Path
    began: float
    seconds: float
    peak_mb: float
    compiled: bool

    def result(self) -> Row:
        return json.loads((self.folder / "result.json").read_bytes())

    def training(self) -> Row:
        """Steps and seconds, from the TensorBoard log."""
        from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

        log = EventAccumulator(str(self.folder)).Reload()
        looks = log.Scalars("train/variance_reduction")
        return {
            "steps": looks[-1].step,
            "training_seconds": looks[-1].wall_time - log.FirstEventTimestamp(),
            "seconds": looks[-1].wall_time - self.began,
        }


def _folder(version: Version, command: Command) -> Path:
    return version.runs / re.sub(r"[^\w.]+", "-", "_".join(command))[-200:]


def execute(version: Version, command: Command) -> Run:
    folder = _folder(version, command)
    shutil.rmtree(folder, ignore_errors=True)
    version.runs.mkdir(parents=True, exist_ok=True)
    script, *keys = command
    line = [sys.executable, version.root / "scripts" / script, *keys, f"hydra.run.dir='{folder}'"]
    print(f"  {version.name}: {' '.join(command)}", end="", flush=True)
    log, files = Path(f"{folder}.log"), version.cached_files()
    with log.open("wb") as output:
        began, start = time.time(), time.perf_counter()
        with subprocess.Popen(line, env=version.environment(), stdout=output, stderr=output) as job:
            # Unlike `job.wait`, this tells the peak memory of the one process.
            _, status, usage = os.wait4(job.pid, 0)
        seconds = time.perf_counter() - start
    print(f" ({seconds:.1f} s)", flush=True)
    if status:
        raise SystemExit(f"That command failed:\n{log.read_text()[-2000:]}")
    return Run(folder, began, seconds, peak_megabytes(usage), version.cached_files() > files)


def tiny(command: Command) -> Command:
    """A command that compiles what `command` needs, and does little else."""
    steps = ["trainer.max_steps=4"] if command[0] == "train.py" else []
    return (*command, *steps, "evaluate.paths=64", "evaluate.max_seconds=30")


def warm_up(version: Version, command: Command) -> None:
    execute(version, tiny(command))


def train(version: Version, command: Command, steps: int) -> Run:
    return execute(version, (*command, f"trainer.max_steps={steps}", *_NO_EVALUATION))
