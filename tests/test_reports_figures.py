"""The figures show what was measured, and say what was not."""

import io
from dataclasses import replace

import numpy as np
import pytest
from known_answers import assert_mean, interval, interval_value, interval_z
from matplotlib.text import Text

import deepbsde
from deepbsde import Estimate, Result
from deepbsde.api.solution import curves_of
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.reports import ensemble
from deepbsde.reports.figures import profile_figure, run_figure, sweep_figure

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CENSORED = Estimate("mean", "mc", "censored")


def sound(value, method="mc", quantity="mean", **fields):
    return Estimate(quantity, method, "ok", value, ci95=(0.9 * value, 1.1 * value), **fields)


def result_of(mean, free_energy=None, alpha=0.0):
    return Result(alpha, None, mean, free_energy, [e for e in (mean, free_energy) if e])


def words(figure):
    """All the text of a figure, which must render."""
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def panel(figure, title):
    (axes,) = (a for a in figure.axes if a.get_title("left").startswith(title))
    return axes


def line(axes, name):
    (found,) = (each for each in axes.lines if each.get_label().startswith(name))
    return found.get_xdata(), found.get_ydata()


@pytest.fixture(autouse=True)
def no_clock(monkeypatch):
    """Only the count of segments bounds the work, so that a busy machine draws the same."""
    monkeypatch.setattr(ensemble, "_SECONDS", np.inf)


@pytest.fixture(scope="module")
def trained():
    return deepbsde.solve(interval(), alpha=1.0, max_steps=40)


def test_a_trained_run_in_one_dimension(trained):
    figure = run_figure(trained, result_of(sound(1.01), sound(0.78, "is", "free_energy"), 1.0))
    text = words(figure)
    for expected in ("1.01 ± 0.1", "exact, 0.778491", "1000 controlled", "5 controlled paths"):
        assert expected in text
    losses = panel(figure, "Loss").lines[0].get_ydata()
    assert list(losses) == [row["loss"] for row in curves_of(trained)]
    assert len(losses) == 4 > len(trained.history)
    x, v = panel(figure, "Learned V").lines[0].get_data()
    assert x.min() < -1 < 1 < x.max() and np.isnan(v[abs(x) >= 1]).all()
    np.testing.assert_allclose(v[abs(x) < 1], trained.value(x[abs(x) < 1]))


def test_a_rare_event_in_the_plane_has_a_logarithmic_colour_bar():
    problem = deepbsde.built_in("ou_exit_probability", dim=2, eps=0.05)
    solution = deepbsde.solve(problem, max_steps=40)
    unseen = Estimate("mean", "mc", "unreliable")
    figure = run_figure(solution, Result(0.0, solution.y0, unseen, None, [unseen, sound(1e-4)]))
    text = words(figure)
    assert "unreliable: no value" in text and "ran to the horizon" in text
    (bar,) = (axes for axes in figure.axes if axes.get_ylabel() == "V")
    assert bar.get_yscale() == "log"


def test_the_stopping_times_are_those_of_the_process_and_of_the_control():
    solution = deepbsde.without_training(
        interval(), alpha=1.0, control_variate=lambda x: interval_z(x, 1.0)
    )
    seen = ensemble.PathEnsemble(solution)
    assert_mean(seen.endings(controlled=False).time, 1.0)
    # Under the optimal control the mean length is d(αV)/dα.
    assert_mean(seen.endings(controlled=True).time, np.tanh(np.sqrt(2)) / np.sqrt(2))


def test_paths_that_escape_an_unbounded_stop_set_are_said_to_be_cut_short():
    stop = [{"where": "x + y >= 1", "cost": 0}]
    escaping = {"variables": ["x", "y"], "drift": [-1, -1], "sigma": 0.3, "x0": [0, 0]}
    problem = problem_from_mapping(escaping | {"running_cost": 1, "stop": stop})
    text = words(run_figure(deepbsde.without_training(problem), result_of(CENSORED)))
    for expected in ("1000 cut short", "5 cut short", "censored: no value"):
        assert expected in text
    assert "Loss" not in text and "Learned V" not in text


def test_a_start_on_the_boundary():
    solution = deepbsde.without_training(interval(x0=1.0), alpha=0.5)
    assert "every path stops at once" in words(run_figure(solution, solution.evaluate()))


def test_a_horizon_with_no_stop_set():
    solution = deepbsde.without_training(deepbsde.built_in("hjb_lq", dim=1))
    assert "1000 ran to the horizon" in words(run_figure(solution, result_of(sound(0.1))))


def test_a_profile(trained):
    starts = np.array([[-0.5], [0.0], [0.5], [1.0]])
    estimates = [sound(0.5), CENSORED, replace(sound(0.6), status="unreliable"), sound(0.0)]
    figure = profile_figure(starts, estimates, trained)
    assert "censored: no value" in words(figure)
    axes = figure.axes[0]
    x, exact = line(axes, "exact")
    np.testing.assert_allclose(exact, interval_value(x, 1.0), atol=1e-8)
    np.testing.assert_allclose(line(axes, "network")[1], trained.value(x))
    np.testing.assert_array_equal(line(axes, "estimate"), [[-0.5, 1.0], [0.5, 0.0]])
    np.testing.assert_array_equal(line(axes, "unreliable"), [[0.5], [0.6]])


def test_an_untrained_profile_along_a_skew_line():
    solution = deepbsde.without_training(deepbsde.built_in("ou_exit_probability", dim=2, radius=9))
    figure = profile_figure(np.array([[1, 1], [4, 5]]), [sound(1e-6), sound(1e-3)], solution)
    assert "network" not in words(figure)
    assert list(line(figure.axes[0], "estimate")[0]) == [0, 5]
    assert figure.axes[0].get_yscale() == "log"


def test_a_sweep_of_alpha_keeps_zero_and_sorts_its_runs():
    alphas, results = [1, 0, 1e-8], []
    for alpha in alphas:
        mean = sound(1.0, "cv", variance_reduction=50 + alpha, mean_stopping_time=1.0)
        tilted = sound(1 - alpha / 5, "is", "free_energy", mean_stopping_time=1 - alpha / 2)
        results.append(result_of(mean, tilted if alpha else None, alpha))
    figure = sweep_figure("alpha", alphas, results, [interval()] * 3)
    assert "the mean at α = 0" in words(figure)
    answers, lengths, gains = figure.axes
    assert answers.get_xscale() == "symlog" and answers.get_xlim()[0] < 0
    np.testing.assert_allclose(line(answers, "estimate"), [[0, 1e-8, 1], [1, 1, 0.8]])
    np.testing.assert_allclose(line(answers, "exact")[1][[0, -1]], [1, interval_value(0, 1)])
    np.testing.assert_allclose(line(lengths, "controlled")[1], [np.nan, 1, 0.5])
    np.testing.assert_allclose(line(gains, "control variate")[1], [50, 50, 51])


@pytest.mark.parametrize("values", [["heun", "a$^$b"], [True, None], [[0, 1], [1, 0]]])
def test_a_sweep_of_what_is_no_number(values):
    figure = sweep_figure("key", values, [result_of(CENSORED)] * 2, [interval()] * 2)
    text = words(figure)
    assert str(values[0]) in text and "censored: no value" in text and "no run measured" in text
