"""What a run writes, apart from its weights."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from deepbsde.api.solution import Solution
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import folders, startup
from deepbsde.cli.checked_job import CheckedJob
from deepbsde.cli.job import Job, flattened
from deepbsde.estimators.estimate import Estimate, Result
from deepbsde.files import write_json, write_text
from deepbsde.reports import tables

PROFILE = "profile.csv"
_SUMMARY_FIGURE, _PROFILE_FIGURE = "summary.png", "profile.png"
# A number in one run may be a list or text in the next, and a column of TensorBoard has one type.
_MIXED = ("problem.x0", "profile.start", "profile.end", "trainer.devices", "trainer.max_time")


def write_inputs(checked: CheckedJob) -> None:
    """Record what is asked, and move aside whatever this run would otherwise overwrite."""
    job = checked.job
    stale = [folders.RESULT, PROFILE, _SUMMARY_FIGURE, _PROFILE_FIGURE]
    folders.set_aside(job.folder, *stale, *([SOLUTION_FILE] if checked.training else []))
    # An evaluation that writes into a training run's folder leaves that run's records alone.
    if job.command == "evaluate" and (job.folder / folders.SETTINGS).exists():
        return
    if job.settings["problem_text"] is not None:
        write_text(job.folder / folders.PROBLEM, job.settings["problem_text"])
    if job.command == "train":
        content = {"format": folders.SETTINGS_FORMAT, "settings": job.settings}
        write_json(job.folder / folders.SETTINGS, content)


def write_result(checked: CheckedJob, result: Result) -> None:
    job, problem = checked.job, checked.solution.problem
    about = {
        "problem": {**(problem.recipe or {}), "dim": problem.dim, "x0": problem.x0.tolist()},
        "settings": {key: value for key, value in job.settings.items() if key != "problem_text"},
        "command": job.command,
        "source": job.source and str(job.source),
        "version": metadata.version("deepbsde"),
    }
    write_json(job.folder / folders.RESULT, result.to_json() | about)


def read_result(job: Job) -> Result | None:
    """The result that this same job has written, if it is there and whole."""
    try:
        content = json.loads((job.folder / folders.RESULT).read_bytes())
        if content["command"] != job.command:
            return None
        return Result.from_json(content)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_pictures(
    checked: CheckedJob, solution: Solution, result: Result, profile: list[Estimate]
) -> None:
    """The figures, and TensorBoard's row of hyperparameters."""
    job, drawn = checked.job, {}
    drawn["summary"] = save_figure(
        job.folder / _SUMMARY_FIGURE, lambda figures: figures.run_figure(solution, result)
    )
    if checked.starts is not None:
        drawn["profile"] = save_figure(
            job.folder / _PROFILE_FIGURE,
            lambda figures: figures.profile_figure(checked.starts, profile, solution),
        )
    if not job.settings["trainer"]["logger"]:
        return
    with _optional("TensorBoard's summary"):
        from torch.utils.tensorboard import SummaryWriter
        from torch.utils.tensorboard.summary import hparams

        with SummaryWriter(str(job.folder)) as writer:
            # `add_hparams` would write a list of columns too, and TensorBoard holds all runs to the
            # first such list that it finds. With none, it shows the columns of every run.
            _, *row = hparams(_hyperparameters(job), {})
            for part in row:
                writer._get_file_writer().add_summary(part)
            for name, value in _final_figures(result).items():
                writer.add_scalar(name, value)
            for name, figure in drawn.items():
                if figure is not None:
                    writer.add_figure(name, figure, close=False)


def save_figure(path: Path, draw: Callable[[Any], Any]) -> Any:
    """Save and return what `draw` makes with the module of figures. A failure only warns."""
    with _optional(path.name):
        with startup.importing():
            from deepbsde.reports import drawing, figures  # matplotlib is slow to import.

        figure = draw(figures)
        drawing.save_figure(figure, path)
        return figure
    return None


@contextlib.contextmanager
def _optional(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # The numbers are on disk, and no picture is worth losing them.
        print(f"Warning: {what} could not be made: {error!r}", file=sys.stderr)


def _hyperparameters(job: Job) -> dict[str, Any]:
    flat = flattened({"command": job.command, **job.settings})
    return {
        key: value if isinstance(value, int | float) and key not in _MIXED else str(value)[:200]
        for key, value in flat.items()
        if value is not None and key != "problem_text"
    }


def _final_figures(result: Result) -> dict[str, float]:
    return {
        f"final/{name}": value
        for name, value in tables.result_row(result).items()
        if isinstance(value, int | float) and math.isfinite(value)
    }
