"""Lightning's trainer, set up to run a learner."""

import contextlib
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning

from deepbsde.paths.threads import serial_torch
from deepbsde.training.learner import Learner


def make_trainer(**options: Any) -> lightning.Trainer:
    """A quiet Lightning trainer for one CPU, changed by `options`."""
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "max_epochs": -1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "use_distributed_sampler": False,
    }
    with _quiet():
        return lightning.Trainer(**(defaults | options))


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
    per_epoch = len(learner.train_dataloader())
    limits = (trainer.max_steps, (trainer.max_epochs or -1) * per_epoch)
    learner.schedule.limit = min((limit for limit in limits if limit > 0), default=math.inf)
    with _quiet(), serial_torch():
        trainer.fit(learner, ckpt_path=checkpoint)
    learner.keep_best()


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
