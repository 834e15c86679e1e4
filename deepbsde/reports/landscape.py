"""V, the stop sets and a few paths, in one and two dimensions."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from deepbsde.api.solution import Solution, experiment_of
from deepbsde.problems.problem import Problem
from deepbsde.reports.drawing import BLUE, RED, STOP_GREY, floats, label, say
from deepbsde.reports.glimpse import Glimpse

_LINE_POINTS, _PLANE_POINTS = 500, 140
# Times at which V is drawn, as shares of the horizon, with their lines.
_SNAPSHOTS = ((0.0, "-"), (0.5, "--"), (0.75, ":"))


def draw_line(value_axes: Axes, path_axes: Axes, solution: Solution, glimpse: Glimpse) -> None:
    """V against x, and x against time."""
    problem, (low, high) = solution.problem, glimpse.extent[:, 0]
    x = np.linspace(low, high, _LINE_POINTS)
    stopped = _lowest_level(problem, x[:, None]) <= 0
    if solution.y0 is None:
        say(value_axes, "no network was trained")
    else:
        for share, line in _SNAPSHOTS if problem.horizon else _SNAPSHOTS[:1]:
            time = share * (problem.horizon or 0.0)
            values = np.where(stopped, np.nan, floats(solution.value(x, time)))
            name = f"t = {time:g}" if problem.horizon else ""
            value_axes.plot(x, values, line, color=BLUE, label=name)
            if is_rare(solution) and (values > 0).any():
                value_axes.set_yscale("log", nonpositive="mask")
        value_axes.plot(problem.x0, [solution.y0], "o", color=RED, label="x0")
        across = value_axes.get_xaxis_transform()
        value_axes.fill_between(x, 0, 1, where=stopped, color=STOP_GREY, transform=across)
        value_axes.set_xlim(x[0], x[-1])
    label(value_axes, "Learned V; stop sets in grey", "x", "V")

    for trace in glimpse.traces:
        path_axes.plot(trace.time, trace.x[:, 0], linewidth=0.8, marker="o", ms=4, markevery=[-1])
    across = path_axes.get_yaxis_transform()
    path_axes.fill_betweenx(x, 0, 1, where=stopped, color=STOP_GREY, transform=across)
    path_axes.set_ylim(x[0], x[-1])
    label(path_axes, _paths_title(glimpse), "time", "x")


def draw_plane(value_axes: Axes, path_axes: Axes, solution: Solution, glimpse: Glimpse) -> None:
    """V in colour, and beside it the paths."""
    problem, (low, high) = solution.problem, glimpse.extent
    x, y = np.meshgrid(*np.linspace(low, high, _PLANE_POINTS).T)
    points = np.stack([x.ravel(), y.ravel()], axis=1)
    level = _lowest_level(problem, points)
    values = np.full(len(points), np.nan) if solution.y0 is None else floats(solution.value(points))
    inside = values[(level > 0) & np.isfinite(values)]
    if len(inside):
        rare = is_rare(solution) and inside.max() > 0
        norm = LogNorm(inside[inside > 0].min(), inside.max()) if rare else Normalize()
        norm.autoscale_None(inside)
        mesh = value_axes.pcolormesh(x, y, values.reshape(x.shape), norm=norm, shading="gouraud")
        value_axes.figure.colorbar(mesh, ax=value_axes, label="V")
    else:
        say(value_axes, "no network was trained")
    for trace in glimpse.traces:
        path_axes.plot(*trace.x.T, linewidth=0.7, marker="o", ms=4, markevery=[-1])
    for axes in (value_axes, path_axes) if len(inside) else (path_axes,):
        if level.min() < 0:
            axes.contourf(x, y, level.reshape(x.shape), [level.min(), 0], colors=[STOP_GREY])
        axes.plot(*problem.x0, "o", color="black", markeredgecolor="white", label="x0")
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        if 1 / 3 < (high - low)[0] / (high - low)[1] < 3:
            axes.set_aspect("equal")
    when = " at t = 0" if problem.horizon else ""
    label(value_axes, f"Learned V{when}; stop sets in grey", "x₁", "x₂")
    label(path_axes, _paths_title(glimpse), "x₁", "x₂")


def _lowest_level(problem: Problem, points: np.ndarray) -> np.ndarray:
    """A function that is 0 or less in the stop sets, and finite everywhere."""
    with torch.no_grad():
        levels = [level(torch.from_numpy(points)).numpy() for level in problem.levels]
    if not levels:
        return np.ones(len(points))
    return np.nan_to_num(np.fmin.reduce(levels), nan=1.0).clip(-1e100, 1e100)


def is_rare(solution: Solution) -> bool:
    """Whether the network learned the logarithm of V, which is then also the way to draw it."""
    guide = experiment_of(solution).guide
    return guide is not None and guide.target.is_logarithm


def _paths_title(glimpse: Glimpse) -> str:
    kind = "uncontrolled" if glimpse.steered is None else "controlled"
    cut = f", {glimpse.cut_traces} cut short" if glimpse.cut_traces else ""
    return f"{len(glimpse.traces)} {kind} paths{cut}"
