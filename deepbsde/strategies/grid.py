"""In one or two dimensions a coarse grid stands in for the network, with no training."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from deepbsde import costs
from deepbsde.networks.model import free_energy
from deepbsde.networks.targets import FreeEnergyTarget, LongMeanTarget, RareEventTarget, Target
from deepbsde.problems.problem import Problem
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.sequential import Finding
from deepbsde.statistics.tuning import least_paths
from deepbsde.strategies import regime
from deepbsde.strategies.branching import Branching
from deepbsde.strategies.control_variate import ControlVariate
from deepbsde.strategies.importance_sampling import ImportanceSampling
from deepbsde.strategies.long_mean.strategy import OneBasin
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.strategy import Candidate, Question, Strategy

_MOST_DIMENSIONS, _MOST_SOURCES = 2, 4
# Seconds of modelled work that another way must need before a grid is worth trying, by dimension.
_WORTH_A_GRID = {1: 0.15, 2: 1.0}
# A grid is tried if its fewest paths would take this many times less than the best other way.
_PROMISE = 3.0
# Weights that count as fewer of the pilot's paths than this say nothing of their variance.
_FEW_PATHS = 10.0
_VARIATE = ControlVariate(is_thrifty=True)


def fits_a_grid(problem: Problem) -> bool:
    is_small = problem.dim <= _MOST_DIMENSIONS and problem.noise.sources <= _MOST_SOURCES
    has_memory = bool(problem.extremes) or any(each is not None for each in problem.dates)
    return is_small and not has_memory and problem.functional.driver is None


class Grid(Strategy):
    """It hands its V to the strategies that would use a network's.

    As a `fallback` it serves where a network was trained, and comes after the strategies that use
    that one. It still goes first for a long mean, whose network only follows a Markov model, and
    for jumps and poles, where a network learns slowly.
    """

    name = "paths that a coarse grid guides"

    def __init__(self, *, fallback: bool) -> None:
        self.fallback = fallback

    def answers_alone(self, question: Question) -> bool:
        is_hard_to_learn = bool(question.problem.jumps) or question.pilot.has_crawled
        return is_hard_to_learn and fits_a_grid(question.problem)

    def methods(self, question: Question) -> set[str]:
        evaluation = question.evaluation
        is_wanted = evaluation.method == "grid" or (evaluation.grid and not evaluation.paths)
        is_better = self.answers_alone(question) or bool(OneBasin().methods(question))
        is_turn = self.fallback == (question.guide is not None and not is_better)
        return {"grid"} if is_wanted and is_turn and fits_a_grid(question.problem) else set()

    def _guided(self, question: Question) -> Question | None:
        """The question with the grid as its guide, unless the grid cannot be solved."""
        # These import scipy, which most runs can do without.
        from deepbsde.grids.axes import space_axes, time_axis
        from deepbsde.grids.guide import GridGuide
        from deepbsde.grids.solver import Equation

        problem, pilot, alpha = question.problem, question.pilot, question.alpha
        target: Target = FreeEnergyTarget(alpha)
        # The running cost is no part of the terminal value that is to stay near 1.
        shift = 0.0 if problem.has_running_cost or not alpha else free_energy(pilot.cost, alpha)
        equation, beyond = Equation(alpha, shift), None
        if regime.is_rare(problem, pilot):
            target, equation = RareEventTarget(alpha), Equation()
            # The event may lie where neither the pilot nor a stop shows the grid to reach.
            is_hidden = problem.dim > 1 and regime.is_unseen(problem, pilot)
            markov = question.explored() if is_hidden else None
            beyond = markov.states.x if markov else None
        elif OneBasin().methods(question):
            if (markov := question.explored()) is None or not markov.is_metastable:
                return None
            rim = markov.rim(markov.read(pilot.survivors(4096, np.random.default_rng(0)))[0])
            equation = Equation(killing=lambda at: markov.alpha * (markov.read(at)[0] <= rim))
            target, beyond = LongMeanTarget(0.0, markov.mean), markov.states.x
        question.say("solving a coarse grid")
        guided = copy.copy(question)
        try:
            axes, times = space_axes(problem, pilot, beyond), time_axis(problem, pilot)
            guided.guide = GridGuide(problem, target, equation, axes, times)
        except Exception as error:
            # A matrix may be singular, and a user's function may fail in any way where no path
            # goes.
            if problem.is_native and not isinstance(error, RuntimeError | ValueError):
                raise
            return None
        return guided

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        dim, is_asked = question.problem.dim, question.evaluation.method == "grid"
        plain = Mean("mean", "mc").guessed_work(question)
        guided_work = plain + _VARIATE.guessed_readings(question) * _reading_work(question)
        least = min([rival.total_work for rival in rivals] + [_plain_work(question, plain)])
        # Guided paths are dear, and an estimate needs some however small their variance is.
        if not is_asked and _PROMISE * least_paths(question.rtol) * guided_work > least:
            return []
        # Cycles in several basins have their own guide.
        is_served = least < _WORTH_A_GRID[dim] or (bool(rivals) and not self.fallback)
        if (is_served and not is_asked) or (guided := self._guided(question)) is None:
            return []
        if OneBasin().methods(question):
            found = OneBasin().candidates(guided, ())
            return [
                replace(each, reason=f"{each.reason}, and a grid shows the way") for each in found
            ]
        found = []
        for strategy in [Branching()] * (dim > 1) + [ImportanceSampling(), _VARIATE]:
            if strategy.methods(guided):
                found += strategy.candidates(guided, tuple(found))
        return [self._adopted(each) for each in found]

    def _adopted(self, candidate: Candidate) -> Candidate:
        estimator = candidate.tuned.estimator
        if getattr(estimator, "guide", None) is None:
            return replace(candidate, strategy=self)
        use = (
            "steers them toward what counts"
            if estimator.controlled
            else "cancels much of their noise"
        )
        tuned = replace(candidate.tuned, estimator=replace(estimator, method="grid"))
        return replace(candidate, strategy=self, tuned=tuned, reason=f"its V {use}")

    def audited(
        self,
        question: Question,
        winner: Candidate,
        found: Finding,
        check: Finding,
        sample: Callable[[Candidate], Finding],
    ) -> Finding:
        if winner.strategy is not self:
            return found
        guided = copy.copy(question)
        guided.guide = getattr(winner.tuned.estimator, "guide", None)
        return Branching().audited(guided, winner, found, check, sample) if guided.guide else found


def _reading_work(question: Question) -> float:
    dim = question.problem.dim
    corners = 2 ** (dim + question.problem.is_timed)
    return costs.grid_reading(corners, 1 + dim + dim**2) + costs.guided_segment(dim, False)


def _plain_work(question: Question, path_work: float) -> float:
    """What plain paths would take, by the pilot's."""
    cost = question.pilot.cost
    if question.alpha:
        weights = np.exp(-question.alpha * (cost - cost.min()))
        if weights.sum() ** 2 < _FEW_PATHS * (weights @ weights):
            return math.inf
        spread = weights.std() / weights.mean() / question.alpha
    else:
        spread = cost.std()
    if regime.is_rare(question.problem, question.pilot) or regime.is_long(
        question.problem, question.pilot
    ):
        return math.inf
    paths = (
        WIDTH_IN_STDERRS * spread / (question.rtol * abs(free_energy(cost, question.alpha)))
    ) ** 2
    return float(np.nan_to_num(paths * path_work))
