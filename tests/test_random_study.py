"""A few random rough problems, and their references. `python -m studies rough` is the study."""

import math
from dataclasses import replace

import numpy as np
import pytest

from studies.random_draws import answering
from studies.rough import study
from studies.rough.problems import draw_problem
from studies.truths.quadrature import CELLS, Line, committor, mean_cost

FAMILIES = pytest.mark.parametrize("general", [False, True], ids=["rough", "general"])
# dS = √2 S dW on (1, 3), from 2. In Stratonovich's sense, log S is a Brownian motion.
GEOMETRIC = Line(2.0, 1.0, 3.0, noise=lambda s: s)
CLOSED_FORMS = {
    "free": (mean_cost, Line(0.3), 0.3 * 0.7 / 2),
    "running cost": (mean_cost, Line(0.3, running_cost=lambda s: s), (0.3 - 0.3**3) / 6),
    "tilt": (committor, Line(0.3, potential=lambda s: 2 * s), math.expm1(0.6) / math.expm1(2)),
    "jump": (mean_cost, Line(0.0, -1.0, potential=lambda s: 2 * abs(s)), (math.e**2 - 3) / 4),
    "reflection": (mean_cost, Line(0.3, reflects=True), (1 - 0.3**2) / 2),
    "shell": (committor, Line(1.5, 1.0, 2.0, shell_area=lambda s: s**2), 2 / 3),
    "Itô committor": (committor, GEOMETRIC, 0.5),
    "Itô time": (mean_cost, GEOMETRIC, math.log(2) - math.log(3) / 2),
    "Itô drift": (committor, replace(GEOMETRIC, potential=lambda s: s**2 / 2), 3 / 8),
    "Itô reflection": (mean_cost, replace(GEOMETRIC, reflects=True), 1 - math.log(1.5)),
    "Stratonovich committor": (committor, replace(GEOMETRIC, stratonovich=True), math.log(2, 3)),
    "Stratonovich reflection": (
        mean_cost,
        replace(GEOMETRIC, stratonovich=True, reflects=True),
        (math.log(3) ** 2 - math.log(2) ** 2) / 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_quadrature_gives_a_closed_form(name):
    quantity, line, truth = CLOSED_FORMS[name]
    assert quantity(line) == pytest.approx(truth, rel=1e-7)


def test_the_quadrature_resolves_a_bump_and_a_wall():
    # Both values are from another quadrature. With eps = 1/2, u = 2U and times are doubled.
    bump = Line(0.0, -1.0, potential=lambda s: 6 * np.exp(-(((s - 0.5) / 0.02) ** 2)))
    wall = Line(0.5, 0.14, potential=lambda s: 2 * ((0.2 / s) ** 12 + s), reflects=True)
    assert 2 * mean_cost(bump) == pytest.approx(1.706381, rel=1e-6)
    assert 2 * mean_cost(wall) == pytest.approx(0.9950027, rel=1e-6)


@FAMILIES
def test_a_finer_grid_changes_no_reference(general):
    for number in range(16):
        problem = draw_problem(number, general=general)
        assert problem.truth() == pytest.approx(problem.truth(2 * CELLS), rel=1e-5), problem.label


def test_a_problem_depends_on_its_number_and_seed():
    assert draw_problem(5).text() == draw_problem(5).text() != draw_problem(5, seed=1).text()


@FAMILIES
@pytest.mark.parametrize(
    "number", [0, 7, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 7))]
)
def test_a_random_problem_is_answered_soundly(number, general):
    # A busy machine may leave the interval wider than asked, so only the study counts the ok's.
    trial = answering.attempt(study.draw(number, general=general), seed=number)
    assert trial.status in ("ok", "budget"), str(trial)
    assert not trial.misleads, str(trial)
