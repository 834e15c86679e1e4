"""Choose a way to each derivative that was asked for, and carry it out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deepbsde.errors import InputError
from deepbsde.integrators.scheme import Scheme
from deepbsde.networks.model import GivenZ
from deepbsde.pilot.pilot import Pilot, run_pilot
from deepbsde.planning.plan import Ranking
from deepbsde.problems.parameters import Parameter
from deepbsde.problems.problem import Problem
from deepbsde.results import Estimate
from deepbsde.rollouts.single import Limit, Refresh
from deepbsde.sensitivities.adjoints import Adjoint, has_adjoint
from deepbsde.sensitivities.derivative import Derivative
from deepbsde.sensitivities.differences import Difference, Line
from deepbsde.sensitivities.lists import AllEntries, ListTally
from deepbsde.sensitivities.scores import Score
from deepbsde.sensitivities.slopes import Slopes
from deepbsde.statistics.blocks import Clock, simulate
from deepbsde.statistics.sequential import Sampler
from deepbsde.statistics.tuning import Tuned, tune
from deepbsde.statistics.verdicts import Request
from deepbsde.strategies.plain import Mean
from deepbsde.strategies.strategy import Question

# A derivative's default accuracy, as a multiple of the answer's and at the loosest.
_LOOSER, _LOOSEST = 10.0, 0.03
# A difference's step over the root of the accuracy, in units of the parameter's scale.
_STEP = 0.6
# The scale shrinks if the answer changes within it by more than these multiples of itself: for a
# plain difference, and for one of the logarithm.
_STEEPEST = 2.5, 12.0
# The coarse rung's step, as a multiple of the main one's, and how often a step is cut to fit.
_COARSE_STEP, _CUTS = 4.0, 5
# Seconds of modelled work from which a difference is also tuned with a control variate.
_WORTH_A_RIVAL = 2.0
# Seconds of modelled work from which differences are compared with other ways.
_WORTH_ANOTHER_WAY = 4.0
# A list with this many entries is worth the score's higher variance.
_MANY_ENTRIES = 3
# A trial of differences rarely sees two sides part, and so underrates their work about this much.
_UNSEEN_PARTINGS = 8.0
# A segment of the score lasts this share of the drift's fastest time, at an accuracy of 1%.
_SCORE_SEGMENT = 0.25
# The same for the adjoint, and how often its paths start again: plain, and with a control variate.
_ADJOINT_SEGMENT, _COPIES = 1.0, (32, 4)


class Derivatives:
    """The derivatives of an `answer`, which the winner of `ranking` gave to `question`."""

    def __init__(self, question: Question, ranking: Ranking, answer: Estimate) -> None:
        self.question, self.winner, self.answer = question, ranking.winner, answer
        self.rtol = question.evaluation.rtol or min(_LOOSER * question.rtol, _LOOSEST)
        self.inner = self.winner.tuned.estimator
        # A control variate that did not pay for the answer may well pay for a derivative.
        rivals = [each.tuned.estimator for each in ranking.others]
        is_plain = isinstance(self.inner, Mean) and self.inner.guide is None
        self.guided = [e for e in rivals if isinstance(e, Mean) and e.guide and is_plain][-1:]

    def of(self, parameters: Sequence[Parameter], seconds: float) -> dict[str, list[Estimate]]:
        """An estimate for each entry of each parameter. They share `seconds`."""
        clock, found = Clock(), {}
        for done, parameter in enumerate(parameters):
            left = max(seconds - clock.elapsed(), seconds / 4) / (len(parameters) - done)
            if self.answer.status not in ("ok", "budget"):
                found[parameter.name] = self._without_answer(parameter)
            else:
                at_once = self._at_once(parameter, left)
                found[parameter.name] = at_once or self._by_differences(parameter, left)
        return found

    def _name(self, parameter: Parameter, entry: int) -> str:
        return f"d {self.question.quantity} / d {parameter.label(entry)}"

    def _without_answer(self, parameter: Parameter) -> list[Estimate]:
        advice, answer = "The answer itself is not sound, so no derivative was tried.", self.answer
        names = (self._name(parameter, k) for k in range(parameter.value.size))
        return [Estimate(name, answer.method, answer.status, advice=advice) for name in names]

    def _request(self, seconds: float) -> Request:
        return self.question.request(self.winner, self.rtol, seconds)

    def _tuned(self, estimator: Derivative, least: int) -> Tuned:
        question, guess = (
            self.question,
            Tuned(estimator, 2 * self.winner.tuned.path_work, math.inf, least),
        )
        question.say(f"tuning {estimator.quantity}")
        count, most = self._trial_paths(least), question.evaluation.paths or math.inf
        engine = question.engine(estimator.scheme)
        return tune(engine, guess, question.key, count, self.rtol, question.patience, most)

    def _trial_paths(self, least: int) -> int:
        affordable = self.question.patience / 40 / self.winner.tuned.path_work
        return int(np.clip(affordable, 32, max(least // 4, 32)))

    def _at_once(self, parameter: Parameter, seconds: float) -> list[Estimate] | None:
        """All entries from one set of paths, if that is less work than their differences."""
        question, count = self.question, parameter.value.size
        if not isinstance(self.inner, Mean):
            return None
        states = question.pilot.draw(question.pilot.elapsed, 64, np.random.default_rng(0))
        if (slopes := Slopes.of(question.problem, parameter, states)) is None:
            return None
        if not (ways := self._adjoints(parameter, slopes) or self._scores(parameter, slopes)):
            return None
        least = self.winner.tuned.least_paths
        by_one = self._tuned(self._difference(parameter, 0, least)[0], least // 4).total_work
        if (by_differences := count * by_one * _UNSEEN_PARTINGS) < _WORTH_ANOTHER_WAY:
            return None
        tuned = min((self._tuned(way, least) for way in ways), key=lambda each: each.total_work)
        return (
            None if tuned.total_work > by_differences else self._listed(parameter, tuned, seconds)
        )

    def _shared(self, parameter: Parameter, slopes: Slopes, segment: float) -> dict[str, Any]:
        """The fields of `AllEntries`, whose segments last this share of the quickest time."""
        question, scheme = self.question, self.winner.scheme
        rate, engine = question.pilot.scales.rate, question.engine(scheme)
        refresh = Refresh.uncontrolled(question.pilot, engine)
        duration = min(refresh.duration, segment / rate if rate else math.inf)
        refresh = Refresh(duration, refresh.steps).scaled(min(self.rtol / 1e-2, 2.0) ** 0.5)
        if scheme.is_adaptive and not engine.parts.cuts:
            scheme = scheme.within(refresh.duration)
        size = (abs(parameter.value).max() or 1.0) * parameter.value.size
        return {
            "quantity": f"d {question.quantity} / d {parameter.name}",
            "scheme": scheme,
            "unit": abs(self.answer.value or 0.0) / size,
            "slopes": slopes,
            "refresh": refresh,
        }

    def _scores(self, parameter: Parameter, slopes: Slopes) -> list[AllEntries]:
        if parameter.value.size < _MANY_ENTRIES:
            return []
        inner = [self.inner, *self.guided][-1]
        assert isinstance(inner, Mean)
        guide = None if isinstance(inner.guide, GivenZ) else inner.guide
        shared, value = self._shared(parameter, slopes, _SCORE_SEGMENT), self.answer.value or 0.0
        return [Score(method="score", of=inner, guide=guide, baseline=value, **shared)]

    def _adjoints(self, parameter: Parameter, slopes: Slopes) -> list[AllEntries]:
        question, pilot = self.question, self.question.pilot
        if not (self.winner.scheme.is_adaptive and has_adjoint(question.problem, pilot)):
            return []
        shared = self._shared(parameter, slopes, _ADJOINT_SEGMENT)
        engine, refresh = question.engine(shared["scheme"]), shared["refresh"]
        # Steps that follow the coefficients are as long as the adjoint's may be.
        if not engine.parts.cuts:
            refresh = shared["refresh"] = Refresh(refresh.duration, 1)
        length = np.maximum(pilot.elapsed / refresh.duration, pilot.steps / refresh.steps).sum()
        shared |= {"method": "adjoint", "length": float(length) / len(pilot.stop)}
        shared["quickest"] = 1 / pilot.scales.rate if pilot.scales.rate else math.inf
        guided = [e for e in (self.inner, *self.guided) if isinstance(e, Mean) and e.guide]
        found = [
            Adjoint(of=e, guide=e.guide, guide_refresh=e.refresh, copies=copies, **shared)
            for e, copies in zip([Mean("mean", "mc"), *guided], _COPIES, strict=False)
        ]
        return [each for each in found if each.fits_memory(engine)]

    def _listed(self, parameter: Parameter, tuned: Tuned, seconds: float) -> list[Estimate]:
        question, estimator, count = self.question, tuned.estimator, parameter.value.size
        assert isinstance(estimator, AllEntries)
        scheme = estimator.scheme
        request = self._request(seconds)
        sampler = Sampler(request, tuned, scheme, question.experiment.progress)
        # Each entry may add paths, which the others then get too. The noisiest goes first.
        first, found = estimator.entry, {}
        for entry in [first, first, *range(count), *range(count)]:
            tally = sampler.tally(sampler.rung)
            assert isinstance(tally, ListTally)
            largest = max((_sure(m.mean, m.stderr) for m in tally.entries if m.count), default=0.0)
            turned = replace(estimator, entry=entry, largest=largest)
            # The first round only finds the largest entry.
            asked = request if tally.count else replace(request, paths=sampler.count)
            sampler.turn_to(asked, replace(tuned, estimator=turned))
            made = sampler.run().estimate
            found[entry] = replace(made, quantity=self._name(parameter, entry))
            if made.status == "censored":
                return [replace(made, quantity=self._name(parameter, k)) for k in range(count)]
        return [found[entry] for entry in range(count)]

    def _by_differences(self, parameter: Parameter, seconds: float) -> list[Estimate]:
        count, clock = parameter.value.size, Clock()
        least = max(self.winner.tuned.least_paths // count, min(256, self.winner.tuned.least_paths))
        trials = [self._difference(parameter, entry, least) for entry in range(count)]
        largest, found = max(size for _, size in trials), {}
        for done, entry in enumerate(np.argsort([-size for _, size in trials]).tolist()):
            estimator = replace(trials[entry][0], largest=largest * bool(done))
            request = self._request(max(seconds - clock.elapsed(), seconds / 4) / (count - done))
            tuned, progress = self._tuned(estimator, least), self.question.experiment.progress
            for inner in self.guided if tuned.total_work > _WORTH_A_RIVAL else ():
                rival = self._tuned(replace(estimator, of=inner, method=inner.method), least)
                tuned = min(tuned, rival, key=lambda each: each.total_work)
            made = found[entry] = Sampler(request, tuned, estimator.scheme, progress).run().estimate
            largest = max(largest * bool(done), _sure(made.value or 0.0, made.stderr or 0.0))
        return [found[entry] for entry in range(count)]

    def _difference(self, parameter: Parameter, entry: int, least: int) -> tuple[Difference, float]:
        """A difference with a step that suits the answer, and a lower bound on its size."""
        question, inner, answer = self.question, self.inner, self.answer
        line = Line(
            question.problem,
            parameter,
            entry,
            scale_of(question.problem, question.pilot, parameter, entry),
        )
        usual, value = _STEP * math.sqrt(min(self.rtol, _LOOSEST)), answer.value or 0.0
        is_logarithmic = inner.controlled and not question.alpha and value > 2 * answer.half_width
        # An answer near 0 is no measure of how much may change.
        spread = (answer.stderr or 0.0) * math.sqrt(answer.paths * (answer.variance_reduction or 1))
        size = abs(value) if inner.controlled else max(abs(value), spread / 3)
        steepest, step = _STEEPEST[is_logarithmic] * size * usual, usual
        for _ in range(3):
            step, direction = _room(line, step, self._name(parameter, entry))
            estimator = Difference(
                self._name(parameter, entry),
                inner.method,
                of=inner,
                scheme=self._scheme_for(line.at(step * (direction or 1))),
                unit=size / abs(line.scale),
                line=line,
                simulation=question.experiment.simulation,
                step=step,
                direction=direction,
                is_logarithmic=is_logarithmic,
            )
            numbers, limit = range(self._trial_paths(least)), Limit(-math.inf, question.patience)
            pairs = simulate(
                question.engine(estimator.scheme), estimator, question.key, numbers, limit
            )
            tally = estimator.tally(question.problem, estimator.scheme.far)
            tally.add(pairs)
            slope = _sure(tally.samples.mean, tally.samples.stderr)
            if (change := slope * step * abs(line.scale)) < 1.3 * steepest:
                break
            step *= max(steepest / change, 0.1)
        return estimator, slope

    def _scheme_for(self, side: Problem) -> Scheme:
        """The answer's scheme, unless a term that was 0 there needs another kind of step."""
        experiment, scheme = self.question.experiment, self.winner.scheme
        simulation = experiment.simulation

        def kind(problem: Problem) -> tuple[Any, ...]:
            functional = problem.functional
            parts = len(functional.integrands), functional.is_constant, len(problem.geometry.faces)
            return simulation.method(problem), *parts

        if kind(side) == kind(experiment.problem):
            return scheme
        scales = run_pilot(side, simulation, experiment.seed).scales
        return simulation.scheme(side, scales, scheme.tolerance)


def scale_of(problem: Problem, pilot: Pilot, parameter: Parameter, entry: int) -> float | None:
    """How far an entry can go before the problem is another one. None means its own size."""
    values = parameter.value.ravel()
    if parameter.name.startswith("x0"):
        changed = parameter.moved(entry, values[entry] + 1e-6).x0 != problem.x0
        states = pilot.draw(pilot.elapsed, 1024, np.random.default_rng(0)).x[:, changed]
        gaps = [
            abs(points.numpy() - problem.x0).max(axis=1).min()
            for points in pilot.boundaries
            if len(points)
        ]
        spread = float(np.median(abs(states - np.median(states)))) * 1.5 if states.size else 0.0
        # Paths that drift away for good spread much further than the answer reaches.
        return float(min(spread, *gaps, math.inf) if problem.can_escape else spread) or 1.0
    return None if values[entry] else float(abs(values).max()) or 1.0


def _sure(mean: float, stderr: float) -> float:
    """The part of a mean's size that is not noise."""
    return max(abs(mean) - 2 * stderr, 0.0) if math.isfinite(mean + stderr) else 0.0


def _room(line: Line, step: float, name: str) -> tuple[float, int]:
    """The longest step up to `step` that has room on both sides, or else on the side returned."""
    for ways in ((1, -1), (2,), (-2,)):
        for each in step * 0.6 ** np.arange(_CUTS):
            if all(line.allows(float(way * _COARSE_STEP * each)) for way in ways):
                return float(each), sum(ways) // 2
    raise InputError(
        f"evaluate.sensitivities: there is no room for {name}, since a small change to either side "
        "gives a problem that is invalid or starts on a stop"
    )
