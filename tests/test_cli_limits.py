"""One key bounds a run's time, and nothing keeps Ctrl-C waiting."""

import json
import signal
import subprocess
import sys

import pytest
from command_line import DISC, ROOT, SMALL, agrees, result, run

from deepbsde.cli import signals
from deepbsde.cli.main import main
from deepbsde.cli.runs import outputs, stages


def run_out(*_):
    raise signals.OutOfTime


def python(program):
    return subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, timeout=300
    )


def test_the_time_limit_ends_work_that_would_not_end():
    with signals.catching(), pytest.raises(signals.OutOfTime), signals.time_limit(0.0):
        for _ in iter(int, 1):
            pass
    assert not signals.received()


def test_the_stages_share_the_time(tmp_path, monkeypatch):
    asked, original = [], stages.evaluated
    monkeypatch.setattr(stages, "evaluated", lambda *a: asked.append(a[1]) or original(*a))
    found = run("train", tmp_path, *SMALL, "trainer.max_steps=20", "max_seconds=600")
    assert asked[0].max_seconds < 400
    assert found["settings"]["max_seconds"] == 600 and agrees(found["mean"], 0.5)


def test_a_run_that_has_no_estimate_in_time_can_go_on(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(stages, "evaluated", run_out)
        assert main(["evaluate", *DISC, "max_seconds=1e3", f"hydra.run.dir={tmp_path}"]) == 1
    assert "max_seconds=1000 ran out before there was an estimate" in capsys.readouterr().err
    assert main(["evaluate", f"resume={tmp_path}", "max_seconds=2e3"]) == 0
    assert agrees(result(tmp_path)["mean"], 0.5)


def test_an_earlier_result_is_not_taken_for_one_in_time(tmp_path, monkeypatch):
    run("evaluate", tmp_path, *DISC)
    monkeypatch.setattr(outputs, "write_inputs", run_out)
    assert main(["evaluate", *DISC, "seed=1", "max_seconds=1e3", f"hydra.run.dir={tmp_path}"]) == 1


def test_a_figure_is_not_worth_the_answer(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(outputs, "write_pictures", run_out)
    run("evaluate", tmp_path, *DISC, "max_seconds=1e3")
    assert "Mean stopping time" in capsys.readouterr().out


@pytest.mark.parametrize("value", ["0", "-1", "soon"])
def test_a_bad_limit_is_refused(value, tmp_path, capsys):
    assert main(["evaluate", f"max_seconds={value}", f"hydra.run.dir={tmp_path / 'run'}"]) == 2
    assert "max_seconds" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_settings_from_before_a_key_was_added_open(tmp_path, capsys):
    run("train", tmp_path, *SMALL, "trainer.max_steps=1")
    content = json.loads((tmp_path / "settings.json").read_text())
    del content["settings"]["max_seconds"], content["settings"]["evaluate"]["samples"]
    (tmp_path / "settings.json").write_text(json.dumps(content))
    assert main(["train", f"resume={tmp_path}"]) == 0
    assert "finished already" in capsys.readouterr().out


def test_ctrl_c_ends_a_process_that_does_not_answer():
    ended = python(
        "import signal, threading\n"
        "from deepbsde.cli import signals\n"
        "signals.end_soon_after_ctrl_c()\n"
        "with signals.catching(), signals.deferred(), signals.advising(lambda: 'Go on so.'):\n"
        "    signal.raise_signal(signal.SIGINT)\n"
        "    threading.Event().wait()\n"
    )
    assert ended.returncode == 128 + signal.SIGINT
    assert ended.stderr == "Stopped by SIGINT. Go on so.\n"


@pytest.mark.parametrize("use", ["import xml.dom.minidom", "from xml.dom import Node"])
def test_a_stand_in_gives_way_to_the_real_package(use):
    ended = python(
        "import sys\n"
        "from deepbsde.cli.postponed import stand_in\n"
        "stand_in('xml.dom', quick=1)\n"
        "from xml.dom import quick\n"
        "assert 'xml.dom.domreg' not in sys.modules\n"
        f"{use}\n"
        "from xml.dom import domreg, minidom\n"
        "assert minidom is sys.modules['xml.dom.minidom'] and minidom.parseString('<a/>')\n"
    )
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "unused"),
    [("train", ["torch._dynamo.utils", "torchmetrics.metric"]), ("evaluate", ["lightning"])],
)
def test_a_command_loads_only_what_it_needs(command, unused, tmp_path):
    own = [*SMALL, "trainer.max_steps=50"] if command == "train" else DISC
    ended = python(
        "import sys\n"
        "from deepbsde.cli.main import run_process\n"
        f"try: run_process({[command, *own, f'hydra.run.dir={tmp_path}']})\n"
        f"finally: print([name for name in {unused} if name in sys.modules])\n"
    )
    assert (ended.returncode, ended.stdout.splitlines()[-1]) == (0, "[]"), ended.stderr
