"""Carry a plan out: the checks and comparisons first, and then the winner with the time left."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deepbsde.errors import InputError
from deepbsde.pilot.pilot import run_pilot
from deepbsde.planning.derivatives import Derivatives
from deepbsde.planning.plan import Ranking, choose, require_method
from deepbsde.problems.parameters import Parameter, chosen
from deepbsde.results import Estimate, Evaluation, Plan, recommended
from deepbsde.statistics import sequential
from deepbsde.statistics.blocks import Clock
from deepbsde.statistics.sequential import Finding, Sampler
from deepbsde.strategies.experiment import Experiment
from deepbsde.strategies.regime import default_seconds
from deepbsde.strategies.strategy import Candidate, Question, Strategy
from deepbsde.threads import serial_torch

# A method that is there for comparison gets a quarter of these seconds of modelled work.
_COMPARISON_SECONDS = 2.0
# By default the mean beside a free energy gets these seconds, or half of what that one took.
_SIDE_SECONDS = 12.0
# The share of the time after which a method in doubt gives way to another.
_DOUBT_SHARE = 0.2
# A check on the winner gets this share of its work, or these seconds of it.
_CHECK_SHARE, _LEAST_CHECK = 0.15, 0.5


@dataclass(frozen=True)
class Answered:
    """How one quantity was estimated, and every finding about it."""

    plan: Plan
    findings: list[Finding]
    # For each parameter that was asked for, the derivative in each of its entries.
    derivatives: list[tuple[Parameter, list[Estimate]]] = field(default_factory=list)


def estimate(
    experiment: Experiment, quantities: Sequence[str], evaluation: Evaluation, *, compare: bool
) -> list[Answered]:
    """Estimate each quantity by the method that reaches the accuracy soonest.

    With `compare`, the other methods that apply get a short run too.
    """
    parameters = chosen(experiment.problem, evaluation.sensitivities)
    if (at_start := experiment.problem.cost_at_start()) is not None:
        if parameters:
            raise InputError(
                "evaluate.sensitivities: x0 is on or beyond a boundary. Move it inside."
            )
        return [_on_boundary(quantity, at_start) for quantity in quantities]
    with serial_torch(), np.errstate(all="ignore"):
        (first, *others), clock = questions_for(experiment, quantities, evaluation), Clock()
        seconds = first.share * len(quantities)
        ranking, findings = _answered(first, seconds / (1 + bool(others or parameters)), compare)
        answers, spent = [Answered(_as_it_went(ranking, findings), findings)], clock.elapsed()
        for question in others:
            # A side result must not hold up the answer.
            question.share = min(question.share, evaluation.max_seconds or _SIDE_SECONDS)
            ranked = _announced(question)
            left = min(seconds - spent, evaluation.max_seconds or max(_SIDE_SECONDS, spent / 2))
            beside = _run(question, ranked, left, compare)
            answers.append(Answered(_as_it_went(ranked, beside), beside))
        if parameters:
            best = recommended([finding.estimate for finding in findings])
            found = Derivatives(first, ranking, best).of(parameters, seconds - clock.elapsed())
            answers[0].derivatives.extend((each, found[each.name]) for each in parameters)
    return answers


def _as_it_went(ranking: Ranking, findings: list[Finding]) -> Plan:
    """The plan, or that of another candidate whose short run has outdone the winner's."""
    method = recommended([finding.estimate for finding in findings]).method
    others = {each.tuned.estimator.method: each for each in ranking.others}
    if method == ranking.winner.tuned.estimator.method or method not in others:
        return ranking.plan
    reason = f"its short run gave a better interval than {ranking.plan.strategy}"
    return Plan(ranking.plan.quantity, others[method].strategy.name, reason)


def _answered(question: Question, seconds: float, compare: bool) -> tuple[Ranking, list[Finding]]:
    """If the first choice gives nothing sound, the time that is left goes to a second."""
    ranking, evaluation = _announced(question), question.evaluation
    winner, is_free = ranking.winner, evaluation.method == "auto" and not evaluation.paths
    # Steered paths that were sound in their trial, and are not in the long run, will not recover.
    is_brief = winner.total_work < question.share * _DOUBT_SHARE
    gives_way = is_free and is_brief and winner.tuned.estimator.controlled
    findings = _run(question, ranking, seconds, compare, _DOUBT_SHARE if gives_way else 1.0)
    best, left = recommended([f.estimate for f in findings]), seconds - question.clock.elapsed()
    if best.status != "unreliable" or not is_free or left < seconds * _DOUBT_SHARE:
        return ranking, findings
    if second := _second_choice(question, winner):
        question, ranking = second
    elif gives_way:
        # Nothing better is in sight, so the first choice gets its whole time after all.
        question.begin()
    else:
        return ranking, findings
    checks = [other for other in ranking.others if other.is_check]
    later = _run(question, replace(ranking, others=checks), left, compare=False)
    methods = {finding.estimate.method for finding in later}
    return ranking, [*(each for each in findings if each.estimate.method not in methods), *later]


def _second_choice(question: Question, failed: Candidate) -> tuple[Question, Ranking] | None:
    """Another way that promises an answer in time, and the question as that way sees it."""
    if failed.strategy.excludes_others(question):
        return None
    # A network is suspect now, and no strategy may use it without the checks that just failed.
    without = copy.copy(question)
    without.guide = None
    excluded = [] if failed.tuned.estimator.uses(question.guide) else [failed.strategy]
    ranking = _announced(without, excluded)
    is_new = ranking.winner.strategy not in excluded
    return (without, ranking) if is_new and ranking.winner.total_work < question.share else None


def _announced(question: Question, failed: Sequence[Strategy] = ()) -> Ranking:
    question.begin()
    ranking = choose(question, failed)
    if question.experiment.announce:
        question.experiment.announce(ranking.plan)
    return ranking


def questions_for(
    experiment: Experiment, quantities: Sequence[str], evaluation: Evaluation
) -> list[Question]:
    """A question for each quantity. It refuses a method that serves none of them."""
    pilot = run_pilot(experiment.problem, experiment.simulation, experiment.seed)
    seconds = evaluation.max_seconds or default_seconds(experiment.problem, pilot)
    share = seconds / len(quantities)
    questions = [Question(experiment, pilot, each, evaluation, share) for each in quantities]
    require_method(questions)
    return questions


def _on_boundary(quantity: str, cost: float) -> Answered:
    advice = "x0 is on or beyond a boundary, so the answer is its terminal cost."
    exact = Estimate(quantity, "boundary", "ok", cost, 0.0, 0.0, (cost, cost))
    plan = Plan(quantity, "the terminal cost", "x0 is on or beyond a boundary")
    return Answered(plan, [Finding(replace(exact, mean_stopping_time=0.0, advice=advice))])


def _run(
    question: Question, ranking: Ranking, seconds: float, compare: bool, doubt_share: float = 1.0
) -> list[Finding]:
    """The winner goes last, and takes what is left of `seconds`."""
    experiment, evaluation, winner = question.experiment, question.evaluation, ranking.winner

    def sample(
        candidate: Candidate, share: float = 1.0, again: bool = False, **changes: Any
    ) -> Finding:
        left = share * max(seconds - question.clock.elapsed(), question.share / 4)
        request, journal = (
            replace(question.request(candidate, question.rtol, left), **changes),
            None if again else experiment.journal,
        )
        found = Sampler(
            request, candidate.tuned, candidate.scheme, experiment.progress, journal
        ).run()
        made = replace(found.estimate, seconds=found.estimate.seconds + candidate.seconds)
        if request.is_comparison and made.status == "budget":
            made = replace(made, advice="A short run for comparison: another method is faster.")
        return replace(found, estimate=made)

    findings, checks = [], []
    for other in ranking.others:
        if other.is_check:
            work = min(winner.tuned.total_work, question.share) * _CHECK_SHARE
            paths = max(math.ceil(max(work, _LEAST_CHECK) / other.tuned.path_work), 64)
            findings.append(sample(other, 0.3, paths=paths, is_comparison=True))
            checks.append((other.strategy, findings[-1]))
        elif compare and evaluation.paths:
            findings.append(sample(other, 0.5))
        elif compare and sequential.FEWEST_PATHS * other.tuned.path_work < _COMPARISON_SECONDS:
            paths = sequential.first_round(
                other.tuned, min(question.share / 3, _COMPARISON_SECONDS)
            )
            findings.append(sample(other, 0.5, paths=paths, is_comparison=True))
    found = sample(winner, 0.7 if checks else 1.0, doubt_share=doubt_share)
    for strategy, check in checks:
        found = strategy.audited(question, winner, found, check, lambda c: sample(c, again=True))
    return sorted([*findings, found], key=lambda each: each.estimate.method != "mc")
