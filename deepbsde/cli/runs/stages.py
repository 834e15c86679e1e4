"""One run from end to end: train, save, evaluate, report."""

import sys
from dataclasses import replace

from deepbsde.api.notices import fresh_notices
from deepbsde.api.solution import Solution, evaluated, experiment_of, quantities_of
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import CheckedJob, holds_run
from deepbsde.cli.config.job import Job
from deepbsde.cli.console import Display
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs import folders, journals, outputs
from deepbsde.cli.runs.budget import Budget, within
from deepbsde.errors import DeepBSDEError
from deepbsde.planning.execution import questions_for
from deepbsde.reports import sheets, tables
from deepbsde.results import Estimate, Plan, Result


def run(checked: CheckedJob, began: float) -> Result:
    """Do the job as rank 0, with as many other ranks as it asks for. Its time `began` earlier."""
    job, display, problem = checked.job, Display(checked.job.quiet), checked.solution.problem
    display.say(f"Run folder: {folders.shown(job.folder)}")
    if (result := _known_result(checked)) is not None and outputs.are_complete(checked):
        display.say("This run had finished already. Its result:")
        if result.plan is not None:
            display.say(str(result.plan))
        display.show(tables.result_table(result, problem))
        display.say(f"\n{tables.answer_line(result, problem)}")
        return result
    budget = Budget.of(job.settings["max_seconds"], began)
    outdated = outputs.read_result(job) if result is None else None
    try:
        with signals.advising(lambda: _how_to_resume(job)), signals.time_limit(budget.left):
            result = _work(checked, budget)
    except signals.OutOfTime:
        words = f"max_seconds={job.settings['max_seconds']:g} ran out before"
        if (result := outputs.read_result(job)) is None or result == outdated:
            raise DeepBSDEError(f"{words} there was an estimate. {_how_to_resume(job)}") from None
        print(f"Warning: {words} every table and figure was written.", file=sys.stderr)
    display.say(f"\nResults: {folders.shown(job.folder / folders.RESULT)}")
    display.say(tables.answer_line(result, problem))
    return result


def _work(checked: CheckedJob, budget: Budget) -> Result:
    try:
        with process_group.leading(checked.job):
            solution, result, profile = compute(checked, budget)
        outputs.write_samples(checked, solution, result, budget.for_evaluation())
    except BaseException as error:
        # A signal that reaches every rank shows here as whatever the loss of a rank causes.
        if number := error.number if isinstance(error, signals.Interrupted) else signals.received():
            raise signals.Interrupted(number, _how_to_resume(checked.job)) from None
        raise
    outputs.write_pictures(checked, solution, result, profile)
    return result


def compute(checked: CheckedJob, budget: Budget) -> tuple[Solution, Result, list[Estimate]]:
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

        plans: list[Plan] = []

        def announce(plan: Plan) -> None:
            plans.append(plan)
            display.say(str(plan))

        display.advance("pilot paths", 0, None)
        for notice in fresh_notices(experiment_of(checked.solution)):
            if first:
                print(f"Notice: {notice}", file=sys.stderr)
        solution = _train(checked, display, budget) if checked.training else checked.solution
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
                heard = replace(heard, announce=announce)
                seconds = budget.for_evaluation(1 + (checked.starts is not None))
                if seconds is not None:
                    # An evaluation that goes on must tune its estimators as it did before.
                    seconds = journal.content.setdefault("budget", {"seconds": seconds})["seconds"]
                result = evaluated(heard, within(checked.evaluation, seconds), solution.y0)
                if first:
                    outputs.write_result(checked, result)
                if plans and (last := result.plan) and last not in plans:
                    display.say(f"The answer comes from {last.strategy}, since {last.reason}.")
        display.show(tables.result_table(result, solution.problem))
        if checked.starts is not None:
            each = within(checked.evaluation, budget.for_evaluation())
            profile = solution.profile(checked.starts, each, progress)
            if first:
                rows = tables.profile_rows(checked.starts, profile)
                sheets.write_rows(job.folder / outputs.PROFILE, rows)
            display.say("")
            display.show(tables.profile_table(checked.starts, profile))
    return solution, result, profile


def _train(checked: CheckedJob, display: Display, budget: Budget) -> Solution:
    # An evaluation does without Lightning, which is slow to import.
    from deepbsde.api.solving import conclude, prepare
    from deepbsde.cli.runs.checkpoints import read_checkpoint, require_fit
    from deepbsde.cli.runs.trainer import build_trainer, show_profiler_report
    from deepbsde.training.trainer import fit

    assert checked.training is not None
    checkpoint = read_checkpoint(checked.checkpoint) if checked.checkpoint else None
    rtol = checked.evaluation.rtol
    if rtol and checked.evaluation.sensitivities:
        # A derivative is far noisier than the answer, and so repays a better network.
        rtol /= 5
    learner = prepare(checked.solution, checked.training, rtol, None, checkpoint)
    if isinstance(learner, str):
        display.say(learner)
        return checked.solution
    # A method that this network cannot serve is refused before it is trained.
    guided = replace(experiment_of(checked.solution), guide=learner.model)
    questions_for(guided, quantities_of(guided), checked.evaluation)
    if checked.checkpoint is not None:
        require_fit(learner, checked.checkpoint)
    signals.check()
    seconds = budget.for_training()
    with signals.deferred():
        fit(learner, build_trainer(checked.job, display, seconds), checked.checkpoint)
    show_profiler_report(checked.job, display)
    return conclude(checked.solution, learner)


def _known_result(checked: CheckedJob) -> Result | None:
    """The result that a resumed job had written already, if it is still the one asked for."""
    job = checked.job
    is_resumed = job.command == "train" or (job.resumed and job.resumed.samefile(job.folder))
    if (
        not is_resumed
        or checked.training
        or any(map(job.changed, ("evaluate", "profile", "max_seconds")))
    ):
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
