"""What training falls back on when it diverges."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from deepbsde.training.settings import Training

# Each setback divides the learning rate by this, and after so many training gives up.
_SLOWING, _MOST_SETBACKS = 3.0, 3
# A Y₀ this many times the scale of V has run away.
_RUNAWAY = 1e4
# So has a mean squared error that is this many times the square of that scale, and not falling.
_WILD_ERROR = 1e3


@dataclass
class Recovery:
    """The `weights` with the lowest held-out `error` so far, and the learning rate in force.

    Until held-out paths have run, the weights are those that training began with.
    """

    learning_rate: float
    weights: dict[str, Tensor]
    error: float = math.inf
    last_error: float = math.inf
    symptoms: list[str] = field(default_factory=list)

    @property
    def has_given_up(self) -> bool:
        return len(self.symptoms) > _MOST_SETBACKS

    @staticmethod
    def has_run_away(y0: float, scale: float) -> bool:
        return not abs(y0) < _RUNAWAY * scale

    def is_wild(self, error: float, scale: float) -> bool:
        return error > _WILD_ERROR * scale**2 and error >= self.last_error

    def note(self, error: float, weights: dict[str, Tensor], scale: float) -> None:
        self.last_error = error
        if error <= min(self.error, _WILD_ERROR * scale**2):
            self.error, self.weights = error, copied(weights)

    def set_back(self, step: int, symptom: str) -> str:
        """Lower the rate, and say what happens next."""
        self.symptoms.append(symptom)
        self.last_error, news = self.error, f"Training diverged at step {step}: {symptom}."
        if self.has_given_up:
            kept = "its best weights" if self.error < math.inf else "an untrained network"
            return (
                f"{news} Lower learning rates have not helped, so it ends with {kept}. That can "
                "cost an estimate its time or its status, but does not bias it. Try a smaller "
                "alpha or dt. If the drift or a cost is singular where paths go, smooth it there."
            )
        self.learning_rate = min(self.learning_rate, Training.learning_rate) / _SLOWING
        return f"{news} It goes on from its best weights, at the rate {self.learning_rate:.2g}."


def copied(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in weights.items()}
