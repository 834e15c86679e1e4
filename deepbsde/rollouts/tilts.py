"""The control of jumps, which multiplies a rate by ψ(after) / ψ(before).

A random size is picked among several that cover its law evenly, in proportion to that ratio. The
rate's factor is then their mean, which is nearly free of noise.
"""

import numpy as np
import torch

from deepbsde.engines.engine import Engine, Tilt
from deepbsde.integrators import normals
from deepbsde.integrators.segments import Paths
from deepbsde.networks.model import Guide

SIZES = 7
# For a single draw the sizes cover a normal law that is wider by this share, and so its tails.
_WIDER = 1.2


def _sizes(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A lattice through each row of `draws` (n, SIZES, count), and the chance of each point.

    Every point of a lattice leads to that same lattice. So given the lattice, these chances are
    exactly those of having drawn each point.
    """
    count = draws.shape[1]
    width = 1 + _WIDER / count**2
    shifts = np.outer(np.arange(SIZES), 1 + np.arange(count) % (SIZES - 1)) / SIZES
    shares = torch.special.ndtr(torch.from_numpy(draws / width))[:, None] + torch.from_numpy(shifts)
    points = width * torch.special.ndtri((shares % 1).clamp(1e-15, 1 - 1e-15)).numpy()
    chances = np.exp((points**2).sum(axis=2) * (width**-2 - 1) / 2)
    return points, chances / chances.sum(axis=1, keepdims=True)


def tilt_for(
    engine: Engine,
    guide: Guide,
    paths: Paths,
    value: np.ndarray,
    key: int,
    risk: np.ndarray | float,
    most_jumps: float,
) -> Tilt | None:
    """`value` is the guide's V at the paths. Fixed sizes keep their factors for `most_jumps`."""
    jumps, n = engine.problem.jumps, len(paths)
    if not jumps:
        return None
    risk = np.broadcast_to(risk, n)[:, None]
    if not jumps.draws:
        gains = guide.gains(paths, value, engine.landings(paths, key))
        return Tilt(np.exp(-risk * gains), max(1, round(most_jumps)))
    draws, chances = _sizes(engine.draws(paths, key))
    copies = paths[np.arange(n).repeat(SIZES)]
    landings = engine.landings(copies, key, draws.reshape(n * SIZES, -1))
    gains = guide.gains(copies, value.repeat(SIZES), landings).reshape(n, SIZES, -1)
    factors = np.exp(-risk[:, None] * gains)
    with torch.no_grad():
        rates = jumps.rate(torch.from_numpy(paths.x), torch.from_numpy(paths.time)).numpy()
    bids = chances * np.einsum("nsk,nk->ns", factors, np.nan_to_num(rates).clip(1e-200, 1e200))
    bids /= bids.sum(axis=1, keepdims=True)
    counters = key, paths.number, paths.steps
    mark = normals.normals(*counters, 1, normals.Use.JUMP_CHOICE, normals.draw_uniforms)
    picked = np.arange(n), (bids.cumsum(axis=1) < mark).sum(axis=1).clip(max=SIZES - 1)
    preference = bids[picked] / chances[picked]
    return Tilt(factors[picked] / preference[:, None], 1.0, draws[picked], np.log(preference))
