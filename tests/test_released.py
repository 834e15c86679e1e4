"""The release's files still open, and its documented programs still run.

released/make.py made the files with the release's code. They stand for what users have on disk,
so a failure here is mended in the package, never by making them again.
"""

import io
import json
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from command_line import ROUGH, agrees, result, run
from known_answers import assert_agrees
from released.make import own_network, python_problem

import deepbsde
from deepbsde.cli.main import main

FILES = Path(__file__).parent / "released" / "format1"
ANSWERS = json.loads((FILES / "answers.json").read_text())
# The Ornstein–Uhlenbeck process in the unit disc at eps = 0.2, by Kummer's function.
DISC_MEAN, DISC_FREE_ENERGY = 2.7901297, 1.6080022
TRUE_MEANS = {
    "finished": DISC_MEAN,
    "functions": DISC_MEAN,
    "own_network": DISC_MEAN,
    # The scale function: erfi(0.1 √10) / erfi(√10).
    "rare": 8.8540545e-05,
    # Finite volumes on the backward equation, extrapolated.
    "horizon": 0.075009556,
    # E[τ] = (1 − 0.2²) / 0.8² = 1.5, and the variable t goes from 1 at the rate −0.5.
    "odd_names": 1.5 + (1 - 0.5 * 1.5),
}


def copy_of(name, tmp_path):
    return Path(shutil.copytree(FILES / name, tmp_path / name))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def load_whole(name):
    """With whatever was not stored passed in again."""
    if name not in ("functions", "own_network"):
        return deepbsde.load(FILES / name)
    network = own_network() if name == "own_network" else None
    return deepbsde.load(FILES / name, problem=python_problem(), network=network)


def assert_same_answers(solution, name):
    stored = ANSWERS[name]
    for key, function in [("value", solution.value), ("z", solution.z)]:
        found, expected = function(stored["points"], stored["time"]), np.array(stored[key])
        # A rare probability's values span orders of magnitude, so each is held to its own size.
        floor = 0 if name == "rare" else 1e-5 * np.abs(expected).max()
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=floor, err_msg=key)
    assert solution.y0 == pytest.approx(stored["y0"], rel=1e-5)


@pytest.mark.parametrize("name", TRUE_MEANS)
def test_a_solution_gives_the_same_v_and_z(name):
    assert_same_answers(deepbsde.load(FILES / name), name)


@pytest.mark.parametrize("name", ["functions", "own_network"])
def test_the_weights_give_what_the_graph_gives(name):
    assert_same_answers(load_whole(name), name)


@pytest.mark.parametrize("name", TRUE_MEANS)
def test_a_solution_guides_an_estimate_to_the_truth(name):
    method = "is" if name == "rare" else "cv"
    estimate = load_whole(name).estimate_mean(0.1, paths=1000, method=method)
    assert_agrees(estimate, TRUE_MEANS[name])
    assert estimate.variance_reduction > 2


def test_a_run_evaluates_from_the_command_line(tmp_path):
    source = copy_of("finished", tmp_path)
    found = run("evaluate", tmp_path / "again", f"run={source}", *ROUGH)
    assert agrees(found["mean"], DISC_MEAN)
    assert agrees(found["free_energy"], DISC_FREE_ENERGY)


def test_a_checkpoint_resumes_to_the_end(tmp_path):
    folder = copy_of("halfway", tmp_path)
    before = torch.load(folder / "checkpoint.pt", weights_only=True)
    assert before["global_step"] == 100
    assert main(["train", f"resume={folder}"]) == 0
    history = deepbsde.load(folder).history
    assert history[-1]["step"] == 200
    # Training that began anew would not have the release's very numbers.
    earlier = before["learner"]["history"]
    assert [row["loss"] for row in history[: len(earlier)]] == [row["loss"] for row in earlier]
    # Brownian motion leaves the unit disc in a mean time of 1/2.
    assert agrees(result(folder)["mean"], 0.5)


@pytest.mark.parametrize("name", ["finished", "rare", "horizon", "odd_names"])
def test_a_finished_run_resumes_by_printing_its_result(name, tmp_path, capsys):
    folder = copy_of(name, tmp_path)
    assert main(["train", f"resume={folder}"]) == 0
    printed = capsys.readouterr().out
    assert "finished already" in printed
    numbers = [float(number) for number in re.findall(r"\d+\.\d+(?:e[-+]\d+)?", printed)]
    assert pytest.approx(result(folder)["mean"]["value"], rel=2e-3) in numbers
    assert contents(folder) == contents(FILES / name)


@pytest.mark.slow
def test_the_python_page_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec((FILES / "programs/python.txt").read_text(), {"__name__": "released"})
    assert re.findall(r"paths, (\w+)\)", capsys.readouterr().out) == ["ok"] * 6


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / "programs/tilted.yaml", tmp_path)
    for line in filter(None, (FILES / "programs/tutorial.txt").read_text().splitlines()):
        assert main(shlex.split(line)[1:]) == 0, line
    mean = result(tmp_path / "tilted")["mean"]
    assert mean["status"] == "ok"
    # The scale function of x, by quadrature.
    assert agrees(mean, 0.03761178)
    written = {path.name for path in tmp_path.rglob("*")}
    assert {"summary.png", "profile.csv", "profile.png", "sweep.csv"} <= written


def machine_paths(data):
    """Absolute paths in `data`, or in the archives nested in it, as a graph is in its solution."""
    found = re.findall(rb"(?<![\w./])(?:/[A-Za-z][\w.-]{2,}){2,}|[A-Z]:\\+Users", data)
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for name in archive.namelist():
                found += machine_paths(archive.read(name))
    return found


def test_the_files_name_no_machine_path():
    found = {file: machine_paths(file.read_bytes()) for file in FILES.rglob("*") if file.is_file()}
    assert not {file: paths for file, paths in found.items() if paths}


def test_the_scan_sees_into_nested_archives():
    data = b'File "/home/someone/model.py", line 3' * 9
    for _ in range(2):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("inner", data)
        data = buffer.getvalue()
    assert b"/home/someone/model.py" in machine_paths(data)
