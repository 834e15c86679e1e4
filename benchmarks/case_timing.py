"""Our own time on a problem in cases/. Imports are left out, and the cache is warm."""

import time
from dataclasses import asdict

import deepbsde
from benchmarks.known_cases import path_of
from benchmarks.measuring import Row

# A problem remembers its last pilot, so the run that fills the cache has another seed.
_WARM_UP_SEED = 1


def _answer(name: str, steps: int | None, rtol: float, seed: int, asked: Row) -> Row:
    began = time.perf_counter()
    problem = deepbsde.load_problem(path_of(name))
    if steps == 0:
        solution = deepbsde.without_training(problem, seed=seed)
    else:
        solution = deepbsde.solve(problem, rtol=rtol, max_steps=steps, seed=seed)
    mean = asdict(solution.estimate_mean(rtol, **asked))
    return {"seconds": time.perf_counter() - began, "mean": mean, "y0": solution.y0}


def answer(name: str, steps: int | None, rtol: float, asked: Row) -> Row:
    """The mean, from reading the file on. `steps` is 0 for no training, or None for our choice.

    `asked` holds more arguments of `estimate_mean`.
    """
    _answer(name, 0 if steps == 0 else 1, rtol, _WARM_UP_SEED, asked | {"paths": 64})
    return _answer(name, steps, rtol, 0, asked)
