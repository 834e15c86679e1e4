"""One step, put together from its parts. Both engines run this, each in its own arithmetic."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deepbsde.integrators import linear, spot_checks
from deepbsde.integrators.arithmetic import Arithmetic
from deepbsde.integrators.boundary import BoundaryRule
from deepbsde.integrators.controller import StepController
from deepbsde.integrators.normals import BLOCK
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.integrators.transition import Local, Sigma, transition_for
from deepbsde.problems.functions import Constant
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
        self.has_constant_cost = isinstance(problem.running_cost, Constant)
        # Only a step with no error of its own may be cut to fit a segment. Any other must keep
        # the length that the scheme gives it, or two schemes' biases would not scale together.
        self.cuts = method == "exact" and self.has_constant_cost


@dataclass(frozen=True)
class State:
    """Paths within a segment. `u` is None without control, and `owed` is half the last step."""

    x: Any
    time: Any
    trial: Any
    u: Any
    duration: Any
    elapsed: Any
    cost: Any
    dw: Any
    owed: Any
    last_rate: Any
    surprises: Any
    farthest: Any


@dataclass(frozen=True)
class Arrival:
    """What a look at the present states found: their stops, and the step that would be next."""

    state: State
    at: Local
    stop: Any
    is_over: Any
    step: Any
    trial: Any


class Step:
    """`parts` with the numbers of a scheme, as values of the arithmetic `xp`."""

    def __init__(self, xp: Arithmetic, parts: Parts, rule: Rule, vectors: dict[str, Any]) -> None:
        self.xp, self.parts, self.rule = xp, parts, rule
        self.problem, self.transition = parts.problem, parts.transition
        self.has_constant_cost, self.is_held = parts.has_constant_cost, parts.slack is not None
        self.quiet, self.curvatures, self.units = (
            vectors[name] for name in ("quiet", "curvatures", "units")
        )
        self.tables = vectors["tables"]
        # What the transition may ask about the step under way.
        self.extra_normals: Any = None
        self.is_forced: Any = None
        self.radius: Any = None

    def wrapped(self, x: Any) -> Any:
        return self.parts.boundary.wrapped(self.xp, x)

    def is_inside(self, x: Any, t: Any) -> Any:
        boundary = self.parts.boundary
        return boundary.is_inside([self.xp.value(f, x, t) for f in boundary.faces], t == t)

    def arrive(self, state: State) -> Arrival:
        xp, rule, parts, boundary = self.xp, self.rule, self.parts, self.parts.boundary
        faces = boundary.survey(xp, state.x, state.time)
        inside = state.time == state.time
        if boundary.stops:
            inside = ~boundary.holds([face.level for face in faces], boundary.stops)
        at = self._coefficients(state, inside)
        step, trial = self._choose(state, at, faces)

        # The shift makes up for steps that were taken, so a start has none.
        stop = boundary.stop(xp, faces, xp.where(state.time > 0, step, 0.0), 0 * step + RUNNING)
        last = xp.where(state.time >= rule.horizon, float(len(boundary.stops)), float(RUNNING))
        if self.problem.can_escape:
            remoteness = boundary.remoteness(xp, faces, self.units)
            state = replace(state, farthest=xp.maximum(state.farthest, remoteness))
            last = xp.where(remoteness > rule.far, float(len(boundary.stops)), last)
        if parts.has_trial and at.drift is not None:
            last = xp.where(xp.dot(at.drift, at.drift) < np.inf, last, float(BLOWN_UP))
        stop = xp.where(stop == RUNNING, last, stop)
        if parts.is_adaptive and not self.has_constant_cost:
            # This completes the trapezoid of the last step.
            change = xp.where(inside, at.running_cost - state.last_rate, 0.0)
            state = replace(state, cost=state.cost + state.owed * change)
        duration = state.duration
        if boundary.walls and boundary.stops:
            # Short steps end a segment soon beside a stop, but beside a wall they say nothing.
            near = _NEAR_A_STOP * boundary.squared_distance(xp, faces)
            duration = xp.minimum(duration, xp.maximum(near, duration * _SHORTEST_SHARE))
        is_over = (stop != RUNNING) | (state.elapsed >= FULL_SEGMENT * duration)
        return Arrival(state, at, stop, is_over, step, trial)

    def _coefficients(self, state: State, inside: Any) -> Local:
        xp, x, t, drift = self.xp, state.x, state.time, None
        if self.transition.drift is not None:
            drift = xp.value(self.transition.drift, x, t, inside)
        sigma, velocity = Sigma.at(xp, self.problem.noise, x, t, inside), drift
        if state.u is not None and self.parts.is_adaptive:
            velocity = sigma.times(state.u) if drift is None else drift + sigma.times(state.u)
        return Local(
            x, t, drift, sigma, velocity, xp.value(self.problem.running_cost, x, t, inside)
        )

    def _choose(self, state: State, at: Local, faces: list[Any]) -> tuple[Any, Any]:
        """The next step, and the trial for the one after."""
        xp, rule, parts, boundary = self.xp, self.rule, self.parts, self.parts.boundary
        longest = xp.maximum(rule.growth * state.time, rule.largest)
        if not parts.is_adaptive:
            boundary.measure(xp, faces, at.sigma)
            return longest, state.trial
        trial = xp.minimum(state.trial, longest)
        around: Any = None
        if parts.has_trial:
            ones = xp.constant(np.ones(self.problem.dim))
            around = parts.controller.surroundings(xp, rule, at, trial, ones)
        clear, strain = boundary.limit(xp, rule, at, faces, around, self.curvatures)
        step = xp.minimum(longest, xp.where(clear > rule.finest, clear, rule.finest))
        if parts.has_trial:
            allowed, inner, self.is_forced = parts.controller(xp, rule, at, around, self.quiet)
            if parts.controller.drift is not None or parts.slack is not None:
                # A coordinate with no noise can turn within a step, and so is not held to its own.
                self.radius = xp.where(at.sigma.sizes() + 0.0 * at.x > 0, around["radius"], np.inf)
            strain = xp.maximum(xp.where(trial > rule.finest, strain, 0.0), inner)
            lead = xp.where(clear > 0, _TRIAL_LEAD * step, np.inf)
            trial = xp.minimum(parts.controller.next_trial(xp, trial, strain), lead)
            step = xp.minimum(step, allowed)
            trial = xp.maximum(trial, xp.minimum(step, rule.floor))
        else:
            trial = state.trial
        return self.transition.rounded(xp, rule, step), trial

    def leave(self, arrival: Arrival, checking: Any) -> State:
        xp, rule, state, at, h = self.xp, self.rule, arrival.state, arrival.at, arrival.step
        if self.parts.cuts:
            # On the way to infinity steps must keep growing, however short a segment is.
            least = xp.maximum(rule.growth * state.time, rule.smallest)
            rest = xp.maximum(state.duration - state.elapsed, least)
            h = xp.where(rest < h, self.transition.rounded(xp, rule, rest), h)
        lands = h * (1 + 1e-6) >= rule.horizon - state.time
        h = xp.where(lands, rule.horizon - state.time, h)
        time = xp.where(lands, rule.horizon, state.time + h)

        sources = self.problem.noise.sources
        dw = xp.normals(sources) * xp.apply("sqrt", h)
        if self.transition.extra_normals:
            self.extra_normals = xp.normals(self.transition.extra_normals, -(-sources // BLOCK))
        driving = dw if state.u is None else xp.moved(dw, h, state.u)
        x = xp.keep(self.transition(xp, at, h, driving, self))
        seen, boundary = state.surprises, self.parts.boundary
        surprises = xp.if_any(
            checking, lambda: seen + spot_checks.surprises(xp, self, at, h, x), seen
        )
        return replace(
            state,
            x=boundary.reflected(xp, at, boundary.caught(xp, at, x, time), time),
            time=time,
            trial=arrival.trial,
            elapsed=state.elapsed + h,
            cost=state.cost + h * at.running_cost,
            dw=state.dw + dw,
            owed=0.5 * h,
            last_rate=at.running_cost,
            surprises=surprises,
        )
