"""One step, put together from its parts. Both engines run this, each in its own arithmetic."""

from dataclasses import dataclass, replace

import numpy as np

from deepbsde.integrators import linear, spot_checks
from deepbsde.integrators.arithmetic import Arithmetic, Table, Value
from deepbsde.integrators.boundary import BoundaryRule, Face
from deepbsde.integrators.controller import StepController, Surroundings
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.integrators.transition import Local, Setting, Sigma, transition_for
from deepbsde.problems.problem import Problem

# A segment ends once it has used this much of its duration, so that no sliver is left over.
FULL_SEGMENT = 0.8
# Between walls a segment lasts at most this share of the time to diffuse to the nearest stop,
# and at least this share of its duration.
_NEAR_A_STOP, _SHORTEST_SHARE = 0.02, 1 / 32
# A trial is at most this multiple of what the boundaries allowed last.
_TRIAL_LEAD = 4.0
# The deviations that a step's reach needs beyond the margin, where σ may grow on the way.
_SLACK_IF_NOISE_VARIES = 0.4


class Parts:
    """The parts of one problem's step by one method. They hold no numbers of a scheme."""

    def __init__(self, problem: Problem, method: str, is_even: bool) -> None:
        self.problem, self.is_adaptive = problem, method != "euler"
        self.frame = linear.frame_for(problem, method)
        self.transition = transition_for(problem, self.frame, method)
        self.boundary = BoundaryRule(problem, self.frame)
        self.controller = StepController(problem, is_even)
        self.has_trial = self.controller.is_needed or bool(self.boundary.enclosures)
        # On a line, a bound on the move bounds all that a step can meet. In more dimensions the
        # enclosures add coordinates in quadrature, which no bound on each of them would honour.
        self.slack: float | None = None
        if method == "heun" and problem.dim == 1 and self.controller.is_needed:
            self.slack = _SLACK_IF_NOISE_VARIES * (problem.noise.function is not None)
        self.functional = problem.functional
        # Only a step with no error of its own may be cut to fit a segment. Any other must keep
        # the length that the scheme gives it, or two schemes' biases would not scale together.
        self.cuts = method == "exact" and self.functional.is_constant


@dataclass(frozen=True)
class State:
    """Paths within a segment. `u` is None without control.

    `integrals` are those that the functional lists, and `last_rates` were their integrands at the
    start of the last step, whose length was `last_step`.
    """

    x: Value
    time: Value
    trial: Value
    u: Value | None
    duration: Value
    elapsed: Value
    integrals: Value
    dw: Value
    last_step: Value
    last_rates: Value
    surprises: Value
    farthest: Value


@dataclass(frozen=True)
class Choice:
    """The next step, the trial for the one after, and what the enclosures say of that step.

    They have seen all within `radius`, and they did not allow the step where it `is_forced`.
    """

    step: Value
    trial: Value
    radius: Value | None = None
    is_forced: Value | None = None


@dataclass(frozen=True)
class Arrival:
    """What a look at the present states found: their stops, and the step that would be next."""

    state: State
    at: Local
    stop: Value
    is_over: Value
    choice: Choice


@dataclass(frozen=True)
class Vectors:
    """The numbers of a `Scheme` that come as vectors, and the tables of exact transitions."""

    quiet: Value
    integrand_noises: Value
    curvatures: Value
    units: Value
    tables: list[Table]


class Step:
    """`parts` with the numbers of a scheme, as values of the arithmetic `xp`."""

    def __init__(self, xp: Arithmetic, parts: Parts, rule: Rule[Value], vectors: Vectors) -> None:
        self.xp, self.parts, self.rule, self.vectors = xp, parts, rule, vectors
        self.problem, self.transition = parts.problem, parts.transition

    def _entries(self, vector: Value) -> list[Value]:
        """The numbers of a vector with an entry for each integrand."""
        return [self.xp.entry(vector, k) for k in range(len(self.parts.functional.integrands))]

    def arrive(self, state: State) -> Arrival:
        xp, rule, parts, boundary = self.xp, self.rule, self.parts, self.parts.boundary
        faces = boundary.survey(xp, state.x, state.time)
        inside = state.time == state.time
        if boundary.stops:
            inside = ~boundary.holds([face.level for face in faces], boundary.stops)
        at = self._coefficients(state, inside)
        choice = self._choose(state, at, faces)
        step = choice.step

        # The shift makes up for steps that were taken, so a start has none.
        stop = boundary.stop(xp, faces, xp.where(state.time > 0, step, 0.0), 0 * step + RUNNING)
        last = xp.where(state.time >= rule.horizon, float(len(boundary.stops)), float(RUNNING))
        if self.problem.can_escape:
            remoteness = boundary.remoteness(xp, faces, self.vectors.units)
            state = replace(state, farthest=xp.maximum(state.farthest, remoteness))
            last = xp.where(remoteness > rule.far, float(len(boundary.stops)), last)
        if parts.has_trial and at.drift is not None:
            last = xp.where(xp.dot(at.drift, at.drift) < np.inf, last, float(BLOWN_UP))
        stop = xp.where(stop == RUNNING, last, stop)
        if parts.is_adaptive and not parts.functional.is_constant:
            pairs = zip(at.rates, self._entries(state.last_rates), strict=True)
            changes = [xp.where(inside, now - before, 0.0) for now, before in pairs]
            sums = parts.functional.closed(
                xp, self._entries(state.integrals), changes, state.last_step
            )
            state = replace(state, integrals=xp.stack(sums))
        duration = state.duration
        if boundary.walls and boundary.stops:
            # Short steps end a segment soon beside a stop, but beside a wall they say nothing.
            near = _NEAR_A_STOP * boundary.squared_distance(xp, faces)
            duration = xp.minimum(duration, xp.maximum(near, duration * _SHORTEST_SHARE))
        is_over = (stop != RUNNING) | (state.elapsed >= FULL_SEGMENT * duration)
        return Arrival(state, at, stop, is_over, choice)

    def _coefficients(self, state: State, inside: Value) -> Local:
        xp, x, t, drift = self.xp, state.x, state.time, None
        if self.transition.drift is not None:
            drift = xp.value(self.transition.drift, x, t, inside)
        sigma, velocity = Sigma.at(xp, self.problem.noise, x, t, inside), drift
        if state.u is not None and self.parts.is_adaptive:
            velocity = sigma.times(state.u) if drift is None else drift + sigma.times(state.u)
        rates = [xp.value(each, x, t, inside) for each in self.parts.functional.integrands]
        return Local(x, t, drift, sigma, velocity, rates)

    def _choose(self, state: State, at: Local, faces: list[Face]) -> Choice:
        xp, rule, parts, boundary = self.xp, self.rule, self.parts, self.parts.boundary
        longest = xp.maximum(rule.growth * state.time, rule.largest)
        if not parts.is_adaptive:
            boundary.measure(xp, faces, at.sigma)
            return Choice(longest, state.trial)
        around: Surroundings | None = None
        if parts.has_trial:
            around = parts.controller.surroundings(xp, rule, at, xp.minimum(state.trial, longest))
        clear, strain = boundary.limit(xp, rule, at, faces, around, self.vectors.curvatures)
        step = xp.minimum(longest, xp.where(clear > rule.finest, clear, rule.finest))
        if around is None:
            return Choice(self.transition.rounded(xp, rule, step), state.trial)
        noises = self.vectors.quiet, self._entries(self.vectors.integrand_noises)
        allowed, inner, is_forced = parts.controller(xp, rule, at, around, *noises)
        radius = None
        if parts.controller.drift is not None or parts.slack is not None:
            # A coordinate with no noise can turn within a step, and so is not held to its own.
            radius = xp.where(at.sigma.sizes() + 0.0 * at.x > 0, around.radius, np.inf)
        strain = xp.maximum(xp.where(around.step > rule.finest, strain, 0.0), inner)
        lead = xp.where(clear > 0, _TRIAL_LEAD * step, np.inf)
        trial = xp.minimum(parts.controller.next_trial(xp, around.step, strain), lead)
        step = xp.minimum(step, allowed)
        trial = xp.maximum(trial, xp.minimum(step, rule.floor))
        return Choice(self.transition.rounded(xp, rule, step), trial, radius, is_forced)

    def _fitted(self, state: State, h: Value) -> tuple[Value, Value]:
        """The step `h`, cut to fit the segment and the horizon, and the time at its end."""
        xp, rule = self.xp, self.rule
        if self.parts.cuts:
            # On the way to infinity steps must keep growing, however short a segment is.
            least = xp.maximum(rule.growth * state.time, rule.smallest)
            rest = xp.maximum(state.duration - state.elapsed, least)
            h = xp.where(rest < h, self.transition.rounded(xp, rule, rest), h)
        lands = h * (1 + 1e-6) >= rule.horizon - state.time
        h = xp.where(lands, rule.horizon - state.time, h)
        return h, xp.where(lands, rule.horizon, state.time + h)

    def leave(self, arrival: Arrival, checking: Value) -> State:
        xp, parts, boundary = self.xp, self.parts, self.parts.boundary
        state, at, choice = arrival.state, arrival.at, arrival.choice
        h, time = self._fitted(state, choice.step)
        setting = Setting(
            self.rule,
            self.vectors.tables,
            lambda x: boundary.wrapped(xp, x),
            lambda x, t: boundary.is_inside(xp, x, t),
            choice.radius,
            choice.is_forced,
            is_held=parts.slack is not None,
        )
        dw = xp.normals(self.problem.noise.sources) * xp.apply("sqrt", h)
        driving = dw if state.u is None else xp.moved(dw, h, state.u)
        x = xp.keep(self.transition(xp, at, h, driving, setting))

        def checked() -> Value:
            noises = self.vectors.quiet, self._entries(self.vectors.integrand_noises)
            found = spot_checks.surprises(
                xp, self.problem, self.transition.drift, setting, at, h, x, *noises
            )
            return state.surprises + found

        surprises = xp.if_any(checking, checked, state.surprises)
        sums = parts.functional.opened(xp, self._entries(state.integrals), at.rates, h)
        return replace(
            state,
            x=boundary.reflected(xp, at, boundary.caught(xp, at, x, time), time),
            time=time,
            trial=choice.trial,
            elapsed=state.elapsed + h,
            integrals=xp.stack(sums),
            dw=state.dw + dw,
            last_step=h,
            last_rates=xp.stack(at.rates),
            surprises=surprises,
        )
