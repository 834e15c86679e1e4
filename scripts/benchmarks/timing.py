"""The time of our own training and estimates."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import deepbsde
from benchmarks.euler_bias import leading_bias
from benchmarks.measuring import Row
from deepbsde.api.solution import Solution
from deepbsde.estimators.estimate import Evaluation
from deepbsde.estimators.tuning import WIDTH_IN_STDERRS


def _train(problem: "deepbsde.Problem", **options: Any) -> tuple[Solution, float]:
    solve = deepbsde.solve
    # A first step loads Lightning and the kernels, which is no part of training.
    solve(deepbsde.built_in("ou_ball"), max_steps=1)
    began = time.perf_counter()
    return solve(problem, **options), time.perf_counter() - began


def _estimate(solution: Solution, evaluation: Evaluation) -> Row:
    """The mean, with the seconds of its sampling apart from those of the pilot and the tuning."""
    starts = [time.perf_counter()]

    def progress(name: str, paths: int, expected: int) -> None:
        if not paths:  # Each stage starts from no paths, and the last stage is the sampling.
            starts.append(time.perf_counter())

    # At α = 0 an evaluation asks for nothing but the mean.
    found = solution.evaluate(evaluation, progress).mean
    if found.value is None or found.stderr is None:
        raise RuntimeError(f"There is no estimate to time: {found}")
    return {
        "status": found.status,
        "value": found.value,
        "stderr": found.stderr,
        "width": found.half_width / abs(found.value),
        "variance_reduction": found.variance_reduction,
        "paths": found.paths,
        "updates": float(found.steps * solution.problem.dim),
        "seconds": time.perf_counter() - starts[0],
        "sampling_seconds": time.perf_counter() - starts[-1],
    }


def _to_accuracy(solution: Solution, method: str, rtol: float, seconds: float) -> Row:
    row = _estimate(solution, Evaluation(rtol, None, seconds, method))
    row |= {"rtol": rtol, "extrapolated": row["width"] > rtol, "measured_seconds": row["seconds"]}
    if row["extrapolated"]:
        # The measured width holds a noisy estimate of the bias, so the usual multiple is steadier.
        growth = (WIDTH_IN_STDERRS * row["stderr"] / (rtol * abs(row["value"]))) ** 2
        row["seconds"] += row["sampling_seconds"] * max(growth - 1, 0)
    return row


def to_accuracies(
    name: str, rtols: list[float], run: Path | None, seconds: float, max_steps: int | None
) -> Row:
    """Both of our methods at each accuracy, after training unless `run` holds a network."""
    problem, training = deepbsde.built_in(name), None
    if run is None:
        solution, training = _train(problem, max_steps=max_steps)
    else:
        solution = deepbsde.load(run)
        if solution.problem.recipe != problem.recipe:
            raise deepbsde.InputError(f"{run} must be a run of {name} with its default keys")
        # A Z learned at any α is a control variate for the mean.
        solution = replace(solution, alpha=0.0)
    # Loads the kernels.
    solution.estimate_mean(paths=2, method="mc", max_seconds=1)
    return {
        "training_seconds": training,
        "mc": [_to_accuracy(solution, "mc", rtol, seconds / 3) for rtol in rtols],
        "cv": [_to_accuracy(solution, "cv", rtol, seconds) for rtol in rtols],
    }


def euler_biases(name: str, steps: list[float], exits: int, repeats: int) -> Row:
    problem = deepbsde.built_in(name)
    return {"biases": [leading_bias(problem, dt, exits, repeats) for dt in steps]}


def train_and_estimate(
    name: str, keys: Row, simulation: Row, max_steps: int, evaluation: Row
) -> Row:
    """A short training run, and the mean by its control variate."""
    problem, settings = deepbsde.built_in(name, **keys), deepbsde.Simulation(**simulation)
    solution, training = _train(problem, simulation=settings, max_steps=max_steps)
    row = _estimate(solution, Evaluation(method="cv", **evaluation))
    return row | {"training_seconds": training, "y0": solution.y0}
