"""The pictures that users draw from Python."""

import io

import numpy as np
import pytest
from known_answers import interval, interval_z
from matplotlib.figure import Figure

import deepbsde
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.reports import ensemble
from deepbsde.reports.figures import run_figure

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TUBE = {
    "variables": ["phi", "r", "z"],
    "drift": [2, 0, "-z"],
    "sigma": 1,
    "wrap": {"phi": ["-pi", "pi"]},
    "reflect": "r <= 0",
    "stop": "r >= 1.5",
    "running_cost": 1,
    "x0": ["uniform(2, 3)", 0.5, 0],
}


def drawn(plot, *arguments, **options):
    axes = Figure().subplots()
    assert plot(*arguments, axes, **options) is axes
    axes.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return axes


@pytest.fixture(scope="module")
def tube():
    return deepbsde.solve(problem_from_mapping(TUBE), alpha=0.5, max_steps=10)


@pytest.mark.parametrize("name", ["value", "control", "paths", "exits"])
def test_each_picture_shows_the_chosen_variables(name, tube):
    plot = getattr(deepbsde, f"plot_{name}")
    axes = drawn(plot, tube, variables=["z", 1])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("z", "r")
    axes = drawn(plot, tube, variables="r")
    assert "r" in (axes.get_xlabel(), axes.get_ylabel())
    with pytest.raises(deepbsde.InputError, match="phi, r, z"):
        drawn(plot, tube, variables=["r", "w"])


def test_a_slice_goes_through_the_given_state_and_ends_at_the_wall(tube):
    r, v = drawn(deepbsde.plot_value, tube, variables="r", through=[1, 0, 2]).lines[0].get_data()
    inside = (r >= 0) & (r < 1.5)
    assert np.isnan(v[~inside]).all()
    np.testing.assert_allclose(v[inside], tube.value([[1, each, 2] for each in r[inside]]), 1e-6)


def test_a_periodic_path_is_not_drawn_across_the_picture(tube):
    lines = drawn(deepbsde.plot_paths, tube, variables="phi", controlled=False).lines
    phi = [line.get_ydata() for line in lines]
    assert len({each[0] for each in phi}) == 5 and any(np.isnan(each).any() for each in phi)
    assert all(np.nanmax(abs(np.diff(each))) < np.pi >= np.nanmax(abs(each)) for each in phi)


def test_the_control_is_the_drift_that_it_adds():
    solution = deepbsde.without_training(
        interval(), alpha=2.0, control_variate=lambda x: interval_z(x, 2.0)
    )
    x, push = drawn(deepbsde.plot_control, solution).lines[0].get_data()
    np.testing.assert_allclose(push[abs(x) < 1], 2 * np.tanh(2 * x[abs(x) < 1]), atol=1e-5)
    assert len(drawn(deepbsde.plot_times, solution).lines) == 2
    with pytest.raises(deepbsde.InputError, match="No network"):
        drawn(deepbsde.plot_value, solution)


def test_the_times_of_a_result_are_its_curve_and_band():
    result = deepbsde.without_training(interval()).evaluate(deepbsde.Evaluation(0.05))
    axes = drawn(deepbsde.plot_times, result)
    assert list(axes.lines[0].get_ydata()) == result.survival.value and len(axes.collections) == 1


def test_the_figure_of_a_long_mean_waits_for_no_plain_path(monkeypatch):
    monkeypatch.delattr(ensemble.PathEnsemble, "endings")
    mean = deepbsde.Estimate("mean", "branching", "ok", 5.5e8, ci95=(5.4e8, 5.6e8))
    estimates = [deepbsde.Estimate("mean", "mc", "censored"), mean]
    solution = deepbsde.without_training(deepbsde.built_in("double_well", eps=0.05))
    figure = run_figure(solution, deepbsde.Result(0.0, None, mean, None, estimates))
    (name,) = figure.axes[0].get_xticklabels()
    assert name.get_text() == "branching\n5.5e+08 ± 1e+07"
