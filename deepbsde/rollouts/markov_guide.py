"""A Markov model's ψ as the guide of paths, where no network or grid has a better one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from deepbsde import costs
from deepbsde.exploration.bins import find
from deepbsde.exploration.markov_model import MarkovModel
from deepbsde.integrators.segments import Paths
from deepbsde.networks.model import Guide, Reading, finite, jump_gains
from deepbsde.networks.targets import Target
from deepbsde.problems.problem import Problem


@dataclass(frozen=True, eq=False)
class MarkovGuide:
    """V is −log ψ, and Z comes from its slope in each cell."""

    markov: MarkovModel
    target: Target
    risk: float = 1.0

    @property
    def work(self) -> float:
        return costs.network_reading(self.markov.bins.problem.dim, is_compiled=True)

    def value(self, paths: Paths) -> np.ndarray:
        return -self.markov.read(paths)[0]

    @torch.no_grad()
    def read(self, paths: Paths) -> Reading:
        markov, bins = self.markov, self.markov.bins
        places, cells = bins.locate(paths)
        rows, known = find(markov.cells, cells)
        gradient = bins.gradient(paths, places, -markov.slopes[rows] * known[:, None])
        states = torch.from_numpy(paths.x), torch.from_numpy(paths.time)
        z = bins.problem.noise.transposed_times(*states, gradient).float().numpy()
        return Reading(-markov.at(places, cells)[0], finite(z))

    def gains(self, paths: Paths, value: np.ndarray, landings: np.ndarray) -> np.ndarray:
        return jump_gains(self.markov.bins.problem, self.target, self.value, paths, value, landings)

    def second_order(self, reading: Reading, dw: Any, elapsed: Any) -> Any:
        return 0 * elapsed

    def moved(self, problem: Problem) -> Guide:
        return self
