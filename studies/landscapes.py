"""Find the mean time to cross random landscapes to 5%, and compare each with a grid.

    python -m studies landscapes --seed 3    # 40 landscapes, of which 85% must be ok in 180 s

A landscape has two to five wells in a plane, and a mean from 1e4 to 1e10. A random rotation hides
the plane among 20 to 50 coordinates, and the problem names no features.
"""

import math
from dataclasses import replace

import numpy as np
import sympy
from numpy.random import Generator
from sympy import Expr

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question, pick, rounded, uniform
from studies.sketches import disguises
from studies.sketches.as_file import as_file
from studies.sketches.notation import X1, X2, numeric
from studies.sketches.sketch import Sketch, Stop
from studies.truths import plane

LEAST_SHARE_OK = 0.85
_QUESTION = Question(rtol=0.05, seconds=180, steps=None, is_timed=True)
_LEAST_MEAN, _LONGEST_MEAN = 1e4, 1e10
# Wells lie within this distance of the origin. The confining term makes the box's sides too high.
_REACH, _BOX = 1.6, 3.4
_CELLS, _CELLS_TO_TUNE, _TUNING_ROUNDS = 128, 48, 4
# A truth that is less sure than this share could not judge an interval of 5%.
_LARGEST_ERROR = 0.01


def _wells(rng: Generator, count: int) -> np.ndarray:
    """Centres (count, 2), well apart, from left to right. The last lies clear of the rest."""
    while True:
        centres = rng.uniform(-_REACH, _REACH, (count, 2)).round(2)
        centres = centres[centres[:, 0].argsort()]
        gaps = np.linalg.norm(centres[:, None] - centres, axis=2)[np.triu_indices(count, 1)]
        is_clear = centres[-1, 0] - centres[-2, 0] > 0.8 and centres[-1, 0] > 0.5
        if gaps.min() > 1.2 and is_clear and np.linalg.norm(centres, axis=1).max() < _REACH * 1.1:
            return centres


def _potential(rng: Generator, centres: np.ndarray) -> Expr:
    total = (X1**2 + X2**2) ** 2 / 40
    for a, b in centres.tolist():
        shape = uniform(rng, 3, 6) * (X1 - a) ** 2 + uniform(rng, 3, 6) * (X2 - b) ** 2
        total -= uniform(rng, 0.8, 1.3) * sympy.exp(-shape, evaluate=False)
    return total


def _tuned_eps(surface: plane.Surface, box: tuple, start: tuple, mean: float) -> float:
    """The noise at which the mean time is about `mean`. Its logarithm is nearly linear in 1/eps."""

    def excess(beta: float) -> float:
        found = plane.on_grid(plane.in_potential(surface, 1 / beta, box, start), _CELLS_TO_TUNE)
        return math.log(found / mean)

    betas, excesses = [5.0, 9.0], [excess(5.0)]
    for _ in range(_TUNING_ROUNDS):
        excesses.append(excess(betas[-1]))
        if abs(excesses[-1]) < 0.2:
            break
        slope = (excesses[-1] - excesses[-2]) / (betas[-1] - betas[-2])
        betas.append(betas[-1] - excesses[-1] / slope)
    return rounded(1 / betas[-1])


def draw(number: int, seed: int = 0) -> Draw:
    rng, count = np.random.default_rng([seed, number]), 2 + number % 4
    while True:
        centres = _wells(rng, count)
        potential, goal = _potential(rng, centres), float(centres[-1, 0])
        # The start need not be in the leftmost well, so others may be traps behind it.
        start, surface = tuple(pick(rng, *centres[:-1].tolist())), numeric(potential, X1, X2)
        box = ((-_BOX, goal), (-_BOX, _BOX))
        wanted = math.exp(rng.uniform(math.log(_LEAST_MEAN), math.log(_LONGEST_MEAN)))
        eps = _tuned_eps(surface, box, start, wanted)
        truth, error = plane.mean_cost(plane.in_potential(surface, eps, box, start), _CELLS)
        if _LEAST_MEAN <= truth <= _LONGEST_MEAN and error < _LARGEST_ERROR * truth:
            break
    sketch = Sketch(dict(zip((X1, X2), start, strict=True)), truth, error, "eps", eps)
    sketch = replace(sketch, potential=potential, running_cost=1, stops=(Stop((goal - X1,)),))
    sketch = disguises.rotated(sketch, rng, int(rng.integers(20, 51)), uniform(rng, 3, 10))
    label = f"{count} wells, dim {sketch.dim}, eps {eps}"
    return Draw(label, as_file(sketch), _QUESTION, truth, error)


def main() -> None:
    options = runner.parser_for(__doc__, count=40).parse_args()
    runner.run(lambda n: draw(n, options.seed), options, LEAST_SHARE_OK)
