"""Count how often the outcomes, the quantiles and the survival band hold the truth.

The problem is Brownian motion with a drift between two ends, whose law is a known series.
With --rare it is an unlikely climb under importance sampling, against finite differences.

    python -m studies outcome-coverage --seeds 100
"""

import argparse
import math
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.optimize import brentq

import deepbsde

# dX = DRIFT dt + dW on (0, WIDTH), from START.
DRIFT, WIDTH, START = 0.7, 2.0, 0.8
# dX = −X dt + √(2 EPS) dW from FOOT seldom leaves (−1, 1) before t = 1.
EPS, FOOT = 0.06, 0.3
# The share of seeds that must hit. A true 95% interval falls short in 1 of 87 studies of 100.
LEAST_HITS = 0.9
_MODES = np.arange(1, 20_001) * math.pi / WIDTH
_RATES = (DRIFT**2 + _MODES**2) / 2
# The density of leaving by each end, lower first, is Σ amplitude exp(−rate t) (Feller, vol. 1).
_AMPLITUDES = [
    math.exp(toward * distance) * _MODES * np.sin(_MODES * distance) / WIDTH
    for toward, distance in ((-DRIFT, START), (DRIFT, WIDTH - START))
]


def two_ends() -> deepbsde.Problem:
    stops = [deepbsde.Stop(lambda x: x[:, 0]), deepbsde.Stop(lambda x: WIDTH - x[:, 0])]
    return deepbsde.Problem(
        x0=START, sigma=1, drift=lambda x: 0 * x + DRIFT, stop=stops, running_cost=1
    )


def survival(time: ArrayLike) -> np.ndarray:
    terms = (sum(_AMPLITUDES) / _RATES)[:500] * np.exp(-np.multiply.outer(time, _RATES[:500]))
    return np.where(np.asarray(time) > 0, terms.sum(axis=-1), 1.0)


def truths() -> dict[str, float]:
    upper = math.expm1(-2 * DRIFT * START) / math.expm1(-2 * DRIFT * WIDTH)
    known = {}
    for k, chance in enumerate((1 - upper, upper)):
        known[f"probability {k}"] = chance
        known[f"mean time {k}"] = float((_AMPLITUDES[k] / _RATES**2).sum()) / chance
    for level in (0.1, 0.5, 0.9):
        known[f"quantile {level}"] = brentq(lambda t, p=level: 1 - survival(t) - p, 1e-3, 50)
    return known


def leaves(result: deepbsde.Result) -> dict[str, deepbsde.Estimate]:
    found = {f"quantile {level}": each for level, each in result.quantiles.items()}
    for k, outcome in enumerate(result.outcomes):
        found |= {f"probability {k}": outcome.probability, f"mean time {k}": outcome.mean_time}
    return found


def count_hits(seeds: int, rtol: float, integrator: str = "auto") -> Counter[str]:
    """For each figure, the seeds on which it was sound and held the truth."""
    problem, known, hits = two_ends(), truths(), Counter[str]()
    simulation = deepbsde.Simulation(integrator=integrator)
    for seed in range(seeds):
        solution = deepbsde.without_training(problem, seed=seed, simulation=simulation)
        result = solution.evaluate(deepbsde.Evaluation(rtol))
        for name, leaf in leaves(result).items():
            hits[name] += _covers(leaf, known[name])
        hits["survival band"] += result.survival is not None and _holds(result.survival)
    return hits


def _holds(band: deepbsde.Survival) -> bool:
    truth = survival(band.time)
    return bool(((band.low <= truth) & (truth <= band.high)).all())


def climb() -> deepbsde.Problem:
    return deepbsde.built_in("ou_exit_probability", dim=1, eps=EPS, x0=FOOT)


def climb_truths() -> dict[str, float]:
    chance, mean_time = (4 * _on_grid(400) - _on_grid(200)) / 3
    return {"probability 0": chance, "mean time 0": mean_time}


def _on_grid(cells: int) -> np.ndarray:
    """F = P(τ ≤ t) solves ∂F/∂t = LF, and E[τ | τ ≤ 1] = 1 − ∫₀¹ F dt / F(1)."""
    x, h = np.linspace(-1, 1, cells + 1), 2 / cells
    # The ends keep their values, and one more row integrates F at the start.
    rates, i = np.zeros((cells + 2, cells + 2)), np.arange(1, cells)
    rates[i, i] = -2 * EPS / h**2
    for side in (-1, 1):
        rates[i, i + side] = EPS / h**2 - side * x[i] / (2 * h)
    start = round((FOOT + 1) / h)
    rates[-1, start] = 1
    final = expm(rates)[:, [0, cells]].sum(axis=1)
    return np.array([final[start], 1 - final[-1] / final[start]])


def count_rare_hits(seeds: int, rtol: float) -> Counter[str]:
    """One network serves all seeds."""
    trained, known, hits = deepbsde.solve(climb(), max_steps=300), climb_truths(), Counter[str]()
    for seed in range(seeds):
        found = leaves(
            replace(trained, seed=seed).evaluate(deepbsde.Evaluation(rtol, max_seconds=20))
        )
        for name, truth in known.items():
            hits[name] += _covers(found[name], truth)
    return hits


def _covers(leaf: deepbsde.Estimate, truth: float) -> bool:
    return leaf.status == "ok" and leaf.ci95 is not None and leaf.ci95[0] <= truth <= leaf.ci95[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument("--integrator", default="auto")
    parser.add_argument("--rare", action="store_true")
    options = parser.parse_args()
    if options.rare:
        hits = count_rare_hits(options.seeds, options.rtol)
    else:
        hits = count_hits(options.seeds, options.rtol, options.integrator)
    for name, count in sorted(hits.items()):
        print(f"{name:<16}{count} of {options.seeds}")
    return int(min(hits.values()) < LEAST_HITS * options.seeds)
