"""One run from end to end: train, save, evaluate, report."""

from deepbsde.api.solution import Solution
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import folders, outputs, process_group, signals
from deepbsde.cli.checked_job import CheckedJob, holds_run
from deepbsde.cli.console import Display
from deepbsde.cli.job import Job
from deepbsde.estimators.choice import require_method
from deepbsde.estimators.estimate import Estimate, Result
from deepbsde.files import write_csv
from deepbsde.reports import tables


def run(checked: CheckedJob) -> Result:
    """Do the job as rank 0, with as many other ranks as it asks for."""
    job, display = checked.job, Display(checked.job.quiet)
    display.say(f"Run folder: {folders.shown(job.folder)}")
    if (result := _finished(checked)) is not None:
        display.say("This run had finished already. Its result:")
        display.show(tables.result_table(result))
        return result
    try:
        with process_group.leading(job):
            solution, result, profile = compute(checked)
    except BaseException as error:
        # A signal that reaches every rank shows here as whatever the loss of a rank causes.
        if number := error.number if isinstance(error, signals.Interrupted) else signals.received():
            raise signals.Interrupted(number, _how_to_resume(job)) from None
        raise
    outputs.write_pictures(checked, solution, result, profile)
    display.say(f"Results: {folders.shown(job.folder / folders.RESULT)}")
    return result


def compute(checked: CheckedJob) -> tuple[Solution, Result, list[Estimate]]:
    """The part that every rank runs. Rank 0 writes each thing as soon as it is known."""
    job, first, profile = checked.job, process_group.is_first(), []
    # No rank may still be looking at the folder when rank 0 starts to change it.
    process_group.highest(0)
    if first:
        outputs.write_inputs(checked)
    with Display(job.quiet, job.settings["trainer"]["enable_progress_bar"]) as display:

        def progress(stage: str, done: int, total: int) -> None:
            signals.check()
            display.advance(stage.replace("_", " "), done, total)

        solution = checked.solution if checked.training is None else _train(checked, display)
        if first and job.command == "train" and not (job.folder / SOLUTION_FILE).exists():
            solution.save(job.folder)
        signals.check()
        display.advance("pilot paths", 0, None)
        result = solution.evaluate(checked.evaluation, progress)
        if first:
            outputs.write_result(checked, result)
        display.show(tables.result_table(result))
        if checked.starts is not None:
            profile = solution.profile(checked.starts, checked.evaluation, progress)
            if first:
                rows = tables.profile_rows(checked.starts, profile)
                write_csv(job.folder / outputs.PROFILE, rows)
            display.show(tables.profile_table(checked.starts, profile))
    return solution, result, profile


def _train(checked: CheckedJob, display: Display) -> Solution:
    # An evaluation does without Lightning, which is slow to import.
    from deepbsde.api.solving import conclude, prepare
    from deepbsde.cli.checkpoints import read_checkpoint, require_fit
    from deepbsde.cli.trainer import build_trainer, show_profiler_report
    from deepbsde.training.trainer import fit

    assert checked.training is not None
    display.advance("pilot paths", 0, None)
    checkpoint = read_checkpoint(checked.checkpoint) if checked.checkpoint else None
    learner = prepare(checked.solution, checked.training, checked.evaluation.rtol, None, checkpoint)
    if isinstance(learner, str):
        display.say(learner)
        return checked.solution
    require_method(checked.evaluation.method, checked.solution.alpha, learner.model)
    if checked.checkpoint is not None:
        require_fit(learner, checked.checkpoint)
    signals.check()
    with signals.deferred():
        fit(learner, build_trainer(checked.job, display), checked.checkpoint)
    show_profiler_report(checked.job, display)
    return conclude(checked.solution, learner)


def _finished(checked: CheckedJob) -> Result | None:
    """The result of a resumed run that has nothing left to do."""
    job = checked.job
    if (
        job.command != "train"
        or checked.training
        or job.changed("evaluate")
        or job.changed("profile")
    ):
        return None
    if checked.starts is not None and not (job.folder / outputs.PROFILE).exists():
        return None
    return outputs.read_result(job)


def _how_to_resume(job: Job) -> str:
    if job.command != "train":
        return "Earlier results are kept."
    for folder in filter(None, (job.folder, job.source)):
        if holds_run(folder):
            return f"The run is saved. To go on:\n{job.program} resume={folders.shown(folder)}"
    return "There was no checkpoint yet."
