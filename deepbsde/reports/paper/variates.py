"""Several control variates on the same Euler paths, so that only the variate differs."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from deepbsde.api.solution import Solution, experiment_of
from deepbsde.errors import DeepBSDEError
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.integrators.scheme import Scheme
from deepbsde.integrators.segments import Segment
from deepbsde.reports.exact import exact_value
from deepbsde.reports.paper.data import Announce, Row
from deepbsde.reports.paper.presets import ExitTimes
from deepbsde.rollouts.single import Outcomes, Refresh, roll_out
from deepbsde.strategies.plain import Mean
from deepbsde.threads import parallel_map, serial_torch

PLAIN, LEARNED, FIRST_ORDER = "Monte Carlo", "learned", "learned, Z alone"
# Paths that one core takes at a time. It is fixed, so that no result depends on the cores.
_BATCH = 250
_Z_95 = 1.959964

Variate = Callable[[Tensor], Tensor]


def compare(
    solution: Solution, variates: Mapping[str, Variate], size: ExitTimes, announce: Announce
) -> list[Row]:
    """A row for each start and method: plain Monte Carlo, each variate at β = 1, the network."""
    problem, count = solution.problem, size.runs * size.paths
    starts = [solution.starting_at(radius / math.sqrt(problem.dim)) for radius in size.radii]
    batches = [range(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH)]
    jobs = [(i, numbers) for i in range(len(starts)) for numbers in batches]

    def run(job: tuple[int, range]) -> tuple[Outcomes, np.ndarray]:
        i, numbers = job
        if not numbers.start:
            announce(f"{count} paths from |x| = {size.radii[i]:g}, start {i + 1} of {len(starts)}")
        key = stream_key(solution.seed, Stream.EVALUATION, i)
        return _simulate(starts[i], list(variates.values()), size, key, numbers)

    with serial_torch():
        parts = parallel_map(run, jobs)

    rows = []
    for i, (radius, start) in enumerate(zip(size.radii, starts, strict=True)):
        outcomes, sums = zip(*parts[i * len(batches) : (i + 1) * len(batches)], strict=True)
        samples = _samples(Outcomes.join(outcomes), np.concatenate(sums), list(variates))
        truths = {"exact": exact_value(start.problem), "network": start.y0}
        plain = samples[PLAIN][0].var()
        for method, (sample, fitted) in samples.items():
            estimates = sample.reshape(size.runs, size.paths).mean(axis=1)
            rows.append(
                {
                    "radius": radius,
                    "method": method,
                    "mean": float(sample.mean()),
                    "stderr": float(sample.std(ddof=1)) / math.sqrt(count),
                    "half_width_of_one_run": _Z_95 * float(estimates.std(ddof=1)),
                    "variance_reduction": float(plain / sample.var()),
                    "variance_reduction_fitted_beta": float(plain / fitted.var()),
                    **truths,
                }
            )
    return rows


def _simulate(
    solution: Solution, variates: list[Variate], size: ExitTimes, key: int, numbers: range
) -> tuple[Outcomes, np.ndarray]:
    """The paths with the network's martingales, and ∫ Z·dW (paths, variates) of the others."""
    engine = solution.simulation.build(solution.problem, Scheme("euler", size.dt, size.dt))
    sums = np.zeros((len(numbers), len(variates)))

    def add(segment: Segment) -> None:
        x, dw = torch.from_numpy(segment.start.x).float(), torch.from_numpy(segment.dw)
        terms = torch.stack([torch.linalg.vecdot(z(x), dw) for z in variates], dim=1)
        sums[segment.start.number - numbers.start] += terms.numpy()

    refresh = Refresh(math.inf, round(size.hold / size.dt))
    paths = roll_out(engine, key, numbers, experiment_of(solution).guide, refresh, observer=add)
    if (paths.stop < 0).any():
        raise DeepBSDEError(f"Not every path reached the boundary at dt = {size.dt:g}")
    return paths, sums


def _samples(
    paths: Outcomes, martingales: np.ndarray, names: list[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """By method, the sample that is drawn and the sample with β fitted."""
    first_order = replace(paths, second_order=np.zeros(len(paths)))
    samples = {PLAIN: (paths.cost, paths.cost)}
    for name, martingale in zip(names, martingales.T, strict=True):
        fitted = cross_fitted(replace(first_order, martingale=martingale))
        samples[name] = paths.cost - martingale, fitted
    for name, outcomes in ((FIRST_ORDER, first_order), (LEARNED, paths)):
        fitted = cross_fitted(outcomes)
        samples[name] = fitted, fitted
    return samples


def cross_fitted(paths: Outcomes) -> np.ndarray:
    """S − βM_τ, where each half of the paths takes its β from the other and so stays unbiased."""
    first, second = paths[: len(paths) // 2], paths[len(paths) // 2 :]
    mean = Mean("mean", "cv")
    return np.concatenate([mean.fitted(second).samples(first), mean.fitted(first).samples(second)])
