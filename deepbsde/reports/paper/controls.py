"""Exit from a disc under the controls u = σ∇log(φ + c), which give E[τ] no variance."""

import math
from dataclasses import dataclass

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.integrators.segments import RUNNING, Paths
from deepbsde.problems.catalogue import built_in

# Brownian motion in the unit disc, with φ = 1 − |x|².
DISC = built_in("brownian_ball", dim=2, radius=1.0, eps=0.25)


@dataclass(frozen=True)
class Shifted:
    """Each path's duration, whether it exited, and its two samples of E[τ].

    `instantwise` is ∫ w_t dt + c w_τ − c, and `endwise` is τ w_τ.
    """

    time: np.ndarray
    exited: np.ndarray
    instantwise: np.ndarray
    endwise: np.ndarray


def run_shifted(
    engine: Engine, key: int, count: int, shift: float, fineness: float, patience: float = math.inf
) -> Shifted:
    """Run paths of `DISC` with c = `shift` until they exit or reach the time `patience`.

    At c = 0 the control is singular, and any fixed hold would let paths jump the boundary. So
    it is held only while the noise changes φ + c by a share `fineness` or less.
    """
    sigma = float(DISC.sigma[0])
    alive = Paths.start(DISC.x0, np.arange(count))
    time, log_weight, integral = np.zeros((3, count))
    exited = np.zeros(count, bool)
    while len(alive):
        height = 1 - np.einsum("ij,ij->i", alive.x, alive.x) + shift
        u = -2 * sigma * alive.x / height[:, None]
        hold = (fineness * height / (2 * sigma)) ** 2
        segment = engine.advance(alive, key, 64, hold, u)
        rows = alive.number
        log_weight[rows] -= np.einsum("ij,ij->i", u, segment.dw + u * segment.elapsed[:, None] / 2)
        # The weight at a segment's end is the one that is exact for all that happened in it.
        integral[rows] += np.exp(log_weight[rows]) * segment.elapsed
        time[rows], exited[rows] = segment.end.time, segment.stop >= 0
        going = (segment.stop == RUNNING) & (segment.end.time < patience)
        alive = segment.end if going.all() else segment.end[going]
    weight = np.exp(log_weight)
    return Shifted(time, exited, integral + shift * (weight - 1), time * weight)
