"""The rate of our own engines."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import deepbsde
from benchmarks import ROOT
from benchmarks.internals import Paths, engine_of, euler
from benchmarks.measuring import Row, Stepper, best_rate, core_count
from benchmarks.torch_peers import RADIUS, SIGMA, untraceable_drift
from benchmarks.workload import Workload

_FORMULAS = ROOT / "problems" / "ou_chain.yaml"
# The paths in a block of an evaluation on the fused engine.
_FUSED_BLOCK = 1024


def _problem(kind: str) -> "deepbsde.Problem":
    if kind == "formulas":
        return deepbsde.load_problem(_FORMULAS)
    chain = deepbsde.built_in("ou_chain")
    if kind != "untraceable":
        return chain
    stop = deepbsde.OutsideBall(RADIUS)
    with warnings.catch_warnings(record=True) as complaints:
        warnings.simplefilter("always")
        problem = deepbsde.Problem(
            x0=chain.x0, sigma=SIGMA, drift=untraceable_drift, stop=stop, running_cost=1.0
        )
    if not complaints:
        raise RuntimeError("The drift was traced, so this row needs another.")
    return problem


def rate(kind: str, workload: Workload) -> Row:
    """`kind` is `fused` or `formulas` for the fused engine, or else `torch` or `untraceable`."""
    problem, fused = _problem(kind), kind in ("fused", "formulas")
    cores = core_count()
    torch.set_num_threads(1)

    def prepare(batch: int) -> Stepper:
        engine = engine_of(problem, euler(workload.dt), "fused" if fused else "torch")
        # As in an evaluation, threads take blocks of the paths: small ones on the fused engine.
        count = max(cores, batch // _FUSED_BLOCK) if fused else cores
        numbers = np.array_split(np.arange(batch), min(batch, count))
        blocks = [Paths.start(problem.x0, block) for block in numbers]
        engine.advance(blocks[0], 0, 1)

        def advance(paths: Paths) -> int:
            return int(engine.advance(paths, 0, workload.steps).end.steps.sum()) * problem.dim

        return lambda: sum(pool.map(advance, blocks))

    with ThreadPoolExecutor(cores) as pool:
        return best_rate(prepare, workload.batches, workload.seconds)
