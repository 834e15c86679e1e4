"""Exit times, committors and rare events of diffusions, with true error bars.

The names below are the whole public interface. They load on first use, so that the command
line answers `--help` without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deepbsde.api.calibration import calibrate
    from deepbsde.api.loading import load
    from deepbsde.api.samples import Samples
    from deepbsde.api.solution import Solution, without_training
    from deepbsde.api.solving import solve
    from deepbsde.engines.simulation import Simulation
    from deepbsde.errors import DeepBSDEError, DivergenceError, InputError
    from deepbsde.problems.catalogue import built_in, load_problem
    from deepbsde.problems.interpolation import interp, spline
    from deepbsde.problems.jumps import Jump
    from deepbsde.problems.parameters import with_parameters
    from deepbsde.problems.problem import Problem
    from deepbsde.problems.stops import Horizon, InsideBall, OutsideBall, Stop
    from deepbsde.reports.plots import (
        plot_basins,
        plot_control,
        plot_exits,
        plot_paths,
        plot_sensitivities,
        plot_times,
        plot_value,
    )
    from deepbsde.results import Estimate, Evaluation, Outcome, Result, Survival
    from deepbsde.training.settings import Training

__all__ = [
    "DeepBSDEError",
    "DivergenceError",
    "Estimate",
    "Evaluation",
    "Horizon",
    "InputError",
    "InsideBall",
    "Jump",
    "Outcome",
    "OutsideBall",
    "Problem",
    "Result",
    "Samples",
    "Simulation",
    "Solution",
    "Stop",
    "Survival",
    "Training",
    "built_in",
    "calibrate",
    "interp",
    "load",
    "load_problem",
    "plot_basins",
    "plot_control",
    "plot_exits",
    "plot_paths",
    "plot_sensitivities",
    "plot_times",
    "plot_value",
    "solve",
    "spline",
    "with_parameters",
    "without_training",
]

# From light to heavy: a name is taken from the first module that has it.
_MODULES = (
    "errors",
    "results",
    "training.settings",
    "problems.stops",
    "problems.interpolation",
    "problems.jumps",
    "problems.problem",
    "problems.catalogue",
    "problems.parameters",
    "api.solution",
    "api.loading",
    "api.calibration",
    "api.solving",
)


def __getattr__(name: str) -> Any:
    modules = ("reports.plots",) if name.startswith("plot_") else _MODULES
    for module in modules if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{module}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
