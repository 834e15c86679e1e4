"""The LightningModule that learns the FBSDE."""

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
from deepbsde.training.losses import STEPS_PER_RECORD, Loss, SegmentLoss
from deepbsde.training.optimiser import Soap
from deepbsde.training.recovery import Recovery, copied
from deepbsde.training.schedule import Schedule
from deepbsde.training.validation import LEAST_PATHS, Validation

STEPS_PER_EPOCH = 250
# Held-out paths at the end of a cycle.
_JUDGE_PATHS = 512
# Shorter runs of held-out paths in a cycle, and the fewest steps between two.
_POINTS, _GAP = 5, 50
# Y₀ and the loss need no paths, so they are looked at every so many steps, and the curves get
# about so many points of them in a cycle.
_LOOK_EVERY, _CHEAP_POINTS = 10, 50


class Learner(lightning.LightningModule):
    """Trains `model` by `loss` until `schedule` ends, and leaves it at its best cycle's weights.

    `history` has rows of step, loss and y0, and where held-out paths ran also variance_reduction
    and path_length. `news` tells of each time that training diverged.
    """

    def __init__(
        self, model: Model, loss: Loss, schedule: Schedule, learning_rate: float, seed: int
    ) -> None:
        super().__init__()
        self.model, self.loss, self.schedule = model, loss, schedule
        self.seed, self.recovery = seed, Recovery(learning_rate, copied(self.state_dict()))
        self.news: list[str] = []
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
        return Soap(self.parameters(), self.recovery.learning_rate, self.paces)

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        # Under control V also moves the paths that it learns from, so it must move more slowly.
        is_steered = self.loss.sampling.controlled and isinstance(self.loss, SegmentLoss)
        peak = self.recovery.learning_rate / (2 if is_steered else 1)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = peak * self.schedule.factor(self.global_step)
        key = stream_key(self.seed, Stream.TRAINING, self.global_rank)
        objective, square = self.loss(self.model, key, self.global_step)
        if math.isfinite(loss := float(square)):
            self._recent_loss += (loss - self._recent_loss) / min(self.global_step + 1, 20)
        if self.trainer.world_size == 1:
            return objective
        # Every weight takes part, as distributed training requires.
        return objective + 0.0 * sum(p.sum() for p in self.parameters())

    def on_train_batch_end(self, *_: Any) -> None:
        try:
            self._look()
        except DivergenceError as symptom:
            self._recover(str(symptom))
        self.trainer.should_stop |= self.schedule.finished

    def _look(self) -> None:
        """Judge the weights, by nothing that differs between the ranks."""
        schedule, step = self.schedule, self.global_step
        done, length = step - schedule.start, schedule.end - schedule.start
        if step >= schedule.end:
            self._close_cycle()
        elif done % max(math.ceil(length / _POINTS), _GAP) == 0:
            self._validate(LEAST_PATHS)
        elif step % _LOOK_EVERY == 0:
            y0 = self._sound_y0()
            if step // _LOOK_EVERY % max(1, length // (_LOOK_EVERY * _CHEAP_POINTS)) == 0:
                self._record(y0)
        if step % _LOOK_EVERY == 0:
            self._optimiser.skipped = 0

    def _close_cycle(self) -> None:
        seen, y0 = self._validate(_JUDGE_PATHS)
        sampling = self.loss.sampling
        size = self.model.target.unit(y0, sampling.size)
        # What an evaluation would still cost, in steps of training.
        ahead = seen.path_work * seen.error * (WIDTH_IN_STDERRS / (sampling.rtol * size)) ** 2
        ahead /= self.loss.step_work(self.model)
        if self.schedule.close_cycle(seen.error, y0, size, ahead, seen.is_enough):
            self.best_weights = copied(self.state_dict())

    def _recover(self, symptom: str) -> None:
        """Go back to the best weights, and begin the cycle again more slowly."""
        schedule, step, recovery = self.schedule, self.global_step, self.recovery
        self.news.append(recovery.set_back(step, symptom))
        self.load_state_dict(recovery.weights)
        self._optimiser.forget()
        self.loss.forget()
        self._recent_loss = 0.0
        # A cycle that ends where a checkpoint can be made lets a finished run train on.
        schedule.start = step - step % STEPS_PER_RECORD
        if recovery.has_given_up or step >= schedule.limit:
            schedule.finished, self.best_weights = True, recovery.weights

    @property
    def _optimiser(self) -> Soap:
        optimiser = self.trainer.optimizers[0]
        assert isinstance(optimiser, Soap)
        return optimiser

    @property
    def _scale(self) -> float:
        """A size that V does not exceed by far."""
        sampling = self.loss.sampling
        return float(sampling.size + abs(sampling.pilot.cost).max())

    @property
    def _highest_y0(self) -> float:
        """A free energy is below the mean cost (Jensen), and so below this by a wide margin."""
        target, pilot = self.model.target, self.loss.sampling.pilot
        is_bounded = target.risk and target.own_size is None and pilot.stopped == 1
        margin = self.loss.sampling.size / 2 + pilot.cost.std()
        return float(pilot.cost.mean() + margin) if is_bounded else math.inf

    @property
    def note(self) -> str:
        """The latest Y₀ and variance reduction in a few words, or none before the first."""
        if not self.history:
            return ""
        gains = (row.get("variance_reduction", math.nan) for row in reversed(self.history))
        gain = next(filter(math.isfinite, gains), None)
        words = f"{self.model.target.label} {self.history[-1]['y0']:.5g}"
        return words if gain is None else f"{words}, variance reduction {gain:.3g}"

    def keep_best(self) -> None:
        """After a finished schedule, go back to the weights of its best cycle."""
        if self.schedule.finished and self.best_weights is not None:
            self.load_state_dict(self.best_weights)

    def _sound_y0(self) -> float:
        if self._optimiser.skipped > _LOOK_EVERY / 2:
            raise DivergenceError("the loss is no longer finite")
        y0 = self.loss.y0(self.model)
        if Recovery.has_run_away(y0, self._scale) or y0 > self._highest_y0:
            raise DivergenceError(f"Y₀ has run away to {y0:.3g}")
        return y0

    def _validate(self, count: int) -> tuple[Validation, float]:
        """Run held-out paths, the same on every rank. Return what they show, and Y₀."""
        y0 = self._sound_y0()
        seen = self.loss.validate(self.model, stream_key(self.seed, Stream.VALIDATION), count)
        self._record(y0, variance_reduction=seen.variance_reduction, path_length=seen.path_length)
        # Until held-out paths reach a rare event, their error says nothing.
        error = seen.error if self.model.target.own_size is None else 0.0
        if self.recovery.is_wild(error, self._scale):
            raise DivergenceError("the error on held-out paths has exploded")
        self.recovery.note(error, self.state_dict(), self._scale)
        return seen, y0

    def _record(self, y0: float, **measured: float) -> None:
        row = {"loss": self._recent_loss, "y0": y0, **measured}
        self.history.append({"step": self.global_step, **row})
        for logger in self.loggers:
            shown = {f"train/{name}": value for name, value in row.items() if math.isfinite(value)}
            logger.log_metrics(shown, step=self.global_step)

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
            "recovery": vars(self.recovery),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["learner"]
        limit, self.schedule = self.schedule.limit, Schedule(**saved["schedule"])
        if limit != self.schedule.limit:
            self.schedule.limit, self.schedule.finished = limit, False
        self.history, self.best_weights = saved["history"], saved["best_weights"]
        self._recent_loss = saved["recent_loss"]
        if "recovery" in saved:
            self.recovery = Recovery(**saved["recovery"])
        else:
            self.recovery.weights = copied(self.best_weights or checkpoint["state_dict"])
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
