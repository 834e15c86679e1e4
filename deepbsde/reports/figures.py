"""The figures of a run, of a profile and of a sweep."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde.api.solution import Solution, curves_of
from deepbsde.problems.problem import Problem
from deepbsde.reports import (
    basin_panels,
    drawing,
    landscape,
    panels,
    path_panels,
    slope_panels,
    time_panel,
)
from deepbsde.reports.drawing import BLUE, GREEN, GREY, RED, floats, label, say, spans_decades
from deepbsde.reports.ensemble import PathEnsemble
from deepbsde.reports.exact import exact_value
from deepbsde.reports.names import has_choice, is_sound, outcome_names, quantity_name
from deepbsde.reports.slopes import sensitivities
from deepbsde.reports.view import View, coordinates
from deepbsde.results import Basin, Estimate, Result

_CURVE_POINTS = 41
# Beyond this dimension, two variables that nobody chose say too little.
_MOST_MAPPED = 4
_TRAJECTORIES = 5
# In inches: the figure's width, and the room for a title, and for ticks to a panel's left.
_WIDTH, _TITLE, _LEFT = 12.0, 0.35, 0.9
# The height of a row's panels, and of the room below them.
_CURVES, _ANSWERS, _MAPS = (1.4, 0.55), (2.3, 1.25), (2.8, 0.95)


def run_figure(solution: Solution, result: Result) -> Figure:
    """Training curves, estimates and stopping times; in few dimensions, V, control and paths."""
    problem, ensemble = solution.problem, PathEnsemble(solution)
    moves = problem.cost_at_start() is None
    mapped = moves and problem.dim <= _MOST_MAPPED
    answers = list(filter(None, (result.free_energy, result.mean)))
    curves = len(panels.measured_curves(curves_of(solution)))
    rows = [(curves, *_CURVES)] * bool(curves)
    has_outcomes = has_choice(result, problem)
    rows += [(len(answers) + has_outcomes + 1, *_ANSWERS)]
    rows += [(1 + (solution.y0 is not None) + bool(ensemble.control), *_MAPS)] * mapped
    figure, grid = _in_rows(rows)
    recipe = problem.recipe or {}
    name = recipe.get("name") or recipe.get("file") or "Problem"
    title = f"{name}, dimension {problem.dim}, α = {result.alpha:g}"
    figure.suptitle(title, y=1 - 0.1 / figure.get_figheight(), parse_math=False)

    if curves:
        panels.draw_history(grid.pop(0), curves_of(solution), ensemble.y0_meaning)
    *estimate_axes, time_axes = grid.pop(0)
    if has_outcomes:
        panels.draw_outcomes(estimate_axes.pop(), result.outcomes, outcome_names(problem))
    for axes, best in zip(estimate_axes, answers, strict=True):
        estimates = [e for e in result.estimates if e.quantity == best.quantity] or [best]
        exact = exact_value(problem, result.alpha * (best.quantity == "free_energy"))
        title = quantity_name(problem, best, result.alpha)
        y0 = None if problem.functional.driver is None else result.y0
        panels.draw_estimates(axes, estimates, best, exact, title, y0)
    if moves:
        _draw_times(time_axes, ensemble, result)
    else:
        say(time_axes, "x0 is on or beyond a boundary,\nso every path stops at once")
        label(time_axes, "Stopping times")
    if mapped:
        _draw_maps(grid.pop(0), ensemble)
    return figure


def _in_rows(rows: list[tuple[int, float, float]]) -> tuple[Figure, list[list[Axes]]]:
    """Panels at fixed places, since a layout engine draws everything twice."""
    top = total = _TITLE + sum(_TITLE + height + below for _, height, below in rows)
    figure, grid = Figure(figsize=(_WIDTH, total), dpi=100), []
    top -= _TITLE
    for count, height, below in rows:
        top -= _TITLE + height
        pitch = (_WIDTH - 0.3) / count
        place = (top / total, (pitch - _LEFT) / _WIDTH, height / total)
        grid.append([figure.add_axes(((_LEFT + k * pitch) / _WIDTH, *place)) for k in range(count)])
        top -= below
    return figure, grid


def _draw_times(axes: Axes, ensemble: PathEnsemble, result: Result) -> None:
    """What the evaluation measured. New paths run only where that says too little."""
    dates = ensemble.problem.dates
    time_panel.draw_survival(axes, result, in_steps=bool(dates) and None not in dates)
    is_endless = any(e.method == "branching" for e in result.estimates)
    if not axes.lines and not is_endless:
        time_panel.draw_simulated(axes, ensemble, controlled=False)
    target = ensemble.target
    is_telling = target.spans_decades if target.steers_samples else result.survival is None
    if ensemble.control and is_telling:
        time_panel.draw_simulated(axes, ensemble, controlled=True)
    time_panel.finish(axes)


def _draw_maps(row: list[Axes], ensemble: PathEnsemble) -> None:
    problem = ensemble.problem
    drawn = ensemble.trajectories(_TRAJECTORIES, controlled=ensemble.control is not None)
    extent = ensemble.extent(*(path.x for path in drawn.paths))
    view = View(problem, coordinates(problem, None), extent, problem.x0)
    if ensemble.solution.y0 is not None:
        landscape.draw_value(row[0], ensemble, view)
    if ensemble.control:
        landscape.draw_control(row[-2], ensemble, view)
    path_panels.draw_paths(row[-1], view, drawn)


def basins_figure(basins: Sequence[Basin]) -> Figure:
    """Where paths wait, and by which routes they get to a stop."""
    figure = drawing.new_figure(11.5, 4.6)
    map_axes, route_axes = figure.subplots(1, 2, width_ratios=[2.2, 1])
    basin_panels.draw_basins(map_axes, basins)
    basin_panels.draw_routes(route_axes, basins)
    return figure


def sensitivities_figure(result: Result) -> Figure:
    bars = min(len(sensitivities(result)), slope_panels.MOST_BARS)
    figure = drawing.new_figure(8, 1.2 + 0.26 * max(bars, 3))
    slope_panels.draw_sensitivities(figure.subplots(), result)
    return figure


def calibration_figure(
    trials: Sequence[tuple[float, Estimate]], found: Estimate, target: float
) -> Figure:
    figure = drawing.new_figure(7, 4.2)
    slope_panels.draw_trials(figure.subplots(), trials, found, target)
    return figure


def profile_figure(starts: np.ndarray, estimates: list[Estimate], solution: Solution) -> Figure:
    """Estimates from `starts` (n, dim) beside the network's V, and below, their differences."""
    problem = solution.problem
    starts = np.asarray(starts, dtype=float).reshape(len(estimates), problem.dim)
    places, abscissa = _along(starts, problem.names)
    between = np.linspace(0, len(starts) - 1, max(_CURVE_POINTS, 4 * len(starts) - 3))
    line, *coordinates = (np.interp(between, range(len(starts)), c) for c in (places, *starts.T))
    points = np.stack(coordinates, axis=1)
    exact = floats(exact_value(problem.starting_at(x), solution.alpha) for x in points)

    trained = solution.y0 is not None
    figure = drawing.new_figure(7.5, 6 if trained else 4.2)
    ratios = [2, 1] if trained else [1]
    column = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    if np.isfinite(exact).any():
        column[0].plot(line, exact, "--", color=GREY, linewidth=1, label="exact", zorder=3)
    values = floats(e.value for e in estimates)
    # An exit time spans decades too as it falls to 0 at the boundary, but is best seen as it is.
    in_decades = spans_decades(values) and not problem.has_running_cost
    if trained:
        column[0].plot(line, solution.value(points), color=BLUE, label="network's V")
        widths = floats(e.half_width for e in estimates)
        # A rare event's differences are only visible as shares of its value.
        unit = np.where(values > 0, values / 100, np.nan) if in_decades else 1.0
        misses = (values - solution.value(starts)) / unit
        column[1].axhline(0, color=BLUE)
        column[1].errorbar(places, misses, widths / unit, fmt="o", color=RED, ms=4)
        label(column[1], "Estimate less the network's V", abscissa, "% of estimate" * in_decades)
    drawing.plot_estimates(column[0], places, estimates, RED, "estimate, with 95% interval")
    if in_decades:
        column[0].set_yscale("log", nonpositive="mask")
    quantity = f"free energy at α = {solution.alpha:g}" if solution.alpha else "mean"
    label(column[0], f"The {quantity} against the start", "" if trained else abscissa, "V")
    return figure


def _along(starts: np.ndarray, names: list[str]) -> tuple[np.ndarray, str]:
    """A coordinate along the starts, and its name."""
    moving = np.flatnonzero(np.ptp(starts, axis=0))
    if len(moving) == 1:
        return starts[:, moving[0]], f"{names[moving[0]]} at the start"
    if not np.ptp(starts, axis=1).any():
        return starts[:, 0], "every coordinate of x0"
    strides = np.linalg.norm(np.diff(starts, axis=0), axis=1)
    return np.append(0.0, strides.cumsum()), "distance from the first start"


def sweep_figure(
    key: str, values: list[Any], results: list[Result], problems: list[Problem]
) -> Figure:
    """The answer, the length of its paths and the variance reductions, against a swept key."""
    figure = drawing.new_figure(13, 4)
    row = answer_axes, length_axes, gain_axes = figure.subplots(1, 3)
    places, numeric = _lay_out(row, values)
    order = np.argsort(places, kind="stable")
    places, results = places[order], [results[i] for i in order]
    problems, line = [problems[i] for i in order], "o-" if numeric else "o"

    answers = [result.free_energy or result.mean for result in results]
    curve, exact = places, floats(map(exact_value, problems, (r.alpha for r in results)))
    if key == "alpha" and numeric and len(results) > 1 and np.isfinite(exact).any():
        scale = answer_axes.xaxis.get_transform()
        first, last = scale.transform(places[[0, -1]])
        curve = scale.inverted().transform(np.linspace(first, last, _CURVE_POINTS)).clip(min=0)
        exact = floats(exact_value(problems[0], float(alpha)) for alpha in curve)
    if np.isfinite(exact).any():
        style = "--" if curve is not places else "_"
        answer_axes.plot(curve, exact, style, color=GREY, ms=16, linewidth=1, label="exact")
    drawing.plot_estimates(answer_axes, places, answers, BLUE, "estimate, with 95% interval")

    for method, colour, name in (("is", GREEN, "controlled"), ("", RED, "uncontrolled")):
        methods = [method] if method else ["cv", "mc"]
        lengths = floats(_measured(r, methods, "mean_stopping_time") for r in results)
        if np.isfinite(lengths).any():
            length_axes.plot(places, lengths, line, color=colour, ms=5, label=name)
    for method in ("is", "cv"):
        gains = floats(_measured(r, [method], "variance_reduction") for r in results)
        if (gains > 0).any():
            colour, name = drawing.METHOD_COLOURS[method], drawing.METHOD_NAMES[method]
            gain_axes.plot(places, gains, line, color=colour, ms=5, label=name)
    if gain_axes.lines:
        gain_axes.axhline(1, color=RED, linewidth=1, label="Monte Carlo")
        gain_axes.set_yscale("log", nonpositive="mask")
    for axes in row:
        if not axes.lines and not axes.texts:
            say(axes, "no run measured this")
        elif axes.lines and spans_decades(np.concatenate([a.get_ydata() for a in axes.lines])):
            axes.set_yscale("log", nonpositive="mask")

    tilted = [result.alpha > 0 for result in results]
    title = "Free energy" + " (the mean at α = 0)" * (not all(tilted)) if any(tilted) else "Mean"
    for axes, text in zip(row, (title, "Mean path length", "Variance reduction"), strict=True):
        label(axes, text, "α" if key == "alpha" else key)
    return figure


def _lay_out(row: Sequence[Axes], values: list[Any]) -> tuple[np.ndarray, bool]:
    """Scale the axes for the swept values. Return their places, and whether they are numbers."""
    numeric = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values)
    if not numeric or not np.isfinite(values).all():
        names = [str(value).replace("$", r"\$") for value in values]
        for axes in row:
            axes.set_xticks(range(len(names)), names, rotation=20, ha="right")
            axes.set_xlim(-0.5, len(names) - 0.5)
        return np.arange(len(values), dtype=float), False
    places = np.array(values, dtype=float)
    for axes in row if spans_decades(places) else ():
        if places.all():
            axes.set_xscale("log")
        else:
            least = 10 ** np.floor(np.log10(places[places > 0].min()))
            axes.set_xscale("symlog", linthresh=least)
            axes.set_xlim(-0.4 * least, 2.5 * places.max())
    return places, True


def _measured(result: Result, methods: list[str], field: str) -> float | None:
    """`field` of the first sound estimate by one of `methods`, which are in order of preference."""
    sound = [e for e in result.estimates if is_sound(e)]
    found = (getattr(e, field) for method in methods for e in sound if e.method == method)
    return next((value for value in found if value is not None), None)
