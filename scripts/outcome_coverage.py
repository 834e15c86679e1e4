"""Count how often the outcomes, the quantiles and the survival band hold the truth.

The problem is Brownian motion with a drift between two ends, whose law is a known series.

    python scripts/outcome_coverage.py --seeds 100
"""

import argparse
import math
import sys
from collections import Counter

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

import deepbsde

# dX = DRIFT dt + dW on (0, WIDTH), from START.
DRIFT, WIDTH, START = 0.7, 2.0, 0.8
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
            low, high = leaf.ci95 or (math.nan, math.nan)
            hits[name] += leaf.status == "ok" and low <= known[name] <= high
        hits["survival band"] += result.survival is not None and _holds(result.survival)
    return hits


def _holds(band: deepbsde.Survival) -> bool:
    truth = survival(band.time)
    return bool(((band.low <= truth) & (truth <= band.high)).all())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument("--integrator", default="auto")
    options = parser.parse_args()
    hits = count_hits(options.seeds, options.rtol, options.integrator)
    for name, count in sorted(hits.items()):
        print(f"{name:<16}{count} of {options.seeds}")
    return int(min(hits.values()) < LEAST_HITS * options.seeds)


if __name__ == "__main__":
    sys.exit(main())
