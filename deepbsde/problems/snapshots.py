"""A problem of traced Python functions as plain data, which opens without the user's code."""

from typing import Any

import numpy as np
import torch

from deepbsde.graphs.graph import Assembly, Node
from deepbsde.graphs.packing import pack, unpack
from deepbsde.graphs.rolling import rolled_vector
from deepbsde.graphs.terms import entries_of
from deepbsde.problems.callables import PythonFunction, as_formula
from deepbsde.problems.drivers import probe_point
from deepbsde.problems.functions import Constant, Formula, Function, LinearDrift, Sphere
from deepbsde.problems.interfaces import find_interfaces
from deepbsde.problems.jumps import Jumps, draws_as_state, state_as_draws
from deepbsde.problems.motion import Motion
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem
from deepbsde.problems.starts import EmpiricalLaw
from deepbsde.problems.stops import Horizon, Stop
from deepbsde.problems.structure import as_drift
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
        groups = {"costs": costs, "levels": problem.written_levels, "walls": problem.walls}
        groups |= {"features": problem.features, "running_cost": [problem.running_cost]}
        groups |= {"drift": [problem.drift] if problem.drift else []}
        groups |= {"noise": [problem.noise.function] if problem.noise.function else []}
        groups |= {"discount": problem.functional.integrands[1:]}
        groups |= {"extremes": [each.function for each in problem.extremes]}
        energy, driver = problem.interfaces.energy, problem.functional.driver
        has_surfaces = energy is not None and problem.interfaces.surfaces
        groups |= {"energy": [Formula(energy)] if energy is not None and has_surfaces else []}
        if driver is not None:
            probe = torch.from_numpy(probe_point(problem.x0, problem.noise.sources)).repeat(8, 1)
            function: Any = driver.function
            groups["driver"] = [
                function if isinstance(function, Formula) else as_formula(function, probe)
            ]
        jumps = problem.jumps
        groups["rates"] = [Formula(rate) for rate in jumps.rates]
        groups["changes"] = [
            Formula(Assembly.of(draws_as_state(entries_of(change), problem.dim)))
            for change in jumps.changes
        ]
        functions = {name: [_described(f) for f in group] for name, group in groups.items()}
    except (Untraceable, ValueError):
        return None
    return functions | {
        "x0": torch.from_numpy(problem.x0 if start is None else start.rows),
        "sigma": torch.from_numpy(problem.sigma),
        "horizon": problem.horizon,
        "wrap": problem.periods,
        "names": problem.names,
        "calculus": problem.interfaces.calculus,
        "dates": [each and each.stored for each in problem.dates],
        "records": [[each.position, each.sign] for each in problem.extremes],
        "draws": problem.jumps.draws,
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
    return ["vector", pack(entries_of(function.output))]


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

    dim, sigma, draws = x0.shape[-1], data["sigma"].numpy(), data.get("draws", 0)

    def group(name: str, more: int = 0) -> list[Any]:
        """Format 2 lacks some groups. Those that read more than the state have `more` inputs."""
        return [_function(each, dim + more) for each in data.get(name, ())]

    def single(name: str, otherwise: Any = None, more: int = 0) -> Any:
        return next(iter(group(name, more)), otherwise)

    entries, drift, energy = single("noise"), single("drift"), single("energy")
    if entries is not None and sigma.ndim == 1:
        entries = Formula(rolled_vector(entries.output))
    if isinstance(drift, Formula):
        drift = as_drift(drift.graph(dim).terms, dim)  # type: ignore[union-attr]
    noise, calculus = Noise(sigma, entries), data.get("calculus", "ito")
    interfaces = find_interfaces(energy and energy.output, noise, calculus, x0.reshape(-1, dim)[0])
    changes = (entries_of(change.output) for change in group("changes", draws))
    jumps = Jumps(
        tuple(rate.output for rate in group("rates")),
        tuple(Assembly.of(state_as_draws(each, dim, range(draws))) for each in changes),
        draws,
    )
    costs, levels = group("costs"), group("levels")
    stops = zip(levels, costs, data.get("dates") or [None] * len(levels), strict=False)
    records = list(zip(data.get("records", ()), group("extremes"), strict=True))
    return Problem(
        x0=x0,
        sigma=Motion(drift, noise, interfaces),
        jumps=jumps,
        stop=[Stop(*each) for each in stops],
        running_cost=single("running_cost"),
        horizon=data["horizon"] and Horizon(data["horizon"], costs[-1]),
        reflect=group("walls"),
        wrap=data["wrap"],
        features=group("features"),
        discount=single("discount", 0.0),
        driver=single("driver", more=1 + noise.sources),
        running_max={k: function for (k, sign), function in records if sign > 0},
        running_min={k: function for (k, sign), function in records if sign < 0},
        names=data.get("names"),
    )
