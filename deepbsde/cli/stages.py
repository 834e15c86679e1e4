"""One run from end to end: train, save, evaluate, report."""

from deepbsde.api.solution import Solution
from deepbsde.api.storage import SOLUTION_FILE
from deepbsde.cli import folders, outputs, ranks, signals
from deepbsde.cli.console import Display
from deepbsde.cli.job import Job
from deepbsde.cli.plan import Plan
from deepbsde.errors import InputError
from deepbsde.estimators.estimate import Estimate, Result
from deepbsde.files import write_csv
from deepbsde.reports import tables


def run(plan: Plan) -> Result:
    """Do the job as rank 0, with as many other ranks as it asks for."""
    job, display = plan.job, Display(plan.job.quiet)
    display.say(f"Run folder: {folders.shown(job.folder)}")
    if (result := _finished(plan)) is not None:
        display.say("This run had finished already. Its result:")
        display.show(tables.result_table(result))
        return result
    try:
        with ranks.leading(job):
            solution, result, profile = compute(plan)
    except BaseException as error:
        # A signal that reaches every rank shows here as whatever the loss of a rank causes.
        if number := error.number if isinstance(error, signals.Interrupted) else signals.received():
            raise signals.Interrupted(number, _how_to_resume(job)) from None
        raise
    outputs.write_pictures(plan, solution, result, profile)
    display.say(f"Results: {folders.shown(job.folder / folders.RESULT)}")
    return result


def compute(plan: Plan) -> tuple[Solution, Result, list[Estimate]]:
    """The part that every rank runs. Rank 0 writes each thing as soon as it is known."""
    job, first, profile = plan.job, ranks.is_first(), []
    # No rank may still be looking at the folder when rank 0 starts to change it.
    ranks.highest(0)
    if first:
        outputs.write_inputs(plan)
    with Display(job.quiet, job.settings["trainer"]["enable_progress_bar"]) as display:

        def progress(stage: str, done: int, total: int) -> None:
            signals.check()
            display.advance(stage.replace("_", " "), done, total)

        solution = plan.solution if plan.training is None else _train(plan, display)
        if first and job.command == "train" and not (job.folder / SOLUTION_FILE).exists():
            solution.save(job.folder)
        signals.check()
        display.advance("pilot paths", 0, None)
        result = solution.evaluate(plan.evaluation, progress)
        if first:
            outputs.write_result(plan, result)
        display.show(tables.result_table(result))
        if plan.starts is not None:
            profile = solution.profile(plan.starts, plan.evaluation, progress)
            if first:
                rows = tables.profile_rows(plan.starts, profile)
                write_csv(job.folder / outputs.PROFILE, rows)
            display.show(tables.profile_table(plan.starts, profile))
    return solution, result, profile


def _train(plan: Plan, display: Display) -> Solution:
    # An evaluation does without Lightning, which is slow to import.
    from deepbsde.api.solving import conclude, prepare
    from deepbsde.cli.checkpoints import require_fit
    from deepbsde.cli.trainer import build_trainer
    from deepbsde.training.trainer import fit

    assert plan.training is not None
    display.advance("pilot paths", 0, None)
    learner = prepare(plan.solution, plan.training)
    if isinstance(learner, str):
        display.say(learner)
        return plan.solution
    method, rare = plan.evaluation.method, learner.model.rare
    if (method == "cv" and rare) or (method == "is" and not rare and not plan.solution.alpha):
        reason = "this is a rare event" if rare else "it needs alpha > 0 or a rare event"
        raise InputError(f"evaluate.method={method} does not apply: {reason}")
    if plan.checkpoint is not None:
        require_fit(learner, plan.checkpoint)
    signals.check()
    with signals.deferred():
        fit(learner, build_trainer(plan.job, display), plan.checkpoint)
    return conclude(plan.solution, learner)


def _finished(plan: Plan) -> Result | None:
    """The result of a resumed run that has nothing left to do."""
    job = plan.job
    if job.command != "train" or plan.training or job.changed("evaluate") or job.changed("profile"):
        return None
    if plan.starts is not None and not (job.folder / outputs.PROFILE).exists():
        return None
    return outputs.read_result(job)


def _how_to_resume(job: Job) -> str:
    if job.command != "train":
        return "Earlier results are kept."
    for folder in filter(None, (job.folder, job.source)):
        if any((folder / name).exists() for name in (folders.CHECKPOINT, SOLUTION_FILE)):
            return f"The run is saved. To go on:\n{job.program} resume={folders.shown(folder)}"
    return "There was no checkpoint yet."
