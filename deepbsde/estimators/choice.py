"""Which estimators apply, and which of them gets the time."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.errors import InputError
from deepbsde.estimators import sequential
from deepbsde.estimators.estimate import Estimate, Evaluation
from deepbsde.estimators.ranks import Clock
from deepbsde.estimators.samples import Estimator, FreeEnergy, Mean, RareEvent
from deepbsde.estimators.sequential import Job, Progress
from deepbsde.estimators.tuning import Tuned, least_paths, tune, work
from deepbsde.networks.model import Guide, Model
from deepbsde.networks.rollout import Refresh
from deepbsde.paths.engine import Engine
from deepbsde.paths.normals import Stream, stream_key
from deepbsde.paths.pilot import Pilot, is_rare, run_pilot
from deepbsde.paths.settings import Simulation
from deepbsde.paths.threads import serial_torch
from deepbsde.problems.problem import Problem

# The default accuracy, and a looser one for an event that is less likely than _SMALL.
_RTOL, _RTOL_IF_SMALL, _SMALL = 1e-3, 5e-3, 0.15
# Tuning: its seconds of modelled work, and the share of the time it may take.
_TUNING_WORK, _TUNING_SHARE = 2.0, 0.3
# Seconds that paths under way always get, however small the budget.
_GRACE = 10.0


@dataclass(frozen=True)
class Subject:
    """What is evaluated."""

    problem: Problem
    alpha: float
    guide: Guide | None
    simulation: Simulation
    seed: int


def estimate(
    subject: Subject,
    quantities: Sequence[str],
    evaluation: Evaluation,
    progress: Progress | None = None,
    *,
    compare: bool = True,
) -> list[Estimate]:
    """Estimate each quantity by the method that reaches the accuracy soonest.

    With `compare`, the other methods that apply get a short run too.
    """
    at_start = subject.problem.cost_at_start()
    if at_start is not None:
        advice = "x0 is on or beyond a boundary, so the answer is its terminal cost."
        exact = Estimate("", "boundary", "ok", at_start, 0.0, 0.0, (at_start, at_start))
        return [
            replace(exact, quantity=q, mean_stopping_time=0.0, advice=advice) for q in quantities
        ]
    candidates = {q: _applicable(subject, q) for q in quantities}
    if evaluation.method not in {"auto", *(e.method for c in candidates.values() for e in c)}:
        raise InputError(
            f"evaluate.method={evaluation.method} does not apply here. cv gives the mean, unless "
            "it is a rare event; is gives the free energy and rare events; both need a trained run."
        )
    clock, estimates = Clock(), []
    with serial_torch(), np.errstate(all="ignore"):
        pilot = run_pilot(subject.problem, subject.simulation, subject.seed)
        for done, estimators in enumerate(candidates.values()):
            chosen = [e for e in estimators if e.method == evaluation.method] or estimators
            seconds = evaluation.max_seconds * (done + 1) / len(candidates) - clock.elapsed()
            budget = replace(evaluation, max_seconds=max(seconds, 1e-3))
            estimates += _compete(subject, pilot, chosen, budget, progress, compare)
    return estimates


def _applicable(subject: Subject, quantity: str) -> list[Estimator]:
    guide, alpha = subject.guide, subject.alpha * (quantity == "free_energy")
    plain = FreeEnergy(quantity, "mc", alpha=alpha) if alpha else Mean(quantity, "mc")
    if guide is None:
        return [plain]
    if isinstance(guide, Model) and guide.rare:
        return [plain, RareEvent(quantity, "is", guide, alpha=alpha)]
    if alpha:
        return [plain, FreeEnergy(quantity, "is", guide, alpha=alpha)]
    return [plain, Mean(quantity, "cv", guide)]


def _compete(
    subject: Subject,
    pilot: Pilot,
    estimators: list[Estimator],
    evaluation: Evaluation,
    progress: Progress | None,
    compare: bool,
) -> list[Estimate]:
    problem, simulation, seconds = subject.problem, subject.simulation, evaluation.max_seconds
    clock = Clock()
    rtol = evaluation.rtol or (_RTOL_IF_SMALL if is_rare(problem, pilot, _SMALL) else _RTOL)
    scheme = simulation.scheme(problem, pilot.scales, rtol)
    engine = simulation.build(problem, scheme)
    key = stream_key(subject.seed, Stream.TUNING)

    estimates: list[Estimate] = []
    ready: list[tuple[Tuned, float]] = []
    for estimator in estimators:
        if estimator.guide is not None:
            estimator = replace(estimator, refresh=Refresh.default(pilot, engine))
        path_work = _path_work(engine, pilot, estimator)
        # A method is not worth waiting for if its paths are endless and another's are not.
        endless = not estimator.controlled and 64 * path_work > _TUNING_SHARE * max(seconds, _GRACE)
        if endless and len(estimators) > 1 and (estimator.guide or estimators[1].controlled):
            continue
        if progress:
            progress(f"tuning {estimator.quantity} by {estimator.method}", 0, 1)
        most = least_paths(rtol) // 4
        count = int(np.clip(min(_TUNING_WORK, seconds / 10) / path_work, 64, most))
        count = most if estimator.controlled else count
        began, deadline = clock.elapsed(), time.monotonic() + max(_TUNING_SHARE * seconds, _GRACE)
        tuned = tune(engine, estimator, key, count, rtol, deadline, evaluation.paths or math.inf)
        if isinstance(tuned, Tuned):
            ready.append((tuned, clock.elapsed() - began))
        else:
            estimates.append(sequential.censored(estimator, tuned, clock.elapsed() - began))

    # The winner goes last and takes the time that is left. On a tie it is the learned method.
    ready.sort(key=lambda pair: -pair[0].total_work)
    for tuned, tuning_seconds in ready if compare else ready[-1:]:
        left = seconds - clock.elapsed()
        aside = tuned is not ready[-1][0]
        paths = evaluation.paths or (sequential.first_round(tuned, left / 3) if aside else None)
        deadline = time.monotonic() + max(left, 0) + max(seconds / 2, _GRACE)
        asked = math.inf if evaluation.paths and not evaluation.rtol else rtol
        share = left / 2 if aside else left
        job = Job(
            problem, simulation, pilot.scales, subject.seed, asked, paths, share, deadline, progress
        )
        made = sequential.run(job, tuned, scheme)
        if aside and not evaluation.paths and made.status == "budget":
            made = replace(made, advice="A short run for comparison: another method is faster.")
        estimates.append(replace(made, seconds=made.seconds + tuning_seconds))
    return sorted(estimates, key=lambda e: e.method != "mc")


def _path_work(engine: Engine, pilot: Pilot, estimator: Estimator) -> float:
    """The work of one uncontrolled path, as far as the pilot's rougher paths tell."""
    finished = max(1, int((pilot.stop >= 0).sum()))
    steps = np.maximum(pilot.steps, pilot.elapsed / engine.scheme.largest)
    refresh, segments = estimator.refresh, 0.0
    if refresh is not None:
        segments = np.maximum(steps / refresh.steps, pilot.elapsed / refresh.duration).sum()
    return work(engine, steps.sum() / finished, segments / finished)
