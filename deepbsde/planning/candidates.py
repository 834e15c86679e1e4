"""The estimators that could answer a question, each tuned and with its work predicted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.errors import InputError
from deepbsde.exploration.markov_model import MarkovModel, explore
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import LOOSEST, Scheme
from deepbsde.pilot.pilot import (
    WIDTH_IN_STDERRS,
    Pilot,
    can_be_rare,
    default_rtol,
    is_long,
    is_unseen,
)
from deepbsde.results import USUAL_SECONDS, Evaluation
from deepbsde.rollouts.single import Refresh, work
from deepbsde.rollouts.trees import Steering
from deepbsde.statistics.blocks import Clock
from deepbsde.statistics.estimator import Estimator, RareEvent, applicable
from deepbsde.statistics.sequential import GRACE
from deepbsde.statistics.tuning import WELL_STEERED, Tuned, least_paths, tune
from deepbsde.strategies.experiment import Experiment
from deepbsde.strategies.long_mean import plain_path_work, tune_long_mean

# Tuning: its seconds of modelled work, and the share of the time that it may take.
_TUNING_WORK, _TUNING_SHARE = 0.5, 0.15
# A step's relative error in a barrier is an error in an exponent. Default steps allow for this one.
_USUAL_BARRIER = 5.0
# Trees that would take more work than this are compared with plain paths, which get the second.
_WORTH_A_PROBE, _PROBE_WORK = 30.0, 1.5


@dataclass(frozen=True)
class Candidate:
    tuned: Tuned
    scheme: Scheme
    seconds: float


class Contest:
    """Finds the candidates for one quantity. `share` is its nominal part of the time.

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
        self.rtol = evaluation.rtol or default_rtol(self.problem, pilot)
        if evaluation.paths and not evaluation.rtol and experiment.guide is None:
            # Steps need not be much finer than so many plain paths can tell.
            self.rtol = max(self.rtol, min(evaluation.paths**-0.5, 5e-3))
        self.scheme = experiment.simulation.scheme(self.problem, pilot.scales, self.rtol)
        self.key = stream_key(experiment.seed, Stream.TUNING)
        self.patience = _TUNING_SHARE * min(max(share, GRACE), USUAL_SECONDS)
        self.clock, self.lap = Clock(), 0.0

    def candidates(self) -> list[Candidate]:
        """In the order of running: the one with the least work last, and then the learned."""
        experiment, method = self.experiment, self.evaluation.method
        usual = applicable(self.quantity, experiment.alpha, experiment.guide)
        usual = [e for e in usual if e.method == method] or usual
        found = [] if method in ("mc", "cv") else list(self._branching(usual))
        if method == "branching":
            if not found and self.quantity == "mean":
                raise InputError(
                    "evaluate.method=branching does not apply here: exploring found neither a "
                    "mean time that is long next to the relaxation time, nor a way to a rare event"
                )
            usual = [] if found else usual
        # The work of the best trees, or 0 if there are none.
        rival = min((each.tuned.total_work for each in found), default=0.0)
        for estimator in usual:
            if not any(each.tuned.estimator.method == estimator.method for each in found):
                found += self._single_paths(estimator, usual, rival)
        rank = ["mc", "branching", "cv", "is"]
        return sorted(
            found, key=lambda c: (-c.tuned.total_work, rank.index(c.tuned.estimator.method))
        )

    def _say(self, stage: str) -> None:
        if self.experiment.progress:
            self.experiment.progress(stage, 0, 1)

    def _candidate(self, tuned: Tuned, scheme: Scheme) -> Candidate:
        began, self.lap = self.lap, self.clock.elapsed()
        return Candidate(tuned, scheme, self.lap - began)

    def _single_paths(
        self, estimator: Estimator, usual: list[Estimator], rival: float
    ) -> list[Candidate]:
        engine, pilot, least = self._engine(self.scheme), self.pilot, least_paths(self.rtol)
        steps, segments = np.maximum(pilot.steps, pilot.elapsed / self.scheme.largest), 0.0
        if estimator.guide is not None:
            rule = Refresh.uncontrolled if estimator.method == "cv" else Refresh.default
            estimator = replace(estimator, refresh=(refresh := rule(pilot, engine)))
            segments = np.maximum(steps / refresh.steps, pilot.elapsed / refresh.duration).sum()
        finished = int((pilot.stop >= 0).sum())
        path_work = (
            work(engine, estimator.guide, steps.sum(), segments) / max(finished, 0.01) + 1e-7
        )
        if rival > _WORTH_A_PROBE and estimator.method == "mc" and self.problem.has_running_cost:
            path_work = plain_path_work(engine, self.pilot, self.key, _PROBE_WORK)
        has_rival = rival > 0
        # A method is not worth waiting for if its paths are endless and another's are not.
        is_endless = not estimator.controlled and 64 * path_work > self.patience
        if is_endless and (
            has_rival or (len(usual) > 1 and (estimator.guide or usual[1].controlled))
        ):
            return []
        self._say(f"tuning {estimator.quantity} by {estimator.method}")
        tuned = Tuned(estimator, path_work, (WIDTH_IN_STDERRS / self.rtol) ** 2, least)
        is_alone = len(usual) == 1 and not (has_rival and not self.problem.has_running_cost)
        if not (is_alone and estimator.method == "mc" and not estimator.alpha):
            count = int(np.clip(min(_TUNING_WORK, self.share / 20) / path_work, 64, least // 4))
            tuned = self._tuned(
                engine, estimator, least // 4 if estimator.controlled else count, path_work
            )
        return [self._candidate(tuned, self.scheme)]

    def _engine(self, scheme: Scheme) -> Engine:
        return self.experiment.simulation.build(self.problem, scheme)

    def _tuned(self, engine: Engine, estimator: Estimator, count: int, path_work: float) -> Tuned:
        guess = Tuned(estimator, path_work, math.inf, least_paths(self.rtol))
        most = self.evaluation.paths or math.inf
        return tune(engine, guess, self.key, count, self.rtol, self.patience, most)

    def _branching(self, usual: list[Estimator]) -> Iterator[Candidate]:
        experiment, problem, pilot = self.experiment, self.problem, self.pilot
        is_asked = self.evaluation.method == "branching"
        is_event = can_be_rare(problem, pilot) and (is_asked or is_unseen(problem, pilot))
        if not (is_event or (self.quantity == "mean" and is_long(problem, pilot))):
            return
        self._say("exploring")
        markov = explore(problem, pilot, experiment.simulation, experiment.seed)
        if markov is None or not (is_event or markov.is_metastable):
            return
        self._say(f"tuning {self.quantity} by branching")
        scheme, guide = self._scheme_for(markov), experiment.guide
        guide = guide if guide and guide.target.is_logarithm else None
        if not is_event:
            arguments = (pilot, markov, guide, self.key, self.rtol, self.patience)
            yield self._candidate(tune_long_mean(self._engine(scheme), *arguments), scheme)
            return
        steered = next((e for e in usual if e.method == "is" and e.seeks_event), None)
        if steered is not None and not is_asked:
            yield self.steered_trees(steered, markov, is_bounded=markov.is_complete)
        # Where the Markov model already bounds the guide's ψ, these would check nothing.
        if is_asked or steered is None or not markov.is_complete:
            alpha = experiment.alpha * (self.quantity == "free_energy")
            steering = Steering(markov, None, 0.0, markov.bins.lag)
            plain = RareEvent(self.quantity, "branching", alpha=alpha, steering=steering)
            yield self._candidate(self._tuned(self._engine(scheme), plain, 512, 1e-3), scheme)

    def steered_trees(
        self, estimator: Estimator, markov: MarkovModel, *, is_bounded: bool
    ) -> Candidate:
        assert estimator.guide is not None
        scheme, lag = self._scheme_for(markov), markov.bins.lag
        duration = lag if estimator.guide.target.is_fitted else self.pilot.motion_time / 12
        trials = []
        for share in (1.0, 0.5, 0.0) if is_bounded else (1.0, 0.5):
            steering = Steering(
                markov, estimator.guide, share, duration if share else lag, 1.0, is_bounded
            )
            trials.append(
                self._tuned(self._engine(scheme), replace(estimator, steering=steering), 512, 1e-3)
            )
            if trials[-1].paths < WELL_STEERED * (WIDTH_IN_STDERRS / self.rtol) ** 2:
                break
        return self._candidate(min(trials, key=lambda tuned: tuned.total_work), scheme)

    def _scheme_for(self, markov: MarkovModel) -> Scheme:
        simulation = self.experiment.simulation
        rtol = min(self.rtol, LOOSEST) / max(1.0, markov.barrier / _USUAL_BARRIER)
        scheme = simulation.scheme(self.problem, self.pilot.scales, rtol)
        if simulation.dt is not None or not scheme.is_adaptive:
            return scheme
        # Steps that cannot be cut must fit into a segment, also on the coarse rung.
        largest = min(scheme.largest, markov.bins.lag / (1 if scheme.method == "exact" else 2))
        return replace(scheme, largest=largest, smallest=min(scheme.smallest, largest / 4))
