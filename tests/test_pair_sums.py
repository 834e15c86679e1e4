"""Sums over pairs of particles, which must never evaluate a particle against itself."""

import numpy as np
import pytest
import torch
from lane_runs import in_lanes

from deepbsde import InputError
from deepbsde.problems.formulas import problem_from_mapping

N = 5
X = np.random.default_rng(0).normal(size=(4, N)) + 2 * np.arange(N)
GAPS = X[:, :, None] - X[:, None, :]
PAIRS = GAPS[:, *np.triu_indices(N, 1)]
INVERSES = np.divide(1, GAPS, out=np.zeros_like(GAPS), where=GAPS != 0)


def assert_values(key, text, expected):
    keys = {"variables": [{"x": N}], "parameters": {"n": N}, "sigma": 1, "x0": "i", "horizon": 1}
    problem = problem_from_mapping(keys | {"running_cost": 1, key: text})
    function = problem.running_cost if key == "running_cost" else problem.drift
    np.testing.assert_allclose(function(torch.from_numpy(X)), expected, rtol=1e-10)
    compiled = in_lanes([function.graph(N)], X)
    np.testing.assert_allclose(compiled.reshape(expected.shape), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sum(sum(1/(x[i] - x[j]), j = i+1..n), i = 1..n)", (1 / PAIRS).sum(1)),
        ("sum(1/(x[i] - x[j]), i = 1..n-1, j = i+1..n)", (1 / PAIRS).sum(1)),
        ("sum((j > i)/(x[i] - x[j]))", (1 / PAIRS).sum(1)),
        ("sum((i != j)*log(abs(x[i] - x[j])))", 2 * np.log(abs(PAIRS)).sum(1)),
        ("sum((j == i + 1)/(x[j] - x[i]))", (1 / np.diff(X)).sum(1)),
        ("min(abs(x[i] - x[j]), i = 1..n-1, j = i+1..n)", abs(PAIRS).min(1)),
        ("min(abs(x[i] - x[j]), j != i)", abs(PAIRS).min(1)),
    ],
)
def test_a_number_from_pairs(text, expected):
    assert_values("running_cost", text, expected)


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("drift", "sum(1/(x[i] - x[j]), j != i)", INVERSES.sum(2)),
        ("drift", "sum((j != i)/(x[i] - x[j]), j)", INVERSES.sum(2)),
        ("drift", "sum(1/(x[i] - x[j]), j = i+1..n)", np.triu(INVERSES).sum(2)),
        ("potential", "-sum((j > i)*log(abs(x[i] - x[j])))", INVERSES.sum(2)),
        ("potential", "-sum(sum(log(abs(x[i] - x[j])), j = i+1..n), i)", INVERSES.sum(2)),
    ],
)
def test_a_force_from_pairs(key, text, expected):
    assert_values(key, text, expected)


def test_an_outer_index_is_not_taken_for_a_new_one():
    with pytest.raises(InputError, match="put the new index first"):
        assert_values("drift", "sum(1/(x[i] - x[j]), i != j)", INVERSES.sum(2))
