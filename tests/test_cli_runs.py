"""Training, evaluating again, stopping and resuming, all in this process."""

import csv
import shlex
import shutil
import signal

import pytest
import torch
from command_line import ROUGH, SMALL, agrees, result, run, same_weights, signal_at
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import deepbsde
from deepbsde.cli.main import main
from deepbsde.cli.runs import outputs, stages

# Long enough to pass the end of an epoch, where Lightning's counters turn over.
JOB = [*SMALL, "alpha=0.5", "trainer.max_steps=300"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run("train", folder, *JOB)
    return folder


@pytest.fixture
def copied(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "a copy")


@pytest.fixture(autouse=True)
def no_pictures(finished, monkeypatch):
    """They are slow, and `finished` has them."""
    monkeypatch.setattr(outputs, "write_pictures", lambda *_: None)


def test_a_run_leaves_its_answer_and_its_network(finished):
    content = result(finished)
    assert agrees(content["mean"], 0.5)
    assert content["free_energy"]["value"] < content["mean"]["value"]
    assert deepbsde.load(finished).y0 == content["y0"]
    assert torch.load(finished / "checkpoint.pt", weights_only=True)["format"] == 3
    assert (finished / "summary.png").read_bytes().startswith(b"\x89PNG")


def test_tensorboard_has_the_curves_and_one_row(finished):
    events = EventAccumulator(str(finished)).Reload()
    assert len(events.Scalars("train/y0")) > 1
    (final,) = events.Scalars("final/mean")
    assert final.value == pytest.approx(result(finished)["mean"]["value"])
    (image,) = events.Images("summary")
    assert image.encoded_image_string == (finished / "summary.png").read_bytes()
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")
    assert {file.parent for file in finished.rglob("events.*")} == {finished}


def test_evaluating_from_another_start_along_a_line(finished, tmp_path):
    keys = ["problem.x0=0.5", *ROUGH, "profile.end=[0,0]", "profile.points=2"]
    content = run("evaluate", tmp_path, f"run={finished}", *keys)
    assert content["alpha"] == 0.5 and agrees(content["mean"], 0.25)
    assert (content["mean"]["method"], content["mean"]["paths"]) == ("cv", 500)
    rows = list(csv.DictReader((tmp_path / "profile.csv").read_text().splitlines()))
    assert [float(row["x1"]) for row in rows] == [0.5, 0.0]
    assert float(rows[0]["value"]) < 0.3 < float(rows[1]["value"])


def test_a_second_evaluation_keeps_the_first(finished, copied):
    second = run("evaluate", copied, f"run={copied}", "seed=1", *ROUGH)
    assert result(copied, "result.1.json") == result(finished)
    assert second["mean"]["value"] != result(finished)["mean"]["value"]
    assert result(copied, "settings.json") == result(finished, "settings.json")


def test_a_run_needs_its_problem_file_no_more(tmp_path):
    file, folder = tmp_path / "my problem.yaml", tmp_path / "run"
    file.write_text(
        "{variables: [x], parameters: {r: 1}, sigma: 1, running_cost: 1, stop: abs(x) >= r, x0: 0}"
    )
    keys = [f"problem_file={file}", "problem.r=2", "trainer.max_steps=10", *ROUGH]
    assert agrees(run("train", folder, *keys)["mean"], 4)
    assert (folder / "problem.yaml").read_text() == file.read_text()
    file.unlink()
    keys = [f"run={folder}", "problem.parameters.r=1.5", *ROUGH]
    assert agrees(run("evaluate", tmp_path / "again", *keys)["mean"], 2.25)


def test_a_start_beyond_the_boundary_is_answered_untrained(tmp_path, capsys):
    content = run("train", tmp_path, *SMALL, "problem.x0=2")
    assert (content["mean"]["value"], content["y0"]) == (0, None)
    assert "nothing to train" in capsys.readouterr().out


def test_a_failing_figure_only_warns(tmp_path, capsys):
    assert outputs.save_figure(tmp_path / "figure.png", lambda _: 1 / 0) is None
    assert "figure.png could not be made" in capsys.readouterr().err


@pytest.mark.slow
def test_a_run_stopped_twice_ends_with_the_same_weights(finished, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arguments = ["train", *JOB]
    for step, number, saved in [(70, signal.SIGINT, 100), (201, signal.SIGTERM, 250)]:
        with monkeypatch.context() as patch:
            signal_at(patch, step, number)
            assert main(arguments) == 128 + number
        (checkpoint,) = tmp_path.rglob("checkpoint.pt")
        assert torch.load(checkpoint, weights_only=True)["global_step"] == saved
        arguments = shlex.split(capsys.readouterr().err.splitlines()[-1])[1:]
    assert main(arguments) == 0
    assert same_weights(checkpoint.parent, finished)
    assert result(checkpoint.parent)["mean"]["value"] == result(finished)["mean"]["value"]


def test_a_signal_during_evaluation_keeps_the_training(finished, copied, monkeypatch, capsys):
    for name in ("result.json", "solution.pt"):
        (copied / name).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(stages, "evaluated", lambda *_: signal.raise_signal(signal.SIGTERM))
        assert main(["train", f"resume={copied}"]) == 143
    assert same_weights(copied, finished)
    assert main(shlex.split(capsys.readouterr().err.splitlines()[-1])[1:]) == 0
    assert result(copied)["mean"]["value"] == result(finished)["mean"]["value"]


def test_resuming_a_finished_run_changes_nothing(copied, capsys):
    def contents():
        return {file: file.read_bytes() for file in copied.rglob("*") if file.is_file()}

    before = contents()
    assert main(["train", f"resume={copied}"]) == 0
    assert "finished already" in capsys.readouterr().out
    assert contents() == before


def test_a_higher_limit_trains_on(finished, copied):
    assert main(["train", f"resume={copied}", "trainer.max_steps=350"]) == 0
    assert deepbsde.load(copied).history[-1]["step"] == 350
    assert result(copied, "result.1.json") == result(finished)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train", "resume={}", "alpha=1"], "alpha=0.5, not 1"),
        (["train", "resume={}", "trainer.devices=2"], "trainer.devices=1, not 2"),
        (["train", "resume={}", "trainer.max_steps=100"], "more than the 300"),
        (["train", "hydra.run.dir={}"], "already holds a run"),
        (["evaluate", "run={}", "alpha=1"], "Train again"),
        (["evaluate", "run={}", "problem=ou_ball"], "another problem"),
        (["evaluate", "run={}", "problem.dim=3"], "do not fit"),
    ],
)
def test_a_mismatch_is_refused(arguments, words, copied, capsys):
    assert main([argument.format(copied) for argument in arguments]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("name", ["checkpoint.pt", "solution.pt", "settings.json"])
def test_a_truncated_file_is_named(name, copied, capsys):
    (copied / name).write_bytes((copied / name).read_bytes()[:200])
    assert main(["train", f"resume={copied}"]) == 2
    message = capsys.readouterr().err
    assert name in message and "truncated" in message


def test_a_missing_or_foreign_checkpoint_is_no_fresh_start(copied, capsys):
    (copied / "solution.pt").unlink()
    content = torch.load(copied / "checkpoint.pt", weights_only=True)
    content["state_dict"].popitem()
    torch.save(content, copied / "checkpoint.pt")
    assert main(["train", f"resume={copied}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "does not fit" in line
    content["settings"]["seed"] = 7
    torch.save(content, copied / "checkpoint.pt")
    assert main(["train", f"resume={copied}"]) == 2
    assert "belongs to another run" in capsys.readouterr().err
    (copied / "checkpoint.pt").unlink()
    assert main(["train", f"resume={copied}"]) == 2
    assert "no checkpoint yet" in capsys.readouterr().err
