"""The rate of our own engines."""

from pathlib import Path

import numpy as np

import deepbsde
from benchmarks.measuring import Row, Stepper, best_rate
from benchmarks.workload import Workload
from deepbsde.estimators.samples import FUSED_BLOCK
from deepbsde.paths.scheme import Scheme
from deepbsde.paths.segments import Paths
from deepbsde.paths.settings import Simulation
from deepbsde.paths.threads import parallel_map, serial_torch, thread_count

_FORMULAS = Path(__file__).parents[2] / "problems" / "ou_chain.yaml"


def rate(kind: str, workload: Workload) -> Row:
    """`kind` is `fused`, `torch`, or `formulas` for the problem file on the fused engine."""
    chain = deepbsde.built_in("ou_chain")
    problem = deepbsde.load_problem(_FORMULAS) if kind == "formulas" else chain
    simulation = Simulation(engine="torch" if kind == "torch" else "fused")

    def prepare(batch: int) -> Stepper:
        engine = simulation.build(problem, Scheme("euler", workload.dt, workload.dt))
        # As in an evaluation, threads take blocks of the paths: small ones on the fused engine.
        count = thread_count() if kind == "torch" else max(thread_count(), batch // FUSED_BLOCK)
        numbers = np.array_split(np.arange(batch), min(batch, count))
        blocks = [Paths.start(problem.x0, block) for block in numbers]
        engine.advance(blocks[0], 0, 1)

        def advance(paths: Paths) -> int:
            return int(engine.advance(paths, 0, workload.steps).end.steps.sum()) * problem.dim

        return lambda: sum(parallel_map(advance, blocks))

    with serial_torch():
        return best_rate(prepare, workload.batches, workload.seconds)
