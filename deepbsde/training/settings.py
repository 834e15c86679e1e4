"""The choices of training, apart from Lightning's own."""

from dataclasses import dataclass

from deepbsde.errors import require_choice, require_integer, require_number


@dataclass(frozen=True)
class Training:
    """How V and Z are learned.

    Attributes:
        loss: `segment` learns V from single segments; `terminal` learns Y₀ and Z from whole paths.
        controlled: Whether training paths run under u = −αZ. At α = 0 there is no control.
        rare: Whether to learn −log E[S] and steer toward the event. None lets the pilot decide.
        width: Units in each hidden layer of the default network.
        depth: Its hidden layers.
        batch: Segments a step (default 512), or paths a step for `terminal` (default 32, or
            64 with a driver).
        learning_rate: The peak of each cycle, halved for `segment` under control. It has no unit,
            since the
            network's scales are the problem's.
        stop_early: Whether to stop once another cycle would cost more than it saves, or once one
            no longer improves on the last. With a limit on the steps, all of them are taken.
    """

    loss: str = "segment"
    controlled: bool = True
    rare: bool | None = None
    width: int = 48
    depth: int = 3
    batch: int | None = None
    learning_rate: float = 6e-3
    stop_early: bool = True

    def __post_init__(self) -> None:
        require_choice("loss", self.loss, ("segment", "terminal"))
        require_integer("training.width", self.width, at_least=1)
        require_integer("training.depth", self.depth, at_least=1)
        if self.batch is not None:
            require_integer("training.batch", self.batch, at_least=2)
        require_number("training.learning_rate", self.learning_rate, above=0)

    @property
    def unsteered(self) -> str | None:
        """The setting under which no control toward an event can be learned, if there is one."""
        if self.loss == "terminal":
            return "loss=terminal"
        return None if self.controlled else "training.controlled=false"
