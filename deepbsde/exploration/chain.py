"""The basins of a Markov chain of cells, and the slow process of its moves between them.

A basin is a set that the chain leaves far more slowly than it mixes within it, and its *core* is
where the chain spends most of its time there. With the cores absorbing, every linear system here
is well conditioned, however long the waits are.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

# A core is the connected cells with at least this share of the peak's density.
_CORE = 0.3
# A basin holds a path this many times as long as mixing in its core takes.
_SEPARATION = 40.0
_MOST_BASINS, _MOST_TRIES = 48, 96
# What leaves a set from which no way out has been seen yet.
_LEAK = 1e-60


@dataclass(frozen=True)
class Moves:
    """A chain on n cells: `chances` (n, n) without its diagonal, and for each cell the chance that
    a move `stops` and the size of its `costs`. `start` is the law of the first cell. `lengths`
    are the times of the moves, in units of the usual one's.
    """

    chances: Any
    stops: np.ndarray
    costs: np.ndarray
    start: np.ndarray
    lengths: np.ndarray

    def solver(self, absorbing: np.ndarray, killing: float = 1e-12) -> Any:
        """The factors of 1 − P, with the rows of the `absorbing` cells those of the identity."""
        import scipy.sparse  # It is slow to import, and most problems need no chain.

        # The diagonal is a sum of what leaves, since 1 less what stays would lose small chances.
        leaving = np.where(absorbing, 1.0, self.chances.sum(axis=1) + self.stops + killing)
        matrix = scipy.sparse.diags_array(leaving) - self.chances * ~absorbing[:, None]
        return factored(matrix)


def factored(matrix: Any) -> Any:
    """The LU factors of a chain's matrix. Pivots on its diagonal keep the small chances."""
    from scipy.sparse.linalg import splu  # It is slow to import.

    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})


def absorbed(chances: np.ndarray, stops: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The V that solves V = costs + P V for a small chain, by elimination with no subtraction.

    The diagonal of `chances` is ignored (Grassmann, Taksar and Heyman, 1985). `costs` may have
    several columns.
    """
    chances, stops, costs, n = chances.copy(), stops + _LEAK, costs.astype(float), len(stops)
    leaving = np.empty(n)
    for k in reversed(range(n)):
        leaving[k] = chances[k, :k].sum() + stops[k]
        through = chances[:k, k] / leaving[k]
        chances[:k, :k] += np.outer(through, chances[k, :k])
        stops[:k] += through * stops[k]
        costs[:k] += np.multiply.outer(through, costs[k])
    for k in range(n):
        costs[k] = (costs[k] + chances[k, :k] @ costs[:k]) / leaving[k]
    return costs


class BasinChain:
    """A *cycle* runs from a core until the chain is next in any core, or stops.

    Attributes:
        core: For each cell the number of the basin whose core it is in, or −1.
        mixing: For each basin, the moves that mixing in its core takes.
        chances, stops, costs, lengths: Of a cycle from each basin.
        cycles: How many a path from the start makes in each basin.
        values: The mean cost from each basin.
        occupation: The moves that a path from the start makes in each cell.
    """

    def __init__(self, moves: Moves, relaxation: float, lag: float) -> None:
        self.moves, self.lag = moves, lag
        self.core, self.mixing, laws = _cores(moves, relaxation)
        count, inside = len(self.mixing), self.core >= 0
        solver = moves.solver(inside)
        own = np.column_stack([moves.stops, moves.costs, moves.lengths])
        outside = own * ~inside[:, None]
        ahead = solver.solve(np.hstack([self.core[:, None] == np.arange(count), outside])).clip(
            min=0
        )
        self._reach, self._to_stop, self._cost_ahead = ahead[:, :count], ahead[:, -3], ahead[:, -2]
        cycle = laws @ (moves.chances @ ahead)
        self.chances = cycle[:, :count] * ~np.eye(count, dtype=bool)
        self.stops, self.costs, self.lengths = (cycle[:, count:] + laws @ own).T
        self.arrivals = moves.start @ self._reach
        green = absorbed(self.chances, self.stops, np.eye(count))
        self.cycles, self.values = self.arrivals @ green, green @ self.costs
        # The chance that a path from the start ever gets to each basin.
        self.reached = self.cycles / green.diagonal()
        in_cores = self.cycles @ laws
        source = (moves.start + moves.chances.T @ in_cores) * ~inside
        self.occupation = np.where(inside, in_cores, solver.solve(source, "T").clip(min=0))
        self.value = float(self.occupation @ moves.costs)

    def __len__(self) -> int:
        return len(self.mixing)

    @property
    def time(self) -> float:
        return self.lag * float(self.occupation @ self.moves.lengths)

    def gaps(self, basin: int) -> tuple[np.ndarray, float]:
        """How much V changes when a cycle from `basin` ends in each core, and in a stop."""
        own = self.values[basin]
        # Basins with nearly one V must still be seen to exchange.
        return np.abs(self.values - own) + 0.02 * own * (np.arange(len(self)) != basin), own

    def stake(self, basin: int) -> float:
        """The mean size of what a cycle from `basin` adds to the answer."""
        to_cores, to_stop = self.gaps(basin)
        return float(
            self.costs[basin] + self.chances[basin] @ to_cores + self.stops[basin] * to_stop
        )

    @property
    def shares(self) -> np.ndarray:
        """The relative change in the answer if all that is known of a basin were off by 100%."""
        stakes = np.array([self.stake(basin) for basin in range(len(self))])
        return self.cycles * stakes / (2 * self.value or 1.0)

    def importance(self, basin: int | None) -> np.ndarray:
        """For each cell, the size of what a cycle from `basin`, or a first path, has yet to add."""
        to_cores, to_stop = (self.values, 0.0) if basin is None else self.gaps(basin)
        found = self._cost_ahead + self._reach @ to_cores + self._to_stop * to_stop
        return found if basin is None else np.where(self.core == basin, self.stake(basin), found)


def _cores(moves: Moves, relaxation: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's core, each core's mixing time, and the law (basins, cells) within each.

    Cores are added where the chain lingers, until it soon reaches one or a stop from everywhere.
    """
    from scipy.sparse.csgraph import connected_components

    n, patience = len(moves.stops), _SEPARATION * relaxation
    core, rejected, laws = np.full(n, -1), np.zeros(n, bool), []
    mixing: list[float] = []
    for _ in range(_MOST_TRIES):
        free = core < 0
        solver = moves.solver(~free, 1 / patience)
        lingers = (solver.solve(free / patience) > 0.6) & free & ~rejected
        if not lingers.any() or len(mixing) == _MOST_BASINS:
            break
        density = 1.0 * lingers
        for _ in range(4):
            density = solver.solve(density, "T") * free / patience
        peak = int(np.argmax(density * ~rejected))
        crowded = np.flatnonzero(density >= _CORE * density[peak])
        labels = connected_components(moves.chances[crowded][:, crowded], connection="strong")[1]
        members = crowded[labels == labels[np.searchsorted(crowded, peak)]]
        law = np.bincount(members, density[members], n) / density[members].sum()
        time = _mixing_time(moves, members, relaxation)
        # What survives being killed after `_SEPARATION` mixing times outlasts those.
        rate = 1 / (_SEPARATION * time)
        elsewhere = (density >= _CORE * density[peak]) & (law == 0)
        if law @ moves.solver(~free | elsewhere, rate).solve((free & ~elsewhere) * rate) > 0.5:
            core[members] = len(mixing)
            mixing.append(time)
            laws.append(law)
        else:
            rejected[members] = True
    return core, np.array(mixing), np.array(laws).reshape(-1, n)


def _mixing_time(moves: Moves, members: np.ndarray, least: float) -> float:
    """The relaxation time of the chain that is kept to a core, or a guess for a very large one."""
    inner = moves.chances[members][:, members].toarray() if len(members) <= 600 else None
    if inner is None:
        return max(least, float(len(members)) / 10)
    rates = np.sort(np.linalg.eigvals(np.diag(inner.sum(axis=1)) - inner).real)
    return max(least, 1 / rates[1]) if len(rates) > 1 and rates[1] > 0 else least
