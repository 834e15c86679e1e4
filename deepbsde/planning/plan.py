"""Give the time to the method that reaches the accuracy soonest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deepbsde.errors import InputError
from deepbsde.networks.model import Guide
from deepbsde.pilot.pilot import is_long, is_unseen, run_pilot
from deepbsde.planning.candidates import Candidate, Contest
from deepbsde.results import SECONDS_IF_SLOW, USUAL_SECONDS, Estimate, Evaluation
from deepbsde.statistics import estimator, sequential
from deepbsde.statistics.blocks import Clock
from deepbsde.statistics.sequential import Finding, Sampler
from deepbsde.statistics.verdicts import BY_STAGES, Request
from deepbsde.strategies.experiment import Experiment
from deepbsde.threads import serial_torch

# A method that is there for comparison gets a quarter of these seconds of modelled work.
_COMPARISON_SECONDS = 2.0
# A check without the network gets this share of the winner's work, or these seconds of it. It
# overrules the network if it is higher by this many standard errors.
_CHECK_SHARE, _LEAST_CHECK, _DISAGREEMENT = 0.15, 0.5, 3.5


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
    require_method(evaluation.method, experiment.alpha, experiment.guide, quantities)
    clock, findings = Clock(), []
    with serial_torch(), np.errstate(all="ignore"):
        pilot = run_pilot(experiment.problem, experiment.simulation, experiment.seed)
        is_slow = is_long(experiment.problem, pilot) or is_unseen(experiment.problem, pilot)
        seconds = evaluation.max_seconds or (SECONDS_IF_SLOW if is_slow else USUAL_SECONDS)
        share = seconds / len(quantities)
        for done, quantity in enumerate(quantities):
            contest = Contest(experiment, pilot, quantity, evaluation, share)
            findings += _run(contest, share * (done + 1) - clock.elapsed(), compare)
    return findings


def require_method(
    method: str,
    alpha: float,
    guide: Guide | None,
    quantities: Sequence[str] = ("mean", "free_energy"),
) -> None:
    usable = {e.method for q in quantities for e in estimator.applicable(q, alpha, guide)}
    if method not in {"auto", "branching", *usable}:
        raise InputError(
            f"evaluate.method={method} does not apply here. cv gives the mean, unless it is a "
            "rare event; is needs alpha > 0 or a rare event; both need a trained run."
        )


def _run(contest: Contest, seconds: float, compare: bool) -> list[Finding]:
    """The winner goes last, and takes what is left of `seconds`."""
    experiment, evaluation = contest.experiment, contest.evaluation
    *others, winner = contest.candidates()
    asked = math.inf if evaluation.paths and not evaluation.rtol else contest.rtol
    problem, simulation, scales = experiment.problem, experiment.simulation, contest.pilot.scales
    is_trained = experiment.guide is not None

    def sample(
        candidate: Candidate, share: float = 1.0, again: bool = False, **changes: object
    ) -> Finding:
        left = share * max(seconds - contest.clock.elapsed(), contest.share / 4)
        request = Request(
            problem, simulation, scales, experiment.seed, asked, evaluation.paths, left, is_trained
        )
        request = replace(request, **changes)  # type: ignore[arg-type]
        journal = None if again else experiment.journal
        found = Sampler(
            request, candidate.tuned, candidate.scheme, experiment.progress, journal
        ).run()
        made = replace(found.estimate, seconds=found.estimate.seconds + candidate.seconds)
        if request.is_comparison and made.status == "budget":
            made = replace(made, advice="A short run for comparison: another method is faster.")
        return replace(found, estimate=made)

    findings, check, steering = [], None, winner.tuned.estimator.steering
    for candidate in others:
        if steering and candidate.tuned.estimator.method == "branching":
            work = min(winner.tuned.total_work, contest.share) * _CHECK_SHARE
            paths = max(math.ceil(max(work, _LEAST_CHECK) / candidate.tuned.path_work), 64)
            check = sample(candidate, 0.3, paths=paths, is_comparison=True)
            findings.append(check)
        elif compare and evaluation.paths:
            findings.append(sample(candidate, 0.5))
        elif compare and sequential.FEWEST_PATHS * candidate.tuned.path_work < _COMPARISON_SECONDS:
            paths = sequential.first_round(
                candidate.tuned, min(contest.share / 3, _COMPARISON_SECONDS)
            )
            findings.append(sample(candidate, 0.5, paths=paths, is_comparison=True))
    found = sample(winner, 1.0 if check is None else 0.7)
    if check and steering and _falls_short(found.estimate, check.estimate):
        # The control misses a route that plain trees take, so let their Markov model bound its ψ.
        retry = contest.steered_trees(winner.tuned.estimator, steering.markov, is_bounded=True)
        found = sample(retry, again=True)
        if _falls_short(found.estimate, check.estimate):
            advice = "Trees without the network give more, so its control misses a route."
            found = replace(
                found, estimate=replace(found.estimate, status="unreliable", advice=advice)
            )
    basins = [
        text for c in (*others, winner) if (text := getattr(c.tuned.estimator, "unsettled", ""))
    ]
    if basins and found.estimate.status == "censored":
        advice = f"No method ended its paths in time. {basins[0]} {BY_STAGES}"
        found = replace(found, estimate=replace(found.estimate, advice=advice))
    return sorted([*findings, found], key=lambda each: each.estimate.method != "mc")


def _falls_short(steered: Estimate, check: Estimate) -> bool:
    if steered.value is None or check.value is None:
        return False
    noise = math.hypot(steered.stderr or 0.0, check.stderr or 0.0)
    return check.value - steered.value > _DISAGREEMENT * noise + abs(check.bias or 0.0)
