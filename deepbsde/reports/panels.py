"""The panels of a run's figure that show numbers: training curves and estimates."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from deepbsde.reports import drawing
from deepbsde.reports.drawing import BLUE, GREY, floats, label, logarithmic, spans_decades
from deepbsde.reports.names import in_brief, is_comparison, is_sound, shortened
from deepbsde.results import Estimate, Outcome

CURVES = {
    "loss": "Loss",
    "y0": "Network's Y₀",
    "variance_reduction": "Variance reduction",
    "path_length": "Path length",
}
_MOST_OUTCOMES = 6


def measured_curves(history: list[dict[str, float]]) -> list[str]:
    """The `CURVES` that training measured. A fit to a Markov model runs no paths."""
    return [key for key in CURVES if np.isfinite(floats(row.get(key) for row in history)).any()]


def draw_history(row: Sequence[Axes], history: list[dict[str, float]], y0: str | None) -> None:
    """One panel for each measured curve. `y0` says what Y₀ stands for, if not for the answer."""
    steps = np.array([record["step"] for record in history])
    for axes, key in zip(row, measured_curves(history), strict=True):
        title, values = CURVES[key], floats(record.get(key) for record in history)
        known = np.isfinite(values)
        size = 4 if known.sum() < 20 else 0
        axes.plot(steps[known], values[known], ".-", color=BLUE, ms=size, linewidth=1)
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(4))
        axes.yaxis.set_major_formatter("{x:.6g}")
        axes.set_xlim(0, 1.04 * steps[-1])
        # A rough network can give a variance reduction of 0 or less, which is then left out.
        is_ratio = key in ("loss", "variance_reduction") and (values > 0).any()
        if is_ratio or spans_decades(values):
            logarithmic(axes.yaxis)
        elif key == "path_length":
            # On an axis of its own range, the noise of a steady length looks like a wild swing.
            axes.set_ylim(0, 1.15 * values[known].max() or 1.0)
        label(axes, title + f" = {y0}" * (y0 is not None and key == "y0"), "training step")


def draw_estimates(
    axes: Axes,
    estimates: Sequence[Estimate],
    best: Estimate,
    exact: float | None,
    title: str,
    y0: float | None = None,
) -> None:
    """The estimates of one quantity, side by side, and the network's own `y0` if it is given."""
    names = []
    estimates = [e for e in estimates if is_sound(e) or not is_comparison(e, best)]
    for place, estimate in enumerate(estimates):
        aside = is_comparison(estimate, best)
        colour = GREY if aside else drawing.METHOD_COLOURS.get(estimate.method, GREY)
        drawing.plot_estimates(axes, [place], [estimate], colour)
        lines = [drawing.METHOD_NAMES.get(estimate.method, estimate.method)]
        if estimate.value is not None:
            width = f" ± {estimate.half_width:.2g}" if estimate.ci95 else ""
            lines.append(estimate.in_digits()[0] + width)
        status = "for comparison" if aside else estimate.status
        names.append("\n".join(lines + [status] * (status != "ok")))
    if y0 is not None:
        axes.plot(len(names), y0, "D", color=GREY, ms=5)
        names.append(f"network's own Y₀\n{y0:.6g}\nno error bar")
    if exact is not None:
        axes.axhline(exact, color=GREY, linestyle="--", linewidth=1, label=f"exact, {exact:.6g}")
    values = [exact, y0, *(e.value for e in estimates)]
    if spans_decades(floats(values)):
        logarithmic(axes.yaxis)
    elif all(value is None for value in values):
        axes.set_yticks([])
    else:
        axes.yaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_formatter("{x:.7g}")
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.6, len(names) - 0.4)
    axes.margins(y=0.15)
    label(axes, title, y="value, with 95% interval", legend="upper right")


def draw_outcomes(axes: Axes, outcomes: Sequence[Outcome], names: Sequence[str]) -> None:
    """A bar for the probability of each ending, with its interval, under its name and value."""
    chances = [outcome.probability for outcome in outcomes]
    likeliest = sorted(range(len(names)), key=lambda k: -(chances[k].value or 0))[:_MOST_OUTCOMES]
    for row, k in enumerate(sorted(likeliest)):
        chance = chances[k]
        if chance.value is not None:
            axes.barh(row, chance.value, 0.3, color=BLUE if is_sound(chance) else GREY)
        if chance.ci95:
            axes.hlines(row, *chance.ci95, "black", linewidth=1.5)
        words = f"{shortened(names[k], 30)}: {in_brief(chance)}"
        axes.text(0.01, row - 0.2, words, fontsize=8, va="bottom", parse_math=False)
    axes.set(xlim=(0, 1), ylim=(max(len(likeliest), 3) - 0.5, -0.8), yticks=[])
    axes.set_xticks([0, 0.5, 1])
    title = "Where paths end" + f": {len(likeliest)} of {len(names)}" * (
        len(likeliest) < len(names)
    )
    label(axes, title, "probability")
