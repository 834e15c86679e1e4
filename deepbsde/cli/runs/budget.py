"""How the key `max_seconds` shares a whole run's time among its stages."""

import math
import time
from dataclasses import dataclass, replace

from deepbsde.cli.parallel import process_group
from deepbsde.results import SECONDS_IF_SLOW, Evaluation

# Shares of the time that is left when the stage begins. An evaluation lets its paths finish after
# its time is up, and the figures follow, so it cannot have all.
_TRAINING_SHARE, _EVALUATION_SHARE = 0.5, 0.65
_LEAST_SECONDS = 0.1


@dataclass(frozen=True)
class Budget:
    """The run must be over at `deadline`, on rank 0's `time.monotonic`. Other ranks have none."""

    deadline: float = math.inf

    @classmethod
    def of(cls, seconds: float | None, began: float) -> "Budget":
        return cls(math.inf if seconds is None else began + seconds)

    @property
    def left(self) -> float:
        return self.deadline - time.monotonic()

    def _share(self, share: float) -> float | None:
        """The same on every rank, so each of them must ask."""
        mine = max(share * self.left, _LEAST_SECONDS)
        (milliseconds,) = process_group.highest(round(1e3 * mine) if mine < 1e9 else 0)
        return milliseconds / 1e3 or None

    def for_training(self) -> float | None:
        return self._share(_TRAINING_SHARE)

    def for_evaluation(self, parts: int = 1) -> float | None:
        """The seconds of the next of so many `parts`."""
        return self._share(_EVALUATION_SHARE / parts)


def within(evaluation: Evaluation, seconds: float | None) -> Evaluation:
    """`evaluation`, with no more than `seconds`. A bound that is far off changes nothing."""
    if seconds is None or seconds >= (evaluation.max_seconds or SECONDS_IF_SLOW):
        return evaluation
    return replace(evaluation, max_seconds=seconds)
