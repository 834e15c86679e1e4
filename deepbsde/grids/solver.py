"""The linear equation for ψ on a grid, solved backwards in time, and its slopes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from deepbsde.graphs.graph import uses_time
from deepbsde.grids.chain import STOPPED, Chain
from deepbsde.integrators.segments import Paths
from deepbsde.problems.functions import is_timed
from deepbsde.problems.problem import Problem

# A matrix whose entries lie further from its diagonal than this is solved as a sparse one.
_WIDEST_BAND = 100
# Cells beyond a boundary that get values from within it.
_RIM = 3


@dataclass(frozen=True)
class Equation:
    """ψ is E[S], or at α > 0 E[exp(−α(S − shift))].

    With `killing`, it is the chance to reach a stop before being killed at that rate.
    """

    alpha: float = 0.0
    shift: float = 0.0
    killing: Callable[[Paths], np.ndarray] | None = None

    def worth(self, cost: np.ndarray) -> np.ndarray:
        """ψ where the terminal cost is `cost`."""
        if self.killing is not None:
            return np.ones(len(cost))
        return np.exp(-self.alpha * (cost - self.shift)) if self.alpha else cost

    def rates(self, chain: Chain) -> tuple[np.ndarray, np.ndarray]:
        """At which ψ is lost and gained, in each row of `chain`."""
        if self.killing is not None:
            return self.killing(Paths.start(chain.x, chain.node)), 0 * chain.t
        cost, discount = chain.read(chain.problem.running_cost), chain.problem.functional.discount
        killing = self.alpha * cost + (0.0 if discount is None else chain.read(discount))
        return killing, cost * (not self.alpha)


def tabulated(
    problem: Problem, equation: Equation, axes: Sequence[np.ndarray], times: np.ndarray
) -> np.ndarray:
    """For each time and node ψ, σᵀ∇ψ, and σᵀ∇ of that, all in a row."""
    varies = any(map(is_timed, [*problem.dynamics, *problem.costs])) or uses_time(
        problem.jumps.roots
    )
    chain = Chain(problem, axes, times if varies else times[-1:], equation.worth)
    psi = _solved(chain, times, equation).ravel()
    rows = np.arange(len(psi)) % len(chain.t)
    inside, first = chain.is_inside[rows], np.arange(len(psi)) - chain.node[rows]
    slopes = []
    for k, pair in enumerate(chain.pairs):
        gaps = [move.shift[rows, k] for move in pair]
        ends = [
            np.where(m.to[rows] == STOPPED, m.worth[rows], psi[first + m.to[rows]]) for m in pair
        ]
        below, above = ((end - psi) / gap for end, gap in zip(ends, gaps, strict=True))
        slopes.append((below * gaps[1] - above * gaps[0]) / (gaps[1] - gaps[0]))
    sigma = np.nan_to_num(chain.sigma[rows] if len(chain.sigma) > 1 else chain.sigma)
    shape = (len(times), *chain.shape)
    z = _spread_out(
        sum(sigma[:, k] * each[:, None] for k, each in enumerate(slopes)), inside, shape
    )
    bends = sum(
        sigma[:, k, :, None]
        * np.gradient(z.reshape(*shape, -1), axis, axis=k + 1).reshape(len(z), 1, -1)
        for k, axis in enumerate(axes)
    )
    bends = _spread_out(np.reshape(bends, (len(z), -1)), inside, shape)
    psi = _spread_out(psi[:, None], ~chain.is_walled[rows], shape)
    return np.nan_to_num(np.hstack([psi, z, bends]), posinf=0.0, neginf=0.0)


def _spread_out(values: np.ndarray, known: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values`, in which rows that are not `known` take those of a neighbour."""
    values, known = (
        np.where(known[:, None], values, 0.0).reshape(*shape, -1),
        known.reshape(shape).copy(),
    )
    for axis in list(range(1, len(shape))) * _RIM:
        table, has = np.moveaxis(values, axis, 0), np.moveaxis(known, axis, 0)
        for source, sink in ((slice(1, None), slice(-1)), (slice(-1), slice(1, None))):
            fills = has[source] & ~has[sink]
            table[sink][fills], has[sink][fills] = table[source][fills], True
    return values.reshape(known.size, -1)


def _solved(chain: Chain, times: np.ndarray, equation: Equation) -> np.ndarray:
    """ψ (times, nodes), by implicit steps. They keep it positive, however small it gets."""
    problem, count, inside = chain.problem, chain.count, chain.is_inside
    killing, source = (np.nan_to_num(each * inside, posinf=0.0) for each in equation.rates(chain))
    to, rates = (np.array([getattr(m, name) for m in chain.moves]) for name in ("to", "rate"))
    rates[to == chain.node] = 0.0
    stop = (
        np.where(chain.is_stopped, (chain.levels <= 0).argmax(axis=0), -1)
        if problem.levels
        else 0 * chain.node - 1
    )
    source = source + sum(m.rate * m.worth * (m.to == STOPPED) for m in chain.moves)
    source = np.where(inside, source, chain.stop_worth(chain.x, chain.t, stop))
    # A node from which nothing moves keeps its equation solvable.
    leaving = rates.sum(axis=0) + killing
    diagonal = np.where(inside, leaving + 1e-14 * np.median(abs(leaving[inside])), 1.0)
    rates[to == STOPPED] = 0.0
    to = np.where(rates > 0, to, chain.node)
    band = int(abs(to - chain.node).max())
    psi = np.zeros((len(times), count))
    for i in reversed(range(len(times))):
        rows = slice(first := i * count % len(chain.t), first + count)
        if i == len(times) - 1 and problem.horizon:
            last = np.where(stop[rows] < 0, len(problem.levels), stop[rows])
            psi[i] = chain.stop_worth(chain.x[rows], chain.t[rows], last)
            continue
        pace = inside[rows] / (times[i + 1] - times[i]) if i < len(times) - 1 else 0.0
        later = psi[min(i + 1, len(times) - 1)]
        system = to[:, rows], rates[:, rows], diagonal[rows] + pace, source[rows] + pace * later
        psi[i] = _solution(*system, band)
    return psi


def _solution(
    to: np.ndarray, rates: np.ndarray, diagonal: np.ndarray, right: np.ndarray, band: int
) -> np.ndarray:
    count = len(diagonal)
    nodes, shares = np.arange(count), -(rates / diagonal).ravel()
    if band <= _WIDEST_BAND:
        places = ((band + nodes - to) * count + to).ravel()
        matrix = np.bincount(places, shares, (2 * band + 1) * count).reshape(-1, count)
        matrix[band] += 1.0
        return scipy.linalg.solve_banded((band, band), matrix, right / diagonal, check_finite=False)
    from scipy import sparse  # It is slow to import, and few problems need it.
    from scipy.sparse.linalg import splu

    entries = shares, (np.tile(nodes, len(to)), to.ravel())
    spread = sparse.csc_array(entries, (count, count)) + sparse.eye_array(count, format="csc")
    return splu(spread, diag_pivot_thresh=0.0).solve(right / diagonal)
