"""One run from end to end: train, save, evaluate, report."""

from dataclasses import replace

from deepbsde.api.solution import Solution, evaluated, experiment_of, quantities_of
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import CheckedJob, holds_run
from deepbsde.cli.config.job import Job
from deepbsde.cli.console import Display
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs import folders, journals, outputs
from deepbsde.planning.execution import questions_for
from deepbsde.reports import sheets, tables
from deepbsde.results import Estimate, Result


def run(checked: CheckedJob) -> Result:
    """Do the job as rank 0, with as many other ranks as it asks for."""
    job, display, problem = checked.job, Display(checked.job.quiet), checked.solution.problem
    display.say(f"Run folder: {folders.shown(job.folder)}")
    if (result := _known_result(checked)) is not None and outputs.are_complete(checked):
        display.say("This run had finished already. Its result:")
        if result.plan is not None:
            display.say(str(result.plan))
        display.show(tables.result_table(result, problem))
        display.say(f"\n{tables.answer_line(result, problem)}")
        return result
    try:
        with process_group.leading(job):
            solution, result, profile = compute(checked)
        outputs.write_samples(checked, solution, result)
    except BaseException as error:
        # A signal that reaches every rank shows here as whatever the loss of a rank causes.
        if number := error.number if isinstance(error, signals.Interrupted) else signals.received():
            raise signals.Interrupted(number, _how_to_resume(job)) from None
        raise
    outputs.write_pictures(checked, solution, result, profile)
    display.say(f"\nResults: {folders.shown(job.folder / folders.RESULT)}")
    display.say(tables.answer_line(result, problem))
    return result


def compute(checked: CheckedJob) -> tuple[Solution, Result, list[Estimate]]:
    """The part that every rank runs. Rank 0 writes each thing as soon as it is known."""
    job, first, profile = checked.job, process_group.is_first(), []
    result, saved = _known_result(checked), journals.read(job)
    # No rank may still be looking at the folder when rank 0 starts to change it.
    process_group.highest(0)
    if first and result is None:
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
        if result is None:
            with journals.keeping(job, solution, saved) as journal:
                if journal.content:
                    display.say("The evaluation goes on from where it was stopped.")

                def between_rounds(stage: str, done: int, total: int) -> None:
                    if signals.warned():
                        journal.flush()
                    progress(stage, done, total)

                heard = replace(experiment_of(solution), progress=between_rounds, journal=journal)
                heard = replace(heard, announce=lambda plan: display.say(str(plan)))
                result = evaluated(heard, checked.evaluation, solution.y0)
                if first:
                    outputs.write_result(checked, result)
        display.show(tables.result_table(result, solution.problem))
        if checked.starts is not None:
            profile = solution.profile(checked.starts, checked.evaluation, progress)
            if first:
                rows = tables.profile_rows(checked.starts, profile)
                sheets.write_rows(job.folder / outputs.PROFILE, rows)
            display.say("")
            display.show(tables.profile_table(checked.starts, profile))
    return solution, result, profile


def _train(checked: CheckedJob, display: Display) -> Solution:
    # An evaluation does without Lightning, which is slow to import.
    from deepbsde.api.solving import conclude, prepare
    from deepbsde.cli.runs.checkpoints import read_checkpoint, require_fit
    from deepbsde.cli.runs.trainer import build_trainer, show_profiler_report
    from deepbsde.training.trainer import fit

    assert checked.training is not None
    display.advance("pilot paths", 0, None)
    checkpoint = read_checkpoint(checked.checkpoint) if checked.checkpoint else None
    learner = prepare(checked.solution, checked.training, checked.evaluation.rtol, None, checkpoint)
    if isinstance(learner, str):
        display.say(learner)
        return checked.solution
    # A method that this network cannot serve is refused before it is trained.
    guided = replace(experiment_of(checked.solution), guide=learner.model)
    questions_for(guided, quantities_of(guided), checked.evaluation)
    if checked.checkpoint is not None:
        require_fit(learner, checked.checkpoint)
    signals.check()
    with signals.deferred():
        fit(learner, build_trainer(checked.job, display), checked.checkpoint)
    show_profiler_report(checked.job, display)
    return conclude(checked.solution, learner)


def _known_result(checked: CheckedJob) -> Result | None:
    """The result that a resumed job had written already, if it is still the one asked for."""
    job = checked.job
    is_resumed = job.command == "train" or (job.resumed and job.resumed.samefile(job.folder))
    if not is_resumed or checked.training or job.changed("evaluate") or job.changed("profile"):
        return None
    return outputs.read_result(job)


def _how_to_resume(job: Job) -> str:
    if job.command != "train":
        if not (job.folder / folders.JOURNAL).exists() and outputs.read_result(job) is None:
            return "Earlier results are kept."
        command = f"{job.program} resume={folders.shown(job.folder)}"
        return f"The evaluation is saved. To go on:\n{command}"
    for folder in filter(None, (job.folder, job.source)):
        if holds_run(folder):
            return f"The run is saved. To go on:\n{job.program} resume={folders.shown(folder)}"
    return "There was no checkpoint yet."
