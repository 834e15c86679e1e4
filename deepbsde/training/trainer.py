"""Lightning's trainer, set up to run a learner."""

import contextlib
import logging
import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from deepbsde.errors import InputError
from deepbsde.threads import serial_torch
from deepbsde.training.learner import Learner


def make_trainer(**options: Any) -> lightning.Trainer:
    """A quiet Lightning trainer for one CPU, changed by `options`.

    It leaves the process's signals to the caller, and takes no notice of a Slurm job around it.
    """
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        # Left to itself, Lightning takes Slurm's tasks for its ranks, and resumes from any
        # hpc_ckpt_*.ckpt in the working directory.
        "plugins": [LightningEnvironment()],
        "default_root_dir": os.devnull,
    }
    with _quiet():
        trainer = lightning.Trainer(**(defaults | options))
    # Lightning's handler turns SIGTERM into an exit with code 0, and no option switches it off.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


class Narrator(lightning.Callback):
    """Prints each look at the held-out paths."""

    def __init__(self) -> None:
        self.told = 0

    def on_train_batch_start(self, trainer: lightning.Trainer, learner: Any, *_: Any) -> None:
        self.on_train_end(trainer, learner)

    def on_train_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        if len(learner.history) > self.told:
            self.told = len(learner.history)
            print(f"Step {trainer.global_step}: {learner.note}", flush=True)


def fit(learner: Learner, trainer: lightning.Trainer, checkpoint: Path | None = None) -> None:
    """Train until the schedule or one of the trainer's limits ends it."""
    loader = learner.train_dataloader()
    # A loader without a generator of its own draws from the global one in each epoch.
    loader.generator = loader.generator or torch.Generator()
    per_epoch = _steps_per_epoch(len(loader), trainer.limit_train_batches)
    limits = (trainer.max_steps, (trainer.max_epochs or -1) * per_epoch)
    learner.schedule.limit = min((limit for limit in limits if limit > 0), default=math.inf)
    with _quiet(), serial_torch(), _as_rank(trainer.global_rank), _keyboard_interrupts():
        trainer.fit(learner, loader, ckpt_path=checkpoint)
    learner.keep_best()


def _steps_per_epoch(most: int, limit: float) -> int:
    """Lightning reads a whole number as a count of batches, and a float as a share of them."""
    steps = min(most, limit) if isinstance(limit, int) else int(most * limit)
    if steps < 1:
        raise InputError(
            f"trainer.limit_train_batches={limit} leaves none of an epoch's {most} steps"
        )
    return steps


def _shared(change: Callable[..., Any]) -> Callable[..., Any]:
    """Make a change of the whole process safe for threads: the first in makes it, the last undoes.

    Otherwise a thread that came second would put back what the first had set.
    """
    lock, undo, users = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def shared(*args: Any) -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(change(*args))
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return shared


@_shared
@contextlib.contextmanager
def _as_rank(rank: int) -> Iterator[None]:
    """Lightning's loggers write on rank 0 only, and guess the rank from SLURM_PROCID or RANK."""
    guess: Any = rank_zero_only
    before, guess.rank = guess.rank, rank
    try:
        yield
    finally:
        guess.rank = before


@contextlib.contextmanager
def _keyboard_interrupts() -> Iterator[None]:
    """Undo Lightning's answer to Ctrl-C, which is to ignore SIGINT from then on, and exit."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


@_shared
@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hold back Lightning's banners, and its hints about data loaders, which carry no data here."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
