"""Problems from start to answer in Python, without the time of the imports."""

import time
from dataclasses import asdict

from benchmarks.measuring import Row
from deepbsde import Problem, Stop, built_in, solve, without_training


def _from_functions() -> Problem:
    return Problem(
        x0=[-1.0],
        eps=0.25,
        potential=lambda x: (x[:, 0] ** 2 - 1) ** 2,
        stop=Stop(lambda x: 1 - x[:, 0]),
        running_cost=1.0,
    )


def double_well(form: str, learned: bool, rtol: float | None) -> Row:
    """`form` is `built_in` or `functions`. With no `rtol` the run is tiny, to fill the cache."""
    steps, paths = (4, 64) if rtol is None else (None, None)
    began = time.perf_counter()
    problem = _from_functions() if form == "functions" else built_in("double_well")
    solution = solve(problem, rtol=rtol, max_steps=steps) if learned else without_training(problem)
    mean = solution.estimate_mean(rtol or 1e-2, paths=paths, method="cv" if learned else "mc")
    return {"seconds": time.perf_counter() - began, "mean": asdict(mean)}


def collapsing_bounds(rtol: float, seed: int) -> Row:
    """cases/ddm_collapse.yaml as functions. Nothing is trained, and deepbsde chooses the method."""
    began = time.perf_counter()
    stops = [
        Stop(lambda x, t: 1.5 - 0.6 * t - x[:, 0], cost=1.0),
        Stop(lambda x, t: 1.5 - 0.6 * t + x[:, 0], cost=0.0),
    ]
    problem = Problem(x0=[0.0], drift=0.8, sigma=1.4, stop=stops, horizon=6.0)
    mean = without_training(problem, seed=seed).estimate_mean(rtol)
    return {"seconds": time.perf_counter() - began, "mean": asdict(mean)}
