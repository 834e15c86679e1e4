"""Notices come where a problem may not be what was meant, and only there."""

import json
import warnings

import pytest
import torch
from command_line import ROUGH, run

import deepbsde
from deepbsde.api.notices import notices
from deepbsde.api.solution import experiment_of
from deepbsde.problems.formulas import problem_from_mapping

INTERVAL = {"variables": ["x"], "running_cost": 1, "stop": "abs(x) >= 1", "x0": 0}
SHORT, WHOLE = "interp(x, near, ys)", "spline(x, far, ys)"
COLUMNS = {"near": [-0.5, 0, 0.5], "far": [-1, 0, 1], "ys": [1, 2, 1]}


def told(problem):
    return " ".join(notices(experiment_of(deepbsde.without_training(problem))))


@pytest.mark.parametrize(
    ("keys", "is_told"),
    [
        ({"potential": "x^2", "sigma": "1 + x^2"}, True),
        ({"potential": "x^2", "eps": "1 + x^2"}, True),
        ({"potential": "x^2", "sigma": "1 + t"}, False),
        ({"potential": "x^2", "sigma": "s", "parameters": {"s": "uniform(1, 2)"}}, False),
        ({"potential": "x^2", "diffusivity": "1 + x^2"}, False),
        ({"drift": "-2*x", "sigma": "1 + x^2"}, False),
    ],
)
def test_a_potential_beside_a_varying_noise(keys, is_told):
    assert ("diffusivity" in told(problem_from_mapping(INTERVAL | keys))) == is_told


@pytest.mark.parametrize("key", ["drift", "sigma", "running_cost", "discount"])
def test_a_table_that_paths_leave(key):
    keys = INTERVAL | {"sigma": 1, "parameters": COLUMNS}
    short, whole = (problem_from_mapping(keys | {key: table}) for table in (SHORT, WHOLE))
    assert "from -0.5 to 0.5 is read beyond its ends" in told(short)
    assert not told(whole)


def test_a_terminal_cost_is_read_only_where_paths_end():
    keys = {"variables": ["x"], "sigma": 0.1, "drift": 5, "x0": 0}
    for ends, is_told in (([3, 7], False), ([0, 3], True)):
        horizon = {"time": 1, "cost": "interp(x, xs, ys)"}
        keys["parameters"] = {"xs": ends, "ys": [1, 2]}
        assert bool(told(problem_from_mapping(keys | {"horizon": horizon}))) == is_told


def test_python_warns_once():
    problem = deepbsde.Problem(
        x0=[0.0],
        potential=lambda x: x[:, 0] ** 2,
        sigma=lambda x: 1 + torch.square(x),
        stop=deepbsde.OutsideBall(1.0),
        running_cost=1.0,
    )
    solution = deepbsde.without_training(problem)
    with pytest.warns(UserWarning, match="diffusivity"):
        solution.sample(4, rtol=0.1)
    with warnings.catch_warnings(action="error"):
        solution.sample(4, rtol=0.1)


def test_the_console_tells_once(tmp_path, capsys):
    text = json.dumps(INTERVAL | {"sigma": SHORT, "parameters": COLUMNS})
    (file := tmp_path / "short.yaml").write_text(text)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "A table")
        run("evaluate", tmp_path / "run", f"problem_file={file}", "evaluate.samples=4", *ROUGH)
    assert capsys.readouterr().err.count("Notice: A table") == 1
