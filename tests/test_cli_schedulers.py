"""Jobs that a scheduler pre-empts, requeues or kills."""

import os
import signal
from pathlib import Path

import pytest
from command_line import (
    SMALL,
    processes_in,
    result,
    run,
    same_weights,
    saved_step,
    signal_at,
    start,
    summary,
    wait_for,
    wait_until,
)
from submitit.core.utils import UncompletedJobError

from deepbsde.cli import signals
from deepbsde.cli.main import main
from deepbsde.cli.parallel import sweep_task
from deepbsde.errors import DeepBSDEError

JOB = [*SMALL, "trainer.max_steps=500", "trainer.logger=false"]
# After the one at step 50, and one on resuming, only a signal makes a checkpoint.
SUBMITIT = ["-m", "hydra/launcher=submitit_local", "checkpoint_seconds=1000", "hydra.sweep.dir=."]


pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    run("train", folder, *JOB)
    return folder


def workers(folder, module):
    """The processes in `folder` whose command line names `module`."""
    found = []
    for pid in processes_in(folder):
        try:
            if module.encode() in Path("/proc", pid, "cmdline").read_bytes().split(b"\0"):
                found.append(int(pid))
        except OSError:
            continue
    return found


@pytest.mark.slow
def test_a_job_preempted_twice_under_submitit_ends_with_the_same_weights(unbroken, tmp_path):
    process, folder = start("train", *SUBMITIT, *JOB, cwd=tmp_path), tmp_path / "0"
    wait_for(checkpoint := folder / "checkpoint.pt", process)
    (first,) = workers(tmp_path, "submitit.core._submit")
    os.kill(first, signal.SIGUSR2)

    def requeued():
        return set(workers(tmp_path, "submitit.core._submit")) - {first}

    (second,) = wait_until(requeued, process)
    step, written = saved_step(folder), checkpoint.stat().st_mtime_ns
    assert step > 50
    wait_until(lambda: checkpoint.stat().st_mtime_ns > written, process)
    assert saved_step(folder) == step
    # Slurm sends SIGTERM first, which must save the job but not end it.
    os.kill(second, signal.SIGTERM)
    wait_until(lambda: saved_step(folder) > step, process)
    os.kill(second, signal.SIGUSR2)
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    (log,) = tmp_path.glob(".submitit/*/*.out")
    assert log.read_text().count("Requeued job") == 2
    assert same_weights(folder, unbroken)
    assert float(summary(tmp_path)[0]["mean"]) == result(unbroken)["mean"]["value"]
    # Only a requeued job takes up what is in its folder.
    assert main(["train", "-m", *JOB, "checkpoint_seconds=1000", f"hydra.sweep.dir={tmp_path}"])
    assert "already holds a run" in summary(tmp_path)[0]["error"]


@pytest.mark.slow
def test_two_ranks_outlive_signals_to_the_whole_job_and_stop_with_the_sweep(tmp_path):
    keys = [*SMALL, "trainer.max_steps=100000", "training.stop_early=false", "trainer.devices=2"]
    process, folder = start("train", *SUBMITIT, *keys, cwd=tmp_path), tmp_path / "0"
    wait_for(folder / "checkpoint.pt", process)
    (rank,) = workers(tmp_path, "deepbsde.cli.parallel.worker_rank")
    (job,) = workers(tmp_path, "submitit.core._submit")
    for pid, number in [(rank, signal.SIGTERM), (rank, signal.SIGUSR2), (job, signal.SIGTERM)]:
        os.kill(pid, number)
    wait_until(lambda: saved_step(folder) >= 200, process)
    process.terminate()
    process.communicate()
    assert process.returncode == 143
    assert summary(tmp_path)[0]["error"].endswith("resume=0")


def test_under_submitit_sigterm_only_asks_for_a_checkpoint():
    with signals.catching(signal.SIGUSR2):
        signal.raise_signal(signal.SIGTERM)
        assert signals.warned() and not signals.received()
        with pytest.raises(signals.Interrupted, match="SIGUSR2"):
            signal.raise_signal(signal.SIGUSR2)
    assert not signals.warned() and signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL


def test_a_job_that_submitit_will_not_requeue_keeps_its_advice():
    def refuse(*_):
        raise UncompletedJobError("timed-out too many times")

    before = signal.signal(signal.SIGUSR2, refuse)
    try:
        with pytest.raises(DeepBSDEError, match=r"timeout_min.*resume=0"):
            sweep_task._requeue(signals.Interrupted(signal.SIGUSR2, "resume=0"))
    finally:
        signal.signal(signal.SIGUSR2, before)


def test_a_script_that_slurm_requeues_resumes_by_itself(unbroken, tmp_path, monkeypatch):
    command = ["train", *JOB, f"hydra.run.dir={tmp_path}"]
    with monkeypatch.context() as patch:
        signal_at(patch, 420, signal.SIGTERM)
        assert main(command) == 143
    assert main(command) == 2
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert main([*command, "seed=1"]) == 2
    signal_at(monkeypatch, 0, signal.SIGTERM)  # It would stop a run that began anew.
    assert main(command) == 0
    assert same_weights(tmp_path, unbroken)


@pytest.mark.slow
def test_a_killed_joblib_worker_leaves_the_summary_of_the_finished_jobs(tmp_path):
    keys = [*SMALL, "trainer.max_steps=10,100000", "training.stop_early=false"]
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=."]
    process = start("train", "-m", *keys, *launcher, cwd=tmp_path)
    wait_for(tmp_path / "1" / "checkpoint.pt", process)
    assert any("is done" in line for line in process.stderr)
    for pid in workers(tmp_path, "joblib.externals.loky.backend.popen_loky_posix"):
        os.kill(pid, signal.SIGKILL)
    errors = process.communicate()[1]
    assert process.returncode == 1
    assert "1 of 2 jobs done" in errors and "Traceback" not in errors
    done, lost = summary(tmp_path)
    assert float(done["mean"]) == result(tmp_path / "0")["mean"]["value"] and not done["error"]
    assert lost["trainer.max_steps"] == "100000" and lost["error"] and not lost["mean"]


def test_srun_is_told_the_cores_of_a_task(tmp_path, monkeypatch, capsys):
    for name in ("srun", "sbatch"):
        (tmp_path / name).write_text(f"#!/bin/sh\nenv > '{tmp_path}/seen'\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    keys = ["hydra/launcher=submitit_slurm", "hydra.launcher.cpus_per_task=8"]
    assert main(["train", "-m", "alpha=0,1", *keys, f"hydra.sweep.dir={tmp_path}"]) == 1
    assert "0 of 2 jobs done" in capsys.readouterr().err
    assert "SRUN_CPUS_PER_TASK=8" in (tmp_path / "seen").read_text().splitlines()
