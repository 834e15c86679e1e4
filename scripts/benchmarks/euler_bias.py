"""The mean exit time of Euler steps with the boundary shift, the chain that diffrax is given."""

import numpy as np

import deepbsde
from benchmarks.measuring import Row
from deepbsde.engines.fused import FusedEngine
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths

_UNLIMITED, _BLOCK = 2**62, 16384


def exit_time(name: str, dt: float, paths: int) -> Row:
    problem = deepbsde.built_in(name)
    engine = FusedEngine(problem, Scheme("euler", dt, dt))
    blocks = np.array_split(np.arange(paths), 1 + paths // _BLOCK)
    starts = (Paths.start(problem.x0, block) for block in blocks)
    times = np.concatenate([engine.advance(each, 1, _UNLIMITED).elapsed for each in starts])
    return {"mean": float(times.mean()), "deviation": float(times.std(ddof=1))}
