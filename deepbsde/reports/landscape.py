"""The learned value and the control, on a line or a plane."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from deepbsde.integrators.segments import Paths
from deepbsde.reports.drawing import BLUE, GREEN, RED, floats, label, logarithmic, plain_numbers
from deepbsde.reports.ensemble import PathEnsemble
from deepbsde.reports.view import View

_ARROWS = 19
# A colour bar leaves room for its numbers within the space of its panel.
_BAR: dict[str, Any] = {"fraction": 0.15, "pad": 0.03, "aspect": 28}
# Where V depends on time, it is drawn at these shares of the paths' duration, with these lines.
_SNAPSHOTS = ((0.0, "-"), (0.4, "--"), (0.7, ":"))


def draw_value(axes: Axes, ensemble: PathEnsemble, view: View, time: float | None = None) -> None:
    solution, problem = ensemble.solution, ensemble.problem
    mesh, points = view.grid()
    if len(mesh) == 1:
        for t, line, name in _snapshots(ensemble, time):
            values = np.where(view.is_inside(points, t), floats(solution.value(points, t)), np.nan)
            axes.plot(mesh[0], values, line, color=BLUE, label=name)
            if ensemble.target.spans_decades and (values > 0).any():
                logarithmic(axes.yaxis)
            else:
                # An exponent above the axis would run into the title.
                axes.yaxis.set_major_formatter("{x:g}")
        if problem.start is not None:
            starts = problem.draw_starts(np.random.default_rng(0), 100)[:, view.shown[0]]
            across = axes.get_xaxis_transform()
            axes.plot(starts, 0 * starts + 0.02, "|", color=RED, label="starts", transform=across)
        elif not time and np.array_equal(view.through, problem.x0):
            start = solution.value(problem.x0[None])
            axes.plot(problem.x0[view.shown], start, "o", color=RED, label="start")
    else:
        values = floats(solution.value(points, time or 0.0))
        inside = values[view.is_inside(points, time or 0.0) & np.isfinite(values)]
        norm = Normalize(inside.min(), inside.max()) if len(inside) else Normalize()
        if is_log := ensemble.target.spans_decades and (inside > 0).any():
            norm = LogNorm(inside[inside > 0].min(), inside.max())
        (left, low), (right, high) = view.extent[:, view.shown]
        half = np.array([right - left, high - low]) / (len(mesh[0]) - 1) / 2
        box = (left - half[0], right + half[0], low - half[1], high + half[1])
        image = axes.imshow(
            values.reshape(mesh[0].shape), norm=norm, extent=box, origin="lower", aspect="auto"
        )
        bar = axes.figure.colorbar(image, ax=axes, label="V", **_BAR)
        bar.ax.tick_params(labelsize=8)
        if is_log:
            plain_numbers(bar.ax.yaxis)
        view.mark_start(axes)
    _finish(axes, view, time, "Learned V", "V")


def draw_control(axes: Axes, ensemble: PathEnsemble, view: View, time: float | None = None) -> None:
    """σu, which unlike u has an entry for each variable. With no control, −σZ stands in for it."""
    title, name = ("Control's drift", "σu") if ensemble.control else ("Descent of V", "−σZ")
    if len(view.shown) == 1:
        (x,), points = view.grid()
        for t, line, when in _snapshots(ensemble, time):
            axes.plot(x, _push(ensemble, view, points, t)[:, 0], line, color=GREEN, label=when)
    else:
        mesh, points = view.grid(_ARROWS)
        push = _push(ensemble, view, points, time or 0.0)
        size = np.linalg.norm(push, axis=1)
        # Arrows of one length show the way even where sizes span decades.
        cells = np.ptp(view.extent[:, view.shown], axis=0) / _ARROWS
        length = np.linalg.norm(push / cells, axis=1)
        way = 0.8 * push / np.where(length > 0, length, np.nan)[:, None]
        x, y = (each.ravel() for each in mesh)
        arrows = axes.quiver(
            x, y, *way.T, size, angles="xy", scale_units="xy", scale=1, pivot="mid", zorder=2
        )
        bar = axes.figure.colorbar(arrows, ax=axes, label=f"|{name}|", **_BAR)
        bar.ax.tick_params(labelsize=8)
        view.mark_start(axes)
    _finish(axes, view, time, f"{title}, {name}", name)


def _push(ensemble: PathEnsemble, view: View, points: np.ndarray, time: float) -> np.ndarray:
    if (control := ensemble.control) is None:
        u = -torch.from_numpy(ensemble.solution.z(points, time))
    else:
        reading = control.read(Paths.start(points, np.arange(len(points)), time))
        u = -control.risk * torch.from_numpy(reading.z)
    x = torch.from_numpy(points)
    push = ensemble.problem.noise.times(x, x.new_full((len(x),), time), u.double()).numpy()
    return np.where(view.is_inside(points, time)[:, None], push[:, view.shown], np.nan)


def _snapshots(ensemble: PathEnsemble, time: float | None) -> list[tuple[float, str, str]]:
    """Times to draw at, each with its line and its name."""
    if time is not None or not ensemble.problem.is_timed:
        return [(time or 0.0, "-", "")]
    times = ((float(f"{share * ensemble.duration:.2g}"), line) for share, line in _SNAPSHOTS)
    return [(t, line, f"t = {t:g}") for t, line in times]


def _finish(axes: Axes, view: View, time: float | None, title: str, name: str) -> None:
    view.shade(axes, time or 0.0)
    view.frame(axes)
    if view.problem.is_timed and (time is not None or len(view.shown) == 2):
        title += f", at t = {time or 0:g}"
    if not view.is_whole:
        title += ", slice" + " through x0" * np.array_equal(view.through, view.problem.x0)
    x, y = [*view.names, name][:2]
    label(axes, title, x, y, legend="below")
