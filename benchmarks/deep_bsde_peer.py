"""The deep BSDE method of E, Han and Jentzen (2017), in torch.

Y₀ and Z₀ are free, each later time has its own network for Z, and Adam minimises the square of
Y's miss at the horizon. The sizes, rates and starting ranges are those of the authors' repository,
frankhan91/DeepBSDE. The networks of all times are evaluated together, which only makes it faster.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from benchmarks.measuring import Row

_DIM, _HIDDEN, _BATCH = 100, (110, 110), 64
# Beyond this miss the loss grows only linearly.
_CLIP = 50.0


@dataclass(frozen=True)
class _Equation:
    """`paths` maps the times (steps + 1, 1, 1) and W at those times to X."""

    horizon: float
    paths: Callable[[Tensor, Tensor], Tensor]
    driver: Callable[[Tensor, Tensor], Tensor]
    payoff: Callable[[Tensor], Tensor]
    intervals: int
    learning_rate: float
    iterations: int
    first_guess: tuple[float, float]


def _shares(growth: float) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda t, w: 100 * torch.exp((growth - 0.2**2 / 2) * t + 0.2 * w)


def _two_rates(y: Tensor, z: Tensor) -> Tensor:
    invested = z.sum(1) / 0.2
    return -0.04 * y - 0.02 * invested + 0.02 * (invested - y).relu()


EQUATIONS = {
    "allen_cahn": _Equation(
        0.3,
        lambda t, w: math.sqrt(2) * w,
        lambda y, z: y - y**3,
        lambda x: 1 / (2 + 0.4 * x.square().sum(1)),
        *(20, 5e-4, 4000, (0.3, 0.5)),
    ),
    "two_rates": _Equation(
        0.5,
        _shares(0.06),
        _two_rates,
        lambda s: (s.amax(1) - 120).relu() - 2 * (s.amax(1) - 150).relu(),
        *(20, 5e-3, 4000, (15, 18)),
    ),
    "default_risk": _Equation(
        1.0,
        _shares(0.02),
        lambda y, z: -((0.2 - 0.009 * (y - 50)).clamp(0.02, 0.2) / 3 + 0.02) * y,
        lambda s: s.amin(1),
        *(40, 8e-3, 6000, (40, 50)),
    ),
}


class _Networks(nn.Module):
    """`count` perceptrons with batch normalisation, on (count, batch, dim)."""

    def __init__(self, count: int) -> None:
        super().__init__()
        widths = (_DIM, *_HIDDEN, _DIM)
        self.matrices = nn.ParameterList(
            torch.empty(count, a, b).uniform_(-1, 1) * math.sqrt(6 / (a + b))
            for a, b in pairwise(widths)
        )
        self.gains = nn.ParameterList(torch.empty(count, 1, n).uniform_(0.1, 0.5) for n in widths)
        self.shifts = nn.ParameterList(0.1 * torch.randn(count, 1, n) for n in widths)

    def _normalised(self, x: Tensor, layer: int) -> Tensor:
        centred = x - x.mean(1, keepdim=True)
        scale = (centred.square().mean(1, keepdim=True) + 1e-6).rsqrt()
        return torch.addcmul(self.shifts[layer], centred, scale * self.gains[layer])

    def forward(self, x: Tensor) -> Tensor:
        x = self._normalised(x, 0)
        for layer, matrix in enumerate(self.matrices, 1):
            x = self._normalised(x @ matrix, layer)
            x = x.relu() if layer < len(self.matrices) else x
        return x / _DIM


def train(name: str, iterations: int | None) -> Row:
    """Y₀ and the seconds so far, after each iteration."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    equation = EQUATIONS[name]
    count, dt = equation.intervals, equation.horizon / equation.intervals
    y0 = nn.Parameter(torch.empty(1).uniform_(*equation.first_guess))
    z0, networks = nn.Parameter(torch.empty(1, 1, _DIM).uniform_(-0.1, 0.1)), _Networks(count - 1)
    optimiser = torch.optim.Adam(
        [y0, z0, *networks.parameters()], equation.learning_rate, fused=True
    )
    times = dt * torch.arange(count + 1)[:, None, None]
    began, values, seconds = time.perf_counter(), [], []
    for _ in range(iterations or equation.iterations):
        dw = math.sqrt(dt) * torch.randn(count, _BATCH, _DIM)
        x = equation.paths(times, torch.cat([torch.zeros_like(dw[:1]), dw.cumsum(0)]))
        zs, y = torch.cat([z0.expand(1, _BATCH, _DIM), networks(x[1:-1])]), y0.expand(_BATCH)
        for z, noise in zip(zs.unbind(), (zs * dw).sum(2).unbind(), strict=True):
            y = y - equation.driver(y, z) * dt + noise
        optimiser.zero_grad()
        nn.functional.huber_loss(y, equation.payoff(x[-1]), delta=_CLIP).backward()
        optimiser.step()
        values.append(y0.item())
        seconds.append(time.perf_counter() - began)
    return {"y0": values, "seconds": seconds}
