"""From a problem to a solution."""

import functools
import time
import warnings
from typing import Any

import numpy as np
import torch
from torch import nn

from deepbsde.api.notices import warn_of_notices
from deepbsde.api.solution import Solution, experiment_of, with_model, without_training
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import require_integer, require_number
from deepbsde.networks.model import Model
from deepbsde.networks.targets import target_from
from deepbsde.pilot.pilot import run_pilot
from deepbsde.planning import plan
from deepbsde.problems.problem import Problem
from deepbsde.strategies.strategy import Wishes
from deepbsde.threads import serial_torch
from deepbsde.training.assembly import build_learner
from deepbsde.training.learner import Learner
from deepbsde.training.settings import Training
from deepbsde.training.trainer import Deadline, Narrator, fit, make_trainer


def solve(
    problem: Problem,
    alpha: float = 0.0,
    *,
    seed: int = 0,
    training: Training | None = None,
    simulation: Simulation | None = None,
    network: nn.Module | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    progress: bool = False,
    rtol: float | None = None,
) -> Solution:
    """Learn V = −log E[exp(−αS)] / α, which is E[S] at α = 0, and Z = σᵀ∇V.

    It trains in this process alone, also inside a Slurm job, and installs no signal handler.
    Training that diverges goes back to its best weights and slows down. If that does not help, it
    ends with those weights and a warning.

    Args:
        network: Your own V, trained in place. It maps (n, dim) to (n,), and gets the time as one
            more column if V depends on it. For a rare event it stands for −log E[S].
        max_steps: The training steps. Without it, training ends when more would not pay.
        max_seconds: The time for the whole call. Training shortens its last cycle to fit. Trial
            paths and exploring are not cut short.
        progress: Whether to print a line for each cycle, and at least every ten seconds.
        rtol: The accuracy that you will ask for, which decides how much training pays. The
            default is that of `Evaluation`.
    """
    began = time.monotonic()
    blank = without_training(problem, alpha, seed=seed, simulation=simulation)
    steps = -1 if max_steps is None else require_integer("max_steps", max_steps, at_least=1)
    if max_seconds is not None:
        require_number("max_seconds", max_seconds, above=0)
    rtol = None if rtol is None else require_number("rtol", rtol, above=0)
    warn_of_notices(experiment_of(blank))
    # Training needs gradients, whatever mode the caller is in.
    with torch.inference_mode(False), torch.enable_grad():
        learner = prepare(blank, training or Training(), rtol, network)
        if isinstance(learner, str):
            warnings.warn(learner, stacklevel=2)
            return blank
        callbacks: list[Any] = [Narrator(functools.partial(print, flush=True))] if progress else []
        if max_seconds is not None:
            callbacks.append(Deadline(began + max_seconds - time.monotonic()))
        fit(learner, make_trainer(max_steps=steps, callbacks=callbacks))
        if learner.recovery.has_given_up:
            warnings.warn(learner.news[-1], stacklevel=2)
        return conclude(blank, learner)


def continued(
    blank: Solution, earlier: Model | None, training: Training, rtol: float | None
) -> Solution:
    """Train for `blank`, from the weights of an `earlier` model if it learned the same thing."""
    with torch.inference_mode(False), torch.enable_grad():
        if isinstance(learner := prepare(blank, training, rtol), str):
            return blank
        if earlier is not None and type(earlier.target) is type(learner.model.target):
            pairs = list(zip(learner.model.parameters(), earlier.parameters(), strict=False))
            for new, old in pairs if all(new.shape == old.shape for new, old in pairs) else ():
                new.data.copy_(old)
        fit(learner, make_trainer())
        return conclude(blank, learner)


def prepare(
    blank: Solution,
    training: Training,
    rtol: float | None = None,
    network: nn.Module | None = None,
    checkpoint: dict[str, Any] | None = None,
) -> Learner | str:
    """The learner for an untrained solution, or the reason why there is nothing to learn."""
    problem, simulation, seed = blank.problem, blank.simulation, blank.seed
    if problem.cost_at_start() is not None:
        return "x0 is on or beyond a boundary, so there is nothing to train."
    with serial_torch(), np.errstate(all="ignore"):
        pilot = run_pilot(problem, simulation, seed)
        begun = checkpoint and target_from(checkpoint["learner"]["target"])
        wishes = Wishes(training.rare, training.unsteered)
        lesson = plan.lesson(experiment_of(blank), pilot, wishes, rtol, begun or None)
        if isinstance(lesson, str):
            return lesson
        if not pilot.stopped and not lesson.target.risk:
            return (
                f"None of {len(pilot.stop)} pilot paths stopped, and exploring found no slow way "
                "out, so there is nothing to learn from. With alpha > 0, a control looks for one."
            )
        return build_learner(
            problem, pilot, lesson, training, simulation, seed, network, checkpoint
        )


def conclude(blank: Solution, learner: Learner) -> Solution:
    """The solution that a fitted learner has found."""
    model = learner.model
    y0 = None if model.target.own_size else learner.loss.y0(model)
    return with_model(blank, model, learner.history, y0)
