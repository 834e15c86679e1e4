"""How long a step the coefficients allow.

Each path carries a trial step. Enclosures bound b, σ and f on all that the path could reach within
it, and the *strain* is the largest ratio of such a bound to what the scheme tolerates. At a strain
above 1 the path takes a shorter step, and the next trial follows the strain either way.
No step ever depends on its own noise.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import directional
from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.graph import Assembly, Node, Term, apply, constant
from deepbsde.graphs.operations import JUMPS
from deepbsde.graphs.tensors import Program
from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.transition import Local
from deepbsde.problems.functions import Formula, Function, is_timed
from deepbsde.problems.problem import Problem

# The drift may change within a step, and carry a path this much further than it seems to.
_DRIFT_REACH = 1.5
# The next trial aims at this strain, and is between these multiples of the last.
_AIM, _SLOWEST, _FASTEST = 0.92, 0.55, 1.35
# On a line, whose steps have a shorter reach, and in more dimensions.
_SMOOTH_LENIENCY = 1.2, 1.6
# In up to this many dimensions, paths come near a given point.
_FEW = 3
_TINY = 1e-150


def _varies(function: Function | None, degree: float) -> bool:
    """Whether `function` is a formula, and no polynomial of at most that degree."""
    return isinstance(function, Formula) and any(r.degree > degree for r in function.output.roots)


def _ranges(entries: Assembly, independent: bool) -> Program:
    """The reach of each entry and, unless all are polynomials, its roughness."""
    ranges = enclose(entries.roots, independent=independent)
    outputs = [entries.with_values(each.reach for each in ranges)]
    if any(root.degree == math.inf for root in entries.roots):
        outputs.append(entries.with_values(each.roughness for each in ranges))
    return Program(outputs)


def _frequency(problem: Problem) -> Program | None:
    """How fast the quickest wave turns that no noise blurs.

    Steps that are in time with such a wave would all see the same phase of it.
    """
    noise = problem.noise
    is_quiet = np.abs(noise.at_start).reshape(problem.dim, -1).sum(axis=1) == 0

    def velocity(leaf: Node) -> Node:
        if leaf.op not in graph.STATE_LEAVES:
            return constant(leaf.op == "input")
        return constant(is_quiet[graph.positions(leaf)], leaf.indices) * graph.beside("drift", leaf)

    roots = [r for f in problem.dynamics if isinstance(f, Formula) for r in f.output.roots]
    phases = [node.args[0] for node in graph.in_order(roots) if node.op in ("sin", "cos")]
    rates = []
    for rate in directional(phases, velocity):
        rate = abs(rate)
        for index in rate.indices:
            rate = graph.reduce("largest", rate, index)
        rates += [rate] * (rate.number != 0)
    return Program([functools.reduce(lambda a, b: apply("max", a, b), rates)]) if rates else None


class Surroundings(NamedTuple):
    """The inputs of an enclosure: a path stays within `radius` from `time` on for `step`."""

    radius: Value
    time: Value
    step: Value
    sides: Value | None

    @property
    def inputs(self) -> dict[str, Value]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class StepController:
    def __init__(self, problem: Problem, is_even: bool) -> None:
        noise, independent = problem.noise, problem.noise.is_diagonal
        self.dim = problem.dim

        def sided(entries: Any) -> Assembly:
            """Steps cross an interface by a rule of their own, so it does not shorten them here."""
            return entries.with_values(problem.interfaces.sided(entries.roots))

        self.drift = self.noise = None
        if _varies(problem.drift, 1) and not is_even:
            entries = sided(problem.drift.output)  # type: ignore[union-attr]
            self.drift = _ranges(entries, independent)
            # A jump has an error of order 1, and a smooth feature with the same range has less.
            has_jump = any(n.op in JUMPS for n in graph.in_order(entries.roots))
            self.leniency = 1.0 if has_jump else _SMOOTH_LENIENCY[problem.dim > 1]
        if _varies(noise.function, 0):
            entries = sided(noise.function.output)  # type: ignore[union-attr]
            if not noise.is_diagonal:
                by_row = (
                    Term(graph.gather(graph.positions(t) // noise.sources, t.indices), v)
                    for t, v in entries[0]
                )
                entries = Assembly(tuple(by_row), problem.dim)
            self.noise = _ranges(entries, independent)
        # The roughness of each integrand that can hide a feature, by its number.
        self.integrands: dict[int, Program] = {}
        self.timed = {k for k, f in enumerate(problem.functional.integrands) if is_timed(f)}
        for k, integrand in enumerate(problem.functional.integrands):
            if _varies(integrand, 4):
                roots = problem.interfaces.sided(integrand.output.roots)  # type: ignore[attr-defined]
                # Ranges in quadrature never let x² + y² reach 0, and so would hide a small sink.
                (each,) = enclose(roots, independent=independent and problem.dim > _FEW)
                self.integrands[k] = Program([each.roughness])

        self.frequency = _frequency(problem)

    @property
    def programs(self) -> list[Program]:
        return list(
            filter(None, [self.drift, self.noise, self.frequency, *self.integrands.values()])
        )

    @property
    def is_needed(self) -> bool:
        return bool(self.programs)

    def surroundings(
        self, xp: Arithmetic, rule: Rule[Value], at: Local, trial: Value
    ) -> Surroundings:
        """What a path can reach within `trial`."""
        radius = at.sigma.sizes() * (rule.feature_margin * xp.apply("sqrt", trial))
        if at.velocity is None:
            radius = radius * xp.constant(np.ones(self.dim))
        else:
            radius = radius + abs(at.velocity) * (_DRIFT_REACH * trial)
        return Surroundings(xp.keep(radius), at.time, trial, at.sides)

    def __call__(
        self,
        xp: Arithmetic,
        rule: Rule[Value],
        at: Local,
        around: Surroundings,
        quiet: Value,
        integrand_noises: list[Value],
    ) -> tuple[Value, Value, Value]:
        """The step that the coefficients allow, the trial's strain, and where the floor rules."""
        trial = around.step
        root = xp.apply("sqrt", trial)
        reach, step, strain = rule.feature_margin * root, trial, 0.0 * trial

        def bound(found: Value, speed: Value) -> tuple[Value, Value]:
            """Against noise alone a strain grows as √trial or faster, which gives a safe step.

            `speed` is how many times as far as its noise a path's drift would carry it.
            """
            found = _or_huge(xp, found)
            safe = xp.where(found > 1, trial / (found * found * (1 + speed) * (1 + speed)), trial)
            return xp.minimum(step, safe), xp.maximum(strain, found)

        if self.drift is not None and at.velocity is not None:
            # A change of b over the distance within reach is a rate, which bounds the step.
            by_noise = (at.sigma.sizes() + quiet) * reach + _TINY
            by_drift = abs(at.velocity) * (_DRIFT_REACH * trial)
            scale = trial / (by_noise + by_drift)
            change, *roughness = xp.run(self.drift, at.x, **around.inputs)
            each = change * (1 / rule.smooth)
            if roughness:
                # The 4-norm sees a feature that lies askew to the axes, and does not add up
                # those of a long chain as the 2-norm would.
                each = xp.maximum(each, roughness[0] * (1 / (self.leniency * rule.rough))) * scale
                found = xp.apply("sqrt", xp.apply("sqrt", xp.dot(each * each, each * each)))
            else:
                found = xp.largest(each * scale)
            step, strain = bound(found, xp.largest(by_drift / by_noise))
        for k, program in self.integrands.items():
            by_noise = integrand_noises[k] * reach + _TINY
            by_drift = abs(at.rates[k]) * (_DRIFT_REACH * trial)
            (rough,) = xp.run(program, at.x, **around.inputs)
            found = rough * trial / ((by_noise + by_drift) * rule.rough)
            # The shortest steps sample a pole or a spike in proportion to its integral. A later
            # integrand stands in an exponent, where one step must not take much of it.
            least = rule.smallest
            if k:
                least = xp.minimum(xp.maximum(rule.rough / rough, rule.corner * least), least)
            # A trial that something else has made shorter than that must be free to grow back.
            found = xp.where(trial > least, found, xp.minimum(found, _AIM * trial / least))
            before, (step, strain) = step, bound(found, by_drift / by_noise)
            step = xp.maximum(step, xp.minimum(before, least))
            if k in self.timed:
                # No noise blurs a spike in time, so steps would not sample it fairly.
                still = around._replace(radius=xp.keep(0.0 * around.radius))
                (rough,) = xp.run(program, at.x, **still.inputs)
                found = rough * trial / ((by_noise + by_drift) * rule.rough)
                step, strain = bound(found, by_drift / by_noise)
        if self.frequency is not None:
            drift = 0.0 * at.x if at.drift is None else at.drift
            (turning,) = xp.run(self.frequency, at.x, time=at.time, drift=xp.keep(drift))
            step = xp.minimum(step, rule.phase / (turning + _TINY))
        floor = self._floor(xp, rule, at)
        if self.noise is not None:
            size = around.radius * (1 / reach) + _TINY
            change, *roughness = xp.run(self.noise, at.x, **around.inputs)
            each = change * (1 / rule.noise_smooth)
            if roughness:
                # Even a small feature of σ has an error, of its size times the root of the step.
                share = xp.maximum(1 / rule.noise_rough, root / rule.noise_feature)
                each = xp.maximum(each, roughness[0] * share)
            # A jump in σ is as large for any step, so only a new trial can say what is allowed.
            relative = _or_huge(xp, xp.largest(each / size))
            step, strain = xp.where(relative > 1, 0.0, step), xp.maximum(strain, relative)
        return xp.maximum(step, floor), strain, step < floor

    def _floor(self, xp: Arithmetic, rule: Rule[Value], at: Local) -> Value:
        """The shortest step, in which a steep drift goes no further than noise would."""
        if self.drift is None or at.drift is None:
            return rule.floor
        size = at.sigma.sizes() + 0.0 * at.drift
        room = xp.dot(size, size) * rule.floor / (xp.dot(at.drift, at.drift) + _TINY)
        is_steep = (room < rule.floor * rule.floor) & (room > 0)
        return xp.where(is_steep, xp.apply("sqrt", room), rule.floor)

    def next_trial(self, xp: Arithmetic, trial: Value, strain: Value) -> Value:
        return trial * xp.maximum(xp.minimum(_AIM / (strain + _TINY), _FASTEST), _SLOWEST)


def _or_huge(xp: Arithmetic, strain: Value) -> Value:
    """A strain that is not a number counts as very large."""
    return xp.where(strain < 1e100, strain, 1e100)
