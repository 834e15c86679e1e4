"""The releases' files still open, and their documented programs still run.

released/make.py made the files with each release's code. They stand for what users have on disk,
so a failure here is mended in the package, never by making them again.
"""

import cmath
import io
import json
import math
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
from scipy.integrate import quad
from scipy.special import erfi
from scipy.stats import norm

import deepbsde
from deepbsde.cli.main import main

FILES = Path(__file__).parent / "released"
FORMATS = ("format1", "format2")
# Keyed by the folder, as "format2/rare".
ANSWERS = {
    f"{release}/{kind}": stored
    for release in FORMATS
    for kind, stored in json.loads((FILES / release / "answers.json").read_text()).items()
}
RUNS = [name for name in ANSWERS if (FILES / name / "result.json").exists()]
EACH_FORMAT = pytest.mark.parametrize("release", FORMATS)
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
    # The scale function of x.
    "fitted_event": erfi(0.1 / math.sqrt(0.08)) / erfi(1 / math.sqrt(0.08)),
    # Quadrature of the scale and speed densities.
    "long_mean": 549_661_100.0,
    # The sphere's radius over the start's.
    "open_space": 0.5,
    # From the centre of the unit disc to an arc of half-angle a: 1/4 − log sin(a/2).
    "corner": 0.25 - math.log(math.sin(0.5)),
    # The largest of three normals has the density 3 φ Φ².
    "best_share": quad(
        lambda w: math.exp(0.1 - 0.045 + 0.3 * w) * 3 * norm.pdf(w) * norm.cdf(w) ** 2, -9, 9
    )[0],
    # V = 1 − x² + Re(exp(iφ) u), where u″/2 + (i − 1/2) u = −1 and u(±1) = 0.
    "periodic": 1 + ((1 - 1 / cmath.cosh(cmath.sqrt(1 - 2j))) / (0.5 - 1j)).real,
    # E[1 − x0²].
    "random_start": 1 - 0.8**2 / 3,
    # R² / dim.
    "many_dimensions": 2**2 / 20,
}
# The kinds whose network steers the paths. The others' is a control variate.
STEERED = {"rare": "is", "fitted_event": "is", "long_mean": "branching"}


def kind_of(name):
    return name.partition("/")[2]


def copy_of(name, tmp_path):
    return Path(shutil.copytree(FILES / name, tmp_path / name))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def load_whole(name):
    """With whatever was not stored passed in again."""
    if kind_of(name) not in ("functions", "own_network"):
        return deepbsde.load(FILES / name)
    network = own_network() if kind_of(name) == "own_network" else None
    return deepbsde.load(FILES / name, problem=python_problem(), network=network)


def assert_same_answers(solution, name):
    stored = ANSWERS[name]
    for key, function in [("value", solution.value), ("z", solution.z)]:
        found, expected = function(stored["points"], stored["time"]), np.array(stored[key])
        # A rare probability's values span orders of magnitude, so each is held to its own size.
        # The entries of one Z come from the same sums in float32, and share their rounding.
        sizes = np.abs(expected).reshape(len(expected), -1).max(axis=1)
        sizes = sizes if kind_of(name) in ("rare", "fitted_event") else sizes.max() + 0 * sizes
        errors = np.abs(found - expected).reshape(len(expected), -1).max(axis=1)
        assert found.shape == expected.shape
        assert (errors <= 1e-5 * sizes).all(), key
    assert solution.y0 == pytest.approx(stored["y0"], rel=1e-5)


def test_every_kind_is_stored():
    assert {f"format2/{kind}" for kind in TRUE_MEANS} <= set(ANSWERS)


@pytest.mark.parametrize("name", ANSWERS)
def test_a_solution_gives_the_same_v_and_z(name):
    assert_same_answers(deepbsde.load(FILES / name), name)


@EACH_FORMAT
@pytest.mark.parametrize("kind", ["functions", "own_network"])
def test_the_weights_give_what_the_graph_gives(release, kind):
    assert_same_answers(load_whole(f"{release}/{kind}"), f"{release}/{kind}")


def slow_if(names, kinds):
    marks = {name: [pytest.mark.slow] * (kind_of(name) in kinds) for name in names}
    return [pytest.param(name, marks=marks[name]) for name in names]


@pytest.mark.parametrize("name", slow_if(ANSWERS, ["fitted_event", "long_mean"]))
def test_a_solution_guides_an_estimate_to_the_truth(name):
    kind = kind_of(name)
    estimate = load_whole(name).estimate_mean(0.1, paths=1000, method=STEERED.get(kind, "cv"))
    assert_agrees(estimate, TRUE_MEANS[kind])
    if kind == "long_mean":  # No plain path ends, so there is no variance to compare with.
        assert estimate.half_width < 0.3 * TRUE_MEANS[kind]
    else:
        assert estimate.variance_reduction > 2


def test_a_traced_problem_estimates_without_its_functions():
    estimate = deepbsde.load(FILES / "format2/functions").estimate_mean(0.1, paths=1000)
    assert_agrees(estimate, DISC_MEAN)


@EACH_FORMAT
def test_a_run_evaluates_from_the_command_line(release, tmp_path):
    source = copy_of(f"{release}/finished", tmp_path)
    found = run("evaluate", tmp_path / "again", f"run={source}", *ROUGH)
    assert agrees(found["mean"], DISC_MEAN)
    assert agrees(found["free_energy"], DISC_FREE_ENERGY)


@EACH_FORMAT
def test_a_checkpoint_resumes_to_the_end(release, tmp_path):
    folder = copy_of(f"{release}/halfway", tmp_path)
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


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_resumes_by_printing_its_result(name, tmp_path, capsys):
    folder = copy_of(name, tmp_path)
    assert main(["train", f"resume={folder}"]) == 0
    printed = capsys.readouterr().out
    assert "finished already" in printed
    numbers = [float(number) for number in re.findall(r"\d+\.\d+(?:e[-+]\d+)?", printed)]
    assert pytest.approx(result(folder)["mean"]["value"], rel=2e-3) in numbers
    assert contents(folder) == contents(FILES / name)


def run_python(program):
    exec((FILES / program).read_text(), {"__name__": "released"})


def commands_of(program):
    """The arguments of each `deepbsde` command in a page's shell blocks."""
    lines = [shlex.split(x, comments=True) for x in (FILES / program).read_text().splitlines()]
    return [words[1:] for words in lines if words[:1] == ["deepbsde"]]


@pytest.mark.slow
@EACH_FORMAT
def test_the_python_page_runs(release, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_python(f"{release}/programs/python.txt")
    assert re.findall(r"paths, (\w+)\)", capsys.readouterr().out) == ["ok"] * 6


@pytest.mark.slow
def test_the_readmes_python_runs(capsys):
    run_python("format2/programs/readme_python.txt")
    mean = re.search(r"^mean +(\S+) .* ok$", capsys.readouterr().out, re.MULTILINE)
    # Ruin by time 10 from 5, with drift 1 and σ = 2, by the reflection principle.
    spread = 2 * math.sqrt(10)
    truth = norm.cdf(-15 / spread) + math.exp(-2.5) * norm.cdf(5 / spread)
    assert float(mean[1]) == pytest.approx(truth, rel=2 * 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("arguments", commands_of("format2/programs/readme.txt"), ids=" ".join)
def test_a_command_of_the_readme_runs(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / "format2/programs/channel.yaml", tmp_path)
    shutil.copytree(FILES / "format2/programs", tmp_path / "problems")
    # The commands that name no accuracy would take minutes at the default one.
    loose = [] if "evaluate.rtol" in " ".join(arguments) else ["evaluate.rtol=0.05"]
    assert run(arguments[0], tmp_path / "run", *arguments[1:], *loose)["mean"]["status"] == "ok"


@pytest.mark.slow
def test_the_page_on_long_times_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / "format2/programs/switch.yaml", tmp_path)
    (arguments,) = commands_of("format2/programs/long_times.txt")
    assert main(arguments) == 0
    mean = result(tmp_path / "switch")["mean"]
    assert mean["status"] == "ok"
    # By finite volumes.
    assert agrees(mean, 2.31e8)


@pytest.mark.slow
@EACH_FORMAT
def test_the_tutorial_runs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(FILES / release / "programs/tilted.yaml", tmp_path)
    for arguments in commands_of(f"{release}/programs/tutorial.txt"):
        assert main(arguments) == 0, arguments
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
    files = [file for file in FILES.glob("format*/**/*") if file.is_file()]
    found = {file: machine_paths(file.read_bytes()) for file in files}
    assert not {file: paths for file, paths in found.items() if paths}


def test_the_scan_sees_into_nested_archives():
    data = b'File "/home/someone/model.py", line 3' * 9
    for _ in range(2):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("inner", data)
        data = buffer.getvalue()
    assert b"/home/someone/model.py" in machine_paths(data)
