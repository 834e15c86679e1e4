"""The one place where a strategy is chosen: for what is to be learned, and for each estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deepbsde.errors import InputError
from deepbsde.networks.targets import Target
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem
from deepbsde.results import USUAL_SECONDS, Evaluation, Plan
from deepbsde.strategies.basins.strategy import SeveralBasins
from deepbsde.strategies.branching import Branching
from deepbsde.strategies.control_variate import ControlVariate
from deepbsde.strategies.ensemble import WeightedEnsemble
from deepbsde.strategies.experiment import Experiment
from deepbsde.strategies.grid import Grid, fits_a_grid
from deepbsde.strategies.importance_sampling import ImportanceSampling
from deepbsde.strategies.long_mean.strategy import OneBasin
from deepbsde.strategies.newton import Newton
from deepbsde.strategies.plain import Plain
from deepbsde.strategies.rare_draws import RareDraws
from deepbsde.strategies.strategy import Candidate, Question, Strategy, Wishes

# From the most special to the most general. Each sees the candidates of those before it.
STRATEGIES: list[Strategy] = [
    Newton(),
    SeveralBasins(),
    Grid(fallback=False),
    OneBasin(),
    Branching(),
    ImportanceSampling(),
    ControlVariate(),
    Grid(fallback=True),
    Plain(),
    WeightedEnsemble(),
    RareDraws(),
]


@dataclass(frozen=True)
class Lesson:
    """What a network is to learn, and for which accuracy."""

    target: Target
    rtol: float
    # Whether the answer is likely to come without the network, so that one cycle of training will
    # do.
    is_brief: bool = False


@dataclass(frozen=True)
class Ranking:
    """The candidate that gets the time, and the others from the dearest on."""

    plan: Plan
    winner: Candidate
    others: list[Candidate]


@np.errstate(all="ignore")
def lesson(
    experiment: Experiment,
    pilot: Pilot,
    wishes: Wishes,
    rtol: float | None,
    begun: Target | None = None,
) -> Lesson | str:
    """The target that training has `begun` on, or that of the first strategy which applies.

    It may instead be the reason why no network is worth training.
    """
    question = Question(experiment, pilot, "mean", Evaluation(rtol), USUAL_SECONDS)
    if begun is None and wishes.rare is None:
        for reason in filter(None, (strategy.objection(question) for strategy in STRATEGIES)):
            return reason
    targets = (strategy.target(question, wishes) for strategy in STRATEGIES)
    is_free = not question.problem.functional.driver
    is_brief = is_free and any(strategy.answers_alone(question) for strategy in STRATEGIES)
    return Lesson(begun or next(filter(None, targets)), question.rtol, is_brief)


def has_own_guide(problem: Problem) -> bool:
    """Whether a strategy guides its paths well with no network."""
    return fits_a_grid(problem)


def choose(question: Question, failed: Sequence[Strategy] = ()) -> Ranking:
    """Tune the strategies that apply, and pick the one with the least modelled work.

    Those that have `failed` are left out, if there is another.
    """
    method = question.evaluation.method
    usable = _usable(question)
    usable = [strategy for strategy in usable if strategy not in failed] or usable
    asked = [strategy for strategy in usable if method in strategy.methods(question)]
    found = _candidates(question, asked)
    if not found and method == "branching" and question.quantity == "mean":
        raise InputError(
            "evaluate.method=branching does not apply here: exploring found neither a "
            "mean time that is long next to the relaxation time, nor a way to a rare event"
        )
    is_asked = bool(found)
    found = found or _candidates(question, usable) or _candidates(question, _usable(question))
    # At equal work, the more special strategy wins.
    found = _reviewed(question, usable, found[::-1])
    if len(found) > 1 and all(each.tuned.paths == math.inf for each in found):
        # No trial has seen enough to tell, so each gets the same work for a longer one.
        found = _reviewed(question, usable, [question.retried(each) for each in found])
    # Of those whose work is unknown, one that misses nothing is the better bet.
    *others, winner = sorted(
        found, key=lambda c: (-min(c.total_work, question.share * 1e3), not c.blind_spot)
    )
    reason = f"evaluate.method={method} asks for it" if is_asked else winner.reason
    if others:
        rival = others[-1]
        ratio = rival.total_work / winner.total_work
        if rival.strategy is not winner.strategy and 1.5 < ratio < math.inf:
            reason += (
                f"; {rival.strategy.name} would take about {float(f'{ratio:.2g}'):g} times as long"
            )
    return Ranking(Plan(question.quantity, winner.strategy.name, reason), winner, others)


def _reviewed(
    question: Question, usable: list[Strategy], found: list[Candidate]
) -> list[Candidate]:
    for strategy in usable if usable[0].excludes_others(question) else STRATEGIES:
        found = [strategy.reviewed(question, candidate) for candidate in found]
    return found


def _usable(question: Question) -> list[Strategy]:
    alone = [strategy for strategy in STRATEGIES if strategy.excludes_others(question)]
    return alone[:1] or [strategy for strategy in STRATEGIES if strategy.methods(question)]


def _candidates(question: Question, strategies: list[Strategy]) -> list[Candidate]:
    found: list[Candidate] = []
    for strategy in strategies:
        found += strategy.candidates(question, tuple(found))
    return found


def require_method(questions: list[Question]) -> None:
    """Refuse an `evaluate.method` that serves none of the questions."""
    if (method := questions[0].evaluation.method) in ("auto", "branching"):
        return
    usable = {m for q in questions for strategy in _usable(q) for m in strategy.methods(q)}
    if method not in usable:
        raise InputError(
            f"evaluate.method={method} does not apply here. cv gives the mean, unless it is a "
            "rare event; is needs alpha > 0 or a rare event; both need a trained run. A driver "
            "needs newton. grid needs one or two coordinates and no dates."
        )
