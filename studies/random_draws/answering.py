"""Give a draw to deepbsde as a user would, through its public interface alone."""

import tempfile
import time
from pathlib import Path
from typing import Any

import deepbsde
from studies.random_draws.draw import Draw
from studies.random_draws.trials import CRASH, REFUSED, Trial


def warm_up() -> None:
    """Pay for what a process loads only once, so that the first problem is not charged for it."""
    deepbsde.without_training(deepbsde.built_in("double_well", eps=1)).estimate_mean(0.1)


def attempt(draw: Draw, seed: int) -> Trial:
    began = time.perf_counter()
    try:
        found = _estimate(draw, seed)
    except Exception as error:  # Whatever deepbsde raises is a finding of the study.
        status = REFUSED if isinstance(error, deepbsde.InputError) else CRASH
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        return Trial(draw, status, time.perf_counter() - began, advice=cause)
    seconds = time.perf_counter() - began
    return Trial(draw, found.status, seconds, found.value, found.ci95, found.advice)


def problem_of(draw: Draw) -> "deepbsde.Problem":
    if draw.is_python:
        names: dict[str, Any] = {}
        exec(draw.text, names)
        return names["problem"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "random.yaml"
        path.write_text(draw.text, encoding="utf-8")
        return deepbsde.load_problem(path)


def _estimate(draw: Draw, seed: int) -> "deepbsde.Estimate":
    problem, asked = problem_of(draw), draw.question
    if asked.steps == 0:
        solution = deepbsde.without_training(problem, asked.alpha, seed=seed)
    else:
        solution = deepbsde.solve(
            problem, asked.alpha, seed=seed, rtol=asked.rtol, max_steps=asked.steps
        )
    estimate = solution.estimate_free_energy if asked.alpha else solution.estimate_mean
    return estimate(asked.rtol, max_seconds=asked.seconds, method=asked.method)
