"""How the answer moves with its parameters: ranked sensitivities, and a calibration's trials."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from deepbsde.reports import drawing
from deepbsde.reports.drawing import BLUE, GREEN, GREY, RED, floats, label, logarithmic
from deepbsde.reports.names import in_brief, is_sound
from deepbsde.reports.slopes import ranked, sensitivities
from deepbsde.results import Estimate, Result

MOST_BARS = 30


def draw_sensitivities(axes: Axes, result: Result) -> None:
    """A bar for each elasticity, the strongest on top, with the derivative written beside it."""
    every = ranked(sensitivities(result))
    rows, beside = every[:MOST_BARS], axes.get_yaxis_transform()
    for place, row in enumerate(rows):
        if row.elasticity:
            colour = (BLUE if row.elasticity > 0 else RED) if is_sound(row.derivative) else GREY
            axes.barh(place, row.elasticity, 0.6, color=colour)
            if np.isfinite(width := row.elasticity_width):
                axes.hlines(place, row.elasticity - width, row.elasticity + width, "black")
        elif row.elasticity == 0 and row.derivative.value:
            axes.text(0, place, " none at a value of 0", color=GREY, fontsize=8, va="center")
        axes.text(1.02, place, in_brief(row.derivative), fontsize=8, va="center", transform=beside)
    axes.text(1.02, 1.0, "derivative", fontsize=9, va="bottom", transform=axes.transAxes)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(range(len(rows)), [row.name for row in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    title = f"What moves the {'free energy' if result.free_energy else 'mean'}"
    title += f": the strongest {len(rows)} of {len(every)}" * (len(rows) < len(every))
    label(axes, title, "elasticity: % of the answer for 1% of the parameter, with 95% interval")


def draw_trials(
    axes: Axes, trials: Sequence[tuple[float, Estimate]], found: Estimate, target: float
) -> None:
    places, answers = [place for place, _ in trials], [answer for _, answer in trials]
    drawing.plot_estimates(axes, places, answers, BLUE, "trial, with 95% interval")
    axes.axhline(target, color=GREY, linestyle="--", linewidth=1, label=f"target, {target:g}")
    if found.value is not None:
        name = f"{found.quantity} = {in_brief(found)}"
        axes.axvline(found.value, color=GREEN, linewidth=1, label=name)
    if found.ci95:
        axes.axvspan(*found.ci95, color=GREEN, alpha=0.25, linewidth=0)
    if drawing.spans_decades(floats([target, *(answer.value for answer in answers)])):
        logarithmic(axes.yaxis)
    label(axes, "The answer at each trial", found.quantity, answers[0].quantity.replace("_", " "))
