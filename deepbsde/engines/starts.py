"""New paths, whose starts depend only on a key and on their numbers."""

import numpy as np

from deepbsde.integrators.segments import Paths
from deepbsde.problems.problem import Problem

# Random starts are drawn for this many neighbouring numbers at once.
_BLOCK = 256


def begin(problem: Problem, key: int, numbers: range) -> Paths:
    x = problem.x0
    if problem.start is not None and numbers:
        blocks = range(numbers.start // _BLOCK, (numbers.stop - 1) // _BLOCK + 1)
        rngs = (np.random.default_rng([key % 2**64, block]) for block in blocks)
        x = np.concatenate([problem.draw_starts(rng, _BLOCK) for rng in rngs])
        x = x[numbers.start % _BLOCK :][: len(numbers)]
    return Paths.start(x, np.arange(numbers.start, numbers.stop))
