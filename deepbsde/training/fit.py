"""From a problem and its pilot to a trained model."""

import contextlib
import logging
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch import nn

from deepbsde.errors import InputError
from deepbsde.networks.model import Model, UserNetwork
from deepbsde.networks.rollout import Refresh, free_energy
from deepbsde.networks.value import ValueNetwork
from deepbsde.paths.pilot import Pilot, can_be_rare, is_rare
from deepbsde.paths.settings import Simulation
from deepbsde.paths.threads import serial_torch
from deepbsde.problems import checks
from deepbsde.problems.problem import Problem
from deepbsde.training.learner import Learner
from deepbsde.training.losses import Loss, SegmentLoss, TerminalLoss
from deepbsde.training.schedule import FAIR, FAIR_IF_RARE, Schedule
from deepbsde.training.settings import Training
from deepbsde.training.walkers import Setting

# Training needs its paths only about this accurate.
_TRAINING_RTOL = 2e-3


def build_learner(
    problem: Problem,
    pilot: Pilot,
    alpha: float,
    training: Training,
    simulation: Simulation,
    seed: int,
    network: nn.Module | None = None,
) -> Learner:
    """Set up the model, the loss and the schedule, all scaled by the pilot."""
    rare = is_rare(problem, pilot) if training.rare is None else training.rare
    if rare and not can_be_rare(problem, pilot):
        raise InputError("training.rare needs a running cost of 0 and terminal costs of 0 or more")
    if rare and (training.loss == "terminal" or not training.controlled):
        key = "loss=terminal" if training.loss == "terminal" else "training.controlled=false"
        raise InputError(
            f"{key} cannot learn a rare event, where −log g is infinite on most paths. "
            "Leave it out, or set training.rare=false."
        )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed % 2**63)
        default = ValueNetwork(problem, rare, training.width, training.depth)
    default.calibrate(problem, pilot, alpha)
    model = Model(problem, default if network is None else _adopt(network, problem), alpha, rare)

    engine = simulation.build(problem, simulation.scheme(problem, pilot.scales, _TRAINING_RTOL))
    kind = SegmentLoss if training.loss == "segment" else TerminalLoss
    setting = Setting(
        engine,
        pilot,
        Refresh.default(pilot, engine),
        training.controlled and model.risk > 0,
        float(default.size),
        training.batch or kind.default_batch,
    )
    loss: Loss = (
        SegmentLoss(setting)
        if training.loss == "segment"
        else TerminalLoss(setting, free_energy(pilot.cost, alpha))
    )
    schedule = Schedule(
        loss.first_cycle, stop_early=training.stop_early, fair=FAIR_IF_RARE if rare else FAIR
    )
    return Learner(model, loss, schedule, training.learning_rate, seed)


def _adopt(module: nn.Module, problem: Problem) -> UserNetwork:
    if not isinstance(module, nn.Module) or not list(module.parameters()):
        raise InputError("network must be a torch.nn.Module with parameters")
    timed = problem.horizon is not None
    checks.differentiable("network", module, np.append(problem.x0, 0.0) if timed else problem.x0)
    return UserNetwork(module, timed)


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
