"""A weighted ensemble (Huber and Kim, 1996): each cell keeps its walkers, however unlikely it is.

The walkers follow the plain dynamics, so they spread along every route, and within a cell they
are distributed as plain paths would be.
"""

from dataclasses import dataclass, replace

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Engine
from deepbsde.exploration.bins import BITS, Bins
from deepbsde.exploration.directions import MOST_AXES
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths
from deepbsde.pilot.pilot import Pilot

# The cell of a walker that has stopped.
STOPPED = 1 << (BITS * MOST_AXES)
SHIFT = BITS * MOST_AXES + 1
# Seconds of modelled work: for about 300 moves, at most in all, and at least where the bins
# leaves out coordinates, whose own slow changes no count of cells shows.
_WORK, _MOST_WORK, _LEAST_IF_INCOMPLETE = 3.0, 12.0, 4.0
_MOST_CELLS, _FEWEST_WALKERS, _MOST_WALKERS = 4000, 12, 200
# Moves after the goal is first reached, and without a new cell before the search is given up.
_MOVES_AFTER, _PATIENCE = 100, 60
# Cells this much less likely than the goal's own flux lie on no route.
_NEGLIGIBLE = 1e-7
_KEPT_STATES = 40_000


@dataclass(frozen=True)
class Survey:
    """What the later half of the moves showed.

    Walkers went `counts` times from the cells `sources` to `targets`, and earned `rewards`.
    `states` are a sample of them, and `weights` the last ones of the `cells`. A usual move took
    the time `lag`, which whole steps make differ from the grid's.
    """

    sources: np.ndarray
    targets: np.ndarray
    counts: np.ndarray
    rewards: np.ndarray
    states: Paths
    cells: np.ndarray
    weights: np.ndarray
    lag: float


def survey(engine: Engine, pilot: Pilot, bins: Bins, key: int) -> Survey | None:
    """None if the walkers never reach the goal.

    For a mean time they start from the pilot's states and any stop is the goal. For a rare event
    they flow in at the start all the time, and the goal is a terminal cost.
    """
    problem, rng = engine.problem, np.random.default_rng(key % 2**64)
    is_fed = not problem.has_running_cost
    walkers = pilot.states[:0] if is_fed else pilot.survivors(4096, rng)
    weights = np.full(len(walkers), 1 / max(len(walkers), 1))
    row_work = costs.resampled_segment(problem.dim)
    moves: list[tuple[np.ndarray, ...]] = []
    samples: list[Paths] = []
    known, reached, last_news, flux, work, population = np.zeros(0, np.int64), 0, 0, 0.0, 0.0, 4e3
    while work < _MOST_WORK:
        if is_fed:
            fresh = Paths.start(problem.draw_starts(rng, _MOST_WALKERS), np.arange(_MOST_WALKERS))
            walkers = Paths.join([walkers, fresh])
            weights = np.append(weights, np.full(_MOST_WALKERS, 1 / _MOST_WALKERS))
        if not len(walkers):
            break
        cells, totals, chosen = resampled(
            bins.locate(walkers)[1], weights, population, _NEGLIGIBLE * flux, rng
        )
        each, step = len(chosen) // len(cells), len(moves)
        numbers = np.arange(len(chosen)) + (step << 32)
        segment = engine.advance(replace(walkers[chosen], number=numbers), key, 4096, bins.lag)
        sound, going = segment.stop != BLOWN_UP, segment.stop == RUNNING
        reward = segment.terminal_cost if is_fed else 1.0 * (segment.stop >= 0)
        weights, targets = np.repeat(totals / each, each), np.full(len(chosen), STOPPED)
        walkers = segment.end[going]
        targets[going] = bins.locate(walkers)[1] if len(walkers) else 0
        pairs, which = np.unique(
            (np.repeat(cells, each) << SHIFT | targets)[sound], return_inverse=True
        )
        moves.append((pairs, np.bincount(which), np.bincount(which, reward[sound])))
        samples.append(segment.start[rng.integers(len(chosen), size=min(len(chosen), 800))])
        samples[len(samples) // 2 - 1] = samples[len(samples) // 2 - 1][: 800 * (len(samples) < 3)]
        flow = float(weights @ np.where(sound, reward, 0.0))
        flux = max(0.9 * flux, flow / (reward.max() or 1.0))
        lag = float(np.average(segment.elapsed, weights=weights))
        weights = weights[going]

        spent = engine.step_work * segment.steps.sum()
        spent += row_work * len(chosen)
        work, population = (
            work + spent + 2 * costs.POPULATION_CALL,
            _WORK / 300 * len(chosen) / spent,
        )
        if len(news := np.setdiff1d(cells, known, assume_unique=True)):
            known, last_news = np.union1d(known, news), step
        reached = reached or (step + 1) * (flux > 0)
        if not reached and step > last_news + max(_PATIENCE, last_news // 2):
            return None
        has_lasted = bins.coordinates.is_complete or work > _LEAST_IF_INCOMPLETE
        if reached and step >= max(3 * reached, reached + _MOVES_AFTER) and has_lasted:
            break
    if not reached:
        return None
    # The goal must be among the moves that count.
    half = min(len(moves) // 2, max(k for k, move in enumerate(moves) if move[2].any()))
    pairs, counts, rewards = (np.concatenate(part) for part in zip(*moves[half:], strict=True))
    pairs, which = np.unique(pairs, return_inverse=True)
    states = Paths.join(samples[len(samples) // 2 :])
    states = states[rng.permutation(len(states))[:_KEPT_STATES]]
    sums = np.bincount(which, counts), np.bincount(which, rewards)
    ends = pairs >> SHIFT, pairs & (2 * STOPPED - 1)
    return Survey(*ends, *sums, states, cells, totals, lag)


def resampled(
    cells: np.ndarray,
    weights: np.ndarray,
    population: float,
    least: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells that are kept, their weights, and equally many walkers for each, cell by cell.

    A cell is kept if it weighs more than `least`.
    """
    order = np.argsort(cells, kind="stable")
    cells, weights = cells[order], weights[order]
    firsts = np.flatnonzero(np.append(True, cells[1:] != cells[:-1]))
    totals = np.add.reduceat(weights, firsts)
    sizes = np.diff(np.append(firsts, len(cells)))
    # Within each cell the shares sum to 1, so cell k spans k to k + 1 of their running sum.
    running = np.cumsum(weights / np.repeat(totals, sizes))
    kept = np.flatnonzero(totals > max(min(least, totals.max() / 2), 1e-250))
    kept = np.sort(kept[np.argsort(-totals[kept])[:_MOST_CELLS]])
    each = int(np.clip(population / len(kept), _FEWEST_WALKERS, _MOST_WALKERS))
    marks = kept[:, None] + (np.arange(each) + rng.random((len(kept), 1))) / each
    found = np.searchsorted(running, marks).clip(
        firsts[kept, None], (firsts + sizes - 1)[kept, None]
    )
    return cells[firsts[kept]], totals[kept], order[found.ravel()]
