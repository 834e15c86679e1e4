"""Forward flux sampling (Allen, Valeriani and ten Wolde, 2009), as a baseline for long means.

It gets our compiled Heun steps at the length that we use, and a coordinate picked by hand. Its
interfaces are placed by a pilot whose time is not counted, and it makes no check of its bias.
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import deepbsde
from benchmarks import internals
from benchmarks.internals import UNLIMITED_STEPS, Engine, Paths, Segment
from benchmarks.measuring import Row

_PILOT_TRIALS, _CHANCE = 400, 0.25


@dataclass(frozen=True)
class Case:
    """A mean time for `coordinate` to rise to `goal`, as the keys of a problem file."""

    keys: dict[str, Any]
    coordinate: str
    goal: float
    trials: int

    def problem(self, stop: Any = None) -> deepbsde.Problem:
        stop = stop or f"{self.coordinate} >= {self.goal}"
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "problem.yaml")
            path.write_text(yaml.safe_dump(self.keys | {"running_cost": 1, "stop": stop}))
            return deepbsde.load_problem(path)


class _Sampler:
    def __init__(self, case: Case) -> None:
        self.case, self.rng, self.key, self.seconds = case, np.random.default_rng(0), 0, 0.0
        problem = case.problem()
        self.scheme, self.settled = internals.even_steps_and_basin(problem, 2e-2, self.rng)
        values = case.goal - internals.first_level(problem, self.settled)
        self.basin, self.first = (float(q) for q in np.quantile(values, [0.5, 0.98]))

    def engine(self, low: float | None, high: float) -> Engine:
        stops = [f"{self.case.coordinate} >= {high!r}"]
        stops += [] if low is None else [f"{self.case.coordinate} <= {low!r}"]
        engine = internals.engine_of(self.case.problem(stops), self.scheme)
        engine.advance(Paths.start(self.settled[:1], np.arange(1)), 0, 1)
        return engine

    def run(self, engine: Engine, x: np.ndarray) -> Segment:
        self.key, began = self.key + 1, time.perf_counter()
        segment = engine.advance(
            Paths.start(x, np.arange(len(x)), 1e-12), self.key, UNLIMITED_STEPS
        )
        self.seconds += time.perf_counter() - began
        return segment

    def crossings(self, count: int) -> tuple[np.ndarray, float]:
        """States on the first interface, and the mean time between two arrivals there."""
        up, down = self.engine(None, self.first), self.engine(self.basin, self.case.goal)
        x = self.run(up, self.rng.choice(self.settled, count)).end.x
        back = self.run(down, x)
        again = self.run(up, back.end.x[back.stop == 1])
        return again.end.x, float(back.elapsed.mean() + again.elapsed.mean())

    def interfaces(self) -> list[float]:
        """Places between which about a quarter of the trials get on."""
        x, places = self.crossings(_PILOT_TRIALS)[0], [self.first]
        gap = self.first - self.basin
        while places[-1] < self.case.goal:
            high = min(places[-1] + gap, self.case.goal)
            trials = self.run(self.engine(self.basin, high), self.rng.choice(x, _PILOT_TRIALS))
            chance = float((trials.stop == 0).mean())
            if chance > _CHANCE / 3:
                x, places = trials.end.x[trials.stop == 0], [*places, high]
            gap *= float(np.clip(np.log(_CHANCE) / np.log(np.clip(chance, 1e-3, 0.99)), 0.3, 2))
        return places[1:]


def seconds_to(case: Case, rtol: float) -> Row:
    """One run, extended by the square of its standard error.

    The variance is read from how the last successes share their ancestors on the first interface
    (Lee and Whiteley, 2018), so it counts what the coordinate misses too.
    """
    sampler = _Sampler(case)
    places, sampler.seconds = sampler.interfaces(), 0.0
    x, mean = sampler.crossings(case.trials)
    ancestors = np.arange(len(x))
    for high in places:
        chosen = sampler.rng.permutation(np.resize(sampler.rng.permutation(len(x)), case.trials))
        trials = sampler.run(sampler.engine(sampler.basin, high), x[chosen])
        through = trials.stop == 0
        x, ancestors, mean = (
            trials.end.x[through],
            ancestors[chosen][through],
            mean / through.mean(),
        )
    variance = float(np.square(np.bincount(ancestors) / len(ancestors)).sum())
    seconds = sampler.seconds * variance * (1.96 / rtol) ** 2
    return {"value": mean, "stderr": variance**0.5, "seconds": seconds, "interfaces": len(places)}
