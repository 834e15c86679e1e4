"""`advance`, the one primitive that carries paths."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.integrators import linear, normals
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import BAD_RATE, BLOWN_UP, PILED_UP, STUCK, Paths, Rows, Segment
from deepbsde.integrators.step import Parts
from deepbsde.integrators.transition import Tabulated, noise_order
from deepbsde.lanes.matrices import times
from deepbsde.problems.problem import Problem

# The stop of a row that no segment reached.
UNUSED = -3


@dataclass(frozen=True)
class Orders(Rows):
    """What an engine is given for each path. `u`, `tilt` and `draws` have no columns without
    control.
    """

    x: np.ndarray
    time: np.ndarray
    number: np.ndarray
    steps: np.ndarray
    trial: np.ndarray
    u: np.ndarray
    duration: np.ndarray
    tilt: np.ndarray
    most_jumps: np.ndarray
    draws: np.ndarray


@dataclass(frozen=True)
class Tilt:
    """A control of jumps: `factors` (n, kinds) on their rates, for a segment of `most_jumps`.

    If the first jump is to be sized by `draws` that were picked with a preference, the logarithm
    of that preference is its `price`.
    """

    factors: np.ndarray
    most_jumps: float = 1.0
    draws: np.ndarray | None = None
    price: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Ends(Rows):
    """What an engine fills in for each segment."""

    x: np.ndarray
    time: np.ndarray
    steps: np.ndarray
    trial: np.ndarray
    elapsed: np.ndarray
    integrals: np.ndarray
    dw: np.ndarray
    stop: np.ndarray
    surprises: np.ndarray
    farthest: np.ndarray
    jumps: np.ndarray
    log_weight: np.ndarray
    jump_count: np.ndarray

    @classmethod
    def empty(cls, n: int, widths: dict[str, int]) -> "Ends":
        time, trial, elapsed, surprises, farthest = np.empty((5, n))
        x, integrals = np.empty((n, widths["x"])), np.empty((n, widths["integrals"]))
        dw = np.empty((n, widths["dw"]), np.float32)
        jumps = np.empty((n, widths["jumps"])), np.zeros(n), np.zeros(n)
        steps, stop = np.empty(n, np.int64), np.full(n, UNUSED, np.int64)
        return cls(x, time, steps, trial, elapsed, integrals, dw, stop, surprises, farthest, *jumps)


def widths(problem: Problem) -> dict[str, int]:
    """The size of each field of a step's `State` that is a vector."""
    integrals, sources = len(problem.functional.integrands), problem.noise.sources
    sizes = {"x": problem.dim, "dw": sources, "u": sources}
    sizes |= dict.fromkeys(("tilt", "jumps"), len(problem.jumps))
    return sizes | {"draws": problem.jumps.draws, "integrals": integrals, "last_rates": integrals}


class Engine(ABC):
    """Moves batches of one problem's paths by one scheme."""

    # Fewer paths than this take as long for a step as this many.
    width: int
    # Whether `advance` returns more than one segment of a path when it is asked to.
    takes_rounds = False

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme = problem, scheme
        self.mode = scheme.method, scheme.is_even
        if (key := ("parts", *self.mode)) not in problem.compiled:
            problem.compiled[key] = Parts(problem, *self.mode)
        self.parts: Parts = problem.compiled[key]
        self.frame, faces = self.parts.frame, len(self.parts.frame.faces)
        self.rule = scheme.rule(problem.horizon, noise_order(problem.noise), self.parts.slack)
        integrals = len(problem.functional.integrands)
        self.widths = widths(problem)
        self.vectors = {
            "quiet": np.array(scheme.quiet or [0.0] * problem.dim, float),
            "integrand_noises": np.array(scheme.integrand_noises or [0.0] * integrals, float),
            "curvatures": np.array([*scheme.curvatures, *[0.0] * (faces + 1)], float),
            "units": np.array([*scheme.units, *[1.0] * (faces + 1)], float),
        }
        self.tables: list[np.ndarray] = []
        if isinstance(self.parts.transition, Tabulated):
            self.tables = linear.transitions(problem, scheme.step_lengths)

    def advance(
        self,
        paths: Paths,
        key: int,
        steps: int,
        duration: float | np.ndarray = math.inf,
        u: np.ndarray | None = None,
        *,
        tilt: Tilt | None = None,
        until_jump: bool = False,
        rounds: int = 1,
        spot_check: bool = False,
    ) -> Segment:
        """Move each path by up to `steps` steps, until it stops or `duration` has passed.

        The control `u` (n, sources) is held fixed. It adds u dt to each ΔW, so the weight
        exp(−u·ΔW − ½|u|² Δt) is exact for the discrete chain. A path's noise depends only on
        `key`, its number and its step count.

        Under control, `tilt` steers the jumps. With `until_jump` a segment
        ends at its first jump, whose size `landings` knows beforehand.
        An engine may return up to `rounds` segments of each path, path by path and in order.
        With `spot_check`, each step is checked for surprises, which leaves the paths as they are.
        """
        n, rotation = len(paths), self.frame.rotation
        u = np.zeros((n, 0), np.float32) if u is None else np.ascontiguousarray(u, np.float32)
        if tilt is None:
            factors = np.ones((n, len(self.problem.jumps) * bool(u.size)))
            tilt = Tilt(factors, 1.0 if until_jump else np.inf)
        draws = tilt.draws
        if draws is None:
            draws = self.draws(paths, key) if u.size else np.zeros((n, 0))
        orders = Orders(
            _rotate(paths.x, rotation),
            **{k: np.ascontiguousarray(column) for k, column in vars(paths).items() if k != "x"},
            u=_rotate(u, rotation if u.size else None),
            duration=np.full(n, duration, np.float64),
            tilt=np.ascontiguousarray(tilt.factors, float),
            most_jumps=np.full(n, tilt.most_jumps, np.float64),
            draws=np.ascontiguousarray(draws),
        )
        ends = self._run(orders, key, int(min(steps, 2**62)), rounds, spot_check)
        rows = None
        if len(ends) > n:
            rows = np.flatnonzero(ends.stop != UNUSED)
            ends, paths = ends[rows], paths[rows // rounds]
        if self.problem.jumps:
            _refuse_trouble(self.problem, ends)
        back = None if rotation is None else rotation.T
        x, dw = _rotate(ends.x, back), _rotate(ends.dw, back)
        worth = self.problem.functional.worth(ends.integrals)
        ends.stop[~np.isfinite(worth.running + worth.log_factor + np.einsum("ij,ij->i", x, x))] = (
            BLOWN_UP
        )
        end = Paths(x, ends.time, paths.number, ends.steps, ends.trial)
        if rows is not None:
            later = np.flatnonzero(rows % rounds)
            paths[later] = end[later - 1]
        terminal_cost = self.problem.terminal_cost(x, ends.time, ends.stop)
        log_weight = ends.log_weight - tilt.price * (ends.jump_count > 0)
        if u.size:
            u = u if rows is None else u[rows // rounds]
            along, square = (np.einsum("ij,ij->i", u, v).astype(float) for v in (dw, u))
            log_weight = log_weight - along - square * ends.elapsed / 2
        sums = (ends.elapsed, *worth, terminal_cost, dw, ends.jumps, log_weight)
        return Segment(paths, end, *sums, ends.stop, ends.surprises, ends.farthest)

    def draws(self, paths: Paths, key: int) -> np.ndarray:
        """The standard normals that will size each path's next jump."""
        if not (count := self.problem.jumps.draws):
            return np.zeros((len(paths), 0))
        return normals.normals(key, paths.number, paths.steps, count, normals.Use.JUMP_SIZE)

    @torch.no_grad()
    def landings(self, paths: Paths, key: int, draws: np.ndarray | None = None) -> np.ndarray:
        """Where a jump of each kind would take each path now, (n, kinds, dim)."""
        jumps, draws = self.problem.jumps, self.draws(paths, key) if draws is None else draws
        x, t = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
        return (x[:, None] + jumps.increments(x, t, torch.from_numpy(draws))).numpy()

    @abstractmethod
    def stride(self, paths: int) -> int:
        """Steps that `paths` paths can take in a small part of a second."""

    @property
    @abstractmethod
    def step_work(self) -> float:
        """Rough seconds of one core for one step of one path: a model, and not a clock."""

    @abstractmethod
    def _run(self, orders: Orders, key: int, steps: int, rounds: int, spot_check: bool) -> Ends:
        """Take the steps, in the coordinates of `self.frame`."""


def _refuse_trouble(problem: Problem, ends: Ends) -> None:
    for row in np.flatnonzero(np.isin(ends.stop, (BAD_RATE, STUCK, PILED_UP)))[:1]:
        x, t = ends.x[row], ends.time[row]
        values = ", ".join(
            f"{name} = {each:g}" for name, each in zip(problem.names[:8], x, strict=False)
        )
        place = f"{values} and t = {t:g}"
        rates = problem.jumps.rate(torch.from_numpy(x)[None], torch.tensor([t]))[0].numpy()
        if ends.stop[row] == BAD_RATE:
            k = int(np.argmin((rates >= 0) & np.isfinite(rates)))
            raise InputError(
                f"jumps[{k}].rate is {rates[k]:g} at {place}, where a path went. A rate must be "
                "finite and 0 or more: write max(..., 0), or stop paths before they get there."
            )
        if ends.stop[row] == STUCK:
            raise InputError(
                f"jumps: every rate is 0 at {place}, so a path that gets there never moves again, "
                "and its time is infinite. Make that state a stop, or add a horizon."
            )
        raise InputError(
            f"jumps pile up in finite time: their rate has reached {rates.sum():.3g} at {place}. "
            "Bound the rates, or stop paths at a large state."
        )


def _rotate(rows: np.ndarray, rotation: np.ndarray | None) -> np.ndarray:
    return np.ascontiguousarray(rows) if rotation is None else times(rows, rotation)
