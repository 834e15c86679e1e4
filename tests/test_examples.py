"""The shipped examples from finance, biology and decision making, against their true values."""

import math
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
from known_answers import assert_right, on_a_line, plain
from scipy.stats import norm

import deepbsde


def estimate(name):
    return plain(deepbsde.load_problem(Path(__file__).parents[1] / f"problems/{name}.yaml"), 1e-2)


def test_firm_default():
    # The log of assets over the barrier is a Brownian motion with a constant drift.
    gap, drift = math.log(100 / 70) + 0.03 * 5, 0.05 - 0.03 - 0.25**2 / 2
    direct, mirrored = norm.cdf((-gap + np.array([-5, 5]) * drift) / (0.25 * math.sqrt(5)))
    assert_right(estimate("firm_default"), direct + math.exp(-2 * drift * gap / 0.25**2) * mirrored)


def test_founder_population():
    def drift(n):
        return 0.2 * n * (n / 20 - 1) * (1 - n / 100)

    x, chance, _ = on_a_line(drift, lambda n: n, 1e-9, 60)
    assert_right(estimate("founder_population"), np.interp(15, x, chance))


def test_leaky_accumulator():
    x, _, time = on_a_line(lambda x: 1.5 - 2 * x, lambda x: 0.49, 0, 1, reflects=True)
    assert_right(estimate("leaky_accumulator"), time[x <= 0.4].mean())


def test_barrier_option():
    # The closed form, as in cases/expected.json.
    assert_right(estimate("barrier_option"), 6.792437)


def test_gene_expression():
    # The master equation, with at most 24 mRNAs. The 60th protein leaves the state space.
    mrna, protein = np.arange(25.0), np.arange(60.0)
    births = np.append(np.full(24, 2.0), 0.0)
    diags, kron = scipy.sparse.diags, scipy.sparse.kron
    of_mrna = diags([mrna[1:], -mrna - births, births[:-1]], [-1, 0, 1])
    made = diags([-1.0, 1.0], [0, 1], (60, 60))
    lost = diags([protein[1:], -protein], [-1, 0])
    generator = kron(of_mrna, np.eye(60)) + kron(diags(4 * mrna), made)
    generator += 0.2 * kron(np.eye(25), lost)
    times = scipy.sparse.linalg.spsolve(generator.tocsc(), -np.ones(25 * 60))
    assert_right(estimate("gene_expression"), times[0])
