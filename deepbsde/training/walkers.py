"""Paths that restart when they stop, and so supply states as often as paths visit them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import BLOWN_UP, RUNNING, Paths, Rows, Segment
from deepbsde.networks.model import Model
from deepbsde.networks.targets import HOPELESS
from deepbsde.pilot.pilot import VISITED_POWER, Pilot
from deepbsde.rollouts.single import Refresh

_FEW_ROUNDS, _SOME_ROUNDS, _MANY_ROUNDS = 4, 16, 64
# A control is weak if α times the spread of the cost is below this. It hardly moves the paths.
_WEAK = 0.25
# Under control: the share of walkers that restart with each record, so that a trap cannot hold
# them all, and the shares of restarts made on the way to a boundary and beside another walker.
_IMPATIENCE, _ON_THE_WAY, _BESIDE = 0.1, 0.2, 0.4


@dataclass(frozen=True)
class Sampling:
    """What a loss draws its paths with. `size` is the scale of V."""

    engine: Engine
    pilot: Pilot
    refresh: Refresh
    controlled: bool
    size: float
    batch: int
    # The accuracy that the network is trained for.
    rtol: float
    # Gives a segment other costs than the problem's.
    priced: Callable[[Segment], Segment] = lambda segment: segment

    def rounds(self, model: Model) -> int:
        """Segments of each walker in a record.

        Under control few walkers go far, to keep up with it. So they do under a horizon, where
        segments would otherwise end at times at which none starts, and V would drift off there.
        """
        problem = self.engine.problem
        is_weak = not model.target.own_size and model.risk * self.pilot.cost.std() < _WEAK
        is_weak = is_weak and problem.functional.is_constant and self.pilot.stopped == 1
        if (self.controlled and not is_weak) or problem.is_timed or problem.functional.driver:
            return _MANY_ROUNDS
        return _SOME_ROUNDS if self.controlled else _FEW_ROUNDS


@dataclass(frozen=True)
class Record(Rows):
    """A `Segment`, with the V that it came from.

    Its (F − u·Z) Δt is `price`, and under a driver `growth` (n, 2) times V at its two ends more.
    """

    segment: Segment
    price: np.ndarray
    value: np.ndarray
    growth: np.ndarray


def place(sampling: Sampling, model: Model, rows: int, rng: np.random.Generator) -> Paths:
    """Walkers for records of `rows` segments, on states that the pilot visited."""
    pilot, refresh = sampling.pilot, sampling.refresh
    count = max(64, rows // sampling.rounds(model))
    segments = np.maximum(pilot.full_elapsed / refresh.duration, pilot.steps / refresh.steps)
    # Walkers restart on leaving the range, so a pilot path counts only until it first did.
    gone, states = np.full(len(pilot.stop), np.inf), pilot.states
    if np.any(beyond := model.is_beyond_range(states)):
        np.minimum.at(gone, states.number[beyond], states.time[beyond])
    drawn = pilot.draw(segments * (states.time < gone[states.number]), count, rng)
    return Paths.start(drawn.x, np.arange(count), drawn.time)


def walk(
    sampling: Sampling,
    model: Model,
    walkers: Paths,
    rng: np.random.Generator,
    move: Callable[[Paths, Refresh], Record],
) -> tuple[Record, Paths]:
    """Move the walkers on by `move`. Return their record, and them."""
    engine, hopeless = sampling.engine, np.inf
    if sampling.controlled:
        walkers = _restart(sampling, model, walkers, rng.random(len(walkers)) < _IMPATIENCE, rng)
        hopeless = model.target.hopeless(model.start_value(), engine.problem, sampling.pilot)
    records = []
    for _ in range(sampling.rounds(model)):
        # Uneven durations keep walkers from marching in step toward a horizon.
        refresh = Refresh(sampling.refresh.duration * rng.uniform(0.6, 1.4), sampling.refresh.steps)
        record = move(walkers, refresh)
        segment, value = record.segment, record.value
        sound = (segment.stop != BLOWN_UP) & ~(value > hopeless + HOPELESS)
        records.append(record if sound.all() else record[sound])
        ended = (segment.stop != RUNNING) | (value > hopeless) | model.is_beyond_range(segment.end)
        if not sampling.controlled and segment.log_factor.any():
            ended |= rng.random(len(segment)) > np.exp(segment.log_factor * VISITED_POWER)
        walkers = _restart(sampling, model, segment.end, ended, rng)
    return Record.join(records), walkers


def _restart(
    sampling: Sampling, model: Model, walkers: Paths, which: np.ndarray, rng: np.random.Generator
) -> Paths:
    """A walker keeps its number and step count, so its next life has fresh noise."""
    problem, rows = sampling.engine.problem, np.flatnonzero(which)
    if not len(rows):
        return walkers
    copies = {name: getattr(walkers, name).copy() for name in ("x", "time", "trial")}
    walkers = replace(walkers, **copies)
    walkers.x[rows], walkers.time[rows] = problem.draw_starts(rng, len(rows)), 0.0
    walkers.trial[rows] = np.inf
    if not sampling.controlled:
        return walkers

    # Where the control of the moment does not go, V drifts into holes and ridges that the control
    # then confirms. So some walkers start beside another, and some on the way to a boundary.
    kind, others = rng.random(len(rows)), walkers[rng.integers(len(walkers), size=len(rows))]
    blur = rng.normal(0, np.sqrt(2 * sampling.refresh.duration), (len(rows), problem.noise.sources))
    kick = problem.noise.times(*map(torch.from_numpy, (others.x, others.time, blur)))
    x, time = problem.wrapped(others.x + kick.detach().numpy()), others.time
    moved = kind < _BESIDE
    if problem.horizon:
        # Half of them start later, where a control that hurries would never be tested.
        time += (problem.horizon - time) * rng.random(len(rows)) * (kind < _BESIDE / 2)
    targets = [
        points.numpy()
        for points, cost in zip(sampling.pilot.boundaries, problem.costs, strict=False)
        if model.target.pins(cost)
    ]
    # A straight line leads through states that a jump process never has.
    if targets and not problem.jumps:
        along, share = kind > 1 - _ON_THE_WAY, rng.random(len(rows))
        goal = rng.choice(np.vstack(targets), len(rows))
        x[along] = (problem.x0 + share[:, None] * (goal - problem.x0))[along]
        time[along] = (share * np.sqrt(rng.random(len(rows))) * (problem.horizon or 0))[along]
        moved |= along
    moved &= problem.is_inside(torch.from_numpy(x), torch.from_numpy(time)).numpy()
    walkers.x[rows[moved]], walkers.time[rows[moved]] = x[moved], time[moved]
    return walkers
