"""A job's settings as the library's objects. Whatever can be refused is refused here, up front."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde.api.calibration import calibrated_parameter
from deepbsde.api.loading import load
from deepbsde.api.solution import Solution, without_training
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import startup
from deepbsde.cli.config.job import LIMITS, TABLES, Job, difference
from deepbsde.cli.config.schema import completed
from deepbsde.cli.parallel import process_group
from deepbsde.cli.postponed import postpone_imports
from deepbsde.cli.runs import folders
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import InputError, require_integer, require_number
from deepbsde.files import load_tensors
from deepbsde.problems.catalogue import file_recipe, rebuild
from deepbsde.problems.checks import as_point
from deepbsde.problems.parameters import chosen
from deepbsde.problems.problem import Problem
from deepbsde.results import Evaluation
from deepbsde.training.settings import Training

_MOST_PROFILE_POINTS = 10_000


@dataclass(frozen=True)
class CheckedJob:
    """A job that can run, with the objects that it runs on.

    Attributes:
        solution: What training starts from, or, if `training` is None, what is evaluated.
        checkpoint: Where training goes on from.
        starts: The points (n, dim) of the profile.
    """

    job: Job
    solution: Solution
    training: Training | None
    checkpoint: Path | None
    evaluation: Evaluation
    starts: np.ndarray | None


def build_problem(settings: dict[str, Any]) -> Problem:
    keys = dict(settings["problem"])
    if settings["problem_text"] is not None:
        name = Path(settings["problem_file"]).name
        return rebuild(file_recipe(name, settings["problem_text"], keys, settings.get(TABLES)))
    if "name" not in keys:
        raise InputError("problem=file needs a file: write problem_file=FILE instead")
    return rebuild({"name": keys.pop("name"), "keys": keys})


def check_job(job: Job) -> CheckedJob:
    if job.restarted and job.command == "train":
        job = _taken_up(job)
    settings = job.settings
    simulation = Simulation(settings["engine"], settings["integrator"], settings["dt"])
    problem = build_problem(settings)
    blank = without_training(
        problem, settings["alpha"], seed=settings["seed"], simulation=simulation
    )
    evaluation = Evaluation(**settings["evaluate"])
    checked = CheckedJob(job, blank, None, None, evaluation, _starts(settings["profile"], problem))
    process_group.size(settings["trainer"])
    require_number("checkpoint_seconds", settings["checkpoint_seconds"], at_least=0)
    if settings["max_seconds"] is not None:
        require_number("max_seconds", settings["max_seconds"], above=0)
    if job.command == "calibrate":
        return _calibration(checked)
    if chosen(problem, evaluation.sensitivities) and problem.cost_at_start() is not None:
        raise InputError("evaluate.sensitivities: x0 is on or beyond a boundary. Move it inside.")
    if job.command == "evaluate":
        if job.source is None and problem.functional.driver is not None:
            raise InputError(
                "driver: plain paths cannot solve a nonlinear problem. Use the command train, or "
                "name a trained run with run=."
            )
        return checked if job.source is None else replace(checked, solution=_trained(job, blank))

    with startup.importing():
        if startup.owns_process():
            postpone_imports()
        from deepbsde.cli.runs.trainer import check_options  # Lightning is slow to import.

    check_options(settings["trainer"])
    checked = replace(checked, training=Training(loss=settings["loss"], **settings["training"]))
    if holds_run(job.folder) and not (job.source and job.source.samefile(job.folder)):
        raise InputError(
            f"{folders.shown(job.folder)} already holds a run. Name another folder, or go on "
            f"with that run: resume={folders.shown(job.folder)}"
        )
    return checked if job.source is None else _resumed(checked, job.source)


def _calibration(checked: CheckedJob) -> CheckedJob:
    job, asked = checked.job, checked.job.settings["calibrate"]
    for key, example in (("parameter", "eps"), ("target", "1e9")):
        if asked[key] is None:
            raise InputError(f"calibrate.{key} is missing: give it as calibrate.{key}={example}")
    calibrated_parameter(
        checked.solution.problem, asked["parameter"], asked["target"], "calibrate."
    )
    if (job.folder / folders.SETTINGS).exists():
        raise InputError(f"{folders.shown(job.folder)} holds a training run. Name another folder.")
    if startup.owns_process():
        postpone_imports()
    # Settings of training ask for a network even where the search could do without.
    training = Training(loss=job.settings["loss"], **job.settings["training"])
    return replace(checked, training=None if training == Training() else training)


def holds_run(folder: Path) -> bool:
    return any((folder / name).exists() for name in (folders.CHECKPOINT, SOLUTION_FILE))


def _taken_up(job: Job) -> Job:
    """A requeued job, set to resume from what it saved before, if it saved anything."""
    if not holds_run(job.folder):
        return job
    earlier = completed(folders.read_settings("resume", job.folder))
    return replace(job, source=job.folder, earlier=earlier) if earlier == job.settings else job


def _starts(profile: dict[str, Any], problem: Problem) -> np.ndarray | None:
    points = require_integer("profile.points", profile["points"], at_least=2)
    if points > _MOST_PROFILE_POINTS:
        raise InputError(f"profile.points must be {_MOST_PROFILE_POINTS} or less, got {points}")
    start, end = profile["start"], profile["end"]
    if end is None:
        if start is not None:
            raise InputError("profile.start needs profile.end, the other end of the line")
        return None
    first = problem.x0 if start is None else as_point("profile.start", start, problem.dim)
    last = as_point("profile.end", end, problem.dim)
    if np.array_equal(first, last):
        raise InputError("profile.end must differ from profile.start, which is x0 by default")
    return np.linspace(first, last, points)


def _trained(job: Job, blank: Solution) -> Solution:
    """The network of `job.source`, on the problem and with the settings of `blank`."""
    assert job.source is not None
    if not (job.source / SOLUTION_FILE).exists():
        raise InputError(
            f"{folders.shown(job.source)} has no {SOLUTION_FILE}: its training has not ended. "
            f"Train on with resume={folders.shown(job.source)}"
        )
    solution = load(job.source, problem=blank.problem)
    if solution.alpha != blank.alpha:
        raise InputError(f"{folders.shown(job.source / SOLUTION_FILE)} belongs to another run")
    return replace(solution, seed=blank.seed, simulation=blank.simulation)


def _resumed(checked: CheckedJob, source: Path) -> CheckedJob:
    job, path = checked.job, source / folders.CHECKPOINT
    content = load_tensors(path, folders.CHECKPOINT_FORMAT) if path.exists() else None
    if content is not None:
        if not {"settings", "learner", "state_dict", "global_step"} <= content.keys():
            raise InputError(f"{folders.shown(path)} is not a checkpoint")
        if words := difference(content["settings"], job.settings):
            raise InputError(f"{folders.shown(path)} belongs to another run, one with {words}")
    new_limit = any(job.changed(f"trainer.{key}") for key in LIMITS)
    if (source / SOLUTION_FILE).exists() and not new_limit:
        return replace(checked, solution=_trained(job, checked.solution), training=None)
    if content is None:
        raise InputError(
            f"{folders.shown(source)} has no checkpoint yet, so there is nothing to resume. "
            "Start the run again without resume=."
        )
    step = content["global_step"]
    reached = {"max_steps": step, "max_epochs": content["epoch"]}
    for key, done in reached.items():
        if job.changed(f"trainer.{key}") and 0 < job.settings["trainer"][key] <= done:
            raise InputError(f"trainer.{key} must be more than the {done} that the run has made")
    if job.changed("trainer.max_time"):
        _require_time_left(job, content)
    return replace(checked, checkpoint=path)


def _require_time_left(job: Job, checkpoint: dict[str, Any]) -> None:
    from deepbsde.cli.runs.trainer import time_allowed

    timer = checkpoint.get("callbacks", {}).get(folders.TIMER)
    allowed = time_allowed(job.settings["trainer"])
    if timer and allowed is not None and allowed <= (spent := timer["time_elapsed"]["train"]):
        raise InputError(
            f"trainer.max_time counts all of a run's training, so it must be more than the "
            f"{spent:.3g} seconds that the run has had"
        )
