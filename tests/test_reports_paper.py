"""The paper's experiments, at a small size, and their command."""

import csv
import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from known_answers import DEVIATIONS, assert_mean

import deepbsde
from deepbsde.cli import reproduce
from deepbsde.errors import DivergenceError
from deepbsde.integrators.scheme import Scheme
from deepbsde.reports.paper import exit_times, experiments, rarity, variates
from deepbsde.reports.paper.controls import DISC, run_shifted
from deepbsde.reports.paper.presets import PRESETS, ExitTimes, Pathology, Preset, Rarity

TINY = Preset(
    ExitTimes((8, 9), dt=1e-2, hold=0.05, runs=3, training_steps=5),
    ExitTimes((9, 9.5), dt=0.1, hold=20.0, runs=3, training_steps=5),
    Pathology(paths=20, patience=0.5, training_steps=5, shifts=(2.0,)),
    Rarity((0.3,), training_steps=5, controlled_paths=64, plain_paths=500),
)


def disc_engine(smallest):
    return deepbsde.Simulation().build(DISC, Scheme("exact", 0.25, smallest, 5.0, (0.5,)))


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_variates_share_paths_and_have_the_variance_that_theory_gives(monkeypatch):
    monkeypatch.setattr(variates, "_BATCH", 150)
    problem = deepbsde.built_in("brownian_ball")
    exact = exit_times.driftless_z(problem)
    solution = deepbsde.without_training(problem, control_variate=lambda x: exact(x) / 3)
    given = {"exact": exact, "half": lambda x: exact(x) / 2}
    given["perturbed"] = exit_times.driftless_z(problem, 1.0)
    size = ExitTimes((9,), dt=2e-3, hold=0.02, runs=40, training_steps=0)
    rows = {r["method"]: r for r in variates.compare(solution, given, size, lambda _: None)}
    for row in rows.values():
        assert abs(row["mean"] - 1.9) < DEVIATIONS * row["stderr"] + size.dt
        one_run = 1.96 * row["stderr"] * math.sqrt(size.runs)
        assert row["half_width_of_one_run"] == pytest.approx(one_run, rel=0.45)
    best = rows["exact"]["variance_reduction"]
    assert best > 300
    # Half the martingale leaves a quarter of the variance, and a fitted β repairs any multiple.
    assert rows["half"]["variance_reduction"] == pytest.approx(4, rel=0.05)
    assert rows["half"]["variance_reduction_fitted_beta"] == pytest.approx(best, rel=0.1)
    assert rows["learned"]["variance_reduction"] == pytest.approx(best, rel=0.1)
    assert rows["perturbed"]["variance_reduction"] < 0.2


def test_the_regularised_sample_needs_the_weight_of_each_instant():
    paths = run_shifted(disc_engine(1e-4), key=1, count=1000, shift=0.5, fineness=1 / 20)
    assert paths.exited.all() and paths.time.mean() > 1.5
    assert_mean(paths.instantwise, 1.0)
    assert_mean(paths.endwise, 1.0)
    # The variance of τ itself is 1/2.
    assert paths.instantwise.var() < 0.5 / 50 < paths.endwise.var() / 5


def test_no_path_exits_under_the_zero_variance_control():
    paths = run_shifted(disc_engine(1e-24), key=1, count=100, shift=0, fineness=1 / 8, patience=3)
    assert not paths.exited.any() and paths.time.min() >= 3


def test_plain_exits_are_counted():
    truth, count = 0.075009556, 60_000  # By finite volumes, extrapolated.
    exits = rarity.count_exits(deepbsde.built_in("ou_exit_probability", eps=0.2), count, seed=0)
    assert abs(exits - truth * count) < DEVIATIONS * math.sqrt(truth * count)


def test_an_error_that_monte_carlo_cannot_measure_is_only_computed():
    estimate = deepbsde.Estimate("mean", "is", "ok", 1e-8, 1e-10, ci95=(9e-9, 11e-9), paths=2500)
    row = rarity.errors(estimate, events=0, plain_paths=1000)
    assert row["relative_error"] == pytest.approx(0.5)
    assert row["mc_relative_error_measured"] is None
    assert row["mc_relative_error_computed"] == pytest.approx(1e4)
    doubted = rarity.errors(replace(estimate, status="unreliable"), events=100, plain_paths=1000)
    assert doubted["relative_error"] is None and doubted["mc_relative_error_computed"] is None
    assert doubted["mc_relative_error_measured"] == pytest.approx(3)

    tables = {"": [{"eps": 0.03, **row}, {"eps": 0.1, **doubted}]}
    axes = rarity.draw(tables, TINY.rarity).axes[0]
    first, second = (name.get_text() for name in axes.get_xticklabels())
    assert "no event" in first and "unreliable" in second
    assert np.isnan(axes.lines[1].get_ydata()[0])


def test_the_command_writes_every_figure_with_its_data(tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "quick", TINY)
    out = tmp_path / "a folder"
    assert reproduce.main(["preset=quick", f"out={out}", "figures=1,2,4"]) == 0
    assert reproduce.main(["preset=quick", f"out={out}", "figures=3"]) == 0
    summary = (out / "summary.md").read_text("utf-8")
    for number in (1, 2, 3, 4):
        assert (out / f"paper-{number}.png").read_bytes().startswith(b"\x89PNG")
        assert f"## {number}." in summary
    assert len(read(out / "paper-1.csv")) == 2 * 8
    trapped = read(out / "paper-3.csv")[1]
    assert (trapped["exited"], trapped["value"], trapped["mean_path_length"]) == ("0", "", "")
    assert sum(row["censored"] == "1" for row in read(out / "paper-3-times.csv")) == 20
    assert "censored at 0.5" in summary and "Z held for 0.05 (5 steps)" in summary


def test_a_failed_figure_spares_the_others_and_runs_never_share_a_folder(
    tmp_path, monkeypatch, capsys
):
    folders = []

    def fail_on_the_first(number, preset, seed, folder, announce):
        if number == 1:
            raise DivergenceError("it diverged")
        folders.append(folder)
        return ""

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiments, "reproduce", fail_on_the_first)
    monkeypatch.setattr(reproduce.time, "strftime", lambda _: "one-second")
    assert [reproduce.main([f"figures={f}"]) for f in ("1,2", "2")] == [1, 0]
    assert "figure 1 failed: it diverged" in capsys.readouterr().err
    assert len(set(folders)) == 2 and {folder.parent.name for folder in folders} == {"outputs"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("preset=fast", "preset must be one of paper, quick"),
        ("figure=1", "Did you mean figures=?"),
        ("figures=1,5", "one of 1, 2, 3, 4; got '5'"),
        ("seed=-1", "seed must be a whole number"),
        ("out=", "out needs a value"),
        ("seed=1 seed=2", "seed is given twice"),
        ("out=taken/below", "cannot write into taken"),
    ],
)
def test_bad_arguments_get_one_message(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").touch()
    assert reproduce.main(arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "outputs").exists()


def test_help_does_not_import_torch():
    code = (
        "import sys; from deepbsde.cli.reproduce import main; "
        "sys.exit(main(['--help']) or 'torch' in sys.modules)"
    )
    assert b"preset=" in subprocess.check_output([sys.executable, "-c", code])
