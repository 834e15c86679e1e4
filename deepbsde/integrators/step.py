"""One step, put together from its parts. Both engines run this, each in its own arithmetic."""

from dataclasses import dataclass, replace

import numpy as np

from deepbsde.integrators import linear, spot_checks
from deepbsde.integrators.arithmetic import Arithmetic, Table, Value
from deepbsde.integrators.boundary import BoundaryRule, Face
from deepbsde.integrators.controller import StepController, Surroundings
from deepbsde.integrators.extremes import with_extremes
from deepbsde.integrators.normals import Use
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.segments import BAD_RATE, BLOWN_UP, PILED_UP, RUNNING, STUCK
from deepbsde.integrators.skew import Skew
from deepbsde.integrators.thinning import Proposal, Rates, Thinning
from deepbsde.integrators.transition import Local, Setting, Sigma, transition_for
from deepbsde.integrators.walls import Walls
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
# Jumps pile up once a path's age is this many of their waiting times.
_PILED_UP = 1e13


class Parts:
    """The parts of one problem's step by one method. They hold no numbers of a scheme."""

    def __init__(self, problem: Problem, method: str, is_even: bool) -> None:
        self.problem, self.is_adaptive = problem, method != "euler"
        self.frame = linear.frame_for(problem, method)
        self.transition = transition_for(problem, self.frame, method)
        self.boundary = BoundaryRule(problem, self.frame)
        self.walls = Walls(self.boundary)
        self.controller = StepController(problem, is_even)
        self.skew = Skew(problem, self.frame.drift) if problem.interfaces.surfaces else None
        self.thinning = Thinning(problem) if problem.jumps else None
        self.has_bounds = self.thinning is not None and self.thinning.bounds is not None
        self.has_trial = self.controller.is_needed or bool(self.boundary.enclosures)
        self.has_trial |= self.has_bounds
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

    The rest is for jumps. `tilt` multiplies their rates, at the price `log_weight`, and is None
    without control. The segment ends once `jump_count` is `most_jumps`. `jumps` sums
    `Jumped.martingales`, and `age` counts the steps since the segment's start or the last jump.
    Under control, the segment's first jump is sized by `draws`.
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
    tilt: Value | None
    most_jumps: Value
    jump_count: Value
    jumps: Value | None
    log_weight: Value
    age: Value
    draws: Value | None


@dataclass(frozen=True)
class Choice:
    """The next step, the trial for the one after, and what the enclosures say of that step.

    They have seen all within `radius`, and they did not allow the step where it `is_forced`.
    """

    step: Value
    trial: Value
    radius: Value | None = None
    is_forced: Value | None = None
    rates: Rates | None = None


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
        if parts.thinning is not None and choice.rates is not None:
            last = xp.where(last == RUNNING, self._trouble(state, choice.rates), last)
        stop = xp.where(stop == RUNNING, last, stop)
        if parts.is_adaptive and not parts.functional.is_constant:
            state = self._closed(state, at.rates, inside)
        duration = state.duration
        if boundary.walls and boundary.stops:
            # Short steps end a segment soon beside a stop, but beside a wall they say nothing.
            near = _NEAR_A_STOP * boundary.squared_distance(xp, faces)
            duration = xp.minimum(duration, xp.maximum(near, duration * _SHORTEST_SHARE))
        is_over = (stop != RUNNING) | (state.elapsed >= FULL_SEGMENT * duration)
        if parts.thinning is not None:
            is_over = is_over | (state.jump_count >= state.most_jumps)
        return Arrival(state, at, stop, is_over, choice)

    def _trouble(self, state: State, rates: Rates) -> Value:
        """What keeps a path with these rates from going on, or RUNNING."""
        xp, problem, thinning = self.xp, self.problem, self.parts.thinning
        assert thinning is not None
        total = thinning.total(rates)
        found = xp.where(total * state.time > _PILED_UP, float(PILED_UP), float(RUNNING))
        if thinning.is_still and (problem.can_escape or problem.functional.discount is None):
            end = len(problem.levels) if problem.can_escape else STUCK
            found = xp.where(total == 0, float(end), found)
        return xp.where(thinning.is_invalid(rates), float(BAD_RATE), found)

    def _coefficients(self, state: State, inside: Value) -> Local:
        xp, x, t, drift = self.xp, state.x, state.time, None
        if self.transition.drift is not None:
            drift = xp.value(self.transition.drift, x, t, inside)
        sigma, velocity = Sigma.at(xp, self.problem.noise, x, t, inside), drift
        if state.u is not None and (self.parts.is_adaptive or self.parts.has_bounds):
            velocity = sigma.times(state.u) if drift is None else drift + sigma.times(state.u)
        rates = [xp.value(each, x, t, inside) for each in self.parts.functional.integrands]
        sides = self.parts.skew.sides(xp, x, t) if self.parts.skew else None
        return Local(x, t, drift, sigma, velocity, rates, sides)

    def _choose(self, state: State, at: Local, faces: list[Face]) -> Choice:
        xp, rule, parts, boundary = self.xp, self.rule, self.parts, self.parts.boundary
        longest = xp.maximum(rule.growth * state.time, rule.largest)
        around: Surroundings | None = None
        if parts.has_trial and (parts.is_adaptive or parts.has_bounds):
            trial = xp.minimum(state.trial, longest) if parts.is_adaptive else longest
            around = parts.controller.surroundings(xp, rule, at, trial)
        rates = parts.thinning.rates(xp, at.x, at.time, around) if parts.thinning else None
        if not parts.is_adaptive:
            boundary.measure(xp, faces, at.sigma)
            return Choice(longest, state.trial, rates=rates)
        clear, strain = boundary.limit(
            xp, rule, at, faces, around, self.vectors.curvatures, longest
        )
        step = xp.minimum(longest, xp.where(clear > rule.finest, clear, rule.finest))
        if around is None:
            return Choice(self.transition.rounded(xp, rule, step), state.trial, rates=rates)
        noises = self.vectors.quiet, self._entries(self.vectors.integrand_noises)
        allowed, inner, is_forced = parts.controller(xp, rule, at, around, *noises)
        radius = None
        if parts.controller.drift is not None or parts.slack is not None:
            # A coordinate with no noise can turn within a step, and so is not held to its own.
            radius = xp.where(at.sigma.sizes() + 0.0 * at.x > 0, around.radius, np.inf)
        strain = xp.maximum(xp.where(around.step > rule.finest, strain, 0.0), inner)
        if parts.thinning is not None and rates is not None and parts.has_bounds:
            strain = xp.maximum(strain, parts.thinning.strain(rates, around.step))
        lead = xp.where(clear > 0, _TRIAL_LEAD * step, np.inf)
        trial = xp.minimum(parts.controller.next_trial(xp, around.step, strain), lead)
        step = xp.minimum(step, allowed)
        trial = xp.maximum(trial, xp.minimum(step, rule.floor))
        return Choice(self.transition.rounded(xp, rule, step), trial, radius, is_forced, rates)

    def _fitted(self, state: State, h: Value) -> tuple[Value, Value]:
        """The step `h`, cut to fit the segment and the next date, and the time at its end."""
        xp, rule = self.xp, self.rule
        if self.parts.cuts:
            # On the way to infinity steps must keep growing, however short a segment is.
            least = xp.maximum(rule.growth * state.time, rule.smallest)
            rest = xp.maximum(state.duration - state.elapsed, least)
            h = xp.where(rest < h, self.transition.rounded(xp, rule, rest), h)
        date = self.parts.boundary.next_date(xp, state.time, rule.horizon)
        lands = h * (1 + 1e-6) >= date - state.time
        return xp.where(lands, date - state.time, h), xp.where(lands, date, state.time + h)

    def leave(self, arrival: Arrival, checking: Value) -> State:
        xp, parts, boundary = self.xp, self.parts, self.parts.boundary
        state, at, choice = arrival.state, arrival.at, arrival.choice
        h, time = self._fitted(state, choice.step)
        if parts.thinning is not None and choice.rates is not None:
            candidate = parts.thinning.candidate(xp, choice.rates, state.tilt, h)
            h, time = candidate.h, xp.where(candidate.is_due, state.time + candidate.h, time)
        setting = Setting(
            self.rule,
            self.vectors.tables,
            lambda x: parts.walls.wrapped(xp, x),
            lambda x, t: boundary.is_inside(xp, x, t),
            choice.radius,
            choice.is_forced,
            is_held=parts.slack is not None,
        )
        dw = 0.0 * state.dw
        if not self.problem.noise.is_silent:
            dw = xp.normals(self.problem.noise.sources) * xp.apply("sqrt", h)
        driving = dw if state.u is None else xp.moved(dw, h, state.u)
        x, is_skew = xp.keep(self.transition(xp, at, h, driving, setting)), None
        if parts.skew is not None:
            x, is_skew = parts.skew(xp, at, h, driving, setting, x)

        def checked() -> Value:
            noises = self.vectors.quiet, self._entries(self.vectors.integrand_noises)
            found = spot_checks.surprises(
                xp, self.problem, self.transition.drift, setting, at, h, x, *noises
            )
            return state.surprises + (found if is_skew is None else xp.where(is_skew, 0.0, found))

        surprises = xp.if_any(checking, checked, state.surprises)
        end, lost = parts.walls.reflected(xp, at, parts.walls.caught(xp, at, x, time), time)
        sums = parts.functional.opened(xp, self._entries(state.integrals), at.rates, h)
        state = replace(
            state,
            x=with_extremes(xp, self.problem, at, h, end, time),
            time=time,
            trial=choice.trial,
            elapsed=state.elapsed + h,
            integrals=xp.stack(sums),
            dw=state.dw + dw,
            last_step=h,
            last_rates=xp.stack(at.rates),
            surprises=surprises + lost if boundary.walls else surprises,
        )
        if parts.thinning is None or choice.rates is None:
            return state
        return self._jumped(state, at, choice.rates, candidate)

    def _jumped(self, state: State, at: Local, rates: Rates, candidate: Proposal) -> State:
        """`state`, which has reached the time of `candidate`, after what happens then."""
        xp, parts, boundary = self.xp, self.parts, self.parts.boundary
        assert parts.thinning is not None and state.jumps is not None
        x, t, inside = xp.keep(state.x), state.time, state.time == state.time
        if parts.thinning.moves:
            inside = boundary.is_inside(xp, x, t)
        if parts.is_adaptive and not parts.functional.is_constant:
            # The trapezoid ends before the jump.
            rates_then = [xp.value(f, x, t, inside) for f in parts.functional.integrands]
            state = replace(self._closed(state, rates_then, inside), last_step=0.0 * t)

        def draws() -> Value:
            # They are those of an earlier step, so that a guide knows them from the segment's
            # start.
            own = xp.normals(self.problem.jumps.draws, Use.JUMP_SIZE, state.age)
            return own if state.draws is None else xp.where(state.jump_count > 0, own, state.draws)

        after = parts.thinning.jumped(xp, rates, state.tilt, candidate, x, t, inside, draws)
        x, lost = parts.walls.reflected(xp, at, after.x, t, has_jumped=True)
        assert state.jumps is not None
        return replace(
            state,
            x=with_extremes(xp, self.problem, at, None, x, t),
            surprises=state.surprises + after.surprises + lost,
            jump_count=state.jump_count + after.count,
            jumps=state.jumps + after.martingales,
            log_weight=state.log_weight + after.log_weight,
            age=xp.where(after.count > 0, 0.0, state.age + 1),
        )

    def _closed(self, state: State, rates: list[Value], inside: Value) -> State:
        """With the trapezoid of the last step, at whose end the integrands are `rates`."""
        pairs = zip(rates, self._entries(state.last_rates), strict=True)
        changes = [self.xp.where(inside, now - before, 0.0) for now, before in pairs]
        sums = self._entries(state.integrals)
        sums = self.parts.functional.closed(self.xp, sums, changes, state.last_step)
        return replace(state, integrals=self.xp.stack(sums))
