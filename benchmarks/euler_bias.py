"""The mean exit time of Euler steps with the boundary shift, the chain that diffrax is given."""

import numpy as np

import deepbsde
from benchmarks.internals import UNLIMITED_STEPS, Paths, engine_of, euler
from benchmarks.measuring import Row

_BLOCK = 16384


def exit_time(name: str, dt: float, paths: int) -> Row:
    problem = deepbsde.built_in(name)
    engine = engine_of(problem, euler(dt), "fused")
    blocks = np.array_split(np.arange(paths), 1 + paths // _BLOCK)
    starts = (Paths.start(problem.x0, block) for block in blocks)
    times = np.concatenate([engine.advance(each, 1, UNLIMITED_STEPS).elapsed for each in starts])
    return {"mean": float(times.mean()), "deviation": float(times.std(ddof=1))}
