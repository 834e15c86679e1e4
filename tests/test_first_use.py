"""What a new user types first either works, or is told what to type."""

import math

import pytest
from known_answers import assert_right, formulas, plain
from matplotlib.figure import Figure

import deepbsde
from deepbsde import Evaluation, InputError, Problem, Stop
from deepbsde.reports import names, tables

# The chance that 5 + t + 2 W falls to 0 by t = 10.
RUIN = (math.erfc(15 / math.sqrt(80)) + math.exp(-2.5) * math.erfc(-5 / math.sqrt(80))) / 2


def insurer(cost=1.0):
    return Problem(drift=1.0, sigma=2.0, x0=5, stop=Stop(lambda x: x[:, 0], cost), horizon=10.0)


@pytest.fixture(scope="module")
def ruin():
    return deepbsde.without_training(insurer()).evaluate(Evaluation(0.05))


def test_a_drift_may_be_a_constant(ruin):
    assert_right(ruin.mean, RUIN)


def test_a_result_prints_as_a_table(ruin):
    lines = str(ruin).splitlines()
    assert len(lines) == 9 and lines[2].startswith("outcome 1: probability")


def test_a_sweep_row_has_the_outcomes(ruin):
    row = tables.law_row(ruin)
    assert row["outcome1_probability"] == ruin.outcomes[0].probability.value
    assert row["outcome1_mean_time_ci95_low"] < row["outcome1_mean_time"] < 10
    assert row["quantile0.5"] == 10


def test_a_small_fall_of_the_survival_curve_fills_its_panel(ruin):
    low, high = deepbsde.plot_times(ruin, Figure().subplots()).get_ylim()
    assert 1 - 2 * RUIN < low < 1 - RUIN and high < 1.01


def test_a_legend_stays_on_a_figure_with_no_layout_engine():
    figure = Figure()
    axes = deepbsde.plot_paths(deepbsde.without_training(insurer()), figure.subplots())
    figure.draw_without_rendering()
    assert axes.get_legend().get_window_extent().y0 > 0


def test_a_problem_with_no_cost_warns():
    with pytest.warns(UserWarning, match="No cost is given"):
        deepbsde.without_training(insurer(cost=0.0))


def test_a_wall_that_faces_the_wrong_way_is_refused_under_a_horizon_too():
    problem = formulas(reflect="x >= 0", stop="x >= 1", horizon=1, running_cost=1, x0=0)
    with pytest.raises(InputError, match=r"behind a wall.*kept out of"):
        plain(problem)


def test_a_stop_may_have_a_name(tmp_path):
    path = tmp_path / "race.yaml"
    stops = "[{name: correct, where: x >= 1, cost: 1}, x <= -1]"
    path.write_text(f"variables: [x]\nsigma: 1\nx0: 0\nstop: {stops}")
    assert names.outcome_names(deepbsde.load_problem(path)) == ["correct", "x <= -1"]


def test_a_sample_size_alone_does_not_ask_for_the_finest_steps():
    solution = deepbsde.without_training(deepbsde.built_in("double_well", eps=0.5))
    rough, fine = (solution.estimate_mean(rtol, paths=500) for rtol in (None, 1e-3))
    assert rough.dt > 2 * fine.dt
