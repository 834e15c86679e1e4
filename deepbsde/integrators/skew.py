"""The step beside an interface: that of a skew Brownian motion, and then the drift."""

import functools
import operator

from deepbsde.graphs.graph import Assembly, constant
from deepbsde.graphs.tensors import Program
from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.normals import Use
from deepbsde.integrators.transition import Local, Setting, Sigma
from deepbsde.problems.functions import Formula, Function
from deepbsde.problems.interfaces import POWERS
from deepbsde.problems.problem import Problem

# One of the shortest steps is beside an interface within this many deviations of it.
_REACH = 6.0
_TINY = 1e-150


class Skew:
    def __init__(self, problem: Problem, drift: Function | None) -> None:
        self.interfaces, self.noise, self.drift = problem.interfaces, problem.noise, drift
        self.levels = [each.level for each in self.interfaces.surfaces]
        energy = self.interfaces.energy or constant(0)
        self.energy, self.sigma = Program(self.interfaces.sided([energy])), None
        if isinstance(self.noise.function, Formula):
            entries = self.noise.function.output
            assert isinstance(entries, Assembly)
            self.sigma = Program([entries.with_values(self.interfaces.sided(entries.roots))])

    def sides(self, xp: Arithmetic, x: Value, t: Value) -> Value:
        return xp.stack([xp.where(xp.value(level, x, t) > 0, 1.0, 0.0) for level in self.levels])

    def __call__(
        self, xp: Arithmetic, at: Local, h: Value, dw: Value, setting: Setting, usual: Value
    ) -> tuple[Value, Value]:
        """The step's end, which is `usual` away from the interfaces, and where it is not."""
        is_short, depths, slopes = h <= 1.01 * setting.rule.smallest, [], []
        for level in self.levels:
            value, gradient, _ = xp.slopes(level, at.x, at.time)
            spread = xp.apply("sqrt", at.sigma.variance_of(gradient))
            depths.append(abs(value) / (xp.where(spread > 0, spread, 0.0) + _TINY))
            slopes.append((value, gradient, spread))
        nearest = functools.reduce(xp.minimum, depths)
        x, beside = usual, []
        for k, (depth, slope) in enumerate(zip(depths, slopes, strict=True)):
            is_near = is_short & (depth == nearest) & (depth < _REACH * xp.apply("sqrt", h))
            is_near = is_near & (slope[2] > 0)
            end = functools.partial(self._end, xp, k, at, h, dw, setting, *slope)
            x = xp.if_any(is_near, functools.partial(_chosen, xp, is_near, end, x), x)
            beside.append(is_near)
        return x, functools.reduce(operator.or_, beside)

    def _end(
        self,
        xp: Arithmetic,
        k: int,
        at: Local,
        h: Value,
        dw: Value,
        setting: Setting,
        level: Value,
        gradient: Value,
        spread: Value,
    ) -> Value:
        assert at.sides is not None
        own = [xp.entry(at.sides, j) for j in range(len(self.levels))]
        flipped = xp.stack([1 - side if j == k else side for j, side in enumerate(own)])
        here, there = (
            xp.run(self.energy, at.x, time=at.time, sides=s)[0] for s in (at.sides, flipped)
        )
        ratio = 1.0 + 0.0 * spread
        if self.sigma is not None:
            entries = xp.keep(xp.run(self.sigma, at.x, time=at.time, sides=flipped)[0])
            ratio = xp.apply("sqrt", Sigma(xp, self.noise, entries).variance_of(gradient)) / spread
        climb = there - here + 0.0 * spread
        if self.interfaces.calculus != "fick":
            climb = climb * 2 * xp.dot(gradient, gradient) / (spread * spread)
        log_odds = POWERS[self.interfaces.calculus] * xp.apply("log", ratio + _TINY) - climb

        # Distances from the interface, in units of noise, and positive on the path's own side.
        free, sign = xp.keep(at.sigma.times(dw)), 2 * own[k] - 1
        across = xp.dot(gradient, free)
        before, after = abs(level) / spread, sign * (level + across) / spread
        touch, turn = xp.uniforms(Use.INTERFACE)
        # The chance that a Brownian bridge between the two has touched 0.
        touches = xp.apply("log", touch) * h < -2 * before * after
        crosses = touches & (xp.apply("log", turn / (1 - turn)) < log_odds)
        reached = sign * spread * abs(after) * xp.where(crosses, -ratio, 1.0)
        conormal = at.sigma.times(at.sigma.times(gradient, transposed=True))
        conormal = xp.keep(conormal * (1 / (spread * spread)))
        along = free - across * conormal
        if self.interfaces.surfaces[k].scales_alike:
            along = along * xp.where(crosses, ratio, 1.0)
        x = xp.keep(at.x + along + (reached - level) * conormal)
        if self.drift is None or at.drift is None:
            return x
        # With the drift of the side that was reached, the errors of crossings there and back
        # cancel.
        inside = setting.is_inside(there := setting.wrapped(x), at.time)
        return x + h * xp.where(inside, xp.value(self.drift, there, at.time, inside), at.drift)


def _chosen(xp: Arithmetic, where: Value, end: functools.partial[Value], usual: Value) -> Value:
    return xp.where(where, end(), usual)
