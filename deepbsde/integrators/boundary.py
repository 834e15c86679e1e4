"""How long a step the edges of the space allow, and when a path has met a stop set."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.graph import Node
from deepbsde.graphs.tensors import Program
from deepbsde.integrators import probes
from deepbsde.integrators.arithmetic import Arithmetic, Operand, Value
from deepbsde.integrators.controller import Surroundings
from deepbsde.integrators.linear import Frame
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.segments import BLOWN_UP, RUNNING
from deepbsde.integrators.transition import Local, Sigma
from deepbsde.problems.dates import ROUNDING
from deepbsde.problems.functions import Function, Native, Sphere, is_timed, node_of
from deepbsde.problems.problem import Problem
from deepbsde.problems.regions import Region
from deepbsde.problems.structure import peeled

# −ζ(½) / √(2π). Stopping this many step deviations inside the boundary removes the O(√dt) bias
# of looking only at the steps (Gobet and Menozzi, 2010).
BOUNDARY_SHIFT = 0.5825971579390107
# A step may use this share of the distance that the drift alone would need to reach a boundary.
_DRIFT_SHARE = 0.5
# A σ that varies may be this much larger on the way to a boundary than it is here.
_NOISE_GROWTH = 1.25
# A level that falls this much less than its slope says may turn back, and a step leap its set.
_TURNING = 0.25
_TINY = 1e-150


def safe_step(
    level: Value, spread: Value, approach: Operand, sqrt: Callable[[Value], Value]
) -> Value:
    """The h that solves level = spread √h + approach h."""
    root = 2 * level / (spread + sqrt(spread * spread + 4 * approach * level) + _TINY)
    return root * root


def _safe_within(
    xp: Arithmetic, longest: Value, level: Value, spread: Value, approach: Value
) -> Value:
    """`safe_step`, or infinity if that is beyond `longest`.

    Far from every face, a step then waits for no root and no division.
    """
    room = level - approach * longest
    is_near = ~((room > 0) & (room * room > spread * spread * longest))

    def near() -> Value:
        found = safe_step(level, spread, approach, functools.partial(xp.apply, "sqrt"))
        return xp.where(is_near, found, math.inf)

    return xp.if_any(is_near, near, longest + math.inf)


def needs_enclosure(problem: Problem, face: Function) -> bool:
    """Whether a face has a graph, and a shape that slope and curvature do not tell in full."""
    node = node_of(face, problem.dim)
    is_steady = problem.noise.function is None and not is_timed(face)
    return node is not None and node.degree > (2 if is_steady else 1)


def _is_polyhedral(node: Node | None) -> bool:
    """Whether a level is the least of many flat ones, as that of min(x) <= 0 is."""
    core, scale, _ = peeled(node) if node else (None, 0.0, 0.0)
    if core is None or core.op != "largest" or scale > 0:
        return False
    body = peeled(core.args[0])
    return (body[0].args[0] if body[0].op == "abs" and body[1] > 0 else body[0]).degree <= 1


def _surface(face: Function, dim: int) -> object:
    """What two faces share if they are the two sides of one surface."""
    if isinstance(face, Sphere):
        return face.radius, face.center.tobytes()
    if (node := node_of(face, dim)) is None:
        return face
    core, scale, shift = peeled(node)
    return core, shift / scale + 0.0


def _may_be_leapt(problem: Problem, stop: Region, faces: list[Function]) -> bool:
    """Whether faces cut the set out in such a way that no enclosure sees how thin it is."""
    geometry = problem.geometry
    spatial = [faces[k] for k in stop.faces if k not in {*geometry.clocks, *geometry.gates}]
    nodes = [node_of(face, problem.dim) for face in spatial]
    is_cut = len(spatial) > 1 and stop.fold(lambda _: False, lambda *_: True, operator.or_)
    has_no_width = len({_surface(face, problem.dim) for face in spatial}) < len(spatial)
    is_flat = all(node is not None and node.degree <= 1 for node in nodes)
    return is_cut and (is_flat or has_no_width) and not geometry.gates.intersection(stop.faces)


def _pieces(region: Region) -> tuple[Region, ...]:
    return region.parts if region.is_union else (region,)


@dataclass
class Face:
    """A face at the states of a batch. `distance` is level over noise: the root of a time."""

    level: Value
    gradient: Value
    rate: Value
    distance: Value


class BoundaryRule:
    def __init__(self, problem: Problem, frame: Frame) -> None:
        geometry, self.problem = problem.geometry, problem
        self.faces, self.stops, self.walls = frame.faces, geometry.stops, geometry.walls
        self.enclosures: dict[int, Program] = {}
        self.clocks = {*geometry.clocks, *geometry.gates}
        self.dates, self.periods, self.layers = geometry.dates, geometry.periods, geometry.layers
        self.closing = {k for k in geometry.clocks if peeled(node_of(self.faces[k], 0))[1] > 0}  # type: ignore[arg-type]
        # Mirroring copes with any number of flat walls at once, so their corners need no care.
        in_stops = {k for stop in self.stops for k in stop.faces}
        lone = {k for w in self.walls for part in _pieces(w) if (k := part.face) is not None}
        nodes = {k: node_of(self.faces[k], problem.dim) for k in lone - in_stops}
        flat = {k for k, n in nodes.items() if n and (n.degree <= 1 or _is_polyhedral(n))}
        groups: dict[object, list[int]] = {}
        for k, face in enumerate(self.faces):
            if k not in self.clocks:
                groups.setdefault(None if k in flat else _surface(face, problem.dim), []).append(k)
        self.surfaces = list(groups.values())
        for k, face in enumerate(self.faces):
            if needs_enclosure(problem, face) and k not in {*flat, *self.clocks}:
                nodes = face.graph(problem.dim).roots  # type: ignore[attr-defined]
                (each,) = enclose(nodes, independent=problem.noise.is_diagonal)
                self.enclosures[k] = Program([each.down, each.linear, each.roughness])
        self.thin_stops = [stop for stop in self.stops if _may_be_leapt(problem, stop, self.faces)]
        self.seams = probes.seams(problem)

    def survey(self, xp: Arithmetic, x: Value, t: Value) -> list[Face]:
        return [Face(*xp.slopes(face, x, t), distance=t * math.nan) for face in self.faces]

    def holds(
        self,
        levels: Sequence[Value] | Mapping[int, Value],
        regions: list[Region],
        strictly: bool = False,
    ) -> Value:
        """Whether the states with these levels lie in any of `regions`."""
        test = operator.lt if strictly else operator.le
        each = [r.fold(lambda k: test(levels[k], 0), operator.and_, operator.or_) for r in regions]
        return functools.reduce(operator.or_, each)

    def is_inside(self, xp: Arithmetic, x: Value, t: Value) -> Value:
        levels, always = [xp.value(face, x, t) for face in self.faces], t == t
        inside = always & ~self.holds(levels, self.stops) if self.stops else always
        return inside & ~self.holds(levels, self.walls, strictly=True) if self.walls else inside

    def measure(self, xp: Arithmetic, faces: list[Face], sigma: Sigma) -> list[Value]:
        """Set each face's distance, and return how fast noise moves each level."""
        spreads = []
        for face, function in zip(faces, self.faces, strict=True):
            if isinstance(function, Sphere) and sigma.noise.is_isotropic:
                # Its level tells its slope, which spares a pass over all coordinates.
                unit = xp.entry(xp.constant(np.array([2 * function.sign / function.radius])), 0)
                variance = sigma.entries * sigma.entries * (1 - unit * face.level)
            else:
                variance = sigma.variance_of(face.gradient)
            spreads.append(xp.apply("sqrt", variance))
        for face, spread in zip(faces, spreads, strict=True):
            # At a kink the gradient may be no number, and the level then speaks by its sign.
            face.distance = face.level / (xp.where(spread > 0, spread, 0.0) + _TINY)
        return [xp.where(spread > 0, spread, 0.0) for spread in spreads]

    def limit(
        self,
        xp: Arithmetic,
        rule: Rule[Value],
        at: Local,
        faces: list[Face],
        around: Surroundings | None,
        curvatures: Value,
        longest: Value,
    ) -> tuple[Value, Value]:
        """The step that keeps clear of every boundary, and the strain that they put on the trial.

        Beside a face the step is `smallest`, and near a second face a share of the distance to
        that one. A face with an enclosure counts as flat only once that shows it to be.
        """
        spreads = self.measure(xp, faces, at.sigma)
        shortest, sqrt = self._shortest(xp, rule, faces), functools.partial(xp.apply, "sqrt")
        margin = rule.margin * (1.0 if at.sigma.noise.function is None else _NOISE_GROWTH)
        steps, strains = [], []
        for k, (face, spread) in enumerate(zip(faces, spreads, strict=True)):
            rise = face.rate + (0.0 if at.velocity is None else xp.dot(face.gradient, at.velocity))
            approach = xp.where(rise < 0, rise * (-1 / _DRIFT_SHARE), 0.0)
            level, spread, strain = xp.maximum(face.level, 0.0), margin * spread, 0.0 * face.level
            if k in self.clocks:
                # Steps land on its date. It keeps the set open only if it holds beyond this
                # instant.
                is_active = (face.level < 0) if k in self.closing else (face.level <= 0)
                is_active = is_active & (
                    face.level < (-math.inf if k in self.problem.geometry.gates else math.inf)
                )
                steps.append(xp.where(is_active, 0.0, math.inf))
                strains.append(xp.where(is_active, 9.0, 0.0))
                continue
            if k in self.enclosures and around is not None:
                down, linear, rough = xp.run(self.enclosures[k], at.x, **around.inputs)
                bent = xp.maximum(rough / rule.bent, (linear - down) * (1 / _TURNING))
                bent = bent / (linear + _TINY)
                is_flat, is_clear = bent <= 1, down < level
                spread = spread + xp.where(is_flat, rough, 0.0) / sqrt(around.step)
                step = xp.maximum(safe_step(level, spread, approach, sqrt), shortest)
                step = xp.where(is_clear, math.inf, xp.where(is_flat, step, 0.0))
                strain = xp.where(bent < 9, bent, 9.0)
                strain = xp.where(is_clear, xp.minimum(down / level, strain), strain)
                face.distance = xp.where(is_flat | (level == 0), face.distance, math.inf)
            else:
                approach = approach + xp.entry(curvatures, k)
                step = _safe_within(xp, longest, level, spread, approach)
                if not isinstance(self.faces[k], Native):
                    step = xp.where(xp.dot(face.gradient, face.gradient) > 0, step, 0.0)
                step = xp.maximum(step, shortest)
            # A face that holds already does not shield the others of an intersection.
            steps.append(xp.where(face.level < 0, 0.0, step))
            strains.append(xp.where(face.level < 0, 9.0, strain))
        regions = [*self.stops, *self.walls]
        allowed = [region.fold(steps.__getitem__, xp.maximum, xp.minimum) for region in regions]
        allowed += [self._to_seam(xp, rule, at, k) for k in self.seams]
        strained = [region.fold(strains.__getitem__, xp.minimum, xp.maximum) for region in regions]
        for sides in self.layers:
            # A path is on one side of a layer, and has to keep clear of the other.
            each = (side.fold(steps.__getitem__, xp.maximum, xp.minimum) for side in sides)
            allowed.append(xp.maximum(functools.reduce(xp.maximum, each), shortest))
            each = (side.fold(strains.__getitem__, xp.minimum, xp.maximum) for side in sides)
            if around is not None:
                strain = functools.reduce(xp.minimum, each)
                strained.append(xp.where(around.step > shortest, strain, 0.0))
        return (
            functools.reduce(xp.minimum, allowed, math.inf + rule.largest),
            functools.reduce(xp.maximum, strained, 0.0 * at.time),
        )

    def _shortest(self, xp: Arithmetic, rule: Rule[Value], faces: list[Face]) -> Value:
        if len(self.surfaces) < 2:
            return rule.smallest
        nearest, *others = (
            functools.reduce(xp.minimum, [abs(faces[k].distance) for k in surface])
            for surface in self.surfaces
        )
        second = math.inf + rule.largest
        for distance in others:
            second = xp.minimum(second, xp.maximum(nearest, distance))
            nearest = xp.minimum(nearest, distance)
        return xp.maximum(xp.minimum(rule.corner * second * second, rule.smallest), rule.in_corner)

    def _to_seam(self, xp: Arithmetic, rule: Rule[Value], at: Local, k: int) -> Value:
        """A function that differs between the ends of a period jumps where they meet."""
        ends, x = xp.constant(np.array(self.problem.periods[k])), xp.entry(at.x, k)
        gap = xp.maximum(xp.minimum(x - xp.entry(ends, 0), xp.entry(ends, 1) - x), 0.0)
        spread = rule.margin * xp.entry(at.sigma.sizes() + 0.0 * at.x, k)
        speed = 0.0 if at.velocity is None else abs(xp.entry(at.velocity, k)) / _DRIFT_SHARE
        step = safe_step(gap, spread, speed, functools.partial(xp.apply, "sqrt"))
        return xp.maximum(step, rule.corner * rule.smallest)

    def next_date(self, xp: Arithmetic, t: Value, horizon: Value) -> Value:
        """The first time after `t` on which a step must land."""
        found = horizon
        if self.dates:
            dates = xp.constant(np.array(self.dates))
            ahead = xp.where(dates * (1 - ROUNDING) > t, -dates, -math.inf)
            found = xp.minimum(-xp.largest(ahead), found)
        for k in range(len(self.periods)):
            period = xp.entry(xp.constant(np.array(self.periods)), k)
            found = xp.minimum((xp.apply("floor", t / period + ROUNDING) + 1) * period, found)
        return found

    def _is_hit(self, xp: Arithmetic, region: Region, faces: list[Face], step: Value) -> Value:
        if region.face in self.clocks:
            return faces[region.face].level <= 0
        if region.face is not None:
            return faces[region.face].distance <= BOUNDARY_SHIFT * xp.apply("sqrt", step)
        for k in () if region.is_union else (part.face for part in region.parts):
            # The shift makes up for what is unseen between steps, and so only while the set is
            # there.
            if k in self.closing:
                step = xp.minimum(step, xp.maximum(-faces[k].level, 0.0))
            elif k in self.problem.geometry.gates:
                step = 0.0 * step
        each = (self._is_hit(xp, part, faces, step) for part in region.parts)
        return functools.reduce(operator.or_ if region.is_union else operator.and_, each)

    def stop(self, xp: Arithmetic, faces: list[Face], step: Value, running: Value) -> Value:
        """The stop that each path has hit, when its steps there have the length `step`."""
        stop = running
        for i, region in reversed(list(enumerate(self.stops))):
            stop = xp.where(self._is_hit(xp, region, faces, step), float(i), stop)
        for face in faces:
            stop = xp.where((stop == RUNNING) & (face.level != face.level), float(BLOWN_UP), stop)
        return stop

    def squared_distance(self, xp: Arithmetic, faces: list[Face]) -> Value:
        """About the time that noise takes to reach the nearest stop."""
        each = [r.fold(lambda k: faces[k].distance, xp.maximum, xp.minimum) for r in self.stops]
        nearest = functools.reduce(xp.minimum, each)
        return nearest * nearest

    def remoteness(self, xp: Arithmetic, faces: list[Face], units: Value) -> Value:
        """The level of the nearest stop, in its unit."""
        levels = [face.level / xp.entry(units, k) for k, face in enumerate(faces)]
        each = [region.fold(levels.__getitem__, xp.maximum, xp.minimum) for region in self.stops]
        return functools.reduce(xp.minimum, each)
