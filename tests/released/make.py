"""Make the files that test_released.py opens. Run it with the release's code, never with newer.

    PYTHONPATH=RELEASE python tests/released/make.py NEW_FOLDER

RELEASE is a checkout of the release: commit 3792fd5 for format1/, which has only the first runs
below, and 1312ae9 for format2/. A folder that has been committed stands for users' files, so it is
never made again: a new format gets a new folder.
"""

import contextlib
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from shutil import copy
from typing import Any
from unittest import mock

import torch

import deepbsde
from deepbsde.cli.main import main as command

RELEASE = Path(deepbsde.__file__).parents[1]
# The rest of a run's folder is pictures, and Hydra's records, which name the machine's paths.
KEPT = ("settings.json", "result.json", "problem.yaml", "solution.pt", "checkpoint.pt")
SMALL = "training.width=16 training.depth=2 training.batch=128 trainer.logger=false"
ROUGH = "evaluate.rtol=0.05 evaluate.max_seconds=5"
DISC = "problem.dim=2 problem.radius=1 problem.eps=0.5"
HALFWAY = f"{DISC} trainer.max_steps=200"
RUNS = {
    "finished": "problem=ou_ball problem.dim=2 problem.eps=0.2 alpha=1 trainer.max_steps=300",
    "rare": "problem_file=uphill.yaml training.learning_rate=0.02 trainer.max_steps=800",
    "horizon": "problem=ou_exit_probability problem.eps=0.2 trainer.max_steps=300",
    "odd_names": "problem_file=odd_names.yaml problem.normal=0.8 trainer.max_steps=300",
    "fitted_event": "problem_file=uphill_plane.yaml trainer.max_steps=300",
    "long_mean": "problem=double_well problem.eps=0.05 trainer.max_steps=300",
    "open_space": "problem_file=capture.yaml trainer.max_steps=300",
    "corner": "problem_file=window.yaml trainer.max_steps=300",
    "best_share": "problem_file=best_share.yaml trainer.max_steps=300",
    "periodic": "problem_file=rotor.yaml trainer.max_steps=300",
    "random_start": "problem_file=random_start.yaml trainer.max_steps=200",
    "many_dimensions": "problem.dim=20 problem.radius=2 problem.eps=0.5 trainer.max_steps=200",
}
# The release chooses what to learn, so `make` checks that these runs are of the kinds meant.
TARGETS = {"rare": "rare_event", "fitted_event": "charted_event", "long_mean": "long_wait"}
PROBLEM_FILES = {
    "uphill.yaml": """\
variables: [x]
drift: -x
eps: 0.05
stop:
  - {where: x <= 0, cost: 0}
  - {where: x >= 1, cost: 1}
x0: 0.1
""",
    "odd_names.yaml": """\
variables: [x, t]
parameters: {uniform: -0.5, normal: 1}
drift: [0, uniform]
sigma: [normal, 0.3]
running_cost: 1
stop:
  - {where: "tanh(3*(x - 1)) >= 0", cost: t}
  - {where: "x <= -1 and t <= 10", cost: t}
x0: [0.2, -2*uniform]
""",
    "uphill_plane.yaml": """\
variables: [x, y]
potential: x^2/2 + y^2
eps: 0.04
stop:
  - {where: x <= 0, cost: 0}
  - {where: x >= 1, cost: 1}
x0: [0.1, 0]
""",
    "capture.yaml": """\
variables: [x, y, z]
sigma: 1
stop: {where: "norm(x, y, z) <= 1", cost: 1}
x0: [2, 0, 0]
""",
    "window.yaml": """\
variables: [x, y]
eps: 1
running_cost: 1
stop: x^2 + y^2 >= 1 and x >= cos(1)
reflect: x^2 + y^2 >= 1
x0: [0, 0]
""",
    "best_share.yaml": """\
variables: {s: 3}
drift: 0.2*t*s
sigma: 0.3*s
horizon: {time: 1, cost: max(s)}
x0: 1
""",
    "rotor.yaml": """\
variables: [phi, x]
wrap: {phi: [-pi, pi]}
drift: [1, 0]
sigma: 1
running_cost: 1 + cos(phi)
stop: abs(x) >= 1
features: [x^2, x*sin(phi)]
x0: [0, 0]
""",
    "random_start.yaml": """\
variables: [x, y]
sigma: 1
running_cost: 1
stop: abs(x) >= 1
x0: ["uniform(-0.8, 0.8)", "normal(0, 0.5)"]
""",
}
LINE, PLANE = [[0.1], [0.4], [0.7], [0.95]], [[0.0, 0.0], [0.2, 0.9], [-0.5, 0.3], [0.9, -0.1]]
POINTS = {
    "rare": LINE,
    "horizon": LINE,
    "fitted_event": [[0.1, 0.0], [0.4, 0.1], [0.7, -0.2], [0.95, 0.0]],
    "long_mean": [[-1.0], [-0.4], [0.0], [0.3]],
    "open_space": [[2.0, 0.0, 0.0], [0.0, 1.1, 0.0], [-2.0, 3.0, 1.0], [9.0, 0.0, -9.0]],
    "corner": [[0.0, 0.0], [0.5, 0.8], [-0.95, 0.1], [0.9, -0.1]],
    "best_share": [[1.0, 1.0, 1.0], [1.2, 0.9, 1.0], [0.7, 1.5, 1.4], [0.8, 0.6, 0.9]],
    "periodic": [[0.0, 0.0], [3.1, 0.5], [-3.1, 0.5], [1.0, -0.9]],
    "many_dimensions": [[k * (i % 5 - 2) / 16 for i in range(20)] for k in range(1, 5)],
}
PROGRAMS = [
    ("README.md", "yaml", "channel.yaml"),
    ("README.md", "sh", "readme.txt"),
    ("README.md", "python", "readme_python.txt"),
    ("docs/python.md", "python", "python.txt"),
    ("docs/tutorial.md", "yaml", "tilted.yaml"),
    ("docs/tutorial.md", "sh", "tutorial.txt"),
    ("docs/long-times.md", "yaml", "switch.yaml"),
    ("docs/long-times.md", "sh", "long_times.txt"),
]


def python_problem() -> deepbsde.Problem:
    """An Ornstein–Uhlenbeck process in the unit disc, with eps = 0.2."""
    edge = deepbsde.Stop(lambda x: 1 - (x**2).sum(1))
    return deepbsde.Problem(
        drift=lambda x: -x, sigma=0.4**0.5, stop=edge, running_cost=1.0, x0=[0.0, 0.0]
    )


def own_network() -> torch.nn.Module:
    return torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))


def arguments(name: str, overrides: str) -> list[str]:
    return ["train", *f"{overrides} {SMALL} {ROUGH} hydra.run.dir={name}".split()]


def train_halfway() -> None:
    """Press Ctrl-C after the checkpoint of step 50, so that the run stops at step 100."""
    _, *overrides = arguments("halfway", HALFWAY)
    with subprocess.Popen([sys.executable, RELEASE / "scripts/train.py", *overrides]) as process:
        while process.poll() is None and not Path("halfway/checkpoint.pt").exists():
            time.sleep(0.01)
        time.sleep(0.05)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130


def save_without_traces(solution: deepbsde.Solution, folder: Path) -> None:
    """Save, but leave out the graph's stack traces: they name source files and compute nothing."""
    save = torch.export.save

    def stripped(program: Any, file: Any) -> None:
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)
        save(program, file)

    with mock.patch("torch.export.save", stripped):
        solution.save(folder)


def answers(folder: Path) -> dict[str, Any]:
    solution = deepbsde.load(folder)
    points = POINTS.get(folder.name, PLANE)
    times = [0.0, 0.3, 0.6, 0.9] if folder.name in ("horizon", "best_share") else 0.0
    value, z = solution.value(points, times).tolist(), solution.z(points, times).tolist()
    return {"points": points, "time": times, "value": value, "z": z, "y0": solution.y0}


def freeze_programs(folder: Path) -> None:
    folder.mkdir()
    for page, language, name in PROGRAMS:
        text = (RELEASE / page).read_text()
        blocks = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        (folder / name).write_text("\n".join(blocks))
    copy(RELEASE / "problems/firm_default.yaml", folder)  # The README runs it.


def make(target: Path) -> None:
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, text in PROBLEM_FILES.items():
            Path(name).write_text(text)
        for name, overrides in RUNS.items():
            assert command(arguments(name, overrides)) == 0
            stored = torch.load(Path(name, "solution.pt"), weights_only=True)["model"]["target"]
            assert stored["name"] == TARGETS.get(name, "free_energy"), (name, stored)
        train_halfway()
        for name in [*RUNS, "halfway"]:
            (target / name).mkdir()
            for file in Path(name).iterdir():
                if file.name in KEPT:
                    copy(file, target / name)

    torch.manual_seed(0)
    training = deepbsde.Training(width=16, depth=2, batch=128)
    for name, network in [("functions", None), ("own_network", own_network())]:
        solution = deepbsde.solve(
            python_problem(), training=training, network=network, max_steps=300
        )
        save_without_traces(solution, target / name)

    found = {file.parent.name: answers(file.parent) for file in target.glob("*/solution.pt")}
    (target / "answers.json").write_text(json.dumps(found, indent=1, sort_keys=True) + "\n")
    freeze_programs(target / "programs")


if __name__ == "__main__":
    make(Path(sys.argv[1]).resolve())
