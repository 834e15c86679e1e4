"""Hydra's own flags, and a user's own config files."""

import logging
import re
import shlex
import signal
from pathlib import Path

import pytest
import yaml
from command_line import DISC, SMALL, agrees, result, run, signal_at, start, summary

from deepbsde.cli.main import main
from deepbsde.cli.runs import outputs

GLOBAL = "# @package _global_\n"
FILES = {
    "experiment/ou.yaml": GLOBAL + "defaults: [override /problem: ou_ball]\n"
    "alpha: 0.5\nproblem: {eps: '${alpha}'}\ntraining: {width: 4}\n"
    "trainer: {max_steps: 1, gradient_clip_val: 1}\nevaluate: {paths: 100, rtol: 0.1}",
    "experiment/moved.yaml": GLOBAL + "problem: {x0: 0.5}",
    "experiment/typo.yaml": GLOBAL + "alhpa: 1",
    "experiment/file.yaml": GLOBAL + "problem_file: some.yaml",
    "experiment/radii.yaml": GLOBAL
    + "hydra: {mode: MULTIRUN, sweeper: {params: {problem.x0: '0,0.5'}}}",
    "mine.yaml": "defaults: [config, _self_]\nseed: 7",
    "open.yaml": "defaults: [config, _self_, experiment: null]",
    "needy.yaml": "defaults:\n- config\n- _self_\n- experiment: ???",
    "bare.yaml": "seed: 7",
}
OWN = ["--config-dir", "own"]


@pytest.fixture(autouse=True)
def own_configs(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "own" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "own" / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(outputs, "save_figure", lambda *_: None)


def shown(capsys, *arguments):
    assert main(["train", "--cfg", "job", *arguments]) == 0
    return yaml.safe_load(capsys.readouterr().out)


@pytest.mark.parametrize(
    "arguments",
    [
        [*OWN, "+experiment=ou"],
        [*OWN, "experiment=ou"],
        ["hydra.searchpath=[file://own]", "+experiment=ou"],
        [*OWN, "--config-name", "open", "experiment=ou"],
        [*OWN, "--config-name", "needy", "experiment=ou"],
    ],
)
def test_an_experiment_is_composed(arguments, capsys):
    config = shown(capsys, *arguments, "--resolve", "alpha=0.25")
    assert (config["problem"]["name"], config["problem"]["eps"]) == ("ou_ball", 0.25)


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
def test_config_name_chooses_the_primary_config(flag, capsys):
    assert shown(capsys, flag, "own", "--config-name", "mine")["seed"] == 7


def test_package_shows_a_part(capsys):
    assert shown(capsys, "--package", "profile")["points"] == 11
    assert main(["train", "--cfg", "all", "--resolve"]) == 0


def test_an_experiment_trains_and_another_changes_its_evaluation(tmp_path):
    trained = run("train", tmp_path / "a", *OWN, "+experiment=ou")
    assert trained["settings"]["problem"]["eps"] == trained["alpha"] == 0.5
    assert main(["train", *OWN, "+experiment=ou", "resume=a"]) == 0
    assert run("evaluate", tmp_path / "b", *OWN, "+experiment=ou", "run=a")["mean"]["paths"] == 100
    keys = ["+experiment=moved", "run=a", "evaluate.paths=100", "evaluate.rtol=0.1"]
    moved = run("evaluate", tmp_path / "c", *OWN, *keys)
    assert (moved["problem"]["name"], moved["problem"]["x0"]) == ("ou_ball", [0.5])
    assert main(["train", *OWN, "+experiment=moved", "resume=a"]) == 2


def test_an_experiment_can_be_a_sweep(tmp_path):
    assert main(["evaluate", *OWN, "+experiment=radii", *DISC, "hydra.sweep.dir=sweep"]) == 0
    assert [row["problem.x0"] for row in summary(tmp_path / "sweep")] == ["0", "0.5"]


def test_a_saved_config_runs_again(tmp_path):
    first = run("evaluate", tmp_path / "a", *DISC, "seed=3")
    again = run("evaluate", tmp_path / "b", "--config-path", "a/.hydra")
    assert again["mean"]["value"] == first["mean"]["value"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["+experiment=uo"], "experiment=uo does not exist"),
        (["+experiment=typo"], "alhpa"),
        (["+experiment=file"], "override /problem: file"),
        (["--config-name", "bare"], "defaults: [config, _self_]"),
        (["--config-name", "needy"], "experiment"),
    ],
)
def test_a_mistake_in_a_config_file_gets_one_line(arguments, words, capsys):
    assert main(["train", *OWN, *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.parametrize(
    ("topic", "words"), [([], "Defaults Tree"), (["searchpath"], "own"), (["config"], "alpha")]
)
def test_info_describes_and_runs_nothing(topic, words, capsys, monkeypatch):
    # Hydra prints this through the root logger, which it sets up anew.
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    assert main(["train", *OWN, "--info", *topic]) == 0
    assert words in capsys.readouterr().out
    assert not Path("outputs").exists()


@pytest.mark.parametrize("folder", [".", "run"])
def test_under_chdir_folders_are_named_from_the_users_shell(folder, tmp_path, monkeypatch, capsys):
    keys = [*SMALL, "trainer.max_steps=60", "hydra.job.chdir=true", f"hydra.run.dir={folder}"]
    with monkeypatch.context() as patch:
        signal_at(patch, 1, signal.SIGTERM)
        assert main(["train", *keys]) == 143
    printed = capsys.readouterr()
    assert f"Run folder: {folder}\n" in printed.out
    assert main(shlex.split(printed.err.splitlines()[-1])[1:]) == 0
    assert (tmp_path / folder / "result.json").is_file()


def test_the_script_runs_from_end_to_end(tmp_path):
    process = start("evaluate", *DISC, "trainer.logger=false", "hydra.run.dir=run", cwd=tmp_path)
    printed, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    *_, place, answer = printed.splitlines()
    assert place == "Results: run/result.json"
    assert re.fullmatch(r"Mean stopping time: [\d.]+, 95% interval \[.*\], (ok|budget)", answer)
    assert agrees(result(tmp_path / "run")["mean"], 0.5)
