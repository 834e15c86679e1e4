"""An answer that is made by outlying costs, which plain or steered paths would not meet."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.networks.model import free_energy
from deepbsde.pilot.spikes import costs_in_time, spikes
from deepbsde.rollouts.populations import Spreading, population_work, spread
from deepbsde.rollouts.search import Scouted
from deepbsde.rollouts.single import Limit, Outcomes, roll_out
from deepbsde.statistics.estimator import Estimator, even_blocks
from deepbsde.statistics.tally import Tally
from deepbsde.strategies import regime
from deepbsde.strategies.single_paths import SinglePaths, free_energy_of_loss
from deepbsde.strategies.strategy import Candidate, Question, Strategy

_WALKERS, _POPULATIONS, _AT_ONCE = 256, 64, 32
# A cost is outlying this many of the pilot's deviations from its mean, and such costs matter if
# they move the answer by this share of the tolerance.
_OUTLYING, MATTERS = 25.0, 0.3
# A first search's weights may be too low by the first factor. Steered paths have missed a part of
# the answer if a thorough search finds the second times as much as they do.
_UNDERRATED, _FAR_SHORT = 1e4, 4.0
# Plain paths have seen outlying costs once this many of them have had one.
VISITS = 30
# Steered paths that show where a control goes, and the share of their range that is added to it.
_STEERED, _MARGIN = 512, 0.35
# Without a horizon, a population's walkers play roulette once they weigh less than this.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, kw_only=True)
class Populations(Estimator):
    """A "path" is a whole population. Its `cost` is its mean of S, or of exp(−α(S − reference))."""

    spreading: Spreading
    alpha: float = 0.0
    reference: float = 0.0

    controlled, is_weighted, has_endings = True, False, False

    def run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        parts = (numbers[first : first + _AT_ONCE] for first in range(0, len(numbers), _AT_ONCE))
        return Outcomes.join([self._run(engine, key, part, limit, spot_check) for part in parts])

    def _run(
        self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool
    ) -> Outcomes:
        sums, n = Outcomes.empty(len(numbers)), len(numbers)
        sums.stop[:], rng = 0, np.random.default_rng([key % 2**64, numbers.start, 1])
        moves = spread(engine, key, numbers, self.spreading, _WALKERS, self.alpha, spot_check)
        for walkers, segment, work in moves:
            group, going = walkers.population, segment.stop == RUNNING
            # What a cost adds to the mean counts as it falls, so roulette loses nothing.
            gain = segment.cost * np.exp(walkers.log_factor - segment.log_factor)
            if self.alpha:
                gain = np.exp(-self.alpha * (walkers.cost - self.reference)) * ~going
            sums.cost[:] += np.bincount(group, walkers.weight * np.nan_to_num(gain), n)
            sums.steps[:] += np.bincount(group, segment.steps, n)
            sums.segments[:] += np.bincount(group, minlength=n)
            sums.surprises[:] += np.bincount(group, segment.surprises, n) / _WALKERS
            sums.stop[group[segment.stop == BLOWN_UP]] = BLOWN_UP
            if limit.is_reached(work):
                sums.stop[group[going]] = RUNNING
                break
            if engine.problem.horizon is None:
                left = np.bincount(group, walkers.weight * np.exp(walkers.log_factor) * going, n)
                lives = np.minimum(left / (_NEGLIGIBLE * self.spreading.depth), 1.0)
                walkers.weight[:] *= np.where(rng.random(n) < lives, 1 / lives, 0.0)[group]
        return sums

    def work(self, engine: Engine, steps: float, segments: float) -> float:
        return population_work(engine, steps, segments)

    def blocks(self, engine: Engine, paths: int) -> int:
        return even_blocks(paths, _AT_ONCE)

    def raw(self, paths: Outcomes) -> np.ndarray:
        return (1 - paths.cost) / self.alpha if self.alpha else paths.cost

    def weights(self, paths: Outcomes) -> np.ndarray:
        return paths.cost

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        return 0 * paths.cost

    def answer(self, mean: float) -> float:
        return self.reference + free_energy_of_loss(mean, self.alpha) if self.alpha else mean

    def fitted(self, paths: Outcomes) -> Self:
        return self

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return "Allow more time, or give features that lead to the outlying costs."


def _usual_costs(question: Question) -> np.ndarray:
    """The pilot's, without its extremes. One lucky outlier would make all like it look usual."""
    pilot = question.pilot
    found = np.sort(pilot.cost[pilot.stop >= 0])
    return found[(ends := len(found) // 200) : len(found) - ends]


def _terms(
    question: Question, cost: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """What the pilot's paths and a search's would give as samples, and the tolerance in those."""
    usual, alpha = _usual_costs(question), question.alpha
    if not alpha:
        return usual, cost, question.rtol * abs(float(usual.mean()))
    reference = _reference(question, cost, weight)
    usual, found = (np.exp(-alpha * (each - reference)) for each in (usual, cost))
    return usual, found, min(alpha * question.rtol * abs(reference), 1.0)


def _reference(question: Question, cost: np.ndarray, weight: np.ndarray) -> float:
    """The lower of the free energies that the pilot and a search show."""
    alpha = question.alpha
    usual = free_energy(_usual_costs(question), alpha)
    return min(usual, _free_energy_of(cost, weight, alpha)) if alpha else usual


def _free_energy_of(cost: np.ndarray, weight: np.ndarray, alpha: float) -> float:
    return free_energy(cost - np.log(weight * len(cost)) / alpha, alpha)


def outlying_chance(
    question: Question, cost: np.ndarray, weight: np.ndarray, factor: float = 1.0
) -> float | None:
    """The chance of the outlying costs that a search found, if `factor` times them matter."""
    usual, found, tolerance = _terms(question, cost, weight)
    gaps = np.abs(found - usual.mean())
    rows = np.flatnonzero(gaps > _OUTLYING * usual.std() + tolerance)
    rows = rows[np.argsort(-gaps[rows])]
    matters = factor * np.cumsum((weight * gaps)[rows]) > MATTERS * tolerance
    if not matters.any():
        return None
    # Costs that are all alike are one event, however finely the search has sampled it.
    return float(weight[rows] @ (gaps[rows] >= gaps[rows][matters][0] / 2))


def _searched(question: Question) -> Scouted:
    """The search, made thorough if it has met outlying costs that may matter, or knows of some.

    The weights of a small population are right in the mean, but usually far too low.
    """
    ended = (found := question.searched()).ended
    may_matter = len(ended) and outlying_chance(question, ended.cost, ended.weight, _UNDERRATED)
    early = costs_in_time(question.problem, question.pilot)
    may_matter = may_matter or (len(early) and outlying_chance(question, early, 1 + 0 * early))
    return question.searched(is_thorough=True) if may_matter else found


def _chance_of_a_spike(question: Question) -> float | None:
    problem, pilot = question.problem, question.pilot
    known, found = problem.compiled.get("spikes", (None, None))
    if pilot.stopped < 0.5 or not (spread := _usual_costs(question).std()):
        return None
    if known is not pilot:
        found = spikes(problem, pilot, _OUTLYING * spread)
        problem.compiled["spikes"] = pilot, found
    return outlying_chance(question, *found) if len(found[0]) else None


class WeightedEnsemble(Strategy):
    name = "a weighted ensemble"

    def _is_searched(self, question: Question) -> bool:
        """Other strategies explore for themselves, and a few fixed costs have no outlier."""
        problem, pilot, payoffs = (
            question.problem,
            question.pilot,
            question.problem.functional.payoffs,
        )
        if regime.is_long(problem, pilot) or regime.is_unseen(problem, pilot) or not pilot.stopped:
            return False
        if payoffs is not None and not question.alpha:
            return np.ptp([*payoffs, 0.0]) > _OUTLYING * pilot.cost.std()
        return True

    def _outlying(self, question: Question) -> float | None:
        """The chance of the outlying costs that make most of their mean, if they matter."""
        if not self._is_searched(question) or not len(ended := _searched(question).ended):
            return None
        return outlying_chance(question, ended.cost, ended.weight)

    def _is_missed(self, question: Question, steered: SinglePaths, candidate: Candidate) -> bool:
        """Whether outlying costs that matter lie where a control's paths never end."""
        search, engine = _searched(question), question.engine(candidate.scheme)
        arguments = (engine, question.key, range(_STEERED), steered.guide, steered.refresh)
        limit = Limit(-math.inf, question.patience)
        paths = roll_out(*arguments, controlled=True, limit=limit, keep_ends=True)
        paths = paths[paths.stop >= 0]
        if not len(paths):
            return False
        ends = replace(search.ended.paths[np.zeros(len(paths), int)], x=paths.end, time=paths.time)
        seen, found = (
            np.column_stack([np.nan_to_num(search.spreading.read(at)), cost])
            for at, cost in ((ends, paths.cost), (search.ended.paths, search.ended.cost))
        )
        margin = _MARGIN * np.ptp(seen, axis=0) + np.append(search.spreading.widths, 1e-9)
        away = ((found < seen.min(axis=0) - margin) | (found > seen.max(axis=0) + margin)).any(
            axis=1
        )
        usual, terms, tolerance = _terms(question, search.ended.cost, search.ended.weight)
        reference = _reference(question, search.ended.cost, search.ended.weight)
        own = np.exp(-question.alpha * (paths.cost - reference) + paths.log_weight).mean()
        if question.alpha and search.ended.weight @ terms > _FAR_SHORT * own:
            return True
        away &= terms > usual.mean()
        return bool((search.ended.weight * terms) @ away > MATTERS * tolerance)

    def methods(self, question: Question) -> set[str]:
        is_asked = question.evaluation.method == "ensemble"
        return {"ensemble"} if is_asked or self._outlying(question) else set()

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        reviewed = (self.reviewed(question, rival) for rival in rivals)
        if any(question.is_met_by(each) and not each.blind_spot for each in reviewed):
            return []
        search, alpha = _searched(question), question.alpha
        estimator = Populations(
            question.quantity,
            "ensemble",
            spreading=replace(search.spreading, depth=self._outlying(question) or _NEGLIGIBLE),
            alpha=alpha,
            reference=_free_energy_of(search.ended.cost, search.ended.weight, alpha)
            if alpha
            else 0.0,
        )
        scheme = question.scheme_across(0.0, 2 * search.spreading.lag)
        tuned = question.tuned(scheme, estimator, _POPULATIONS // 2, 1e-2)
        tuned = replace(tuned, least_paths=_POPULATIONS)
        return [question.candidate(self, tuned, scheme, "outlying costs make part of the answer")]

    def reviewed(self, question: Question, candidate: Candidate) -> Candidate:
        estimator = candidate.tuned.estimator
        if spike := _chance_of_a_spike(question):
            cause = f"About one path in {1 / spike:.2g} ends on a narrow spike of the cost."
            # A population has no better chance to land there than as many plain paths.
            each = _WALKERS if isinstance(estimator, Populations) else 1
            candidate = candidate.needing(VISITS / spike / each, cause)
        if not isinstance(estimator, SinglePaths) or (chance := self._outlying(question)) is None:
            return candidate
        cause = (
            f"About one path in {1 / chance:.2g} has a cost so far out that it changes the answer."
        )
        if not estimator.controlled:
            return candidate.needing(VISITS / chance, cause)
        if not estimator.seeks_event and self._is_missed(question, estimator, candidate):
            return candidate.needing(math.inf, f"{cause} The control does not lead there.")
        return candidate
