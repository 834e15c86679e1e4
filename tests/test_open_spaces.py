"""Paths that may never stop."""

import math

import pytest
from known_answers import assert_right, assert_right_or_unsound, formulas, pays, plain

import deepbsde
from deepbsde.statistics import sequential


def sphere():
    return formulas("x y z", stop=pays("norm(x, y, z) <= 1"), x0=[4, 0, 0])


def drift_away():
    return formulas(drift=-1, stop=pays("x >= 1"), x0=0)


CASES = {
    "sphere": (sphere, 0.25),
    "drift away": (drift_away, math.exp(-2)),
    "a boundary that recedes": (lambda: formulas(stop=pays("x >= 1 + t"), x0=0), math.exp(-2)),
    "an unstable point": (lambda: formulas(drift="x", stop=pays("x <= 0"), x0=1), math.erfc(1)),
    "a price that grows": (
        lambda: formulas(drift="x", sigma="x", stop=pays("x <= 1"), x0=2),
        0.5,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_chance_of_ever_arriving(name):
    build, truth = CASES[name]
    assert_right(plain(build(), 4e-2), truth)


@pytest.mark.parametrize("name", ["sphere", "drift away"])
def test_training_in_an_open_space(name):
    build, truth = CASES[name]
    found = deepbsde.solve(build(), max_steps=150).estimate_mean(6e-2, method="cv", max_seconds=5)
    assert_right(found, truth)
    assert found.variance_reduction > 2


def test_in_a_plane_every_path_arrives_however_late():
    problem = formulas("x y", stop=pays("norm(x, y) <= 1"), x0=[4, 0])
    assert_right_or_unsound(plain(problem, max_seconds=1), 1.0, "had not stopped|same cost")


def test_a_mean_that_is_infinite_is_not_sound(monkeypatch):
    monkeypatch.setattr(sequential, "GRACE", 1.0)
    problem = formulas("a b", stop="a <= 0 or b <= 0", running_cost=1, x0=[2, 2])
    found = plain(problem, max_seconds=1)
    assert found.status not in ("ok", "budget")
    assert "infinite" in found.advice
