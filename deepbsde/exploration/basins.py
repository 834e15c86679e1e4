"""Map every basin that paths from the start can reach, however long they would take to.

A weighted ensemble spreads over the cells. Now and then its weights are set to the occupation of
the chain of its own moves (Warmflash et al., 2007), so it need not wait for a well to fill.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.engines.simulation import Simulation
from deepbsde.exploration.bins import Bins, cell_centres, cell_slopes, find, first_bins
from deepbsde.exploration.chain import BasinChain, Moves
from deepbsde.exploration.weighted_ensemble import SHIFT, STOPPED, Survey, resampled
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem

# Seconds of modelled work for one move of all walkers, and at most in all.
_MOVE_WORK, _MOST_WORK = 0.008, 25.0
# Moves between two solutions of the chain, and at most in all.
_ROUND, _MOST_MOVES = 30, 1500
# Cells are left alone once a path would visit them less often than this: next to a long wait,
# and next to a short one, in which a trap needs less of a chance to matter. So does a dear stop.
_UNVISITED, _UNVISITED_IF_SHORT = 1e-5, 1e-14
# The map is done when this many solutions in a row agree on the mean within a factor.
_STEADY, _AGREEING = 3, 1.6
# The cells may still grow this much then. Along soft modes their fringe never stops growing.
_GROWTH, _GROWTH_IF_SOFT = 1.03, 1.2
# Each move admits cells that are this much less likely than the last one did.
_DEEPER = 0.75
# A set of cells with no way out is taken for a basin once so many moves have been made in it.
_FEW_MOVES = 1000
_FRESH, _KEPT_STATES, _FEW_STATES = 64, 600, 12


@dataclass(frozen=True)
class BasinMap:
    """The `chain` on the sorted `cells`, with explored `states` and the row of the cell of each."""

    bins: Bins
    cells: np.ndarray
    centres: np.ndarray
    chain: BasinChain
    states: Paths
    homes: np.ndarray
    survey: Survey

    @property
    def has_states(self) -> np.ndarray:
        """For each basin, whether any of the `states` is in its core."""
        return np.bincount(self.chain.core[self.homes] + 1, minlength=len(self.chain) + 1)[1:] > 0

    def in_core(self, basin: int) -> Paths:
        return self.states[self.chain.core[self.homes] == basin]

    def importance_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """log importance (basins + 1, cells) and its slopes. The last row is for a first path."""
        rows = [self.chain.importance(k) for k in [*range(len(self.chain)), None]]
        logs = np.log(np.maximum(rows, 1e-300))
        return logs, np.array([cell_slopes(self.cells, row, self.centres) for row in logs])


def map_basins(
    problem: Problem, pilot: Pilot, simulation: Simulation, seed: int, found: Paths | None = None
) -> BasinMap | None:
    """None if no way to a stop is found. `found` are states at which a search saw paths linger."""
    known, mapped = problem.compiled.get("basins", (None, None))
    if known is not pilot:
        rough, scheme, bins = first_bins(problem, pilot, simulation, seed)
        if found is not None:
            # The pilot's paths left too soon to tell the pace of a basin.
            bins = _bins_at(found, rough.build(problem, scheme), pilot, bins, seed)
        for attempt in range(2):
            engine = rough.build(problem, scheme.within(bins.lag))
            key = stream_key(seed, Stream.EXPLORATION, 16 + attempt)
            if mapped := _Mapper(engine, pilot, bins, key, found).finished():
                break
            bins = bins.finer()
        problem.compiled["basins"] = pilot, mapped
    return mapped


def _bins_at(states: Paths, engine: Engine, pilot: Pilot, bins: Bins, seed: int) -> Bins:
    key = stream_key(seed, Stream.EXPLORATION)
    if len(states) < _FEW_STATES:
        # So few show no spread, until copies of them have moved apart.
        rows = np.arange(_FEW_STATES**2)
        copies = replace(states[rows % len(states)], number=rows)
        segment = engine.advance(copies, key, 4096, bins.lag)
        states = segment.end[segment.stop == RUNNING]
        if len(states) < _FEW_STATES:
            return bins
    ones = np.ones(len(states))
    lingering = replace(pilot, states=states, elapsed=ones * bins.lag, steps=ones * 64)
    scales = replace(pilot.scales, duration=float(states.time.max()))
    return Bins.of(engine, replace(lingering, scales=scales), key, bins.coordinates)


def dead_ends(first: np.ndarray, last: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The cells that seem to hold a path for ever, but only because few moves were made there.

    Walkers went `counts` times from the cells `first` to the cells `last`.
    """
    import scipy.sparse  # It is slow to import, and most problems need no chain.

    cells, sources = np.unique(first, return_inverse=True)
    n, (targets, is_known) = len(cells), find(cells, last)
    links = scipy.sparse.csr_array(
        (counts[is_known], (sources[is_known], targets[is_known])), (n, n)
    )
    count, group = scipy.sparse.csgraph.connected_components(links, connection="strong")
    own, other = group[sources], group[targets]
    is_thin, is_dead = np.bincount(own, counts, count) < _FEW_MOVES, np.zeros(count, bool)
    while True:
        leaves = (last == STOPPED) | (is_known & (own != other) & ~is_dead[other])
        found = is_thin & (np.bincount(own, leaves, count) == 0)
        if (found == is_dead).all():
            return cells[is_dead[group]] if not is_dead.all() else cells[:0]
        is_dead = found


class _Mapper:
    def __init__(
        self, engine: Engine, pilot: Pilot, bins: Bins, key: int, found: Paths | None
    ) -> None:
        self.engine, self.bins, self.key, self.problem = engine, bins, key, engine.problem
        self.rng = np.random.default_rng(key % 2**64)
        self.walkers = pilot.draw(pilot.elapsed, 2048, self.rng)
        is_usual = found is None and not pilot.has_dear_stop(self.problem)
        self.least = _UNVISITED if is_usual else _UNVISITED_IF_SHORT
        self.weights = np.full(len(self.walkers), 1.0)
        if found is not None:
            self.walkers = Paths.join([self.walkers, found])
            self.weights = np.append(self.weights, np.full(len(found), 1e-6))
        starts = self.problem.draw_starts(self.rng, 1024)
        self.first_cells = bins.locate(Paths.start(starts, np.arange(len(starts))))[1]
        self.records: list[tuple[np.ndarray, ...]] = []
        self.samples: list[Paths] = []
        self.lags: list[float] = []
        self.work, self.population, self.is_weighted = 0.0, 4e3, False
        self.depth = self.least

    def finished(self) -> BasinMap | None:
        means, sizes, mapped = [], [], None
        while self.work < _MOST_WORK and len(self.records) < _MOST_MOVES and len(self.walkers):
            for _ in range(_ROUND):
                self._move()
            mapped = self._solved()
            chain = mapped.chain
            self.work += costs.sparse_solution(len(mapped.cells), len(self.bins.widths)) * (
                2 + len(chain)
            )
            means.append(chain.value if chain.time < 1e40 * chain.lag else math.inf)
            sizes.append(int((chain.occupation > 100 * self.least).sum()))
            last = means[-_STEADY:]
            growth = _GROWTH_IF_SOFT if self.bins.coordinates.is_soft else _GROWTH
            has_stalled = len(sizes) > _STEADY and sizes[-1] <= growth * sizes[-_STEADY]
            if has_stalled and max(last) < _AGREEING * min(last):
                break
            if len(sizes) > 8 and means[-1] == math.inf and sizes[-1] <= 1.01 * sizes[-8]:
                break
            self._reweight(mapped)
        return mapped if means and means[-1] < math.inf else None

    def _move(self) -> None:
        engine, bins, rng = self.engine, self.bins, self.rng
        fresh = Paths.start(self.problem.draw_starts(rng, _FRESH), np.arange(_FRESH))
        walkers = Paths.join([self.walkers, fresh])
        weights = np.append(self.weights, np.full(_FRESH, 1 / _FRESH))
        # The landscape is flooded gradually, so that no walker climbs far above the way out.
        least = max(self.least * self.is_weighted, weights.max() * self.depth)
        self.depth *= _DEEPER
        places, homes = bins.locate(walkers)
        cells, totals, chosen = resampled(homes, weights, self.population, least, rng)
        lags = bins.lags(places[chosen])
        each, numbers = (
            len(chosen) // len(cells),
            np.arange(len(chosen)) + (len(self.records) << 32),
        )
        segment = engine.advance(replace(walkers[chosen], number=numbers), self.key, 4096, lags)
        sound, going = segment.stop != BLOWN_UP, segment.stop == RUNNING
        self.walkers, self.weights = segment.end[going], np.repeat(totals / each, each)[going]
        targets = np.full(len(chosen), STOPPED)
        targets[going] = bins.locate(self.walkers)[1] if going.any() else 0
        moves = (np.repeat(cells, each) << SHIFT | targets)[sound]
        pairs, which = np.unique(moves, return_inverse=True)
        terms = (np.ones(len(chosen)), np.abs(segment.cost), lags / bins.lag)
        self.records.append((pairs, np.array([np.bincount(which, t[sound]) for t in terms])))
        self.samples.append(segment.start[rng.integers(len(chosen), size=_KEPT_STATES)])
        self.samples = self.samples[-2 * _ROUND :]
        usual = segment.elapsed * bins.lag / lags
        self.lags.append(float(np.average(usual, weights=np.repeat(totals, each))))
        spent = engine.step_work * segment.steps.sum()
        spent += costs.resampled_segment(self.problem.dim) * len(chosen)
        self.work += spent + 2 * costs.POPULATION_CALL
        self.population = _MOVE_WORK * len(chosen) / spent

    def _solved(self) -> BasinMap:
        import scipy.sparse  # It is slow to import, and most problems need no chain.

        # Early moves count little, but a rare one among them is better than none.
        ages = np.where(np.arange(len(self.records)) < len(self.records) // 3, 0.05, 1.0)
        pairs, which = np.unique(np.concatenate([p for p, _ in self.records]), return_inverse=True)
        sums = np.hstack([each * age for (_, each), age in zip(self.records, ages, strict=True)])
        counts, spent, lengths = (np.bincount(which, each) for each in sums)
        first, last = pairs >> SHIFT, pairs & (2 * STOPPED - 1)
        kept = ~np.isin(first, dead_ends(first, last, counts))
        first, last, counts, spent, lengths = (
            a[kept] for a in (first, last, counts, spent, lengths)
        )
        cells, sources = np.unique(first, return_inverse=True)
        n, (targets, is_known), stopped = len(cells), find(cells, last), last == STOPPED
        # A move to a cell from which no walker went on says nothing, and is left out.
        totals = np.bincount(sources, counts * (is_known | stopped), n).clip(min=1e-9)
        leaves, chances = is_known & (targets != sources), counts / totals[sources]
        matrix = scipy.sparse.csr_array(
            (chances[leaves], (sources[leaves], targets[leaves])), (n, n)
        )
        rows, known = find(cells, self.first_cells)
        moves = Moves(
            matrix,
            np.bincount(sources, chances * stopped, n),
            np.bincount(sources, spent, n) / np.bincount(sources, counts, n),
            np.bincount(rows[known], minlength=n) / max(known.sum(), 1),
            np.bincount(sources, lengths, n) / np.bincount(sources, counts, n),
        )
        lag = float(np.median(self.lags[-_ROUND:]))
        chain = BasinChain(moves, max(self.bins.relaxation / lag, 1.0), lag)
        states = Paths.join(self.samples)
        places, homes = self.bins.locate(states)
        rows, known = find(cells, homes)
        centres = cell_centres(cells, rows[known], places[known])
        survey = Survey(first, last, counts, counts * stopped, states, cells, chain.occupation, lag)
        return BasinMap(self.bins, cells, centres, chain, states[known], rows[known], survey)

    def _reweight(self, mapped: BasinMap) -> None:
        rows, known = find(mapped.cells, self.bins.locate(self.walkers)[1])
        held = np.bincount(rows[known], self.weights[known], len(mapped.cells))
        occupation = mapped.chain.occupation
        # A cell that the chain does not reach yet keeps walkers, in case it soon does.
        wanted = np.where(occupation > 0, occupation, 10 * self.least)
        self.weights = np.where(
            known, self.weights / held[rows].clip(min=1e-300) * wanted[rows], 2 * self.least
        )
        self.weights, self.is_weighted = np.nan_to_num(self.weights).clip(1e-200, 1e200), True
