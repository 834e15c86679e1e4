"""What all figures share: colours, names, intervals, and how they are saved."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from deepbsde.files import write_atomically
from deepbsde.results import Estimate

# Okabe and Ito's colours, which stay apart under colour blindness.
RED, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
GREY, STOP_GREY, DATED_GREY, WALL_BROWN = "#555555", "#D0D0D0", "#ECECEC", "#B59F82"
SERIES = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
METHOD_COLOURS = {"mc": RED, "cv": BLUE, "is": GREEN, "branching": PURPLE}
METHOD_COLOURS |= {"ensemble": ORANGE, "newton": BLUE, "grid": SKY}
METHOD_NAMES = {
    "mc": "Monte Carlo",
    "cv": "control variate",
    "is": "importance sampling",
    "branching": "branching",
    "ensemble": "weighted ensemble",
    "grid": "guided by a grid",
    "newton": "Newton step",
}
QUANTITY_NAMES = {"mean": "mean", "free_energy": "free energy"}
# Positive numbers that span more than this factor get a logarithmic axis.
_WIDE = 50.0


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write `figure` whole or not at all, in the format that the suffix names."""
    # The usual compression takes a tenth of a short run's picture, and saves little.
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 2}} if path.suffix == ".png" else {}
    write_atomically(path, lambda file: figure.savefig(file, format=path.suffix[1:], **options))


def label(
    axes: Axes, title: str, x: str = "", y: str = "", legend: str = "best", columns: int = 3
) -> None:
    """Name a panel, and give it a legend if anything in it has a name.

    `legend` is one of matplotlib's places, of which "best" is slow, or "below" the panel, in so
    many `columns`.
    """
    # With its height given, a title needs no measuring of the ticks.
    axes.set_title(title, fontsize=10, loc="left", y=1.0, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.tick_params(which="both", labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    if not axes.get_legend_handles_labels()[0]:
        return
    place: dict[str, Any] = {"loc": legend}
    if legend == "below":
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2}
        place |= {"ncols": columns, "columnspacing": 1.0, "handlelength": 1.6}
    for text in axes.legend(fontsize=8, framealpha=0.85, edgecolor="none", **place).get_texts():
        text.set_parse_math(False)


def logarithmic(axis: Axis) -> None:
    """Put an axis, whose data are drawn, on a logarithmic scale."""
    scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
    scale("log", nonpositive="mask")
    plain_numbers(axis)


def plain_numbers(axis: Axis) -> None:
    """Few ticks in plain text: a logarithmic axis's own take most of the time to draw."""
    low, high = axis.get_view_interval()
    marks = (1.0,) if high > 300 * low else (1.0, 3.0)
    axis.set_major_locator(LogLocator(subs=marks) if high > 10 * low else MaxNLocator(4))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def say(axes: Axes, text: str) -> None:
    """Fill a panel that has nothing to draw with the reason."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def floats(values: Iterable[float | None]) -> np.ndarray:
    """An array with NaN, which matplotlib skips, for whatever is missing or infinite."""
    array = np.array(list(values), dtype=float)
    return np.where(np.isfinite(array), array, np.nan)


def spans_decades(values: ArrayLike, factor: float = _WIDE) -> bool:
    """Whether the values are better seen on a logarithmic axis. Zeros do not count."""
    array = np.asarray(values, dtype=float)
    array = array[np.isfinite(array) & (array != 0)]
    return bool(len(array) and array.min() > 0 and array.max() > factor * array.min())


def plot_estimates(
    axes: Axes, places: ArrayLike, estimates: Sequence[Estimate], colour: str, name: str = ""
) -> None:
    """Values with their intervals. Unreliable ones are crosses; those with no value, marks."""
    x, values = np.asarray(places, dtype=float), floats(e.value for e in estimates)
    lows, highs = (floats(e.ci95[i] if e.ci95 else None for e in estimates) for i in (0, 1))
    known = np.isfinite(values)
    doubtful = known & np.array([e.status == "unreliable" for e in estimates], dtype=bool)
    axes.vlines(x[known], lows[known], highs[known], colour, linewidth=2)
    for rows, marker, text in ((known & ~doubtful, "o", name), (doubtful, "x", "unreliable")):
        if rows.any():
            axes.plot(x[rows], values[rows], marker, color=colour, ms=5, label=name and text)
    for place, estimate in zip(x, estimates, strict=True):
        if estimate.value is None or not np.isfinite(estimate.value):
            axes.update_datalim([(place, 0)], updatey=False)
            where = axes.get_xaxis_transform()
            text = f"{estimate.status}: no value"
            axes.text(place, 0.04, text, rotation=90, ha="center", color=colour, transform=where)
    axes.autoscale_view()
