"""One small problem of each kind that the engines, the network and the storage tell apart."""

import math
from pathlib import Path

import numpy as np
import torch
from known_answers import formulas, pays

import deepbsde
from deepbsde import Horizon, InsideBall, Jump, OutsideBall, Problem, Stop

_EXAMPLES = Path(__file__).parents[1] / "problems"
_PLANE = {"variables": "x y", "x0": [0.1, 0.2], "running_cost": 1}
_DISC = "x^2 + y^2 >= 1"


def _everything_in_python():
    return Problem(
        x0=np.array([[0.1, 0.2], [0.3, -0.4]]),
        drift=lambda x, t: torch.stack([torch.sin(t) - x[:, 0], x[:, 1].cos()], 1),
        sigma=lambda x: (1 + 0.2 * x.sin())[:, :, None] * x.new_tensor([[1, 0.3, 0], [0, 1, 0.5]]),
        calculus="stratonovich",
        running_cost=lambda x: x[:, 0] ** 2,
        stop=Stop(lambda x, t: 1 - 0.1 * t - x[:, 0], lambda x, t: t + x[:, 1].cos()),
        horizon=Horizon(1.0, lambda x: x[:, 0]),
        reflect=lambda x: x[:, 0] + 0.5,
        wrap={1: (-math.pi, math.pi)},
        features=lambda x: x.sin(),
    )


KINDS = {
    "corners": lambda: formulas(**_PLANE, reflect=_DISC, stop=f"{_DISC} and x >= 0.5"),
    "periods": lambda: formulas(
        **_PLANE, drift=["x", "sin(pi*x) - y"], wrap={"x": [-1, 1]}, stop="abs(y) >= 0.7"
    ),
    "features": lambda: formulas(
        **_PLANE,
        potential="exp(-(x/0.2)^2) + y^4",
        features=["x*y", "norm(x - 2, y)"],
        stop=[pays("x^4 + y^4 + x*y >= 1", "x"), pays("y <= -0.5", 2)],
    ),
    "time": lambda: formulas(
        **_PLANE, drift=["sin(3*t)", 0], sigma=["1 + t", "1 + x^2"], stop=f"{_DISC} - t/4"
    ),
    "random start": lambda: deepbsde.load_problem(_EXAMPLES / "leaky_accumulator.yaml"),
    "noise that dies": lambda: deepbsde.load_problem(_EXAMPLES / "founder_population.yaml"),
    "torch distribution": lambda: Problem(
        x0=torch.distributions.Normal(0.0, 0.2), sigma=1.0, stop=OutsideBall(1.0), running_cost=1.0
    ),
    "an obstacle": lambda: formulas(**_PLANE, reflect="0.2 <= x <= 0.3 and y >= 0", stop=_DISC),
    "open space": lambda: Problem(x0=[2.0, 0, 0], sigma=1.0, stop=InsideBall(1.0, 1.0)),
    "rare": lambda: formulas(drift="-x", eps=0.05, stop=["x <= 0", pays("x >= 1")], x0=0.1),
    "rare by a horizon": lambda: deepbsde.built_in("ou_exit_probability", dim=3),
    "horizon alone": lambda: formulas(horizon={"time": 1, "cost": "x^2"}, x0=0),
    "many dimensions": lambda: Problem(
        x0=np.zeros(20), sigma=1.0, drift=lambda x: -x, stop=OutsideBall(2.0), running_cost=1.0
    ),
    "Python": _everything_in_python,
    "jumps in Python": lambda: Problem(
        x0=[0.1, 0.0],
        sigma=[1.0, 0.0],
        jumps=[
            Jump(
                lambda x: 3 + x[:, 0] ** 2, by=lambda x, z: 0.2 * z * x.new_tensor([1, 0]), draws=1
            ),
            Jump(2.0, to=lambda x: torch.stack([x[:, 0], 1 - x[:, 1]], 1)),
        ],
        discount=lambda x: x[:, 1],
        stop=Stop(lambda x: 1 - x[:, 0] ** 2, 1.0),
    ),
    "an interface": lambda: formulas(
        **_PLANE, diffusivity="1 + 3*(x > 0.15)", potential="x > 0.15", stop=_DISC
    ),
    "dates and a record": lambda: Problem(
        x0=[0.0, 0.0, 0.0],
        sigma=[1.0, 0.5, 0.0],
        correlation=0.3,
        running_max={2: lambda x: x[:, 0]},
        stop=Stop(lambda x: 1 - x[:, 2], 1.0, at=[0.25, 0.5]),
        horizon=Horizon(1.0, lambda x: x[:, 2]),
    ),
}
