"""What is evaluated."""

from dataclasses import dataclass

from deepbsde.estimators.journal import Journal
from deepbsde.estimators.sequential import Progress
from deepbsde.networks.model import Guide
from deepbsde.paths.settings import Simulation
from deepbsde.problems.problem import Problem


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
