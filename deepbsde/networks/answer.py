"""V as a user means it, at any point."""

from typing import Any

import torch
from torch import Tensor, nn

from deepbsde.networks.model import Model
from deepbsde.problems.problem import Problem


class Answer(nn.Module):
    """The free energy, or the mean at α = 0, and the terminal cost where paths have stopped."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__()
        self.problem, self.target = problem, model.target
        self.network: Any = model.network
        self.bounds = None
        if values := problem.functional.payoffs:
            values += [0.0] * (problem.can_escape and len(set(values)) == 1)
            self.bounds = min(values), max(values)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        value = self.target.answer(self.network(x, time)[0], self.problem)
        if getattr(self.network, "has_range", False):
            # Training took a path that got so far for one that never comes back.
            value = value * ~self.network.is_beyond_range(x)
        if self.bounds is not None:
            # An average of the costs lies among them, so a committor stays within [0, 1].
            value = value.clamp(min(self.bounds[0], 0.0), max(self.bounds[1], 0.0))
        ended = [level(x, time) <= 0 for level in self.problem.levels]
        if self.problem.horizon is not None:
            ended.append(time >= self.problem.horizon)
        for over, cost in reversed(list(zip(ended, self.problem.costs, strict=True))):
            value = torch.where(over, cost(x.detach(), time), value)
        return value
