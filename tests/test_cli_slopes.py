"""Sensitivities and calibration from the command line, on Brownian motion in the unit disc."""

import pytest
from command_line import DISC, agrees, result, run, summary

import deepbsde
from deepbsde.cli.main import main

# The mean is (radius² − |x0|²) / (4 eps).
PROBLEM = [*DISC[:3], "evaluate.rtol=0.1", "evaluate.grid=false"]
RADIUS = ["calibrate.parameter=radius", "calibrate.target=2"]


def test_derivatives_are_shown_stored_and_drawn(tmp_path, capsys):
    names = "evaluate.sensitivities=[eps,x0[1]]"
    found = run("evaluate", tmp_path, *PROBLEM, "problem.x0=[0.5,0]", names)["sensitivities"]
    assert found["eps"]["value"] == pytest.approx(-0.75, rel=0.2)
    assert found["x0[1]"]["value"] == pytest.approx(-0.5, rel=0.2)
    (row,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("eps "))
    assert float(row.split()[4]) == pytest.approx(-1, rel=0.25)
    assert (tmp_path / "sensitivities.png").exists()
    assert main(["evaluate", f"resume={tmp_path}"]) == 0
    assert row in capsys.readouterr().out


def test_a_sweep_has_a_column_for_each_derivative(tmp_path):
    swept = [key.replace("radius=1", "radius=1,2") for key in PROBLEM]
    swept.append("evaluate.sensitivities=[radius]")
    assert main(["evaluate", "-m", *swept, f"hydra.sweep.dir={tmp_path}"]) == 0
    rows = summary(tmp_path)
    assert [float(row["d_radius"]) for row in rows] == pytest.approx([1, 2], rel=0.2)
    assert [float(row["d_radius_elasticity"]) for row in rows] == pytest.approx([2, 2], rel=0.25)


def test_calibration_finds_the_radius(tmp_path, capsys):
    keys = [*DISC[:3], "evaluate.rtol=0.05", "evaluate.method=mc", *RADIUS]
    assert main(["calibrate", *keys, f"hydra.run.dir={tmp_path}"]) == 0
    found = result(tmp_path, "calibration.json")
    assert agrees(found["parameter"], 2.0)
    assert found["settings"]["calibrate"] == {"parameter": "radius", "target": 2}
    assert found["trials"][0]["value"] == 1
    assert deepbsde.load(tmp_path).problem.recipe["keys"]["radius"] == found["trials"][-1]["value"]
    assert (tmp_path / "calibration.png").exists()
    assert capsys.readouterr().out.splitlines()[-1].startswith("radius for the target 2: ")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["train", "evaluate.sensitivities=[epsilon]"], "there is no parameter epsilon"),
        (["train", "evaluate.sensitivities=[dim]"], "dim cannot change by a little"),
        (["train", "evaluate.sensitivities=[x0[3]]"], "entries count from 1"),
        (["train", "evaluate.sensitivities=eps", "problem.x0=5"], "beyond a boundary"),
        (["train", *RADIUS], "use the command calibrate"),
        (["calibrate", RADIUS[0]], "calibrate.target is missing"),
        (["calibrate", RADIUS[1]], "calibrate.parameter is missing"),
        (
            ["calibrate", RADIUS[1], "calibrate.parameter=x0"],
            "calibrate.parameter: x0 is no single",
        ),
        (["calibrate", RADIUS[0], "calibrate.target=inf"], "calibrate.target must be a finite"),
        (["calibrate", *RADIUS, "trainer.devices=2"], "trainer.devices has no effect"),
        (["calibrate", "-m", *RADIUS, "seed=0,1"], "does not sweep"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, words, tmp_path, capsys):
    assert main([*arguments, *PROBLEM, f"hydra.run.dir={tmp_path / 'run'}"]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
