"""One pool of threads for all parallel work, so that cores are never oversubscribed."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TypeVar

import torch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_local = threading.local()


def thread_count() -> int:
    """The cores that this process may use, or fewer if a CPU quota or OMP_NUM_THREADS says so."""
    if getattr(_local, "serial", False):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = min(cores or 1, cpu_quota(), int(asked) if asked.isdigit() else math.inf)
    return max(1, math.ceil(limit))


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups allow, as in `docker run --cpus`."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return math.inf
    quotas = [math.inf]
    for line in memberships:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2 of cgroups.
            mount, files = root / "sys/fs/cgroup", ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mount, files = root / "sys/fs/cgroup/cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        # A group is bound by those above it. A container may see its own group as the topmost.
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # No limit is written as "max" or as -1.
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((mount / folder / file).read_text() for file in files)
                allowed, period = map(int, text.split())
                if allowed > 0:
                    quotas.append(allowed / period)
    return min(quotas)


def abandoned() -> bool:
    """Whether the `parallel_map` that runs this thread has been interrupted."""
    event = getattr(_local, "abandon", None)
    return event is not None and event.is_set()


def parallel_map(function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    """Map in order over all cores. Calls made from inside `function` run serially."""
    workers = thread_count()
    if min(workers, len(items)) <= 1:
        return [function(item) for item in items]
    abandon = threading.Event()

    def run(item: Item) -> Outcome:
        _local.serial, _local.abandon = True, abandon
        return function(item)

    futures = [_pool(workers, os.getpid()).submit(run, item) for item in items]
    try:
        return [future.result() for future in futures]
    except BaseException:
        abandon.set()
        wait([future for future in futures if not future.cancel()])
        raise


@functools.cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """New threads would share one core at first, so they are kept. A forked child needs its own."""
    return ThreadPoolExecutor(workers, "deepbsde")


@contextlib.contextmanager
def serial_torch() -> Iterator[None]:
    """Keep each torch operation on one thread, so that its rounding ignores the core count."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
