"""The rate of our own engines."""

import warnings
from pathlib import Path

import numpy as np

import deepbsde
from benchmarks.measuring import Row, Stepper, best_rate
from benchmarks.torch_peers import RADIUS, SIGMA, untraceable_drift
from benchmarks.workload import Workload
from deepbsde.engines.simulation import Simulation
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Paths
from deepbsde.threads import parallel_map, serial_torch, thread_count

_FORMULAS = Path(__file__).parents[2] / "problems" / "ou_chain.yaml"
# The paths in a block of an evaluation on the fused engine.
_FUSED_BLOCK = 1024


def _problem(kind: str) -> "deepbsde.Problem":
    if kind == "formulas":
        return deepbsde.load_problem(_FORMULAS)
    chain = deepbsde.built_in("ou_chain")
    if kind != "untraceable":
        return chain
    stop = deepbsde.OutsideBall(RADIUS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "drift could not be compiled")
        problem = deepbsde.Problem(
            x0=chain.x0, sigma=SIGMA, drift=untraceable_drift, stop=stop, running_cost=1.0
        )
    if problem.is_native:
        raise RuntimeError("The drift was traced, so this row needs another.")
    return problem


def rate(kind: str, workload: Workload) -> Row:
    """`kind` is `fused` or `formulas` for the fused engine, or else `torch` or `untraceable`."""
    problem, fused = _problem(kind), kind in ("fused", "formulas")
    simulation = Simulation(engine="fused" if fused else "torch")

    def prepare(batch: int) -> Stepper:
        engine = simulation.build(problem, Scheme("euler", workload.dt, workload.dt))
        # As in an evaluation, threads take blocks of the paths: small ones on the fused engine.
        count = max(thread_count(), batch // _FUSED_BLOCK) if fused else thread_count()
        numbers = np.array_split(np.arange(batch), min(batch, count))
        blocks = [Paths.start(problem.x0, block) for block in numbers]
        engine.advance(blocks[0], 0, 1)

        def advance(paths: Paths) -> int:
            return int(engine.advance(paths, 0, workload.steps).end.steps.sum()) * problem.dim

        return lambda: sum(parallel_map(advance, blocks))

    with serial_torch():
        return best_rate(prepare, workload.batches, workload.seconds)
