"""The command `calibrate`: find the parameter at which the answer meets a target, and store it."""

import dataclasses
import sys

from deepbsde.api.calibration import calibrate
from deepbsde.api.notices import fresh_notices
from deepbsde.api.solution import experiment_of
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import CheckedJob
from deepbsde.cli.console import Display
from deepbsde.cli.runs import folders, outputs
from deepbsde.cli.runs.budget import Budget, within
from deepbsde.errors import DeepBSDEError
from deepbsde.files import write_json
from deepbsde.reports.names import in_brief, quantity_name
from deepbsde.results import Estimate, strict

CALIBRATION_FORMAT, _FIGURE = 1, "calibration.png"
# The accurate trials, and the rough ones before them, as parts of the time.
_PARTS = 3


def run(checked: CheckedJob, began: float) -> None:
    job, blank, display = checked.job, checked.solution, Display(checked.job.quiet)
    name, target = (job.settings["calibrate"][key] for key in ("parameter", "target"))
    display.say(f"Run folder: {folders.shown(job.folder)}")
    folders.set_aside(job.folder, folders.CALIBRATION, _FIGURE, SOLUTION_FILE)
    outputs.write_problem(job)
    for notice in fresh_notices(experiment_of(blank)):
        print(f"Notice: {notice}", file=sys.stderr)
    budget, tried = Budget.of(job.settings["max_seconds"], began), []

    def progress(value: float, answer: Estimate) -> None:
        tried.append(value)
        quantity = quantity_name(blank.problem, answer, blank.alpha)
        display.say(f"Trial {len(tried)}, {name} = {value:.6g}. {quantity}: {in_brief(answer)}")
        display.advance(f"trial {len(tried) + 1}", 0, None)

    try:
        with display, signals.time_limit(budget.left):
            display.advance("trial 1", 0, None)
            found = calibrate(
                blank.problem,
                name,
                target,
                blank.alpha,
                evaluation=within(checked.evaluation, budget.for_evaluation(_PARTS)),
                seed=blank.seed,
                training=checked.training,
                simulation=blank.simulation,
                progress=progress,
            )
    except signals.OutOfTime:
        hint = (
            f" The last trial was at {name} = {tried[-1]:.6g}: start from there." if tried else ""
        )
        raise DeepBSDEError(
            f"max_seconds={job.settings['max_seconds']:g} ran out before the target was met.{hint}"
        ) from None

    content = {
        "format": CALIBRATION_FORMAT,
        "target": target,
        "parameter": dataclasses.asdict(found.parameter),
        "trials": [{"value": at, "answer": dataclasses.asdict(e)} for at, e in found.trials],
    }
    write_json(job.folder / folders.CALIBRATION, strict(content) | outputs.about(checked))
    found.solution.save(job.folder)
    outputs.save_figure(
        job.folder / _FIGURE,
        lambda figures: figures.calibration_figure(found.trials, found.parameter, target),
    )
    display.say(f"\nResults: {folders.shown(job.folder / folders.CALIBRATION)}")
    if found.parameter.advice:
        display.say(found.parameter.advice)
    value, interval = found.parameter.in_digits()
    interval = f"95% interval {interval}, " if interval else ""
    display.say(f"{name} for the target {target:g}: {value}, {interval}{found.parameter.status}")
