"""Pictures from Python. Each draws on the axes `ax`, or on new ones, and returns them.

`variables` names one or two variables, or gives their numbers from 0. The default is the first two.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from deepbsde.api.samples import Samples, samples_of
from deepbsde.api.solution import Solution
from deepbsde.errors import InputError, require_integer, require_number
from deepbsde.problems.checks import as_point
from deepbsde.reports import basin_panels, landscape, path_panels, slope_panels, time_panel
from deepbsde.reports.ensemble import PathEnsemble
from deepbsde.reports.view import Variables, View, coordinates
from deepbsde.results import Result


def plot_value(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: Variables = None,
    time: float | None = None,
    through: ArrayLike | None = None,
) -> Axes:
    """The learned V, with the stop sets and the walls.

    Args:
        time: When, if V depends on it. By default a line shows three times, and a plane t = 0.
        through: The state that gives the other variables their values. The default is x0.
    """
    ensemble = _ensemble(solution)
    if solution.y0 is None:
        raise InputError("No network was trained, so there is no V to draw. Use solve().")
    view, time = _view(ensemble, variables, through), _time(time)
    landscape.draw_value(ax := _axes(ax), ensemble, view, time)
    return _with_legend_in_sight(ax)


def plot_control(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: Variables = None,
    time: float | None = None,
    through: ArrayLike | None = None,
) -> Axes:
    """The drift σu that the control adds, or −σZ if there is none. See `plot_value`."""
    ensemble = _ensemble(solution)
    if solution.y0 is None and ensemble.control is None:
        raise InputError("No network was trained, so there is no control to draw. Use solve().")
    view, time = _view(ensemble, variables, through), _time(time)
    landscape.draw_control(ax := _axes(ax), ensemble, view, time)
    return _with_legend_in_sight(ax)


def plot_paths(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: Variables = None,
    paths: int = 5,
    controlled: bool | None = None,
) -> Axes:
    """A few paths, projected on two variables, or with one variable against the time.

    They run under the control if there is one, unless `controlled` says otherwise.
    """
    ensemble, count = _ensemble(solution), require_integer("paths", paths, at_least=1)
    steered = ensemble.control is not None if controlled is None else controlled
    drawn = ensemble.trajectories(count, steered)
    view = _view(ensemble, variables, None, *(path.x for path in drawn.paths))
    path_panels.draw_paths(ax := _axes(ax), view, drawn)
    return _with_legend_in_sight(ax)


def plot_exits(
    solution: Solution,
    ax: Axes | None = None,
    *,
    variables: Variables = None,
    samples: Samples | None = None,
) -> Axes:
    """Where paths end, by outcome: projected on two variables, or as a histogram of one.

    Args:
        samples: From `Solution.sample`. By default, up to 1000 rough paths get half a second.
    """
    ensemble, cut = _ensemble(solution), 0
    if samples is None:
        ends = ensemble.endings(ensemble.target.steers_samples)
        samples = samples_of(ensemble.problem, ends[ends.stop >= 0])
        cut = int((ends.stop < 0).sum())
    view = _view(ensemble, variables, None, samples.x[samples.outcome >= 0])
    path_panels.draw_exits(ax := _axes(ax), view, samples, cut)
    return _with_legend_in_sight(ax)


def plot_times(source: Result | Solution, ax: Axes | None = None) -> Axes:
    """The survival curve P(τ > t).

    A `Result` gives the measured curve, with its band and its quantiles. A `Solution` gives those
    of up to 1000 rough paths, without its control and with it.
    """
    if isinstance(source, Result):
        time_panel.draw_survival(ax := _axes(ax), source)
    else:
        ensemble = _ensemble(source, "a Solution, or the Result of its evaluate()")
        time_panel.draw_simulated(ax := _axes(ax), ensemble, controlled=False)
        if ensemble.control:
            time_panel.draw_simulated(ax, ensemble, controlled=True)
    time_panel.finish(ax)
    return _with_legend_in_sight(ax)


def plot_basins(result: Result, ax: Axes | None = None) -> Axes:
    """The basins of `result` in the coordinates that were explored, and the flow between them."""
    if not isinstance(result, Result) or not result.basins:
        raise InputError(
            "This picture needs the Result of evaluate() for a mean that was found from basins"
        )
    basin_panels.draw_basins(ax := _axes(ax), result.basins)
    return ax


def plot_sensitivities(result: Result, ax: Axes | None = None) -> Axes:
    """The elasticities of `result` with their intervals, ranked by their size."""
    if not isinstance(result, Result) or not result.sensitivities:
        raise InputError("This picture needs the Result of evaluate(Evaluation(sensitivities=...))")
    slope_panels.draw_sensitivities(ax := _axes(ax), result)
    return ax


def _ensemble(solution: Any, wanted: str = "a Solution") -> PathEnsemble:
    if not isinstance(solution, Solution):
        raise InputError(
            f"This picture needs {wanted}, and got the type {type(solution).__name__}. "
            "Make a Solution with solve, without_training or load."
        )
    return PathEnsemble(solution)


def _view(
    ensemble: PathEnsemble, variables: Variables, through: ArrayLike | None, *points: np.ndarray
) -> View:
    problem = ensemble.problem
    state = problem.x0 if through is None else as_point("through", through, problem.dim)
    return View(problem, coordinates(problem, variables), ensemble.extent(*points), state)


def _time(time: float | None) -> float | None:
    return None if time is None else require_number("time", time, at_least=0)


def _with_legend_in_sight(axes: Axes) -> Axes:
    """Only a layout engine makes room for a legend below the axes."""
    legend = axes.get_legend()
    if legend is not None and axes.figure.get_layout_engine() is None:  # type: ignore[union-attr]
        axes.legend(fontsize=8, framealpha=0.85, edgecolor="none")
        for text in axes.get_legend().get_texts():  # type: ignore[union-attr]
            text.set_parse_math(False)
    return axes


def _axes(axes: Axes | None) -> Axes:
    if axes is not None:
        return axes
    # Only a figure of pyplot's shows by itself, but importing it starts a backend.
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
