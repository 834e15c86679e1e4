"""Paths split over threads and ranks, in blocks that depend on neither."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch.distributed as dist

from deepbsde.engines.engine import Engine
from deepbsde.rollouts.single import Limit
from deepbsde.statistics.estimator import Estimator
from deepbsde.threads import Item, Outcome, parallel_map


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
    spot_check: bool = False,
) -> Any:
    """Run the paths `numbers`. Every rank gets all of them back, in order and bit for bit alike."""
    count = estimator.blocks(engine, len(numbers))
    edges = np.linspace(numbers.start, numbers.stop, count + 1).astype(int)
    blocks = [range(a, b) for a, b in itertools.pairwise(edges) if b > a]
    limit = replace(limit, patience=2 * limit.patience / len(blocks))

    def run(block: range) -> Any:
        with np.errstate(all="ignore"):
            return estimator.run(engine, key, block, limit, spot_check)

    parts = shared_map(run, blocks)
    return type(parts[0]).join(parts)


def shared_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Map in order over all threads of all ranks. Every rank gets every result."""
    shared = dist.is_available() and dist.is_initialized()
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if shared else (0, 1)
    by_rank = _gather(parallel_map(function, items[rank::ranks]))
    return [by_rank[i % ranks][i // ranks] for i in range(len(items))]
