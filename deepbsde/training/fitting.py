"""Learn V = −log ψ from an atlas, by regression. No control feeds back on it, so it is steady."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepbsde.exploration.atlas import Atlas
from deepbsde.networks.model import Model
from deepbsde.paths import scales
from deepbsde.paths.pilot import Pilot
from deepbsde.training.losses import Loss
from deepbsde.training.validation import Validation
from deepbsde.training.walkers import Course

_HELD_OUT = 2048


def as_pilot(atlas: Atlas, pilot: Pilot) -> Pilot:
    """`pilot` with the explored states for its own, so that the network is scaled for those."""
    visits = scales.Visits(atlas.states, atlas.relevance, np.ones(len(atlas.states)))
    rng = np.random.default_rng(0)
    center, axes, spreads = scales.principal_axes(atlas.chart.problem, visits, False, rng)
    found = {"center": center, "axes": axes, "spreads": spreads}
    return replace(pilot, states=visits.states, elapsed=visits.elapsed, steps=visits.steps, **found)


class AtlasLoss(Loss):
    first_cycle, default_batch, segments_in_a_sample = 1000, 512, 0

    def __init__(self, course: Course, atlas: Atlas) -> None:
        super().__init__(course)
        self.states, self.wanted = atlas.states, -atlas.read(atlas.states)[0]
        self.marks = np.cumsum(atlas.relevance) / atlas.relevance.sum()

    def _misses(self, model: Model, rng: np.random.Generator, count: int) -> Tensor:
        rows = np.searchsorted(self.marks, rng.random(count)).clip(max=len(self.marks) - 1)
        value = model.read(self.states[rows], learn_value=True).value
        return value - model.tensor(self.wanted[rows])

    def forward(self, model: Model, key: int, step: int) -> tuple[Tensor, Tensor]:
        misses = self._misses(model, np.random.default_rng([key % 2**64, step]), self.course.batch)
        # Beside a stop that earns nothing, V is steeper than any cell can tell.
        return torch.nn.functional.huber_loss(misses, 0 * misses), misses.detach().square().mean()

    def validate(self, model: Model, key: int, count: int) -> Validation:
        misses = self._misses(model, np.random.default_rng(key % 2**64), _HELD_OUT).detach()
        return Validation(float(misses.square().median()), np.nan, np.nan, 0.0)
