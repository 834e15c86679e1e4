"""Checkpoints that are whole or absent, made at the steps from which training resumes exactly."""

import math
import time
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins import CheckpointIO

from deepbsde.cli import signals
from deepbsde.cli.config.job import Job
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs import folders
from deepbsde.errors import InputError
from deepbsde.files import load_tensors, write_atomically
from deepbsde.training.learner import upgraded_checkpoint
from deepbsde.training.losses import STEPS_PER_RECORD


class AtomicFiles(CheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        content = {"format": folders.CHECKPOINT_FORMAT, **checkpoint}
        write_atomically(Path(path), lambda file: torch.save(content, file))

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def read_checkpoint(path: Path) -> dict[str, Any]:
    content = upgraded_checkpoint(load_tensors(path, folders.CHECKPOINT_FORMAT))
    del content["format"]
    return content


def require_fit(learner: lightning.LightningModule, path: Path) -> None:
    """Refuse a checkpoint of the right settings but other weights, as another version's may be."""
    saved, own = read_checkpoint(path)["state_dict"], learner.state_dict()
    if saved.keys() != own.keys() or any(saved[name].shape != own[name].shape for name in own):
        raise InputError(
            f"{folders.shown(path)} does not fit this run's network. Resume with the version of "
            "deepbsde that wrote it, or start anew."
        )


class TimeLimit(Timer):
    """Ends training at a step that can be saved, so that a resumed run has all the time spent."""

    @property
    def state_key(self) -> str:
        return folders.TIMER

    def on_train_batch_end(self, trainer: lightning.Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.global_step % STEPS_PER_RECORD == 0:
            super().on_train_batch_end(trainer, *args, **kwargs)


class Checkpoints(lightning.Callback):
    """Saves every `checkpoint_seconds`, at the end, and before giving way to a signal."""

    def __init__(self, job: Job) -> None:
        self.job, self.saved_at = job, -math.inf

    def on_train_start(self, trainer: lightning.Trainer, learner: Any) -> None:
        trainer.should_stop |= learner.schedule.finished

    def on_train_batch_start(self, trainer: lightning.Trainer, *_: Any) -> None:
        # At a batch's end this would run before the learner has closed its cycle.
        if trainer.global_step % STEPS_PER_RECORD or not trainer.global_step:
            return
        due = time.monotonic() - self.saved_at >= self.job.settings["checkpoint_seconds"]
        anyone_due, number = process_group.highest(int(due or signals.warned()), signals.received())
        if anyone_due or number:
            self._save(trainer)
        if number:
            raise signals.Interrupted(number)

    def on_train_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.global_step % STEPS_PER_RECORD == 0:
            self._save(trainer)

    def on_save_checkpoint(self, _: Any, __: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["settings"] = self.job.settings

    def _save(self, trainer: lightning.Trainer) -> None:
        if self.job.settings["trainer"]["enable_checkpointing"]:
            trainer.save_checkpoint(self.job.folder / folders.CHECKPOINT, weights_only=False)
        self.saved_at = time.monotonic()
