"""A Markov chain on a grid's nodes that moves as the problem does (Kushner and Dupuis, 2001)."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import exprel, ndtri

from deepbsde.grids.axes import corners
from deepbsde.problems.problem import Problem

# The points at which a jump's random size is tried.
_SIZES = 24
# A stop is at least this share of a cell away from a node.
_NEAREST = 0.02
# Of a cell in which the drift turns, to tell a pole from a zero.
_HALVINGS = 16
STOPPED = -1


@dataclass
class Move:
    """From each node at each time: to the node `to`, or if that is STOPPED into the `worth`."""

    to: np.ndarray
    worth: np.ndarray
    rate: np.ndarray
    shift: np.ndarray


class Chain:
    """Its arrays have a row for each node at each time. `worth` transforms a terminal cost."""

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        axes: Sequence[np.ndarray],
        times: np.ndarray,
        worth: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.problem, self.axes, self.worth = problem, axes, worth
        self.shape = tuple(map(len, axes))
        nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, problem.dim)
        self.count = len(nodes)
        self.x, self.t = np.tile(nodes, (len(times), 1)), times.repeat(len(nodes))
        self.node = np.tile(np.arange(len(nodes)), len(times))
        self.levels = np.array([self.read(level) for level in problem.levels]).reshape(
            -1, len(self.t)
        )
        self.is_stopped = (self.levels <= 0).any(axis=0)
        self.is_walled = np.any(
            [self.read(wall) < 0 for wall in problem.walls] or [self.t < 0], axis=0
        )
        self.sigma = problem.noise.at(*self._tensors(self.x, self.t)).numpy()
        if problem.noise.is_diagonal:
            self.sigma = self.sigma[:, :, None] * np.eye(problem.dim)
        drift = self.read(problem.drift) if problem.drift else 0 * self.x
        spread = np.einsum("nik,njk->nij", self.sigma, self.sigma) + 0 * drift[:, :, None]
        is_defined = np.isfinite(spread).all(axis=(1, 2)) & np.isfinite(drift).all(axis=1)
        self.is_walled = (self.is_walled | ~is_defined) & ~self.is_stopped
        self.is_inside = ~(self.is_stopped | self.is_walled)
        diffusion, self.moves = np.einsum("nii->ni", spread) / 2, []
        for move in self._diagonal_moves(spread):
            self.moves.append(move)
            drift = drift - move.rate[:, None] * move.shift
            diffusion = diffusion - move.rate[:, None] * move.shift**2 / 2
        # The moves down and up each axis.
        self.pairs = [self._axis_moves(k, drift[:, k], diffusion[:, k]) for k in range(problem.dim)]
        self.moves += [*itertools.chain(*self.pairs), *self._jumps()]
        for move in self.moves:
            move.rate = np.where(self.is_inside & np.isfinite(move.rate), move.rate, 0.0).clip(
                min=0
            )

    @staticmethod
    def _tensors(*arrays: np.ndarray) -> list[torch.Tensor]:
        return [torch.from_numpy(np.ascontiguousarray(each)) for each in arrays]

    @torch.no_grad()
    def read(self, function: Callable[..., torch.Tensor]) -> np.ndarray:
        return function(*self._tensors(self.x, self.t)).numpy()

    @torch.no_grad()
    def stop_worth(self, x: np.ndarray, t: np.ndarray, stop: np.ndarray) -> np.ndarray:
        found = np.zeros(len(x))
        for i in np.unique(stop[stop >= 0]):
            rows = stop == i
            found[rows] = self.worth(
                self.problem.costs[i](*self._tensors(x[rows], t[rows])).numpy()
            )
        return np.nan_to_num(found, posinf=0.0, neginf=0.0)

    def _toward(self, offsets: Sequence[int]) -> tuple[Move, np.ndarray]:
        """The move to a neighbour or to a stop on the way, and which rows are free to take it."""
        places = list(np.unravel_index(np.arange(self.count), self.shape))
        is_beyond: np.ndarray = np.zeros(self.count, bool)
        shift = np.zeros((self.count, len(self.axes)))
        for k, (axis, offset) in enumerate(zip(self.axes, offsets, strict=True)):
            gaps = np.diff(axis)
            shift[:, k] = offset * gaps[(places[k] + min(offset, 0)).clip(0, len(gaps) - 1)]
            places[k] = places[k] + offset
            if k in self.problem.periods and offset:
                places[k] %= len(gaps)
            is_beyond |= (places[k] < 0) | (places[k] >= len(axis))
        to, shift = (
            np.take(np.ravel_multi_index(places, self.shape, mode="clip"), self.node),
            shift[self.node],
        )
        rows, is_beyond = np.arange(len(to)) - self.node + to, is_beyond.take(self.node)
        worth = np.zeros(len(to))
        if len(out := np.flatnonzero(self.is_inside & np.take(self.is_stopped, rows) & ~is_beyond)):
            here, there = self.levels[:, out], self.levels[:, rows[out]]
            shares = np.where(there <= 0, np.nan_to_num(here / (here - there), nan=1.0), np.inf)
            shift[out] *= shares.min(axis=0).clip(_NEAREST, 1)[:, None]
            worth[out] = self.stop_worth(
                self.x[out] + shift[out], self.t[out], shares.argmin(axis=0)
            )
            to[out] = STOPPED
        is_blocked = self.is_walled[rows] | is_beyond
        if self.problem.can_escape:
            to[is_beyond], is_blocked = STOPPED, is_blocked & ~is_beyond
            worth[is_beyond] = self.worth(np.zeros(1))[0]
        return Move(np.where(is_blocked, self.node, to), worth, np.zeros(len(to)), shift), rows

    def _diagonal_moves(self, spread: np.ndarray) -> list[Move]:
        """They carry the correlation of two coordinates."""
        if spread.shape[1] < 2 or not np.nan_to_num(spread[:, 0, 1]).any():
            return []
        moves = []
        for way in (1, -1):
            pair = [self._toward((side, side * way))[0] for side in (1, -1)]
            area = sum(abs(move.shift.prod(axis=1)) for move in pair)
            for move in pair:
                move.rate = (way * spread[:, 0, 1]).clip(min=0) / area
            moves += pair
        return moves

    def _axis_moves(self, k: int, drift: np.ndarray, diffusion: np.ndarray) -> list[Move]:
        """Rates that are exact for a constant drift, however strong (Scharfetter and Gummel)."""
        found = [self._toward([side * (i == k) for i in range(len(self.axes))]) for side in (-1, 1)]
        width = sum(abs(move.shift[:, k]) for move, _ in found) / 2
        for move, rows in found:
            gap = move.shift[:, k]
            between = np.where(self.is_inside[rows], (drift + drift[rows]) / 2, drift)
            least = np.maximum(diffusion, abs(between * gap) / 500 + 1e-300)
            is_parted = self._has_pole(
                k, np.flatnonzero((drift * gap < 0) & (drift[rows] * gap > 0)), gap
            )
            move.to[is_parted] = self.node[is_parted]
            if self.problem.dim == 1:
                self._wall_off(self.x[is_parted, 0] + gap[is_parted] / 2)
            move.rate = least / (abs(gap) * width) / exprel(-between * gap / least)
        return [move for move, _ in found]

    def _wall_off(self, poles: np.ndarray) -> None:
        """On a line no path gets beyond a pole, so ψ there must not leak into the cell it is in."""
        start, x = self.problem.x0[0], self.x[:, 0]
        low, high = (
            poles[poles < start].max(initial=-np.inf),
            poles[poles > start].min(initial=np.inf),
        )
        self.is_walled |= (x < low) | (x > high)
        self.is_inside &= ~self.is_walled

    @torch.no_grad()
    def _has_pole(self, k: int, rows: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """Those of `rows` whose drift turns within `gap` by way of infinity."""
        if not len(rows) or self.problem.drift is None:
            return rows[:0]
        x, t, gap = self.x[rows].copy(), self.t[rows], gap[rows]
        sizes: list[np.ndarray] = []
        for halvings in range(1, _HALVINGS):
            ahead = x + np.outer(gap / 2**halvings, np.arange(x.shape[1]) == k)
            drift = self.problem.drift(*self._tensors(ahead, t)).numpy()[:, k]
            x[drift * gap < 0], sizes = ahead[drift * gap < 0], [*sizes, abs(drift)]
        return rows[~(sizes[-1] < _HALVINGS * sizes[0])]

    def _jumps(self) -> list[Move]:
        problem, jumps, moves = self.problem, self.problem.jumps, []
        if not jumps:
            return []
        x, t = self._tensors(self.x, self.t)
        rates = jumps.rate(x, t).numpy()
        for draws, share in _quadrature(jumps.draws):
            changes = jumps.increments(x, t, torch.from_numpy(draws).expand(len(x), -1)).numpy()
            for kind in range(len(jumps)):
                shift = np.nan_to_num(changes[:, kind])
                after = problem.wrapped(self.x + shift)
                stop = problem.stop_at(*self._tensors(after, self.t)).numpy()
                worth, is_out = self.stop_worth(after, self.t, stop), stop >= 0
                for to, weight in corners(self.axes, list(after.T)):
                    rate = rates[:, kind] * weight * share
                    to = np.where(
                        self.is_walled[np.arange(len(to)) - self.node + to], self.node, to
                    )
                    moves += [Move(np.where(is_out, STOPPED, to), worth, rate, shift)] * bool(
                        rate.any()
                    )
        return moves


def _quadrature(draws: int) -> list[tuple[np.ndarray, float]]:
    """Points and weights for so many standard normals. For one, the points reach into its tails."""
    if draws == 1:
        points = np.linspace(-4.5, 4.5, _SIZES)
        weights = np.exp(-(points**2) / 2)
        return list(zip(points[:, None], weights / weights.sum(), strict=True))
    count, rng = _SIZES if draws else 1, np.random.default_rng(0)
    shares = rng.permuted(np.tile((np.arange(count) + 0.5) / count, (draws, 1)), axis=1)
    return [(point, 1 / count) for point in np.ascontiguousarray(ndtri(shares).T)]
