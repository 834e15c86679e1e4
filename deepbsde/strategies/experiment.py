"""What is evaluated."""

from collections.abc import Callable
from dataclasses import dataclass

from deepbsde.engines.simulation import Simulation
from deepbsde.networks.model import Guide
from deepbsde.problems.problem import Problem
from deepbsde.results import Plan
from deepbsde.statistics.journal import Journal
from deepbsde.statistics.sequential import Progress


@dataclass(frozen=True)
class Experiment:
    """A problem with what guides its paths, and with who hears of the work on the way."""

    problem: Problem
    alpha: float
    guide: Guide | None
    simulation: Simulation
    seed: int
    progress: Progress | None = None
    journal: Journal | None = None
    announce: Callable[[Plan], None] | None = None
