"""Single paths, for users who want more than their averages."""

import math
import time
from dataclasses import dataclass

import numpy as np
import torch

from deepbsde.errors import DeepBSDEError
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.pilot.pilot import run_pilot
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Limit, Outcomes, Refresh, roll_out
from deepbsde.statistics.endings import outcome_count, outcomes_of
from deepbsde.strategies.experiment import Experiment
from deepbsde.threads import parallel_map, serial_torch

_BLOCK = 4096


@dataclass(frozen=True)
class Samples:
    """One row for each path. The mean of any function of a path, times `weight`, is unbiased.

    Attributes:
        time: The stopping time, which is infinite for a path that escaped.
        x: The exit point (n, dim), within a step's length of the boundary.
        outcome: The number of the stop as it was written, then the horizon; −1 for an escape.
        cost: S.
        weight: The likelihood ratio, which is 1 without control.
    """

    time: np.ndarray
    x: np.ndarray
    outcome: np.ndarray
    cost: np.ndarray
    weight: np.ndarray


def draw(
    experiment: Experiment, count: int, controlled: bool, rtol: float, seconds: float
) -> Samples:
    problem, simulation = experiment.problem, experiment.simulation
    if (cost := problem.cost_at_start()) is not None:
        stop = problem.origins[int(problem.stop_at(torch.from_numpy(problem.x0)[None]))]
        ones = np.ones(count)
        return Samples(
            0 * ones, np.tile(problem.x0, (count, 1)), np.full(count, stop), cost * ones, ones
        )
    guide = experiment.guide if controlled else None
    key, limit = stream_key(experiment.seed, Stream.PICTURES, 1), Limit(time.monotonic() + seconds)
    with serial_torch():
        pilot = run_pilot(problem, simulation, experiment.seed)
        engine = simulation.build(problem, simulation.scheme(problem, pilot.scales, rtol))
        refresh = Refresh.default(pilot, engine) if guide else None

        def run(first: int) -> Outcomes:
            numbers = range(first, min(first + _BLOCK, count))
            with np.errstate(all="ignore"):
                return roll_out(
                    engine,
                    key,
                    numbers,
                    guide,
                    refresh,
                    controlled=True,
                    limit=limit,
                    keep_ends=True,
                )

        paths = Outcomes.join(parallel_map(run, range(0, count, _BLOCK)))
    if unfinished := int((paths.stop < 0).sum()):
        raise DeepBSDEError(
            f"{unfinished} of {count} paths did not stop within {seconds:g} s, or met a NaN, "
            "and the others alone would be a biased sample. Ask for fewer, or allow more time."
        )
    if paths.has_faded.any():
        raise DeepBSDEError(
            "Some paths never stop, and only the discount ends them, so they have no time or exit "
            "to show. Add a horizon."
        )
    return samples_of(problem, paths)


def samples_of(problem: Problem, paths: Outcomes) -> Samples:
    """Paths that have all ended."""
    outcome = outcomes_of(problem, paths.stop)
    escaped = outcome == outcome_count(problem)
    weight = np.exp(paths.log_weight)
    times = np.where(escaped, math.inf, paths.time)
    ends = problem.wrapped(paths.end)
    return Samples(times, ends, np.where(escaped, -1, outcome), paths.cost, weight)
