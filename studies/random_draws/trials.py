"""Answers beside their truths, and the verdict on a whole study."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass

from studies import judging
from studies.judging import WORST_MISS
from studies.random_draws.draw import Draw

# The statuses of draws that ended without an estimate.
REFUSED, CRASH, HUNG = "refused", "crash", "hung"


@dataclass(frozen=True)
class Trial:
    """What became of a draw. `seconds` includes reading, compiling and training."""

    draw: Draw
    status: str
    seconds: float
    value: float | None = None
    ci95: tuple[float, float] | None = None
    advice: str | None = None

    @property
    def half_width(self) -> float:
        return math.nan if self.ci95 is None else (self.ci95[1] - self.ci95[0]) / 2

    @property
    def miss(self) -> float:
        """The error in half-widths, or NaN if there is no interval."""
        if self.value is None or self.ci95 is None:
            return math.nan
        return judging.miss(self.value, self.half_width, self.draw.truth, self.draw.truth_error)

    @property
    def ok(self) -> bool:
        asked = self.draw.question
        return self.status == "ok" and not (asked.is_timed and self.seconds > asked.seconds)

    @property
    def covers(self) -> bool:
        if self.ci95 is None:
            return False
        middle, draw = sum(self.ci95) / 2, self.draw
        return abs(judging.miss(middle, self.half_width, draw.truth, draw.truth_error)) <= 1

    @property
    def misleads(self) -> bool:
        """Whether the answer is called sound and is far off."""
        return self.status in ("ok", "budget") and not abs(self.miss) <= WORST_MISS

    def __str__(self) -> str:
        value = "no value" if self.value is None else f"{self.value:.5g} ± {self.half_width:.2g}"
        text = (
            f"{'WRONG' if self.misleads else '':5} {self.status:10} {self.seconds:5.1f} s "
            f"{value:>22}  true {self.draw.truth:<10.5g} {self.miss:+6.1f}  {self.draw.label}"
        )
        return f"{text}. {self.advice}" if self.advice and self.status != "budget" else text


def meets_standard(trials: Collection[Trial], least_share_ok: float) -> bool:
    enough = sum(trial.ok for trial in trials) >= least_share_ok * len(trials)
    return enough and not any(each.misleads or each.status in (CRASH, HUNG) for each in trials)


def summary(trials: dict[int, Trial]) -> str:
    """The counts, for trials keyed by their draws' numbers."""

    def listed(holds: Callable[[Trial], bool]) -> str:
        numbers = [str(number) for number in sorted(trials) if holds(trials[number])]
        return f"{len(numbers)} (draws {', '.join(numbers)})" if numbers else "0"

    every = trials.values()
    ok, statuses = sum(trial.ok for trial in every), Counter(trial.status for trial in every)
    intervals = [trial for trial in every if trial.ci95 is not None]
    return "\n".join(
        [
            f"Called sound, yet off by more than {WORST_MISS:g} half-widths: "
            + listed(lambda trial: trial.misleads),
            f"Crashed: {listed(lambda trial: trial.status == CRASH)}",
            f"Hung: {listed(lambda trial: trial.status == HUNG)}",
            f"Refused: {listed(lambda trial: trial.status == REFUSED)}",
            f"ok, and in time: {ok} of {len(every)} ({ok / len(every):.0%})",
            f"Statuses: {', '.join(f'{n} {status}' for status, n in statuses.most_common())}",
            "Intervals that hold the truth: "
            f"{sum(trial.covers for trial in intervals)} of {len(intervals)}",
        ]
    )
