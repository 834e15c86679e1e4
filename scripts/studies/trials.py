"""Give a random problem to deepbsde as a user would, and judge the answers."""

import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import deepbsde
from studies.problems import RandomProblem

RTOL = 0.02
SECONDS_IN_ONE_DIMENSION, SECONDS_IN_MANY = 8.0, 30.0
LEAST_SHARE_OK = 0.9
# A true 95% interval misses by this many half-widths once in 11,000 problems.
WORST_MISS = 2.0


@dataclass(frozen=True)
class Trial:
    """An answer beside the truth. `seconds` includes reading and compiling the problem."""

    problem: RandomProblem
    truth: float
    estimate: deepbsde.Estimate
    seconds: float

    @property
    def miss(self) -> float:
        """The error in half-widths, or NaN if there is no value."""
        if self.estimate.value is None:
            return math.nan
        return (self.estimate.value - self.truth) / max(self.estimate.half_width, math.ulp(0))

    @property
    def ok(self) -> bool:
        return self.estimate.status == "ok"

    @property
    def ok_in_time(self) -> bool:
        return self.ok and (self.problem.space.dim > 1 or self.seconds <= SECONDS_IN_ONE_DIMENSION)

    @property
    def covers(self) -> bool:
        interval = self.estimate.ci95
        return interval is not None and interval[0] <= self.truth <= interval[1]

    @property
    def misleads(self) -> bool:
        """Whether the answer is called sound and is far off."""
        return self.estimate.status in ("ok", "budget") and not abs(self.miss) <= WORST_MISS

    def __str__(self) -> str:
        found = self.estimate
        value = "no value" if found.value is None else f"{found.value:.5g} ± {found.half_width:.2g}"
        text = (
            f"{'WRONG' if self.misleads else '':5} {found.status:10} {self.seconds:5.1f} s "
            f"{value:>22}  true {self.truth:<10.5g} {self.miss:+6.1f}  {self.problem.label}"
        )
        return f"{text}. {found.advice}" if found.status == "error" else text


def warm_up() -> None:
    """Pay for what a process loads only once, so that the first problem is not charged for it."""
    deepbsde.without_training(deepbsde.built_in("double_well", eps=1)).estimate_mean(0.1)


def attempt(problem: RandomProblem, seed: int) -> Trial:
    budget = SECONDS_IN_ONE_DIMENSION if problem.space.dim == 1 else SECONDS_IN_MANY
    truth = problem.truth()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "random.yaml"
        path.write_text(problem.text(), encoding="utf-8")
        began = time.perf_counter()
        try:
            solution = deepbsde.without_training(deepbsde.load_problem(path), seed=seed)
            estimate = solution.estimate_mean(RTOL, max_seconds=budget)
        except deepbsde.DeepBSDEError as error:
            cause = str(error).partition("\n")[0]
            estimate = deepbsde.Estimate("mean", "mc", "error", advice=cause)
        return Trial(problem, truth, estimate, time.perf_counter() - began)


def meets_standard(trials: list[Trial]) -> bool:
    enough = sum(trial.ok_in_time for trial in trials) >= LEAST_SHARE_OK * len(trials)
    return enough and not any(trial.misleads for trial in trials)


def summary(trials: dict[int, Trial]) -> str:
    """The counts, for trials keyed by their problems' numbers."""
    every = list(trials.values())
    lines = [trial for trial in every if trial.problem.space.dim == 1]
    intervals = [trial for trial in every if trial.estimate.ci95 is not None]
    wrong = [str(number) for number, trial in trials.items() if trial.misleads]
    return "\n".join(
        [
            f"ok at {RTOL:.0%}: {sum(trial.ok for trial in every)} of {len(every)}",
            f"ok within {SECONDS_IN_ONE_DIMENSION:g} s, in one dimension: "
            f"{sum(trial.ok_in_time for trial in lines)} of {len(lines)}",
            "Intervals that hold the truth: "
            f"{sum(trial.covers for trial in intervals)} of {len(intervals)}",
            f"Called sound, yet off by more than {WORST_MISS:g} half-widths: {len(wrong)}"
            + (f" (problems {', '.join(wrong)})" if wrong else ""),
        ]
    )
