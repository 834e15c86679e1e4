"""What a run writes, apart from its weights."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from deepbsde.api.solution import Solution
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import startup
from deepbsde.cli.config.checked_job import CheckedJob
from deepbsde.cli.config.job import TABLES, Job
from deepbsde.cli.runs import folders
from deepbsde.cli.runs.budget import within
from deepbsde.errors import DeepBSDEError
from deepbsde.files import write_json, write_text
from deepbsde.reports import sheets
from deepbsde.results import Estimate, Result

PROFILE, SAMPLES = "profile.csv", "samples.csv"
_FIGURES = ("summary", "profile", "basins", "sensitivities")
_RESULTS = [folders.RESULT, PROFILE, SAMPLES, *(f"{name}.png" for name in _FIGURES)]


def write_inputs(checked: CheckedJob) -> None:
    """Record what is asked, and move aside whatever this run would otherwise overwrite."""
    job = checked.job
    folders.set_aside(job.folder, *_RESULTS, *([SOLUTION_FILE] if checked.training else []))
    # An evaluation that writes into a training run's folder leaves that run's records alone.
    if job.command == "evaluate" and (job.folder / folders.SETTINGS).exists():
        return
    write_problem(job)
    if job.command == "train":
        content = {"format": folders.SETTINGS_FORMAT, "settings": job.settings}
        write_json(job.folder / folders.SETTINGS, content)


def write_problem(job: Job) -> None:
    if job.settings["problem_text"] is not None:
        write_text(job.folder / folders.PROBLEM, job.settings["problem_text"])
        own = [SOLUTION_FILE, folders.CHECKPOINT, folders.JOURNAL, folders.CALIBRATION]
        _copy_tables(job, taken=[*_RESULTS, *own])


def _copy_tables(job: Job, taken: list[str]) -> None:
    """Put the column files beside the copy of the problem, so that it runs as it stands.

    The run itself reads them from its settings. The folder may be the user's own, so nothing is
    overwritten, and nothing is written outside it.
    """
    for name, text in job.settings.get(TABLES, {}).items():
        path = (job.folder / Path(name).expanduser()).resolve()
        if path.is_relative_to(job.folder.resolve()) and name not in taken and not path.exists():
            with _optional(f"The copy of {name}"):
                write_text(path, text)


def about(checked: CheckedJob) -> dict[str, Any]:
    """What a result is stored with."""
    job, problem = checked.job, checked.solution.problem
    # The tables stand in the settings, from which an evaluation resumes.
    recipe = {key: value for key, value in (problem.recipe or {}).items() if key != "tables"}
    return {
        "problem": {**recipe, "dim": problem.dim, "x0": problem.x0.tolist()},
        "settings": {key: value for key, value in job.settings.items() if key != "problem_text"},
        "command": job.command,
        "source": job.source and str(job.source),
        "version": metadata.version("deepbsde"),
    }


def write_result(checked: CheckedJob, result: Result) -> None:
    write_json(checked.job.folder / folders.RESULT, result.to_json() | about(checked))


def read_result(job: Job) -> Result | None:
    """The result that this same job has written, if it is there and whole."""
    try:
        content = json.loads((job.folder / folders.RESULT).read_bytes())
        if content["command"] != job.command:
            return None
        return Result.from_json(content)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def are_complete(checked: CheckedJob) -> bool:
    """Whether the tables that come after the result are there too."""
    asked = {PROFILE: checked.starts is not None, SAMPLES: checked.evaluation.samples > 0}
    return all((checked.job.folder / name).exists() for name in asked if asked[name])


def write_samples(
    checked: CheckedJob, solution: Solution, result: Result, seconds: float | None
) -> None:
    asked = within(checked.evaluation, seconds)
    if not asked.samples:
        return
    try:
        if result.mean.method == "branching" and solution.problem.has_running_cost:
            raise DeepBSDEError("Single paths of this problem take too long to stop.")
        limits: dict[str, Any] = {"rtol": asked.rtol, "max_seconds": asked.max_seconds}
        samples = solution.sample(asked.samples, **{k: v for k, v in limits.items() if v})
    except DeepBSDEError as error:
        print(f"Warning: there is no {SAMPLES}. {error}", file=sys.stderr)
    else:
        sheets.write_samples(checked.job.folder / SAMPLES, solution.problem, samples)


def write_pictures(
    checked: CheckedJob, solution: Solution, result: Result, profile: list[Estimate]
) -> None:
    """The figures, and TensorBoard's row of hyperparameters."""
    job, starts = checked.job, checked.starts
    wanted = {"summary": lambda figures: figures.run_figure(solution, result)}
    if starts is not None:
        wanted["profile"] = lambda figures: figures.profile_figure(starts, profile, solution)
    if result.basins:
        wanted["basins"] = lambda figures: figures.basins_figure(result.basins)
    if result.sensitivities:
        wanted["sensitivities"] = lambda figures: figures.sensitivities_figure(result)
    drawn = {name: save_figure(job.folder / f"{name}.png", draw) for name, draw in wanted.items()}
    if job.settings["trainer"]["logger"]:
        with _optional("TensorBoard's summary"):
            with startup.importing():
                from deepbsde.cli.runs import events  # TensorBoard is slow to import.

            events.write_summary(job, result, {k: path for k, path in drawn.items() if path})


def save_figure(path: Path, draw: Callable[[Any], Any]) -> Path | None:
    """Save what `draw` makes with the module of figures, and say where. A failure only warns."""
    with _optional(path.name):
        with startup.importing():
            from deepbsde.reports import drawing, figures  # matplotlib is slow to import.

        drawing.save_figure(draw(figures), path)
        return path
    return None


@contextlib.contextmanager
def _optional(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The numbers are on disk, and no picture is worth losing them.
        print(f"Warning: {what} could not be made: {error!r}", file=sys.stderr)
