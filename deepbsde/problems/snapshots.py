"""A problem of traced Python functions as plain data, which opens without the user's code."""

from typing import Any

import numpy as np
import torch

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Node, constant
from deepbsde.graphs.packing import pack, unpack
from deepbsde.problems.callables import PythonFunction, as_formula
from deepbsde.problems.functions import Constant, Formula, Function, LinearDrift, Sphere
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem
from deepbsde.problems.starts import EmpiricalLaw
from deepbsde.problems.stops import Horizon, Stop
from deepbsde.problems.tracing import Untraceable


def snapshot(problem: Problem) -> dict[str, Any] | None:
    """None if a part has no graph, or if the start is drawn from a torch distribution."""
    start, points = problem.start, torch.from_numpy(problem.x0).repeat(8, 1)
    if not (start is None or isinstance(start, EmpiricalLaw)):
        return None
    try:
        costs = [
            as_formula(c, points) if isinstance(c, PythonFunction) else c for c in problem.costs
        ]
        groups = {"costs": costs, "levels": problem.levels, "walls": problem.walls}
        groups |= {"features": problem.features, "running_cost": [problem.running_cost]}
        groups |= {"drift": [problem.drift] if problem.drift else []}
        groups |= {"noise": [problem.noise.function] if problem.noise.function else []}
        groups |= {"discount": problem.functional.integrands[1:]}
        functions = {name: [_described(f) for f in group] for name, group in groups.items()}
    except (Untraceable, ValueError):
        return None
    return functions | {
        "x0": torch.from_numpy(problem.x0 if start is None else start.rows),
        "sigma": torch.from_numpy(problem.sigma),
        "horizon": problem.horizon,
        "wrap": problem.periods,
    }


def _described(function: Any) -> list[Any]:
    if isinstance(function, Constant):
        return ["constant", function.value]
    if isinstance(function, Sphere):
        return ["sphere", function.radius, function.sign, function.center.tolist()]
    if isinstance(function, LinearDrift):
        return ["linear", torch.from_numpy(function.matrix), torch.from_numpy(function.offset)]
    if not isinstance(function, Formula):
        raise Untraceable("it has no graph")
    if isinstance(function.output, Node):
        return ["number", pack([function.output])]
    entries = [constant(0)] * function.output.size
    for target, value in function.output.terms:
        entries[int(graph.positions(target))] += value
    return ["vector", pack(entries)]


def _function(description: list[Any], dim: int) -> Function:
    kind, *data = description
    if kind in ("number", "vector"):
        nodes = unpack(data[0], dim)
        return Formula(nodes[0] if kind == "number" else Assembly.of(nodes))
    if kind == "linear":
        return LinearDrift(*(part.numpy() for part in data))
    return {"constant": Constant, "sphere": Sphere}[kind](*data)


def restored(data: dict[str, Any]) -> Problem:
    x0: np.ndarray = data["x0"].numpy()

    def group(name: str) -> list[Function]:
        return [_function(each, x0.shape[-1]) for each in data.get(name, ())]

    costs = group("costs")
    return Problem(
        x0=x0,
        sigma=Noise(data["sigma"].numpy(), *group("noise")),
        drift=next(iter(group("drift")), None),
        stop=[Stop(level, cost) for level, cost in zip(group("levels"), costs, strict=False)],
        running_cost=group("running_cost")[0],
        horizon=data["horizon"] and Horizon(data["horizon"], costs[-1]),
        reflect=group("walls"),
        wrap=data["wrap"],
        features=group("features"),
        discount=next(iter(group("discount")), 0.0),
    )
