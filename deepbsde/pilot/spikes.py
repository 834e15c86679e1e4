"""Narrow spikes of a terminal cost, on which no trial path has ended.

A chord between two likely ends is halved for as long as the cost's enclosure leaves room for one.
"""

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs.enclosures import enclose
from deepbsde.graphs.tensors import Program
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Formula, is_timed
from deepbsde.problems.problem import Problem

_CHORDS, _HALVINGS, _MOST_PIECES = 64, 40, 512
# So many points in spikes measure their width.
_ENOUGH = 64


def spikes(problem: Problem, pilot: Pilot, height: float) -> tuple[np.ndarray, np.ndarray]:
    """Costs that stand out by `height` from both ends of their chord, and their rough chances."""
    rng, found = np.random.default_rng(0), [np.zeros((2, 0))]
    for stop, cost in enumerate(problem.costs):
        node, share = problem.graph_of(cost), float(np.mean(pilot.stop == stop))
        if node is None or node.degree < np.inf or not share:
            continue
        states = pilot.draw(pilot.elapsed, 2 * _CHORDS, rng)
        if stop < len(pilot.boundaries):
            ends = np.column_stack([rng.choice(pilot.boundaries[stop], len(states)), states.time])
        else:
            ends = np.column_stack([states.x, np.full(len(states), problem.horizon or 0.0)])
        first, last = torch.from_numpy(ends).chunk(2)
        values, lengths = _along_chords(Formula(node), first, last, height)
        found.append(np.array([values, lengths * share / _CHORDS]))
    values, chances = np.hstack(found)
    return values, chances


@torch.no_grad()
def costs_in_time(problem: Problem, pilot: Pilot) -> np.ndarray:
    """What the stops would cost if they were met much earlier than is usual."""
    times = torch.from_numpy(pilot.scales.duration * np.geomspace(1e-3, 1, 16))
    pairs = zip(problem.costs, pilot.boundaries, strict=False)
    found = [cost(x[:1].expand(len(times), -1), times) for cost, x in pairs if is_timed(cost)]
    return torch.cat([times[:0], *found]).numpy()


@torch.no_grad()
def _along_chords(
    cost: Formula, first: Tensor, last: Tensor, height: float
) -> tuple[np.ndarray, np.ndarray]:
    """The costs in the spikes, each with its share of a chord. The time is the last column."""
    (bounds,) = enclose(cost.output.roots, independent=False)
    reach = Program([bounds.reach])
    at_ends = torch.stack([cost(each[:, :-1], each[:, -1]) for each in (first, last)], dim=1)
    middle, half, length = (first + last) / 2, (last - first) / 2, 1.0
    for _ in range(_HALVINGS):
        x, t, radius = middle[:, :-1], middle[:, -1], half.abs()
        value = cost(x, t)
        stands_out = ((value[:, None] - at_ends).abs() > height).all(dim=1) & value.isfinite()
        found = value[stands_out].numpy(), np.full(int(stands_out.sum()), length)
        if stands_out.sum() >= _ENOUGH:
            break
        (room,) = reach(x, radius=radius[:, :-1], time=t - radius[:, -1], step=2 * radius[:, -1])
        room = torch.where(stands_out, np.inf, room + 0 * value.nan_to_num()).nan_to_num(np.inf)
        kept = room.argsort(descending=True)[: min(int((room > height).sum()), _MOST_PIECES)]
        if not len(kept):
            break
        half, length, at_ends = half[kept] / 2, length / 2, at_ends[kept].repeat(2, 1)
        middle, half = torch.cat([middle[kept] - half, middle[kept] + half]), half.repeat(2, 1)
    return found
