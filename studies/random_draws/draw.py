"""One random problem, as its user would write it, with what to ask and the true answer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import yaml
from numpy.random import Generator


@dataclass(frozen=True)
class Question:
    """How a problem is put to deepbsde.

    Attributes:
        seconds: The estimate's `max_seconds`.
        steps: The training steps. None lets deepbsde choose, and 0 means no training.
        alpha: Above 0, the free energy is asked for instead of the mean.
        is_timed: Whether an answer counts as ok only if all of the work fits in `seconds`.
    """

    rtol: float
    seconds: float
    steps: int | None = 0
    alpha: float = 0.0
    method: str = "auto"
    is_timed: bool = False

    @property
    def cutoff(self) -> float:
        """The seconds after which a draw counts as hung. Compiling and training come on top."""
        return 2 * self.seconds + 30


@dataclass(frozen=True)
class Draw:
    """`text` is a problem file or, if `is_python`, a program that defines `problem`."""

    label: str
    text: str
    question: Question
    truth: float
    truth_error: float = 0.0
    is_python: bool = False

    def shown(self) -> str:
        """The text, ready to be saved and run, with the rest in comments."""
        truth = f"The true value is {self.truth:.7g} ± {self.truth_error:.1g}"
        return f"# {self.label}\n{self.text}# {self.question}\n# {truth}"


def file_text(keys: Mapping[str, Any]) -> str:
    return yaml.safe_dump(dict(keys), sort_keys=False, default_flow_style=None, width=np.inf)


def rounded(number: float) -> float:
    """Four digits, so that a short formula holds exactly the number that the reference uses."""
    return float(f"{number:.4g}")


def uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(rng.uniform(low, high))


def signed(rng: Generator, low: float, high: float) -> float:
    """A number of either sign, whose size lies between `low` and `high`."""
    return uniform(rng, low, high) * pick(rng, -1, 1)


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return rounded(math.exp(rng.uniform(math.log(low), math.log(high))))


def pick(rng: Generator, *choices: Any) -> Any:
    """One of `choices`, unchanged: `rng.choice` would turn it into a numpy value."""
    return choices[rng.integers(len(choices))]
