"""The importance ψ of every cell, from the Markov chain of a survey's moves.

For a rare event ψ is the expected reward. For a long mean it is E[exp(−α K)], where K is the time
that a path spends in its basin before it stops: the paper's object, with a clock that stands still
on the way out. A well on that way then counts in full, however long paths rest in it.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from deepbsde.engines.simulation import Simulation
from deepbsde.exploration.basins import map_basins
from deepbsde.exploration.bins import Bins, cell_centres, cell_slopes, find, first_bins
from deepbsde.exploration.chain import factored
from deepbsde.exploration.coordinates import Coordinates
from deepbsde.exploration.weighted_ensemble import STOPPED, Survey, survey
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.segments import Paths
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.problem import Problem

_ATTEMPTS = 3
# Cells are too wide if log ψ rises across one by more than this, and than this share of the
# barrier. The steep part of the way is this quantile of the states on it.
_LARGEST_RISE, _LARGEST_SHARE, _STEEP = 2.0, 0.3, 0.97
# α times the relaxation time, and the share of the settled paths that the basin holds.
_ALPHA, _BASIN = 0.4, 0.9
# A mean is long if it is this many relaxation times. In many dimensions fewer will do, because a
# control variate is no rival there on long paths.
_METASTABLE, _METASTABLE_IF_INCOMPLETE = 200, 50
# A cell is still filling if it holds less than this share of what it will.
_FILLED = 0.1
# Over a lower barrier, splitting alone does as well as a control that must first be learned.
_HIGH_BARRIER = 8.0
# A path is at rest where ψ is at least this share of its top, and log ψ varies this little a lag.
_COMMITTED, _STILL = 0.05, 0.01


@dataclass(frozen=True)
class MarkovModel:
    """`log_psi`, its `slopes` and the `centres` have a row for each of the sorted `cells`.

    Attributes:
        states: Explored states, with the `relevance` of each to the paths that reach the goal.
        barrier: How far log ψ rises from where most paths are to the goal.
        mean: For a long mean, the chain's own rough stopping time.
        unsettled: The share of that time spent where plain paths do not get to in a run.
    """

    bins: Bins
    cells: np.ndarray
    log_psi: np.ndarray
    slopes: np.ndarray
    centres: np.ndarray
    is_resting: np.ndarray
    states: Paths
    relevance: np.ndarray
    barrier: float
    mean: float
    unsettled: float

    @property
    def is_complete(self) -> bool:
        """Whether ψ is known well enough to overrule a network. Time cells are too coarse."""
        return self.bins.coordinates.is_complete and not self.bins.problem.is_timed

    @property
    def is_worth_steering(self) -> bool:
        """Whether a control repays its training. It is quickly fitted to a complete model."""
        return self.is_complete or (self.barrier > _HIGH_BARRIER and self.unsettled < 1)

    @functools.cached_property
    def _steepness(self) -> float:
        """How far log ψ rises across a cell, on the steep part of the way."""
        rows = find(self.cells, self.bins.locate(self.states)[1])[0]
        sizes = np.linalg.norm(self.slopes[rows], axis=1)
        return float(np.quantile(sizes, _STEEP, weights=self.relevance, method="inverted_cdf"))

    @property
    def is_resolved(self) -> bool:
        """Whether the climb is spread over several cells."""
        if self.barrier > _LARGEST_RISE * len(self.cells):
            return False
        most = max(_LARGEST_RISE, _LARGEST_SHARE * self.barrier)
        return not (self.is_complete and self.mean > 0 and self._steepness > most)

    @property
    def turning_time(self) -> float:
        """About 1 / |u|² for the control of ψ, where that is strong."""
        return self.bins.lag / max(self._steepness, 1.0) ** 2

    @property
    def alpha(self) -> float:
        return _ALPHA / self.bins.relaxation

    def rim(self, settled: np.ndarray) -> float:
        """The log ψ up to which the basin reaches, given that of settled paths."""
        settled = np.nan_to_num(settled, nan=self.log_psi.min())
        return float(max(np.median(settled) + math.log(2), np.quantile(settled, 0.6)))

    @property
    def is_metastable(self) -> bool:
        least = _METASTABLE if self.is_complete else _METASTABLE_IF_INCOMPLETE
        return self.mean > least * self.bins.relaxation

    def read(self, paths: Paths) -> tuple[np.ndarray, np.ndarray]:
        """log ψ, which is NaN off the grid, and whether each path is at rest near the goal."""
        return self.at(*self.bins.locate(paths))

    def at(self, places: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, known = find(self.cells, cells)
        rise = np.einsum("ij,ij->i", self.slopes[rows], places - self.centres[rows]).clip(-2, 2)
        return np.where(known, self.log_psi[rows] + rise, np.nan), known & self.is_resting[rows]


def explore(
    problem: Problem, pilot: Pilot, simulation: Simulation, seed: int, *, by_level: bool = False
) -> MarkovModel | None:
    """None if no walker reaches the goal. `by_level` is as in `Coordinates.of`."""
    known, markov = problem.compiled.get(("markov", by_level), (None, None))
    if known is pilot:
        return markov
    rough, scheme, bins = first_bins(problem, pilot, simulation, seed)
    if by_level:
        coordinates, key = (
            Coordinates.of(problem, pilot, by_level=True),
            stream_key(seed, Stream.EXPLORATION),
        )
        # With one coordinate there is room for cells and moves that suit a steep slope.
        bins = Bins.of(rough.build(problem, scheme), pilot, key, coordinates).finer().finer()
    markov = None
    if bins.coordinates.is_learned and problem.has_running_cost:
        # One exploration serves both, and it follows the slow way through every basin.
        mapped = map_basins(problem, pilot, simulation, seed)
        markov = mapped and _solved(mapped.bins, mapped.survey)
        markov = markov and mapped and replace(markov, mean=mapped.chain.time, unsettled=1.0)
    for attempt in range(0 if markov else _ATTEMPTS):
        fitted = scheme.within(bins.lag)
        key = stream_key(seed, Stream.EXPLORATION, attempt)
        found = survey(rough.build(problem, fitted), pilot, bins, key)
        markov = (found and _solved(bins, found)) or markov
        if found and markov and markov.bins is bins and markov.is_resolved:
            break
        bins = bins.finer()
    problem.compiled["markov", by_level] = pilot, markov
    return markov


def _solved(bins: Bins, found: Survey) -> MarkovModel | None:
    import scipy.sparse  # It is slow to import, and most problems need no Markov model.

    cells, sources = np.unique(found.sources, return_inverse=True)
    n, (targets, is_known) = len(cells), find(cells, found.targets)
    stopped = found.targets == STOPPED
    # A move to a cell from which no walker went on says nothing, and is left out.
    moves = np.bincount(sources, found.counts * (is_known | stopped), n).clip(min=1)
    chances, leaves = found.counts / moves[sources], is_known & (targets != sources)
    rows, held = find(found.cells, cells)
    weights = np.where(held, found.weights[rows], 0.0)
    weights /= weights.sum()

    is_wait, killed = bins.problem.has_running_cost, np.full(n, 1e-14)
    if is_wait:
        order = np.argsort(-weights)
        basin = order[: 1 + np.searchsorted(np.cumsum(weights[order]), _BASIN)]
        killed[basin] = _ALPHA * found.lag / bins.relaxation
    # The diagonal is a sum of what leaves, since 1 less what stays would lose the small chances.
    diagonal = np.bincount(sources, chances * (leaves | stopped), n) + killed
    entries = (-chances[leaves], (sources[leaves], targets[leaves]))
    matrix = scipy.sparse.csc_array(entries, (n, n)) + scipy.sparse.diags_array(diagonal)
    factors = factored(matrix)
    psi = factors.solve(np.bincount(sources, found.rewards, n) / moves)
    mean, unsettled = math.nan, 0.0
    if is_wait:
        start = weights * killed / (weights @ killed)
        visits = factors.solve(start, "T").clip(min=0)
        mean = found.lag * float(visits.sum() / (start @ psi))
        unsettled = float((visits / visits.sum() - weights / _FILLED).clip(min=0).sum())
    if not (usable := psi > 1e-280).any():
        return None

    log_psi = np.log(psi.clip(min=1e-280))
    jumps = np.where(leaves, log_psi[targets] - log_psi[sources], 0.0)
    variation = np.bincount(sources, chances * (jumps**2 + stopped), n)
    is_resting = (variation < _STILL) & (psi > _COMMITTED * psi.max())
    flow, barrier = weights * psi, float(log_psi.max() - weights @ log_psi.clip(min=-100))
    cells, log_psi, is_resting, flow = (a[usable] for a in (cells, log_psi, is_resting, flow))

    places, homes = bins.locate(found.states)
    rows, known = find(cells, homes)
    centres = cell_centres(cells, rows[known], places[known])
    usual = np.quantile(flow, 0.5, weights=flow + 1e-300, method="inverted_cdf") + 1e-300
    relevance = (1e3 * flow[rows[known]] / usual).clip(1e-6, 1) ** 0.5
    slopes = cell_slopes(cells, log_psi, centres)
    parts = (cells, log_psi, slopes, centres, is_resting, found.states[known], relevance)
    return MarkovModel(bins, *parts, barrier, mean, unsettled)
