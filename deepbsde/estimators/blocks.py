"""Paths split over threads and ranks, in blocks that depend on neither."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch.distributed as dist

from deepbsde.estimators.samples import Estimator
from deepbsde.networks.rollout import Limit, Outcomes, roll_out
from deepbsde.paths.engine import Engine
from deepbsde.paths.fused import FusedEngine
from deepbsde.paths.threads import Item, Outcome, parallel_map

# A batched block waits for its longest path, so it is kept large. A fused one has no such cost.
_BATCHED_BLOCK, FUSED_BLOCK, _MOST_BLOCKS = 16384, 1024, 32


def _gather(mine: Any) -> list[Any]:
    if not (dist.is_available() and dist.is_initialized()):
        return [mine]
    every = [None] * dist.get_world_size()
    dist.all_gather_object(every, mine)
    return every


class Clock:
    """Seconds since a start, on which all ranks agree, so that they decide alike."""

    def __init__(self) -> None:
        self.start = time.monotonic()

    def elapsed(self) -> float:
        return max(_gather(time.monotonic() - self.start))


def simulate(
    engine: Engine,
    estimator: Estimator,
    key: int,
    numbers: range,
    limit: Limit,
    *,
    watch: bool = False,
) -> Outcomes:
    """Run the paths `numbers`. Every rank gets all of them back, in order and bit for bit alike."""
    fused = estimator.guide is None and isinstance(engine, FusedEngine)
    pairs = len(numbers) // (2 * (FUSED_BLOCK if fused else _BATCHED_BLOCK))
    count = 2 * min(max(pairs, 1), _MOST_BLOCKS // 2)
    edges = np.linspace(numbers.start, numbers.stop, count + 1).astype(int)
    blocks = [range(a, b) for a, b in itertools.pairwise(edges) if b > a]
    limit = replace(limit, patience=2 * limit.patience / len(blocks))

    def run(block: range) -> Outcomes:
        with np.errstate(all="ignore"):
            return roll_out(
                engine,
                key,
                block,
                estimator.guide,
                estimator.refresh,
                controlled=estimator.controlled,
                limit=limit,
                watch=watch,
            )

    return Outcomes.join(shared_map(run, blocks))


def shared_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Map in order over all threads of all ranks. Every rank gets every result."""
    shared = dist.is_available() and dist.is_initialized()
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)
    by_rank = _gather(parallel_map(function, items[rank::ranks]))
    return [by_rank[i % ranks][i // ranks] for i in range(len(items))]
