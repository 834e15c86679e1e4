"""Like particles, their description, and the product of matrices that it rests on."""

import numpy as np
import pytest

import deepbsde
from deepbsde.exploration.particles import Particles
from deepbsde.integrators.segments import Paths
from deepbsde.lanes.matrices import times
from studies import ROOT


def _particles_of(case):
    problem = deepbsde.load_problem(ROOT / f"cases/{case}.yaml")
    x = problem.x0 + np.random.default_rng(0).normal(0, 0.05, (16, problem.dim))
    return Particles.of(problem, Paths.start(x, np.arange(len(x)))), x


def test_the_beads_of_a_string_are_not_alike():
    assert _particles_of("string")[0] is None


def test_atoms_are_described_whatever_their_order_place_and_angle():
    particles, x = _particles_of("lennard_jones")
    atoms = ((x[:, :7] + 1j * x[:, 7:]) * np.exp(0.7j) + 3)[:, [3, 1, 6, 0, 2, 5, 4]]
    assert particles(x).shape == (16, 21)
    assert particles(np.hstack([atoms.real, atoms.imag])) == pytest.approx(particles(x))


@pytest.mark.parametrize("space", [1, 2, 3])
def test_a_slope_in_the_description_is_pulled_back_to_the_state(space):
    rng, particles = np.random.default_rng(space), Particles(np.arange(12).reshape(space, -1))
    x, way = rng.normal(size=(2, 5, 12))
    slopes = rng.normal(size=particles(x).shape)
    rise = (slopes * (particles(x + 1e-7 * way) - particles(x - 1e-7 * way))).sum(axis=1) / 2e-7
    assert (particles.pulled_back(x, slopes) * way).sum(axis=1) == pytest.approx(rise, rel=1e-5)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rows_times_a_matrix_of_any_shape(kind):
    rng = np.random.default_rng(0)
    for n, inner, columns in rng.integers(0, 40, (50, 3)):
        rows, matrix = rng.normal(size=(n, inner)).astype(kind), rng.normal(size=(inner, columns))
        assert times(rows, matrix) == pytest.approx(
            rows @ matrix, abs=100 * float(np.finfo(kind).eps)
        )
