"""What all figures share: colours, names, intervals, and how they are saved."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from deepbsde.estimators.estimate import Estimate
from deepbsde.files import write_atomically

# Okabe and Ito's colours, which stay apart under colour blindness.
RED, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
GREY, STOP_GREY = "#555555", "#D0D0D0"
METHOD_COLOURS = {"mc": RED, "cv": BLUE, "is": GREEN}
METHOD_NAMES = {"mc": "Monte Carlo", "cv": "control variate", "is": "importance sampling"}
QUANTITY_NAMES = {"mean": "mean", "free_energy": "free energy"}
# Positive numbers that span more than this factor get a logarithmic axis.
_WIDE = 50.0


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def save_figure(figure: Figure, path: Path) -> None:
    """Write `figure` whole or not at all, in the format that the suffix names."""
    write_atomically(path, lambda file: figure.savefig(file, format=path.suffix[1:]))


def label(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    """Name a panel, and give it a legend if anything in it has a name."""
    axes.set_title(title, fontsize=10, loc="left", parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(y, parse_math=False)
    axes.tick_params(which="both", labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", fontsize=8, framealpha=0.85, edgecolor="none")


def say(axes: Axes, text: str) -> None:
    """Fill a panel that has nothing to draw with the reason."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def floats(values: Iterable[float | None]) -> np.ndarray:
    """An array with NaN, which matplotlib skips, for whatever is missing or infinite."""
    array = np.array(list(values), dtype=float)
    return np.where(np.isfinite(array), array, np.nan)


def spans_decades(values: ArrayLike) -> bool:
    """Whether the values are better seen on a logarithmic axis. Zeros do not count."""
    array = np.asarray(values, dtype=float)
    array = array[np.isfinite(array) & (array != 0)]
    return bool(len(array) and array.min() > 0 and array.max() > _WIDE * array.min())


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
