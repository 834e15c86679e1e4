"""What is asked of an evaluation, and what it answers."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from deepbsde.errors import require_choice, require_integer, require_number

RESULT_FORMAT = 1


@dataclass(frozen=True)
class Evaluation:
    """The accuracy to reach, and what it may cost.

    Attributes:
        rtol: The half-width of `ci95` to reach, relative to the value. None means 1e-3, or 5e-3
            for a probability that the pilot puts below 0.15.
        paths: A fixed sample size, instead of running until `rtol` is met.
        max_seconds: No new paths start after this long. Those under way may finish.
        method: `mc`, `cv` or `is`, or `auto` for the one that reaches `rtol` soonest.
    """

    rtol: float | None = None
    paths: int | None = None
    max_seconds: float = 150.0
    method: str = "auto"

    def __post_init__(self) -> None:
        if self.rtol is not None:
            require_number("evaluate.rtol", self.rtol, at_least=1e-7)
        if self.paths is not None:
            paths = require_integer("evaluate.paths", self.paths, at_least=2)
            object.__setattr__(self, "paths", paths)
        require_number("evaluate.max_seconds", self.max_seconds, above=0)
        require_choice("evaluate.method", self.method, ("auto", "mc", "cv", "is"))


@dataclass(frozen=True)
class Estimate:
    """One estimate of the mean E[S] or of the free energy.

    `ci95` is for the continuous-time answer: it allows for `bias`, the estimated time-step error
    of `value`. `status` is `ok`; `budget` (sound, but wider than asked); `censored` (paths were
    cut short, so there is no value); or `unreliable` (collapsed weights, or too few events).
    `advice` says what to do about it. `steps` is summed over `paths`, and `dt` is the longest
    step allowed.
    """

    quantity: str
    method: str
    status: str
    value: float | None = None
    stderr: float | None = None
    bias: float | None = None
    ci95: tuple[float, float] | None = None
    variance_reduction: float | None = None
    paths: int = 0
    steps: int = 0
    mean_stopping_time: float | None = None
    seconds: float = 0.0
    effective_sample_size: float | None = None
    dt: float | None = None
    advice: str | None = None

    @property
    def half_width(self) -> float:
        return math.inf if self.ci95 is None else (self.ci95[1] - self.ci95[0]) / 2

    def __str__(self) -> str:
        number = "no value" if self.value is None else f"{self.value:.7g}"
        number += "" if self.ci95 is None else f" ± {self.half_width:.2g}"
        text = f"{self.quantity} = {number} ({self.method}, {self.paths} paths, {self.status})"
        return f"{text}. {self.advice}" if self.advice else text


def recommended(estimates: list[Estimate]) -> Estimate:
    """The narrowest of the sound estimates, or else the most telling failure."""
    rank = {"ok": 0, "budget": 0, "unreliable": 1, "censored": 2}
    return min(estimates, key=lambda e: (rank[e.status], e.half_width))


@dataclass(frozen=True)
class Result:
    """Every estimate of one evaluation. `y0` is the network's own V(x0)."""

    alpha: float
    y0: float | None
    mean: Estimate
    free_energy: Estimate | None
    estimates: list[Estimate]

    def to_json(self) -> dict[str, Any]:
        """The content of `result.json`, in which what is not finite is null."""
        return _strict({"format": RESULT_FORMAT, **dataclasses.asdict(self)})


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
