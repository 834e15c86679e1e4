"""The LightningModule that learns the FBSDE."""

import copy
import dataclasses
import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from deepbsde.errors import DivergenceError
from deepbsde.networks.model import Model
from deepbsde.paths.normals import Stream, stream_key
from deepbsde.paths.segments import Paths
from deepbsde.training.losses import Loss
from deepbsde.training.optimiser import Soap
from deepbsde.training.schedule import Schedule
from deepbsde.training.validation import look

STEPS_PER_EPOCH = 250
# Paths of a look during a cycle and at its end.
_LOOK_PATHS, _JUDGE_PATHS = 128, 1024
# A Y₀ this many times the scale of V has run away.
_RUNAWAY = 1e4


class Learner(lightning.LightningModule):
    """Trains `model` by `loss` until `schedule` ends, and leaves it at its best cycle's weights.

    `history` has a row for each look at held-out paths: step, loss, y0, variance_reduction and
    path_length.
    """

    def __init__(
        self, model: Model, loss: Loss, schedule: Schedule, learning_rate: float, seed: int
    ) -> None:
        super().__init__()
        self.model, self.loss, self.schedule = model, loss, schedule
        self.learning_rate, self.seed = learning_rate, seed
        self.history: list[dict[str, float]] = []
        self.best_weights: dict[str, Tensor] | None = None
        self._recent_loss = 0.0

    def train_dataloader(self) -> DataLoader[int]:
        # The losses make their own paths, so a batch is only a tick of the clock.
        ticks: Any = range(min(STEPS_PER_EPOCH, self.loss.first_cycle))
        return DataLoader(ticks, batch_size=None)

    def configure_optimizers(self) -> Soap:
        return Soap(self.parameters(), self.learning_rate)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        # Under control V also moves the paths that it learns from, so it must move more slowly.
        peak = self.learning_rate / (2 if self.loss.setting.controlled else 1)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = peak * self.schedule.factor(self.global_step)
        key = stream_key(self.seed, Stream.TRAINING, self.global_rank)
        objective, square = self.loss(self.model, key, self.global_step)
        if not objective.isfinite():
            raise self._divergence("the loss is no longer finite")
        self._recent_loss += (float(square) - self._recent_loss) / min(self.global_step + 1, 50)
        # Every weight takes part, as distributed training requires.
        return objective + 0.0 * sum(
            p.sum() for p in self.parameters() if self.trainer.world_size > 1
        )

    def on_train_batch_end(self, *_: Any) -> None:
        schedule, step = self.schedule, self.global_step
        if step >= schedule.end:
            error, y0 = self._look(_JUDGE_PATHS)
            # For a rare event V is a logarithm, so its errors are relative already.
            size = 1.0 if self.model.rare else max(abs(y0), 0.1 * self.loss.setting.size)
            if schedule.close_cycle(error, y0, size):
                self.best_weights = copy.deepcopy(self.state_dict())
            self.trainer.should_stop |= schedule.finished
        elif (step - schedule.start) % (schedule.length // min(2 + 2 * schedule.cycles, 5)) == 0:
            self._look(_LOOK_PATHS)

    @property
    def note(self) -> str:
        """The last look in a few words, or none before the first."""
        if not self.history:
            return ""
        name, last = "−log E[S]" if self.model.rare else "Y0", self.history[-1]
        return f"{name} {last['y0']:.5g}, variance reduction {last['variance_reduction']:.3g}"

    def keep_best(self) -> None:
        """After a finished schedule, go back to the weights of its best cycle."""
        if self.schedule.finished and self.best_weights is not None:
            self.load_state_dict(self.best_weights)

    def _look(self, count: int) -> tuple[float, float]:
        """Run held-out paths, the same on every rank. Return the squared error and Y₀."""
        model, setting, y0 = self.model, self.loss.setting, self.loss.y0(self.model)
        if not abs(y0) < _RUNAWAY * (setting.size + abs(setting.pilot.cost).max()):
            raise self._divergence(f"Y₀ has run away to {y0:.3g}")
        seen = look(model, setting, stream_key(self.seed, Stream.VALIDATION), count, y0)
        row = {
            "loss": self._recent_loss,
            "y0": y0,
            "variance_reduction": seen.variance_reduction,
            "path_length": seen.path_length,
        }
        self.history.append({"step": self.global_step, **row})
        for logger in self.loggers:
            shown = {f"train/{name}": value for name, value in row.items() if math.isfinite(value)}
            logger.log_metrics(shown, step=self.global_step)
        return seen.error, y0

    def _divergence(self, symptom: str) -> DivergenceError:
        return DivergenceError(
            f"Training diverged at step {self.global_step}: {symptom}. Lower "
            f"training.learning_rate (now {self.learning_rate:g}), or try a smaller alpha or dt. "
            "If the drift or a cost is singular where paths go, smooth it there."
        )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        walkers = self.loss.walkers
        mine = walkers and {k: torch.from_numpy(v) for k, v in vars(walkers).items()}
        every_rank = [mine] * self.trainer.world_size
        if self.trainer.world_size > 1:
            torch.distributed.all_gather_object(every_rank, mine)
        checkpoint["learner"] = {
            "schedule": dataclasses.asdict(self.schedule),
            "history": self.history,
            "best_weights": self.best_weights,
            "recent_loss": self._recent_loss,
            "walkers": every_rank,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["learner"]
        limit, self.schedule = self.schedule.limit, Schedule(**saved["schedule"])
        if limit != self.schedule.limit:
            self.schedule.limit, self.schedule.finished = limit, False
        self.history, self.best_weights = saved["history"], saved["best_weights"]
        self._recent_loss = saved["recent_loss"]
        if mine := saved["walkers"][self.global_rank]:
            self.loss.walkers = Paths(**{k: v.cpu().numpy() for k, v in mine.items()})
