"""From a problem and its pilot to a trained model."""

import numpy as np
import torch
from torch import nn

from deepbsde.errors import InputError
from deepbsde.networks.model import Model, UserNetwork
from deepbsde.networks.rollout import Refresh, free_energy
from deepbsde.networks.value import ValueNetwork
from deepbsde.paths.pilot import Pilot, can_be_rare, is_rare
from deepbsde.paths.settings import Simulation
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
