"""Sample paths, and the points at which paths end."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from deepbsde.api.samples import Samples
from deepbsde.reports.drawing import SERIES, label, say
from deepbsde.reports.ensemble import Trajectories
from deepbsde.reports.names import outcome_names, shortened
from deepbsde.reports.view import View

_BINS = 40


def draw_paths(axes: Axes, view: View, drawn: Trajectories) -> None:
    """Two variables against each other, or one against the time. A dot marks each path's end."""
    problem, is_plane = view.problem, len(view.shown) == 2
    for path, colour in zip(drawn.paths, itertools.cycle(SERIES)):
        points = np.column_stack([path.time, path.x[:, view.shown]])[:, -2:]
        # A line is lifted where it leaves one end of a period for the other.
        jumps = np.zeros(len(path) - 1, bool)
        for k in set(view.shown) & problem.periods.keys():
            jumps |= np.abs(np.diff(path.x[:, k])) > np.ptp(problem.periods[k]) / 2
        points = np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)
        axes.plot(*points.T, color=colour, linewidth=0.7, marker="o", ms=4, markevery=[-1])
    kind = "controlled" if drawn.controlled else "uncontrolled"
    title = f"{len(drawn.paths)} {kind} paths" + f", {drawn.cut} cut short" * bool(drawn.cut)
    if is_plane:
        _finish_plane(axes, view, title)
        return
    duration = 1.03 * max(path.time[-1] for path in drawn.paths) or 1.0
    if view.is_whole:
        view.shade_in_time(axes, duration)
    axes.set(xlim=(0, duration), ylim=view.extent[:, view.shown[0]])
    label(axes, title, "time", view.names[0], legend="below")


def draw_exits(axes: Axes, view: View, samples: Samples, cut: int = 0) -> None:
    """Points on a plane, or a histogram of one variable, with a colour for each outcome."""
    x, is_plane = samples.x[:, view.shown], len(view.shown) == 2
    low, high = view.extent[:, view.shown[0]]
    total, edges = len(x) + cut, np.linspace(low, high, _BINS + 1)
    for (k, name), colour in zip(enumerate(outcome_names(view.problem)), itertools.cycle(SERIES)):
        if not (rows := samples.outcome == k).any():
            continue
        weights = samples.weight[rows]
        name = f"{shortened(name, 30)}: {rows.sum()}"
        if is_plane:
            areas = 8 * (weights / (weights.mean() or 1.0)).clip(0.05, 20)
            axes.scatter(
                x[rows, 0], x[rows, 1], areas, colour, alpha=0.6, lw=0, label=name, zorder=2
            )
        else:
            shares = np.histogram(x[rows, 0], edges, weights=weights)[0] / total
            axes.stairs(shares, edges, color=colour, fill=True, alpha=0.7, label=name)
    if not (samples.outcome >= 0).any():
        say(axes, "no path reached a stop")
    title = f"Ends of {total} paths" + ", weighted" * bool((samples.weight != 1).any())
    title += f", {cut} cut short" * bool(cut)
    if is_plane:
        _finish_plane(axes, view, title)
    else:
        label(axes, title, view.names[0], "probability", legend="below")


def _finish_plane(axes: Axes, view: View, title: str) -> None:
    # A slice of the stop sets says nothing about where a projected path may be.
    if view.is_whole:
        view.shade(axes, 0.0)
    view.mark_start(axes)
    view.frame(axes)
    x, y = view.names
    label(axes, title + ", projected" * (not view.is_whole), x, y, legend="below")
