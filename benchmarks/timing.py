"""The time of our own training and estimates."""

import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import deepbsde
from benchmarks.measuring import Row
from deepbsde import Evaluation, Solution

# The usual half-width of ci95: 1.96 standard errors, and room for the bias.
_WIDTH_IN_STDERRS = 2.35
# A problem remembers its last pilot. Other seeds keep a timed run from getting that for nothing.
_WARM_UP_SEED, _PLAIN_SEED = 1, 2


def _load_kernels(solution: Solution) -> None:
    for method in ("mc", "cv"):
        solution.estimate_mean(1e-2, paths=16, method=method, max_seconds=10, seed=_WARM_UP_SEED)


def _train(problem: "deepbsde.Problem", **options: Any) -> tuple[Solution, float]:
    # A first step loads Lightning and compiles the kernels, which is no part of training.
    _load_kernels(deepbsde.solve(problem, **options | {"max_steps": 1, "seed": _WARM_UP_SEED}))
    began = time.perf_counter()
    return deepbsde.solve(problem, **options), time.perf_counter() - began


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
        growth = (_WIDTH_IN_STDERRS * row["stderr"] / (rtol * abs(row["value"]))) ** 2
        row["seconds"] += row["sampling_seconds"] * max(growth - 1, 0)
    return row


def train_to_accuracy(name: str, rtol: float, seconds: float, max_steps: int | None) -> Row:
    """Both of our methods, after as much training as pays at `rtol`."""
    solution, training = _train(deepbsde.built_in(name), rtol=rtol, max_steps=max_steps)
    learned = _to_accuracy(solution, "cv", rtol, seconds) | {"training_seconds": training}
    plain = deepbsde.without_training(solution.problem, seed=_PLAIN_SEED)
    return {"mc": _to_accuracy(plain, "mc", rtol, seconds / 3), "cv": learned}


def learned_mean(run: Path, rtol: float, seconds: float) -> Row:
    return asdict(deepbsde.load(run).estimate_mean(rtol, method="cv", max_seconds=seconds))


def train_and_estimate(
    name: str, keys: Row, simulation: Row, max_steps: int, evaluation: Row
) -> Row:
    """A short training run, and the mean by its control variate."""
    problem, settings = deepbsde.built_in(name, **keys), deepbsde.Simulation(**simulation)
    solution, training = _train(problem, simulation=settings, max_steps=max_steps)
    row = _estimate(solution, Evaluation(method="cv", **evaluation))
    return row | {"training_seconds": training, "y0": solution.y0}
