"""ou_chain as a torch user would write it: by hand, and with torchsde."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.measuring import Row, Stepper, best_rate
from benchmarks.workload import Workload

_DIM, RADIUS, SIGMA = 100, 10.0, math.sqrt(0.1)


def _drift(x: Any) -> Any:
    drift = -2 * x
    drift[:, 1:] += x[:, :-1]
    drift[:, :-1] += x[:, 1:]
    return drift


def untraceable_drift(x: Tensor) -> Tensor:
    """The same drift by way of numpy, where tracing cannot follow."""
    return torch.from_numpy(_drift(x.detach().numpy()))


def _inside(x: Tensor) -> Tensor:
    return torch.linalg.vecdot(x, x) < RADIUS**2


def _loop(drift: Callable[[Tensor], Tensor], batch: int, workload: Workload) -> Stepper:
    def run() -> int:
        x, updates = torch.zeros(batch, _DIM), 0
        for _ in range(workload.steps):
            x.add_(drift(x), alpha=workload.dt)
            x.add_(torch.randn_like(x), alpha=SIGMA * math.sqrt(workload.dt))
            updates += x.numel()
            inside = _inside(x)
            if not inside.all():
                x = x[inside]
        return updates

    return run


class _Chain(torch.nn.Module):
    """torchsde has no events, so a path that has left the ball stands still."""

    noise_type, sde_type = "diagonal", "ito"

    def f_and_g(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        inside = _inside(x)[:, None]
        return _drift(x) * inside, (SIGMA * inside).expand_as(x)


def _torchsde(batch: int, workload: Workload) -> Stepper:
    import torchsde  # An optional extra, which the plain loop must run without.

    end = workload.steps * workload.dt

    def run() -> int:
        x = torch.zeros(batch, _DIM)
        noise = torchsde.BrownianInterval(0.0, end, size=x.shape, dt=workload.dt)
        times = torch.tensor([0.0, end])
        torchsde.sdeint(_Chain(), x, times, bm=noise, method="euler", dt=workload.dt)
        return x.numel() * workload.steps

    return run


def rate(kind: str, workload: Workload) -> Row:
    """`kind` is `loop`, `untraceable` for the loop with that drift, or `torchsde`."""
    prepare = {
        "loop": partial(_loop, _drift),
        "untraceable": partial(_loop, untraceable_drift),
        "torchsde": _torchsde,
    }[kind]
    with torch.inference_mode():
        return best_rate(lambda n: prepare(n, workload), workload.batches, workload.seconds)
