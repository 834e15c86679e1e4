"""Fixtures that save time: trained solutions, and runs without pictures."""

import pytest
from known_answers import ellipse, interval

import deepbsde

_STEPS = 500


@pytest.fixture(scope="session")
def trained_mean():
    return deepbsde.solve(interval(), max_steps=_STEPS)


@pytest.fixture(scope="session")
def trained_free_energy():
    return deepbsde.solve(interval(), alpha=1.0, max_steps=_STEPS)


@pytest.fixture(scope="session")
def trained_ellipse():
    return deepbsde.solve(ellipse(), max_steps=_STEPS)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("deepbsde.cli.runs.outputs.write_pictures", lambda *_: None)
