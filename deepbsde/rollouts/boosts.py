"""Paths on which unlikely jumps and far draws are common, with the weights that make up for that.

No splitting can climb to such an event, since it happens at one stroke.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from deepbsde.engines.engine import Engine, Tilt
from deepbsde.integrators import normals
from deepbsde.integrators.segments import Paths, Segment
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems import memory
from deepbsde.problems.problem import Problem

# A usual path gets about this many jumps of the slow kinds, and this many draws that are widened.
_EXTRA = 0.3
# A widened draw has this deviation, and so shows an event of 1e-9 once in 40 times.
_WIDTH = 3.0
# A kind is slow if it needs at least this factor.
_SLOW = 10.0
# Segments in a usual path. Each reads the rates anew.
_SEGMENTS = 8


@dataclass(frozen=True)
class Boost:
    """No rate stays below `least_rate`, and a jump's draws are widened with the chance `share`."""

    problem: Problem
    least_rate: float
    share: float
    duration: float

    @classmethod
    def of(cls, problem: Problem, pilot: Pilot) -> "Boost | None":
        """None if the problem has no draws and no slow jumps."""
        duration, jumps = pilot.scales.duration, problem.jumps
        least_rate = _EXTRA / duration / max(len(jumps), 1)
        share = _EXTRA / max(1.0, pilot.scales.jump_rate * duration)
        found = cls(problem, least_rate, share, duration / _SEGMENTS)
        states = pilot.draw(pilot.elapsed, 512, np.random.default_rng(0))
        is_drawn = bool(jumps.draws or (problem.start and problem.start.count))
        return found if is_drawn or (jumps and found._factors(states).max() > _SLOW) else None

    @torch.no_grad()
    def _factors(self, paths: Paths) -> np.ndarray:
        rates = self.problem.jumps.rate(*map(torch.from_numpy, (paths.x, paths.time))).numpy()
        return np.where(rates > 0, self.least_rate / rates.clip(min=1e-200), 1.0).clip(min=1.0)

    def starts(self, key: int, paths: Paths) -> tuple[Paths, np.ndarray]:
        """New `paths` from widened draws, and the logarithms of their weights."""
        problem, start = self.problem, self.problem.start
        if start is None or not start.count:
            return paths, np.zeros(len(paths))
        counters = key, paths.number, paths.steps - 1
        usual = normals.normals(*counters, start.count, normals.Use.JUMP_SIZE)
        draws, price = _widened(usual, _EXTRA, counters)
        x = memory.with_records(problem.extremes, problem.wrapped(start.of_normals(draws)))
        return replace(paths, x=x), -price

    def advance(
        self, engine: Engine, paths: Paths, key: int, longest: float, spot_check: bool
    ) -> Segment:
        tilt = Tilt(self._factors(paths))
        if self.problem.jumps.draws:
            counters = key, paths.number, paths.steps
            draws, price = _widened(engine.draws(paths, key), self.share, counters)
            tilt = replace(tilt, draws=draws, price=price)
        # A path that lingers is boosted less and less, or its weight would drift away.
        fading = np.minimum(_SEGMENTS * self.duration / paths.time.clip(min=1e-300), 1.0) ** 2
        tilt = replace(tilt, factors=np.maximum(tilt.factors * fading[:, None], 1.0))
        duration = np.minimum(np.maximum(self.duration, paths.time / _SEGMENTS), longest)
        u, steps = np.zeros((len(paths), self.problem.noise.sources)), engine.stride(len(paths))
        return engine.advance(paths, key, steps, duration, u, tilt=tilt, spot_check=spot_check)


def _widened(
    draws: np.ndarray, share: float, counters: tuple[int, np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The draws, of which one is widened with the chance `share`, and the log density ratio."""
    marks = normals.normals(*counters, 1, normals.Use.JUMP_CHOICE, normals.draw_uniforms)
    is_wide = np.floor(marks / share * draws.shape[1]) == np.arange(draws.shape[1])
    draws = np.where(is_wide, _WIDTH * draws, draws)
    ratios = np.exp(draws**2 * (1 - _WIDTH**-2) / 2 - math.log(_WIDTH))
    return draws, np.log(1 - share + share * ratios.mean(axis=1))
