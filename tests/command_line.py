"""Small jobs for the tests of the command line, in this process or in a new one."""

import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch

from deepbsde.cli.main import main
from deepbsde.training.learner import Learner

ROOT = Path(__file__).parents[1]
# Brownian motion in the unit disc with σ = 1, whose mean exit time is (1 − |x|²) / 2.
# A loose rtol makes the time steps long.
ROUGH = ["evaluate.paths=500", "evaluate.rtol=0.1"]
DISC = ["problem.dim=2", "problem.radius=1", "problem.eps=0.5", *ROUGH]
SMALL = [*DISC, "training.width=8", "training.depth=1", "training.batch=64"]


def run(command, folder, *overrides):
    """Run a job that must succeed, and return its result.json."""
    assert main([command, *overrides, f"hydra.run.dir={folder}"]) == 0
    return result(folder)


def result(folder, name="result.json"):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((folder / name).read_text(), parse_constant=refuse)


def agrees(estimate, exact):
    """Whether `exact` is within twice the 95% half-width: about four standard errors."""
    low, high = estimate["ci95"]
    return abs(estimate["value"] - exact) <= high - low < 0.5 * exact


def same_weights(first, second):
    a, b = (
        torch.load(folder / "solution.pt", weights_only=True)["model"]["weights"]
        for folder in (first, second)
    )
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def signal_at(patch, step, number):
    original = Learner.training_step

    def training_step(self, batch, batch_idx):
        if self.global_step == step:
            signal.raise_signal(number)
        return original(self, batch, batch_idx)

    patch.setattr(Learner, "training_step", training_step)


def saved_step(folder):
    path = folder / "checkpoint.pt"
    return torch.load(path, weights_only=True)["global_step"] if path.exists() else 0


def summary(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))


def start(command, *arguments, cwd):
    return subprocess.Popen(
        [sys.executable, ROOT / "scripts" / f"{command}.py", *arguments],
        cwd=cwd,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_for(path, process):
    wait_until(path.exists, process)


def wait_until(condition, process):
    """Return the first true value of `condition`, which must come while `process` lives."""
    # The bound only keeps a broken run from hanging the suite.
    for _ in range(30_000):
        if value := condition():
            return value
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    process.kill()
    raise AssertionError(f"{condition} never came true")


def processes_in(folder):
    """The processes that work in `folder`, as whatever a command started there does."""
    return [p.parent.name for p in Path("/proc").glob("[0-9]*/cwd") if _target(p) == str(folder)]


def _target(link):
    try:
        return os.readlink(link)
    except OSError:
        return None
