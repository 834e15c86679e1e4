"""The processes of one job: started here on one machine, or by torchrun on several.

Lightning would start its ranks by running the whole command again, which cannot work inside a
sweep and would end with training. These ranks get their job from rank 0, and stay to evaluate.
"""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from deepbsde.cli import signals
from deepbsde.cli.config.job import Job
from deepbsde.errors import DeepBSDEError, InputError, require_integer
from deepbsde.threads import thread_count

_STORE = "DEEPBSDE_RENDEZVOUS"
# Seconds that a rank gets to end by itself, once its work or its group has ended.
_PATIENCE = 5.0


class LostRankError(DeepBSDEError):
    """Another rank has ended, and that rank knows the cause."""


def under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("WORLD_SIZE", 1)) > 1


def is_worker() -> bool:
    """Whether torchrun started this process as a rank other than 0."""
    return under_torchrun() and os.environ["RANK"] != "0"


def is_first() -> bool:
    return not dist.is_initialized() or dist.get_rank() == 0


def size(trainer: dict[str, Any]) -> int:
    """The number of ranks that the `trainer` settings ask for."""
    devices = trainer["devices"]
    nodes = require_integer("trainer.num_nodes", trainer["num_nodes"], at_least=1)
    if devices == "auto":
        devices = 1 if trainer["accelerator"] == "cpu" else max(1, torch.cuda.device_count())
    elif isinstance(devices, list) and trainer["accelerator"] != "cpu":
        devices = len(devices)
    total = nodes * require_integer("trainer.devices", devices, at_least=1)
    if under_torchrun():
        if total != int(os.environ["WORLD_SIZE"]):
            raise InputError(
                f"torchrun started {os.environ['WORLD_SIZE']} ranks, but trainer.devices times "
                f"trainer.num_nodes is {total}"
            )
    elif nodes > 1:
        raise InputError("trainer.num_nodes > 1 needs torchrun, to start the ranks on every node")
    return total


def highest(*numbers: int) -> list[int]:
    """The largest of each number over the ranks, so that all of them decide alike."""
    values = torch.tensor(numbers)
    if dist.is_initialized():
        dist.all_reduce(values, dist.ReduceOp.MAX)
    return values.tolist()


@contextlib.contextmanager
def environment(**variables: str) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def leading(job: Job) -> Iterator[None]:
    """Within this, the other ranks that `job` asks for are alive, and work on it too."""
    total = size(job.settings["trainer"])
    with contextlib.ExitStack() as stack:
        if total > 1:
            if not under_torchrun():
                stack.enter_context(_local_ranks(total))
            stack.enter_context(joined(job))
        yield


@contextlib.contextmanager
def joined(job: Job | None = None) -> Iterator[Job]:
    """Join the group that the environment describes, and share the job of rank 0."""
    rank, total = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    store = dist.FileStore(os.environ[_STORE], total) if _STORE in os.environ else None
    dist.init_process_group("gloo", store=store, rank=rank, world_size=total)
    try:
        shared: list[Any] = [job]
        dist.broadcast_object_list(shared)
        yield shared[0]
    except RuntimeError as error:
        # Gloo has no class of its own for a closed connection.
        if isinstance(error, dist.DistError) or "gloo" in str(error).lower():
            raise LostRankError("Another rank has ended") from None
        raise
    finally:
        dist.destroy_process_group()


@contextlib.contextmanager
def _local_ranks(total: int) -> Iterator[None]:
    # Meeting in a file and talking over loopback opens no port to the network.
    loopback = next((name for _, name in socket.if_nameindex() if name.startswith("lo")), "lo")
    with (
        tempfile.TemporaryDirectory() as meeting,
        environment(
            **{_STORE: str(Path(meeting, "store"))},
            GLOO_SOCKET_IFNAME=loopback,
            OMP_NUM_THREADS=str(max(1, thread_count() // total)),
            WORLD_SIZE=str(total),
            RANK="0",
            LOCAL_RANK="0",
        ),
    ):
        children: list[subprocess.Popen[str]] = []
        try:
            with signals.shielding_children():
                children.extend(_start(rank) for rank in range(1, total))
            for child in children:
                assert child.stdout is not None
                if not child.stdout.readline():
                    raise DeepBSDEError("A rank ended while it was starting")
            yield
        except LostRankError:
            for rank, child in enumerate(children, 1):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    code = child.wait(_PATIENCE)
                    if cause := child.communicate()[0].strip() or (code < 0 and f"signal {-code}"):
                        raise DeepBSDEError(f"Rank {rank} ended: {cause}") from None
            raise
        finally:
            for child in children:
                child.kill()
                with child:
                    pass


def _start(rank: int) -> subprocess.Popen[str]:
    # In a session of its own a rank misses Ctrl-C, and hears of it from rank 0 at a safe step.
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "deepbsde.cli.parallel.worker_rank"],
        env=os.environ | {"RANK": str(rank), "LOCAL_RANK": str(rank)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def end_with_parent() -> None:
    """Exit when standard input closes, as it does however rank 0 ends, even by SIGKILL."""

    def watch() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
