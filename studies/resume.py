"""Two studies of long runs. Arguments of the form key=value go to train.py.

python -m studies resume kill      # SIGKILL at random moments, then resume
python -m studies resume memory    # resident memory against training steps (Linux)
"""

import argparse
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import torch

from studies import ROOT

TRAIN = [sys.executable, str(ROOT / "scripts" / "train.py")]
SMALL_JOB = [
    *("problem.dim=2", "problem.radius=1", "problem.eps=0.5", "training.width=16"),
    *("trainer.max_steps=600", "evaluate.paths=500", "checkpoint_seconds=0"),
]
# Memory counts as flat if its peak grows by less than this share after the first quarter.
FLAT = 0.05


def start(keys: list[str], folder: Path) -> subprocess.Popen[bytes]:
    """Start a run, and return once it has made its folder: a kill before that leaves nothing."""
    process = subprocess.Popen(
        [*TRAIN, *keys, f"hydra.run.dir={folder}"], stdout=subprocess.DEVNULL
    )
    while not folder.exists():
        if process.poll() is not None:
            sys.exit("The run failed to start.")
        time.sleep(0.01)
    return process


def weights(folder: Path) -> torch.Tensor:
    saved = torch.load(folder / "solution.pt", weights_only=True)["model"]["weights"]
    return torch.cat([value.flatten().double() for value in saved.values()])


def saved_step(folder: Path) -> int | None:
    path = folder / "checkpoint.pt"
    return torch.load(path, weights_only=True)["global_step"] if path.exists() else None


def kill_study(keys: list[str], scratch: Path, kills: int, seed: int) -> bool:
    """Each killed run must end with the unbroken run's weights, or say it had no checkpoint."""
    keys, whole, rng = [*SMALL_JOB, *keys], scratch / "whole", random.Random(seed)
    process, began = start(keys, whole), time.time()
    if process.wait():
        sys.exit("The unbroken run failed.")
    duration, failures = (whole / "result.json").stat().st_mtime - began, 0
    for i in range(kills):
        # One moment in each equal part of the run, so that every stage is hit.
        folder, moment = scratch / str(i), duration * (i + rng.random()) / kills
        process = start(keys, folder)
        time.sleep(moment)
        process.kill()
        process.wait()
        step = saved_step(folder)
        resumed = subprocess.run([*TRAIN, f"resume={folder}"], capture_output=True, text=True)
        if resumed.returncode == 0 and torch.equal(weights(folder), weights(whole)):
            verdict = "resumed to the same weights"
        elif step is None and "no checkpoint yet" in resumed.stderr:
            verdict = "said that it had no checkpoint yet"
        else:
            verdict, failures = (
                f"FAILED {resumed.stderr.strip() or 'with other weights'}",
                failures + 1,
            )
        print(f"Killed at {moment:5.1f} s, checkpoint at step {step}: {verdict}", flush=True)
    return not failures


def memory_study(keys: list[str], scratch: Path, steps: int) -> bool:
    """Read the peak resident memory of one run as its checkpoints pass each tenth of `steps`."""
    folder, peaks = scratch / "run", {}
    fixed = [f"trainer.max_steps={steps}", "training.stop_early=false", "checkpoint_seconds=1"]
    process = start([*fixed, "evaluate.paths=500", *keys], folder)
    while process.poll() is None and not (folder / "solution.pt").exists():
        step, status = saved_step(folder), Path(f"/proc/{process.pid}/status").read_text()
        peak = re.search(r"VmHWM:\s*(\d+) kB", status)
        if step and peak and step - max(peaks, default=-steps) >= steps / 10:
            peaks[step] = int(peak[1]) / 1024
            print(f"Step {step:7}: peak {peaks[step]:.0f} MiB", flush=True)
        time.sleep(0.5)
    settled = [peak for step, peak in peaks.items() if step >= steps / 4]
    if process.wait() or len(settled) < 2:
        sys.exit("The run failed, or was too short to tell.")
    growth = settled[-1] / settled[0] - 1
    print(f"After the first quarter, the peak grew by {growth:.1%}.")
    return growth < FLAT


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("study", choices=["kill", "memory"])
    parser.add_argument("keys", nargs="*", metavar="key=value")
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the moments of the kills")
    parser.add_argument("--steps", type=int, default=155_000, help="of the memory study")
    options = parser.parse_intermixed_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.study == "kill":
            passed = kill_study(options.keys, Path(scratch), options.kills, options.seed)
        else:
            passed = memory_study(options.keys, Path(scratch), options.steps)
    print("Passed." if passed else "Failed.")
    return 0 if passed else 1
