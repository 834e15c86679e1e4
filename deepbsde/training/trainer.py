"""Lightning's trainer, set up to run a learner."""

import contextlib
import logging
import math
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from deepbsde.errors import InputError
from deepbsde.statistics.blocks import Clock
from deepbsde.threads import serial_torch
from deepbsde.training.learner import Learner
from deepbsde.training.losses import STEPS_PER_RECORD

# Seconds without a line of progress.
_LONGEST_SILENCE = 10.0
# The share of the time left that steps may take. Held-out paths need the rest.
_PLANNED_SHARE = 0.85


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
    """Tells of each setback, and with `notes` of each cycle, or more often if those are slow."""

    def __init__(self, say: Callable[[str], None], notes: bool = True) -> None:
        self.say, self.notes = say, notes
        self.told, self.cycles, self.said_at = 0, 0, time.monotonic()

    def on_train_batch_start(self, trainer: lightning.Trainer, learner: Any, *_: Any) -> None:
        self._tell_news(learner)
        is_due = time.monotonic() - self.said_at > _LONGEST_SILENCE
        if self.notes and learner.note and (is_due or learner.schedule.cycles != self.cycles):
            self.say(f"Step {trainer.global_step}: {learner.note}")
            self.said_at = time.monotonic()
        self.cycles = learner.schedule.cycles

    def on_train_end(self, trainer: lightning.Trainer, learner: Any) -> None:
        self._tell_news(learner)
        if learner.note:
            self.say(f"Step {trainer.global_step}: {learner.note}. Training has ended.")

    def _tell_news(self, learner: Learner) -> None:
        for news in learner.news[self.told :]:
            self.say(news)
        self.told = len(learner.news)


class Deadline(lightning.Callback):
    """Ends training within `seconds`.

    Weights from the middle of a cycle are noisy, so a cycle that would not end in time is
    shortened, and its learning rate still falls to zero.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds, self.clock = seconds, Clock()
        # The step and the time from which the pace is measured. The first step compiles.
        self.first: tuple[int, float] | None = None

    def on_train_batch_start(self, trainer: lightning.Trainer, learner: Any, *_: Any) -> None:
        schedule, step, now = learner.schedule, trainer.global_step, self.clock.elapsed()
        trainer.should_stop |= now >= self.seconds
        if self.first is None:
            self.first = step + 1, math.nan
        elif step == self.first[0]:
            self.first = step, now
        elif step % STEPS_PER_RECORD == 0:
            pace = (step - self.first[0]) / (now - self.first[1])
            records = int(_PLANNED_SHARE * pace * (self.seconds - now) / STEPS_PER_RECORD)
            if (last := step + max(records, 1) * STEPS_PER_RECORD) < schedule.end:
                schedule.limit = last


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
