"""Solving backwards: the value of a parameter at which the answer meets a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.api.solution import Solution, experiment_of, with_model, without_training
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import InputError, require_number
from deepbsde.networks.model import Model
from deepbsde.pilot.pilot import run_pilot
from deepbsde.planning import plan
from deepbsde.planning.derivatives import scale_of
from deepbsde.planning.execution import estimate
from deepbsde.problems.parameters import Parameter, named, require_derivative
from deepbsde.problems.problem import Problem
from deepbsde.results import Estimate, Evaluation, recommended
from deepbsde.sensitivities.differences import Line
from deepbsde.training.settings import Training

# The accuracy of the trials on the way and of the last slope, and the seconds that each may take.
_ROUGH, _SLOPE_RTOL, _TRIAL_SECONDS = 0.15, 0.25, 30.0
# The trials on the way are at most this many times less accurate than the last.
_ROUGHER = 5.0
# In units of the parameter's scale: the first step, and the longest second one. That grows.
_FIRST_STEP, _LONGEST_STEP, _GROWTH = 0.1, 0.7, 1.5
_MOST_TRIALS, _MOST_CORRECTIONS, _MOST_CUTS = 14, 5, 6
# The slope is taken to change by at most this multiple of the share by which the answer does.
_BEND = 4.0
# A network is trained further once the answer has changed by this factor.
_STALE = 3.0


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        parameter: The value at which the answer meets the target, with its 95% interval.
        trials: Each value that was tried, with the answer there. The last is the accurate one.
        solution: The solution at that last value.
    """

    parameter: Estimate
    trials: list[tuple[float, Estimate]]
    solution: Solution

    def __str__(self) -> str:
        return str(self.parameter)


def calibrate(
    problem: Problem,
    parameter: str,
    target: float,
    alpha: float = 0.0,
    *,
    evaluation: Evaluation | None = None,
    seed: int = 0,
    training: Training | None = None,
    simulation: Simulation | None = None,
    progress: Callable[[float, Estimate], None] | None = None,
) -> Calibration:
    """Find the value of `parameter` at which the mean, or at α > 0 the free energy, is `target`.

    The search starts at the problem's own value, and finds a solution near it. Where a network is
    needed, one is trained and then carried from each trial to the next.

    Args:
        parameter: One number, named as for `Evaluation.sensitivities`.
        evaluation: For the last trial. Its `rtol` is that of the answer, from which the
            parameter's interval follows by the slope.
        progress: Receives each value that is tried, and the answer there.

    Raises:
        InputError: If the target is out of reach. The message says what was reached.
    """
    blank = without_training(problem, alpha, seed=seed, simulation=simulation)
    chosen = calibrated_parameter(problem, parameter, target)
    pilot = run_pilot(problem, blank.simulation, blank.seed)
    line = Line(problem, chosen, 0, scale_of(problem, pilot, chosen, 0))
    search = _Search(blank, line, target, evaluation or Evaluation(), training, progress)
    offset = search.approach()
    return Calibration(search.conclude(offset), search.trials, search.solution)


def calibrated_parameter(
    problem: Problem, parameter: str, target: float, group: str = ""
) -> Parameter:
    """Refuse what no trial could mend. Errors put `group` before the name of a key."""
    key = f"{group}parameter"
    target, chosen = require_number(f"{group}target", target), named(problem, parameter, key)
    if chosen.value.size != 1:
        raise InputError(f"{key}: {parameter} is no single number. Name one, as {chosen.label(0)}.")
    require_derivative(problem, chosen, key)
    if (payoffs := problem.functional.payoffs) and not min(*payoffs, 0) < target < max(*payoffs, 0):
        raise InputError(
            f"{group}target={target:g} is out of reach: the answer is an average of costs between "
            f"{min(*payoffs, 0):g} and {max(*payoffs, 0):g}"
        )
    return chosen


class _Search:
    """The secant method on rough answers, and then Newton's on accurate ones."""

    def __init__(
        self,
        blank: Solution,
        line: Line,
        target: float,
        evaluation: Evaluation,
        training: Training | None,
        progress: Callable[[float, Estimate], None] | None,
    ) -> None:
        self.blank, self.solution, self.line, self.target = blank, blank, line, target
        self.evaluation = replace(evaluation, sensitivities=())
        self.training, self.progress = training, progress
        self.quantity = "free_energy" if blank.alpha else "mean"
        self.trials: list[tuple[float, Estimate]] = []
        self.model: Model | None = None
        self.trained_at = math.nan
        rough = min(_ROUGH, _ROUGHER * (evaluation.rtol or 1e-3))
        self.rough = replace(self.evaluation, rtol=rough, paths=None, max_seconds=_TRIAL_SECONDS)

    def approach(self) -> float:
        """An offset along the line at which the rough answer is close to the target."""
        seen = {0.0: self._trial(0.0, self.rough, math.nan)}
        longest, offset = _LONGEST_STEP, self._allowed(0.0, _FIRST_STEP, either_way=True)
        expected = seen[0.0].value or 0.0
        for _ in range(_MOST_TRIALS):
            seen[offset] = self._trial(offset, self.rough, expected)
            is_logarithmic = all((each.value or 0.0) * self.target > 0 for each in seen.values())
            gaps = {at: self._gap(each, is_logarithmic) for at, each in seen.items()}
            best, *rest = sorted(gaps, key=lambda at: abs(gaps[at][0]))
            gap, noise = gaps[best]
            # A slope needs two answers that differ by more than their noise.
            apart = [at for at in rest if abs(gaps[at][0] - gap) > 1.5 * (noise + gaps[at][1])]
            if apart:
                other = min(apart, key=lambda at: abs(at - best))
                step = -gap * (best - other) / (gap - gaps[other][0])
            else:
                # So far the answer is flat: look further out, to each side in turn.
                step = -math.copysign(longest, offset) - best * (abs(best) < longest)
            if abs(gap) <= noise * (2 if apart else 1):
                is_last = best == offset and abs(gap) <= noise
                return self._allowed(best, step) if apart and not is_last else best
            offset, longest = (
                self._allowed(best, np.clip(step, -longest, longest)),
                longest * _GROWTH,
            )
            share = (offset - best) / step if apart else 0.0
            expected = abs(seen[best].value or 0.0) ** (1 - share) * abs(self.target) ** share
            if offset in seen:
                break
        raise self._out_of_reach()

    def conclude(self, offset: float) -> Estimate:
        name, slope = self.line.parameter.name, Estimate("slope", "", "unreliable")
        for _ in range(_MOST_CORRECTIONS):
            at, answer = self.trials[-1]
            is_accurate = answer.half_width <= (self.evaluation.rtol or 0.0) * abs(self.target)
            if not (is_accurate and at == self.line.value_at(offset)):
                answer = self._trial(offset, self.evaluation, self.target)
            value, gap = self.line.value_at(offset), self.target - (answer.value or 0.0)
            slope = self._secant() or self._slope()
            steepness = slope.value or 0.0
            if slope.status not in ("ok", "budget") or abs(steepness) <= slope.half_width:
                advice = f"The answer is near the target here, but its slope in {name} is unknown."
                return Estimate(name, answer.method, "unreliable", value, advice=advice)
            shift, least = gap / steepness, abs(steepness) - slope.half_width
            # The slope's own error, and a bend as sharp as the parameter's or the answer's scale.
            bend = abs(shift / self.line.scale) + _BEND * abs(gap) / max(abs(self.target), abs(gap))
            by_noise = answer.half_width / least
            by_slope = abs(shift) * (slope.half_width / least + bend)
            if by_slope < by_noise:
                break
            offset = self._allowed(offset, self.line.offset_of(value + shift) - offset)
        else:
            advice = f"Newton's method has not settled. Start again from {name} = {value:.6g}."
            answer = replace(answer, status="unreliable", advice=advice)
        found, width = value + shift, by_noise + by_slope
        return replace(
            answer,
            quantity=name,
            value=found,
            stderr=(answer.stderr or 0.0) / abs(steepness),
            bias=-(answer.bias or 0.0) / steepness,
            ci95=(found - width, found + width),
            remainder=None,
        )

    def _gap(self, answer: Estimate, is_logarithmic: bool) -> tuple[float, float]:
        """How far an answer is above the target, and the half-width of that."""
        value = answer.value or 0.0
        if is_logarithmic:
            return math.log(value / self.target), answer.half_width / abs(value)
        return value - self.target, answer.half_width

    def _allowed(self, start: float, step: float, *, either_way: bool = False) -> float:
        for cuts in range(_MOST_CUTS):
            for way in (1, -1)[: 1 + either_way]:
                if self.line.allows(offset := float(start + way * step / 2**cuts)):
                    return offset
        raise self._out_of_reach()

    def _trial(self, offset: float, evaluation: Evaluation, expected: float) -> Estimate:
        """The answer at `offset`, which is thought to be about `expected`."""
        blank = replace(self.blank, _problem=self.line.at(offset))
        is_stale = not 1 / _STALE < abs(expected / (self.trained_at or math.nan)) < _STALE
        needs_network = self.training is not None or not plan.has_own_guide(blank.problem)
        for is_trained in dict.fromkeys((needs_network and is_stale, True)):
            self.solution = self._guided(blank, evaluation.rtol, is_trained)
            experiment = experiment_of(self.solution, blank.seed + len(self.trials))
            (answered,) = estimate(experiment, [self.quantity], evaluation, compare=False)
            answer = recommended([finding.estimate for finding in answered.findings])
            if answer.status in ("ok", "budget"):
                break
        self.trained_at = (answer.value or math.nan) if is_trained else self.trained_at
        self.trials.append((self.line.value_at(offset), answer))
        if self.progress:
            self.progress(*self.trials[-1])
        if answer.status not in ("ok", "budget"):
            raise self._out_of_reach()
        return answer

    def _guided(self, blank: Solution, rtol: float | None, trains: bool) -> Solution:
        if not trains:
            return with_model(blank, self.model.moved(blank.problem), []) if self.model else blank
        from deepbsde.api.solving import continued  # Lightning is slow to import.

        solution = continued(blank, self.model, self.training or Training(), rtol)
        guide = experiment_of(solution).guide
        self.model = guide if isinstance(guide, Model) else None
        return solution

    def _secant(self) -> Estimate | None:
        """The slope at the last trial from the two nearest ones, if that is accurate enough."""
        *earlier, (here, last) = self.trials
        is_logarithmic = all((each.value or 0.0) * self.target > 0 for _, each in self.trials)
        gap, noise = self._gap(last, is_logarithmic)
        found = []
        for at, each in sorted(earlier, key=lambda trial: abs(trial[0] - here)):
            other, its_noise = self._gap(each, is_logarithmic)
            if abs(other - gap) * _SLOPE_RTOL > noise + its_noise and at != here:
                found.append(
                    (at - here, (other - gap) / (at - here), (noise + its_noise) / abs(at - here))
                )
        if len(found) < 2 or found[0][0] == found[1][0]:
            return None
        (near, first, first_noise), (far, second, second_noise) = found[:2]
        share = near / (far - near)
        slope = first - share * (second - first)
        width = abs(slope - first) + (1 + abs(share)) * first_noise + abs(share) * second_noise
        unit = (last.value or 0.0) if is_logarithmic else 1.0
        ends = sorted(unit * (slope + side * width) for side in (-1, 1))
        secant = Estimate("slope", "secant", "ok", unit * slope, ci95=(ends[0], ends[1]))
        return secant if width < _SLOPE_RTOL * abs(slope) else None

    def _slope(self) -> Estimate:
        asked = replace(self.rough, rtol=_SLOPE_RTOL, sensitivities=[self.line.parameter.name])
        experiment = experiment_of(self.solution, self.blank.seed + len(self.trials) - 1)
        (answered,) = estimate(experiment, [self.quantity], asked, compare=False)
        return answered.derivatives[0][1][0]

    def _out_of_reach(self) -> InputError:
        name, (value, last) = self.line.parameter.name, self.trials[-1]
        sound = [(at, e.value or 0.0) for at, e in self.trials if e.status in ("ok", "budget")]
        text = f"target={self.target:g} was not reached."
        if sound:
            at, answers = np.array(sound).T
            text += (
                f" For {name} from {at.min():.4g} to {at.max():.4g}, the answer lies between "
                f"{answers.min():.4g} and {answers.max():.4g}."
            )
        if len(sound) < len(self.trials):
            text += f" At {name} = {value:.4g} it is {last.status}: {last.advice}"
        return InputError(f"{text} Try another start, or another parameter.")
