"""Which estimators apply, and which of them gets the time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.errors import InputError
from deepbsde.estimators import samples, sequential
from deepbsde.estimators.blocks import Clock
from deepbsde.estimators.estimate import Estimate, Evaluation
from deepbsde.estimators.journal import Journal
from deepbsde.estimators.samples import Estimator
from deepbsde.estimators.sequential import Finding, Progress, Sampler
from deepbsde.estimators.tuning import Tuned, least_paths, tune
from deepbsde.estimators.verdicts import Request
from deepbsde.networks.model import Guide
from deepbsde.networks.rollout import Refresh, work
from deepbsde.paths.engine import Engine
from deepbsde.paths.noise import Stream, stream_key
from deepbsde.paths.pilot import Pilot, default_rtol, run_pilot
from deepbsde.paths.settings import Simulation
from deepbsde.paths.threads import serial_torch
from deepbsde.problems.problem import Problem

# Tuning: its seconds of modelled work, and the share of the time that it may take.
_TUNING_WORK, _TUNING_SHARE = 0.5, 0.15
# Seconds of modelled work for a method that is only there for comparison.
_COMPARISON_SECONDS = 2.0


@dataclass(frozen=True)
class Experiment:
    """What is evaluated, and who hears of it on the way."""

    problem: Problem
    alpha: float
    guide: Guide | None
    simulation: Simulation
    seed: int
    progress: Progress | None = None
    journal: Journal | None = None


def estimate(
    experiment: Experiment, quantities: Sequence[str], evaluation: Evaluation, *, compare: bool
) -> list[Finding]:
    """Estimate each quantity by the method that reaches the accuracy soonest.

    With `compare`, the other methods that apply get a short run too.
    """
    at_start = experiment.problem.cost_at_start()
    if at_start is not None:
        advice = "x0 is on or beyond a boundary, so the answer is its terminal cost."
        exact = Estimate("", "boundary", "ok", at_start, 0.0, 0.0, (at_start, at_start))
        exact = replace(exact, mean_stopping_time=0.0, advice=advice)
        return [Finding(replace(exact, quantity=quantity)) for quantity in quantities]
    candidates = {q: samples.applicable(q, experiment.alpha, experiment.guide) for q in quantities}
    require_method(evaluation.method, experiment.alpha, experiment.guide, quantities)
    clock, findings = Clock(), []
    with serial_torch(), np.errstate(all="ignore"):
        pilot = run_pilot(experiment.problem, experiment.simulation, experiment.seed)
        for done, estimators in enumerate(candidates.values()):
            chosen = [e for e in estimators if e.method == evaluation.method] or estimators
            share = evaluation.max_seconds / len(candidates)
            seconds = max(share * (done + 1) - clock.elapsed(), 1e-3)
            findings += _compete(experiment, pilot, chosen, evaluation, share, seconds, compare)
    return findings


def require_method(
    method: str,
    alpha: float,
    guide: Guide | None,
    quantities: Sequence[str] = ("mean", "free_energy"),
) -> None:
    usable = {e.method for q in quantities for e in samples.applicable(q, alpha, guide)}
    if method not in {"auto", *usable}:
        raise InputError(
            f"evaluate.method={method} does not apply here. cv gives the mean, unless it is a "
            "rare event; is needs alpha > 0 or a rare event; both need a trained run."
        )


def _compete(
    experiment: Experiment,
    pilot: Pilot,
    estimators: list[Estimator],
    evaluation: Evaluation,
    share: float,
    seconds: float,
    compare: bool,
) -> list[Finding]:
    """`seconds` are left. Choices go by their nominal `share`, so that no clock changes them."""
    problem, simulation, clock = experiment.problem, experiment.simulation, Clock()
    rtol = evaluation.rtol or default_rtol(problem, pilot)
    scheme = simulation.scheme(problem, pilot.scales, rtol)
    engine = simulation.build(problem, scheme)
    key = stream_key(experiment.seed, Stream.TUNING)

    ready: list[tuple[Tuned, float]] = []
    for estimator in estimators:
        if estimator.guide is not None:
            estimator = replace(estimator, refresh=Refresh.default(pilot, engine))
        path_work = _path_work(engine, pilot, estimator)
        patience = _TUNING_SHARE * max(share, sequential.GRACE)
        # A method is not worth waiting for if its paths are endless and another's are not.
        endless = not estimator.controlled and 64 * path_work > patience
        if endless and len(estimators) > 1 and (estimator.guide or estimators[1].controlled):
            continue
        if experiment.progress:
            experiment.progress(f"tuning {estimator.quantity} by {estimator.method}", 0, 1)
        most, began = least_paths(rtol) // 4, clock.elapsed()
        count = int(np.clip(min(_TUNING_WORK, share / 20) / path_work, 64, most))
        tuned = Tuned(estimator, path_work, math.inf, least_paths(rtol))
        if not (len(estimators) == 1 and estimator.method == "mc" and not estimator.alpha):
            count = most if estimator.controlled else count
            tuned = tune(engine, tuned, key, count, rtol, patience, evaluation.paths or math.inf)
        ready.append((tuned, clock.elapsed() - began))

    # The winner goes last and takes the time that is left. On a tie it is the learned method.
    ready.sort(key=lambda pair: -pair[0].total_work)
    asked = math.inf if evaluation.paths and not evaluation.rtol else rtol
    request = Request(
        *(problem, simulation, pilot.scales, experiment.seed, asked, evaluation.paths, seconds),
        is_trained=experiment.guide is not None,
    )
    findings = []
    for tuned, tuning_seconds in ready if compare else ready[-1:]:
        own = replace(request, seconds=seconds - clock.elapsed())
        if tuned is not ready[-1][0] and evaluation.paths:
            own = replace(own, seconds=own.seconds / 2)
        elif tuned is not ready[-1][0]:
            paths = sequential.first_round(tuned, min(share / 3, _COMPARISON_SECONDS))
            own = replace(own, seconds=own.seconds / 2, paths=paths, is_comparison=True)
        found = Sampler(own, tuned, scheme, experiment.progress, experiment.journal).run()
        made = replace(found.estimate, seconds=found.estimate.seconds + tuning_seconds)
        if own.is_comparison and made.status != "ok":
            advice = "A short run for comparison: another method is faster."
            made = replace(made, advice=advice if made.status == "budget" else made.advice)
        findings.append(replace(found, estimate=made))
    return sorted(findings, key=lambda found: found.estimate.method != "mc")


def _path_work(engine: Engine, pilot: Pilot, estimator: Estimator) -> float:
    """The work of one uncontrolled path, as far as the pilot's rougher paths tell."""
    finished = max(1, int((pilot.stop >= 0).sum()))
    steps = np.maximum(pilot.steps, pilot.elapsed / engine.scheme.largest)
    refresh, segments = estimator.refresh, 0.0
    if refresh is not None:
        segments = np.maximum(steps / refresh.steps, pilot.elapsed / refresh.duration).sum()
    return work(engine, estimator.guide, steps.sum() / finished, segments / finished) + 1e-7
