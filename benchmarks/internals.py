"""All that the benchmarks take from below deepbsde's public interface.

Fixed Euler steps and forward flux sampling need the bare kernel. No other benchmark imports an
internal module, so a change inside the package is followed here alone.
"""

from dataclasses import replace

import numpy as np
import torch

import deepbsde
from deepbsde.engines.engine import Engine
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths, Segment
from deepbsde.pilot.pilot import run_pilot

__all__ = ["Engine", "Paths", "Scheme", "Segment"]

UNLIMITED_STEPS = 2**62


def engine_of(problem: deepbsde.Problem, scheme: Scheme, kind: str = "auto") -> Engine:
    return deepbsde.Simulation(engine=kind).build(problem, scheme)


def euler(dt: float) -> Scheme:
    return Scheme("euler", dt, dt)


def even_steps_and_basin(
    problem: deepbsde.Problem, rtol: float, rng: np.random.Generator
) -> tuple[Scheme, np.ndarray]:
    """Our scheme for `rtol`, held at its longest step, and states where paths have settled."""
    simulation = deepbsde.Simulation()
    pilot = run_pilot(problem, simulation, 0)
    scheme = simulation.scheme(problem, pilot.scales, rtol)
    scheme = replace(scheme, smallest=scheme.largest, curvatures=(), is_even=True, units=())
    return scheme, pilot.survivors(4096, rng).x


def first_level(problem: deepbsde.Problem, x: np.ndarray) -> np.ndarray:
    return problem.levels[0](torch.from_numpy(x)).numpy()
