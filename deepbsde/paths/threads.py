"""One pool of threads for all parallel work, so that cores are never oversubscribed."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_local = threading.local()


def thread_count() -> int:
    """The cores that this process may use, or fewer if OMP_NUM_THREADS says so."""
    if getattr(_local, "serial", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(limit)) if limit.isdigit() else cores or 1)


def abandoned() -> bool:
    """Whether the `parallel_map` that runs this thread has been interrupted."""
    event = getattr(_local, "abandon", None)
    return event is not None and event.is_set()


def parallel_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Map in order over all cores. Calls made from inside `function` run serially."""
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    abandon = threading.Event()

    def enter() -> None:
        _local.serial, _local.abandon = True, abandon

    with ThreadPoolExecutor(workers, initializer=enter) as pool:
        try:
            return list(pool.map(function, items))
        except BaseException:
            abandon.set()
            pool.shutdown(cancel_futures=True)
            raise


@contextlib.contextmanager
def serial_torch() -> Iterator[None]:
    """Keep each torch operation on one thread, so that its rounding ignores the core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
