"""What the plan asks of a strategy, and what it tells one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from deepbsde.engines.engine import Engine
from deepbsde.exploration.markov_model import MarkovModel, explore
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import LOOSEST, Scheme
from deepbsde.networks.targets import Target
from deepbsde.pilot.pilot import Pilot
from deepbsde.results import USUAL_SECONDS, Evaluation
from deepbsde.rollouts.search import Scouted, search
from deepbsde.statistics.blocks import Clock
from deepbsde.statistics.estimator import Estimator
from deepbsde.statistics.sequential import GRACE, Finding
from deepbsde.statistics.tuning import Tuned, least_paths, tune
from deepbsde.statistics.verdicts import Request
from deepbsde.strategies.experiment import Experiment
from deepbsde.strategies.regime import default_rtol

# The share of the time that tuning may take.
_TUNING_SHARE = 0.15
# The seconds of modelled work, and the most paths, of a trial that is repeated.
_LONGER_TRIAL, _MOST_TRIED = 0.5, 1 << 20
# A step's relative error in a barrier is an error in an exponent. Default steps allow for this one.
_USUAL_BARRIER = 5.0


@dataclass(frozen=True)
class Candidate:
    """An estimator that is ready to run.

    Attributes:
        reason: Why it suits the problem, as a clause.
        seconds: What it took to prepare.
        plain_work: What it found a plain path to cost, which the pilot could not tell.
        is_check: Whether it runs even if it loses, as a check on the winner.
        blind_spot: What it has missed, unless it has run `fewest` paths.
    """

    strategy: "Strategy"
    tuned: Tuned
    scheme: Scheme
    reason: str
    seconds: float
    plain_work: float | None = None
    is_check: bool = False
    fewest: float = 0.0
    blind_spot: str | None = None

    def needing(self, paths: float, cause: str) -> "Candidate":
        return replace(self, fewest=paths, blind_spot=cause) if paths > self.fewest else self

    @property
    def total_work(self) -> float:
        return max(self.tuned.total_work, self.tuned.path_work * self.fewest)


class Question:
    """One quantity to estimate, with what is known so far. `share` is its nominal time.

    Every choice goes by that and by modelled work, so that no clock changes it.
    """

    def __init__(
        self,
        experiment: Experiment,
        pilot: Pilot,
        quantity: str,
        evaluation: Evaluation,
        share: float,
    ) -> None:
        self.experiment, self.pilot, self.quantity = experiment, pilot, quantity
        self.evaluation, self.share, self.problem = evaluation, share, experiment.problem
        self.guide, self.alpha = experiment.guide, experiment.alpha * (quantity == "free_energy")
        self.rtol = evaluation.rtol or default_rtol(self.problem, pilot)
        if evaluation.paths and not evaluation.rtol and experiment.guide is None:
            # Steps need not be much finer than so many plain paths can tell.
            self.rtol = max(self.rtol, min(evaluation.paths**-0.5, 5e-3))
        self.scheme = experiment.simulation.scheme(self.problem, pilot.scales, self.rtol)
        self.key = stream_key(experiment.seed, Stream.TUNING)
        self.patience = _TUNING_SHARE * min(max(share, GRACE), USUAL_SECONDS)
        self.begin()

    def begin(self) -> None:
        """Start the clock anew."""
        self.clock, self._lap = Clock(), 0.0

    def say(self, stage: str) -> None:
        if self.experiment.progress:
            self.experiment.progress(stage, 0, 1)

    def engine(self, scheme: Scheme) -> Engine:
        return self.experiment.simulation.build(self.problem, scheme)

    def tuned(self, scheme: Scheme, estimator: Estimator, count: int, path_work: float) -> Tuned:
        """`estimator` as `count` paths tune it, of which each is thought to take `path_work`."""
        self.say(f"tuning {self.quantity} by {estimator.method}")
        guess = Tuned(estimator, path_work, math.inf, least_paths(self.rtol))
        most = self.evaluation.paths or math.inf
        return tune(self.engine(scheme), guess, self.key, count, self.rtol, self.patience, most)

    def retried(self, candidate: Candidate) -> Candidate:
        """`candidate`, with the paths that a longer trial shows it to need."""
        old = candidate.tuned
        count = int(min(min(_LONGER_TRIAL, self.patience / 4) / old.path_work, _MOST_TRIED))
        if count < old.least_paths:
            return candidate
        engine = self.engine(candidate.scheme)
        return replace(
            candidate, tuned=tune(engine, old, self.key, count, self.rtol, self.patience, 0)
        )

    def request(self, candidate: Candidate, rtol: float, seconds: float) -> Request:
        """For an estimate by `candidate`. A number of paths that is given alone replaces `rtol`."""
        experiment, paths = self.experiment, self.evaluation.paths
        setting = (self.problem, experiment.simulation, self.pilot.scales, experiment.seed)
        rtol = math.inf if paths and not self.evaluation.rtol else rtol
        request = Request(*setting, rtol, paths, seconds, self.guide is not None)
        return replace(request, fewest=candidate.fewest, blind_spot=candidate.blind_spot)

    def candidate(self, by: "Strategy", tuned: Tuned, scheme: Scheme, reason: str) -> Candidate:
        began, self._lap = self._lap, self.clock.elapsed()
        return Candidate(by, tuned, scheme, reason, self._lap - began)

    def is_met_by(self, rival: Candidate) -> bool:
        """Whether steered paths already answer so soon that tuning others would not pay."""
        return rival.tuned.estimator.controlled and rival.total_work < self.patience

    def explored(self, *, by_level: bool = False) -> MarkovModel | None:
        self.say("exploring")
        simulation, seed = self.experiment.simulation, self.experiment.seed
        return explore(self.problem, self.pilot, simulation, seed, by_level=by_level)

    def searched(self, *, is_thorough: bool = False) -> Scouted:
        simulation, seed = self.experiment.simulation, self.experiment.seed
        return search(self.problem, self.pilot, simulation, seed, self.alpha, is_thorough)

    def scheme_across(self, barrier: float, lag: float) -> Scheme:
        """A scheme for a `barrier` of so many kT, and for segments that last `lag`."""
        simulation = self.experiment.simulation
        rtol = min(self.rtol, LOOSEST) / max(1.0, barrier / _USUAL_BARRIER)
        scheme = simulation.scheme(self.problem, self.pilot.scales, rtol)
        if simulation.dt is not None or not scheme.is_adaptive:
            return scheme
        # Steps that cannot be cut must fit into a segment, also on the coarse rung.
        return scheme.within(lag / (1 if scheme.method == "exact" else 2))


@dataclass(frozen=True)
class Wishes:
    """What the user has settled about training.

    `rare` is None unless it was set. `unsteered` names the setting that rules a control out.
    """

    rare: bool | None
    unsteered: str | None


class Strategy(ABC):
    """One way to answer."""

    # As the plan's line names it.
    name: str

    def target(self, question: Question, wishes: Wishes) -> Target | None:
        """What it needs learned, if it is the strategy for this problem."""
        return None

    def answers_alone(self, question: Question) -> bool:
        """Whether it is likely to give the answer, and with no use for a network."""
        return False

    def objection(self, question: Question) -> str | None:
        """Why no network is worth training, if it knows that it will answer without one."""
        return None

    def excludes_others(self, question: Question) -> bool:
        """Whether every other strategy would answer another question."""
        return False

    @abstractmethod
    def methods(self, question: Question) -> set[str]:
        """The values of `evaluate.method` that it serves here: none, if it does not apply."""

    @abstractmethod
    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        """Its tuned estimators, given those of the strategies that came before it."""

    def reviewed(self, question: Question, candidate: Candidate) -> Candidate:
        """Any strategy's candidate, with the blind spot that this one knows it to have."""
        return candidate

    def audited(
        self,
        question: Question,
        winner: Candidate,
        found: Finding,
        check: Finding,
        sample: Callable[[Candidate], Finding],
    ) -> Finding:
        """The winner's finding, once this strategy's `check` has been held against it."""
        return found
