"""Where a step ends that has crossed a wall, a thin stop set or the end of a period."""

import operator
from collections.abc import Mapping, Sequence

import numpy as np

from deepbsde.integrators.arithmetic import Arithmetic, Value
from deepbsde.integrators.boundary import BoundaryRule
from deepbsde.integrators.transition import Local, Sigma
from deepbsde.problems.functions import Function
from deepbsde.problems.regions import Region

# Mirror images that are tried for each coordinate, and for as many more.
_IMAGES = 8


def _most_images(dim: int) -> int:
    return _IMAGES * (dim + _IMAGES)


def _mirrored(
    xp: Arithmetic,
    sigma: Sigma,
    wall: Function,
    x: Value,
    t: Value,
    which: Value,
    factor: float = 2.0,
) -> Value:
    level, normal, _ = xp.slopes(wall, x, t)
    across = sigma.times(sigma.times(normal, transposed=True))
    # Where noise dies at a wall, only its own normal is left to go by.
    across = xp.keep(xp.where(xp.dot(normal, across) > 0, across, normal))
    depth = -factor * level / xp.dot(normal, across)
    return xp.keep(xp.where(which & (level < 0), x + depth * across, x))


class Walls:
    def __init__(self, boundary: BoundaryRule) -> None:
        self.boundary, self.problem, self.faces = boundary, boundary.problem, boundary.faces
        self.stops, self.walls = boundary.stops, boundary.walls
        self.wall_levels = [self.problem.geometry.level(wall) for wall in self.walls]

    def reflected(
        self, xp: Arithmetic, at: Local, x: Value, t: Value, *, has_jumped: bool = False
    ) -> tuple[Value, Value]:
        """Mirror what lies behind a wall along σσᵀn, and wrap the result.

        This has weak order 1 (Bossy et al., 2004). A jump ends on the wall instead. The second
        result is 1 where no image was found in front of all walls, and the step was taken back.
        """
        if not self.walls:
            return self.wrapped(xp, x), 0.0 * t
        for wall in self.walls:
            if wall.face is None and not has_jumped:
                x = self._turned_back(xp, at, wall, xp.keep(x), t)

        def is_behind(x: Value) -> Value:
            levels = [xp.value(face, x, t) for face in self.faces]
            behind = self.boundary.holds(levels, self.walls, strictly=True)
            return behind & ~self.boundary.holds(levels, self.stops) if self.stops else behind

        def mirrored(x: Value, behind: Value) -> Value:
            for wall in self.wall_levels:
                x = _mirrored(xp, at.sigma, wall, x, t, behind, 1 + 1e-9 if has_jumped else 2.0)
            return x

        # An image may lie behind another wall, and a sharp corner needs many.
        most = _most_images(self.problem.dim)
        x, behind = xp.repeated(xp.keep(self.wrapped(xp, x)), is_behind, mirrored, most)
        return self.wrapped(xp, xp.where(behind, at.x, x)), xp.where(behind, 1.0, 0.0)

    def caught(self, xp: Arithmetic, at: Local, x: Value, t: Value) -> Value:
        """End a step inside a stop set that its chord passes through."""
        for stop in self.boundary.thin_stops:
            x = xp.keep(x)
            after = {k: xp.value(self.faces[k], x, t) for k in stop.faces}
            hits, entry, enters, leaves = self._chord(xp, at, stop, after)
            last = 1.0 + 0.0 * entry
            for k in stop.faces:
                is_held = (enters[k] <= entry) & (entry <= leaves[k])
                last = xp.where(is_held, xp.minimum(last, leaves[k]), last)
            leaps = hits & ~self.boundary.holds(after, [stop])
            x = xp.where(leaps, at.x + 0.5 * (entry + last) * (x - at.x), x)
        return x

    def _chord(
        self,
        xp: Arithmetic,
        at: Local,
        region: Region,
        after: Sequence[Value] | Mapping[int, Value],
    ) -> tuple[Value, Value, dict[int, Value], dict[int, Value]]:
        """Whether a step's chord meets `region`, and the share of the step at which it enters.

        Then come the shares between which each face holds. `after` has the levels at the end.
        """
        enters, leaves = {}, {}
        for k in region.faces:
            before = xp.value(self.faces[k], at.x, at.time)
            crossing = before / (before - after[k])
            enters[k] = xp.where(before < 0, -1.0, xp.where(after[k] < 0, crossing, 2.0))
            leaves[k] = xp.where(after[k] < 0, 1.0, xp.where(before < 0, crossing, -1.0))
        entry = region.fold(enters.__getitem__, xp.maximum, xp.minimum)
        hits = region.fold(
            lambda k: (enters[k] <= entry) & (entry <= leaves[k]), operator.and_, operator.or_
        )
        return hits, entry, enters, leaves

    def _turned_back(self, xp: Arithmetic, at: Local, wall: Region, x: Value, t: Value) -> Value:
        """Mirror a step in the face by which its chord enters a wall of several faces.

        The end alone does not tell: beyond the middle of a thin wall, the nearest face is the
        far one.
        """
        after = [xp.value(face, x, t) for face in self.faces]
        hits, entry, enters, _ = self._chord(xp, at, wall, after)
        if self.stops:
            hits = hits & ~(
                self.boundary.holds(after, self.stops) & self.boundary.holds(after, [wall])
            )

        def mirrored(x: Value) -> Value:
            for k in enters:
                x = _mirrored(xp, at.sigma, self.faces[k], x, t, hits & (enters[k] == entry))
            return x

        return xp.if_any(hits, lambda: mirrored(x), x)

    def wrapped(self, xp: Arithmetic, x: Value) -> Value:
        if not self.problem.periods:
            return x
        low, length = np.zeros((2, self.problem.dim))
        for k, (first, last) in self.problem.periods.items():
            low[k], length[k] = first, last - first
        turns = np.divide(1, length, out=np.zeros_like(length), where=length > 0)
        laps = xp.apply("floor", (x - xp.constant(low)) * xp.constant(turns))
        return xp.keep(x - laps * xp.constant(length))
