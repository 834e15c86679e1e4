"""V as a user means it, at any point."""

import math

import torch
from torch import Tensor, nn

from deepbsde.networks.model import Model
from deepbsde.problems.functions import Constant
from deepbsde.problems.problem import Problem


class Answer(nn.Module):
    """The free energy, or the mean at α = 0, and the terminal cost where paths have stopped."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__()
        self.problem, self.network = problem, model.network
        self.alpha, self.rare = model.alpha, model.rare
        self.reward = max((c.value for c in problem.costs if isinstance(c, Constant)), default=0)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        value = self.network(x, time)[0]
        if self.rare:
            value = (-value).exp()
            if self.alpha:
                # Exact when the event has one reward.
                reward = self.reward or 1.0
                value = -(value / reward * math.expm1(-self.alpha * reward)).log1p() / self.alpha
        ended = [level(x) <= 0 for level in self.problem.levels]
        if self.problem.horizon is not None:
            ended.append(time >= self.problem.horizon)
        for over, cost in reversed(list(zip(ended, self.problem.costs, strict=True))):
            value = torch.where(over, cost(x.detach()), value)
        return value
