"""Two ranks, and sweeps under each launcher."""

import os
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch
from command_line import (
    DISC,
    ROOT,
    ROUGH,
    SMALL,
    agrees,
    processes_in,
    result,
    run,
    same_weights,
    saved_step,
    start,
    summary,
    wait_for,
)

from deepbsde.cli.main import main

TWO_RANKS = [*SMALL, "trainer.max_steps=300", "trainer.devices=2"]


pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_ranks")
    run("train", folder, *TWO_RANKS)
    return folder


@pytest.mark.slow
def test_two_ranks_train_on_different_noise_and_write_one_answer(on_two_ranks):
    assert agrees(result(on_two_ranks)["mean"], 0.5)
    assert len(list(on_two_ranks.rglob("result*.json"))) == 1
    first, second = torch.load(on_two_ranks / "checkpoint.pt")["learner"]["walkers"]
    assert not np.allclose(first["x"], second["x"])


@pytest.mark.slow
def test_one_rank_evaluates_as_two_did(on_two_ranks, tmp_path):
    alone = run("evaluate", tmp_path, f"run={on_two_ranks}", *ROUGH)
    for one, two in zip(alone["estimates"], result(on_two_ranks)["estimates"], strict=True):
        assert [one["value"], *one["ci95"]] == pytest.approx([two["value"], *two["ci95"]], rel=1e-9)


@pytest.mark.slow
def test_sigterm_ends_both_ranks_and_they_resume_exactly(on_two_ranks, tmp_path):
    folder = tmp_path / "run"
    process = start("train", *TWO_RANKS, "hydra.run.dir=run", cwd=tmp_path)
    wait_for(folder / "checkpoint.pt", process)
    os.killpg(process.pid, signal.SIGTERM)
    errors = process.communicate()[1]
    assert process.returncode == 143
    assert errors.endswith("resume=run\n") and "Traceback" not in errors
    assert not processes_in(tmp_path)
    assert main(["train", f"resume={folder}"]) == 0
    assert same_weights(folder, on_two_ranks)


@pytest.mark.slow
def test_under_torchrun_the_checkpoint_is_written_before_the_kill(on_two_ranks, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    meeting = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    keys = [*TWO_RANKS, "checkpoint_seconds=1000", "hydra.run.dir=run"]
    process = subprocess.Popen(
        [*torchrun, *meeting, ROOT / "scripts" / "train.py", *keys],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        stderr=subprocess.PIPE,
        text=True,
    )
    wait_for(tmp_path / "run" / "checkpoint.pt", process)
    process.terminate()
    assert "resume=run" in process.communicate()[1]
    assert 50 < saved_step(tmp_path / "run") < 300
    assert main(["train", f"resume={tmp_path / 'run'}"]) == 0
    assert same_weights(tmp_path / "run", on_two_ranks)


def test_a_failed_job_is_reported_and_the_others_finish(tmp_path, capsys):
    keys = [*SMALL, "trainer.max_steps=10", f"hydra.sweep.dir={tmp_path}"]
    assert main(["train", "-m", "alpha=0,-1,0.5", *keys]) == 1
    assert "Job 1 (alpha=-1.0) failed: alpha must be 0 or more" in capsys.readouterr().err
    first, failed, last = summary(tmp_path)
    assert first["mean"] and not first["free_energy"] and last["free_energy"]
    assert failed["error"] and not failed["mean"]
    assert (tmp_path / "sweep.png").is_file()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_sweep_under_each_launcher(launcher, tmp_path):
    keys = [*DISC, "problem.radius=1,2", f"hydra/launcher={launcher}", "trainer.logger=false"]
    process = start("evaluate", "-m", *keys, "hydra.sweep.dir=sweep", cwd=tmp_path)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    assert errors.count("is done") == 2
    rows = summary(tmp_path / "sweep")
    assert [row["problem.radius"] for row in rows] == ["1", "2"]
    for number, exact in enumerate([0.5, 2.0]):
        mean = result(tmp_path / "sweep" / str(number))["mean"]
        assert agrees(mean, exact) and float(rows[number]["mean"]) == mean["value"]
    assert (tmp_path / "sweep" / "sweep.png").is_file()
