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
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.segments import Paths
from deepbsde.networks.model import Model
from deepbsde.networks.value import upgraded
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.training.losses import Loss
from deepbsde.training.optimiser import Soap
from deepbsde.training.regression import RegressionLoss
from deepbsde.training.schedule import Schedule
from deepbsde.training.validation import LEAST_PATHS, Validation

STEPS_PER_EPOCH = 250
# Held-out paths at the end of a cycle.
_JUDGE_PATHS = 512
# Points on the training curves in a cycle, and the fewest steps between two.
_POINTS, _GAP = 3, 50
# A Y₀ this many times the scale of V has run away.
_RUNAWAY = 1e4


class Learner(lightning.LightningModule):
    """Trains `model` by `loss` until `schedule` ends, and leaves it at its best cycle's weights.

    `history` has a row for each run of held-out paths: step, loss, y0, variance_reduction and
    path_length.
    """

    def __init__(
        self, model: Model, loss: Loss, schedule: Schedule, learning_rate: float, seed: int
    ) -> None:
        super().__init__()
        self.model, self.loss, self.schedule = model, loss, schedule
        self.learning_rate, self.seed = learning_rate, seed
        # Shares of the learning rate, for the weights that do not get all of it.
        self.paces: dict[Tensor, float] = {}
        self.history: list[dict[str, float]] = []
        self.best_weights: dict[str, Tensor] | None = None
        self._recent_loss = 0.0

    def train_dataloader(self) -> DataLoader[int]:
        # The losses make their own paths, so a batch is only a tick of the clock.
        ticks: Any = range(min(STEPS_PER_EPOCH, self.loss.first_cycle))
        return DataLoader(ticks, batch_size=None)

    def configure_optimizers(self) -> Soap:
        return Soap(self.parameters(), self.learning_rate, self.paces)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        # Under control V also moves the paths that it learns from, so it must move more slowly.
        is_steered = self.loss.sampling.controlled and not isinstance(self.loss, RegressionLoss)
        peak = self.learning_rate / (2 if is_steered else 1)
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
            seen, y0 = self._validate(_JUDGE_PATHS)
            sampling = self.loss.sampling
            size = self.model.target.unit(y0, sampling.size)
            # What an evaluation would still cost, in steps of training.
            ahead = seen.path_work * seen.error * (WIDTH_IN_STDERRS / (sampling.rtol * size)) ** 2
            ahead /= self.loss.step_work(self.model)
            if schedule.close_cycle(seen.error, y0, size, ahead, seen.is_enough):
                self.best_weights = copy.deepcopy(self.state_dict())
            self.trainer.should_stop |= schedule.finished
        elif (step - schedule.start) % max(
            (schedule.end - schedule.start) // _POINTS + 1, _GAP
        ) == 0:
            self._validate(LEAST_PATHS)

    @property
    def note(self) -> str:
        """The last validation in a few words, or none before the first."""
        if not self.history:
            return ""
        name, last = self.model.target.label, self.history[-1]
        gain = last["variance_reduction"]
        return f"{name} {last['y0']:.5g}" + f", variance reduction {gain:.3g}" * math.isfinite(gain)

    def keep_best(self) -> None:
        """After a finished schedule, go back to the weights of its best cycle."""
        if self.schedule.finished and self.best_weights is not None:
            self.load_state_dict(self.best_weights)

    def _validate(self, count: int) -> tuple[Validation, float]:
        """Run held-out paths, the same on every rank. Return what they show, and Y₀."""
        model, sampling, y0 = self.model, self.loss.sampling, self.loss.y0(self.model)
        if not abs(y0) < _RUNAWAY * (sampling.size + abs(sampling.pilot.cost).max()):
            raise self._divergence(f"Y₀ has run away to {y0:.3g}")
        seen = self.loss.validate(model, stream_key(self.seed, Stream.VALIDATION), count)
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
        return seen, y0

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
            "target": {"name": self.model.target.name, **dataclasses.asdict(self.model.target)},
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


def upgraded_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of any format, as the present one."""
    saved, prefix = checkpoint["learner"], "model.network."
    if "target" not in saved:
        # In format 1, this bar of the schedule is all that tells a rare event.
        name = "rare_event" if saved["schedule"].pop("fair") > 0.1 else "free_energy"
        saved["target"] = {"name": name, "alpha": checkpoint["settings"]["alpha"]}
    checkpoint["state_dict"] = upgraded(checkpoint["state_dict"], prefix)
    saved["best_weights"] = saved["best_weights"] and upgraded(saved["best_weights"], prefix)
    for walkers in filter(None, saved["walkers"]):
        walkers.setdefault("trial", torch.full_like(walkers["time"], math.inf))
    return checkpoint
