"""As a library, deepbsde respects its process: the signals, a Slurm job, a CPU quota."""

import math
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from command_line import signal_at
from known_answers import interval

import deepbsde
from deepbsde import threads


def solve():
    training = deepbsde.Training(width=4, depth=1, batch=16)
    return deepbsde.solve(interval(), training=training, max_steps=5)


def test_ctrl_c_raises_keyboard_interrupt_every_time(monkeypatch):
    signal_at(monkeypatch, 2, signal.SIGINT)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                solve()
    finally:
        signal.signal(signal.SIGINT, before)


def test_sigterm_goes_to_the_callers_handler_alone(monkeypatch):
    signal_at(monkeypatch, 2, signal.SIGTERM)
    heard = []
    before = signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    try:
        assert solve().history[-1]["step"] == 5
    finally:
        signal.signal(signal.SIGTERM, before)
    assert heard == [signal.SIGTERM]


@pytest.mark.slow
def test_sigterm_with_no_handler_kills_the_process():
    code = (
        "from test_host_process import *; "
        "signal_at(pytest.MonkeyPatch(), 2, signal.SIGTERM); solve()"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parent)
    assert done.returncode == -signal.SIGTERM


def test_a_slurm_job_around_solve_changes_nothing(tmp_path, monkeypatch):
    alone = solve()
    for name, value in {"NTASKS": "4", "PROCID": "2", "JOB_NAME": "job", "JOB_ID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another program")
    assert solve().y0 == alone.y0


V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/", {"cpu.max": "max 100000\n"}, math.inf),
        ("0::/a/b", {"a/cpu.max": "200000 100000\n", "a/b/cpu.max": "400000 100000\n"}, 2),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/a", {**V1, "cpu/cpu.cfs_quota_us": "50000\n"}, 0.5),
        ("1:cpu:/", {**V1, "cpu/cpu.cfs_quota_us": "-1\n"}, math.inf),
        (None, {}, math.inf),
    ],
)
def test_the_cpu_quota_is_read(membership, files, quota, tmp_path):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | ({"proc/self/cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert threads.cpu_quota(tmp_path) == quota


@pytest.mark.parametrize(("quota", "count"), [(0.5, 1), (2.5, 3), (math.inf, 64)])
def test_threads_keep_to_the_quota(quota, count, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: quota)
    assert threads.thread_count() == count
