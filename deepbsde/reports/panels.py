"""The panels of a run's figure: training curves, estimates and stopping times."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from deepbsde.estimators.estimate import Estimate
from deepbsde.networks.rollout import Outcomes
from deepbsde.problems.problem import Problem
from deepbsde.reports import drawing
from deepbsde.reports.drawing import BLUE, GREEN, GREY, RED, floats, label, say, spans_decades
from deepbsde.reports.glimpse import Glimpse

CURVES = {
    "loss": "Loss",
    "y0": "Network's Y₀",
    "variance_reduction": "Variance reduction",
    "path_length": "Path length",
}
_BINS = 40


def draw_history(row: Sequence[Axes], history: list[dict[str, float]], is_log: bool) -> None:
    """One panel for each of `CURVES`. With `is_log`, Y₀ is that of a rare event."""
    for axes, (key, title) in zip(row, CURVES.items(), strict=True):
        values = floats(look.get(key) for look in history)
        axes.plot([look["step"] for look in history], values, ".-", color=BLUE)
        # A rough network can give a variance reduction of 0 or less, which is then left out.
        if (key in ("loss", "variance_reduction") and (values > 0).any()) or spans_decades(values):
            axes.set_yscale("log", nonpositive="mask")
        label(axes, title + " = −log E[S]" * (is_log and key == "y0"), "training step")


def draw_estimates(axes: Axes, estimates: Sequence[Estimate], exact: float | None) -> None:
    """The estimates of one quantity, side by side."""
    names = []
    for place, estimate in enumerate(estimates):
        colour = drawing.METHOD_COLOURS.get(estimate.method, GREY)
        drawing.plot_estimates(axes, [place], [estimate], colour)
        lines = [drawing.METHOD_NAMES.get(estimate.method, estimate.method)]
        if estimate.value is not None:
            width = f" ± {estimate.half_width:.2g}" if estimate.ci95 else ""
            lines.append(f"{estimate.value:.6g}{width}")
        names.append("\n".join(lines + [estimate.status] * (estimate.status != "ok")))
    if exact is not None:
        axes.axhline(exact, color=GREY, linestyle="--", linewidth=1, label=f"exact, {exact:.6g}")
    values = [exact, *(e.value for e in estimates)]
    if spans_decades(floats(values)):
        axes.set_yscale("log")
    elif all(value is None for value in values):
        axes.set_yticks([])
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set_xticks(range(len(names)), names)
    axes.set_xlim(-0.6, len(names) - 0.4)
    label(axes, f"The {drawing.QUANTITY_NAMES[estimates[0].quantity]}, with 95% intervals")


def draw_stopping_times(axes: Axes, problem: Problem, glimpse: Glimpse) -> None:
    """Histograms of the paths that reached a stop set. The legend accounts for the others."""
    kinds = [("uncontrolled", RED, glimpse.free)]
    if glimpse.steered is not None:
        kinds.append(("controlled", GREEN, glimpse.steered))
    hits = [p.time[(p.stop >= 0) & (p.stop < len(problem.levels))] for _, _, p in kinds]
    pooled = np.concatenate(hits)
    if len(pooled):
        low, high = 0.99 * pooled.min(), 1.01 * pooled.max()
        wide = spans_decades(np.quantile(pooled, [0.05, 0.95]))
        edges = (np.geomspace if wide else np.linspace)(low, high, _BINS + 1)
        for (_, colour, paths), times in zip(kinds, hits, strict=True):
            shares = np.histogram(times, edges)[0] / len(paths)
            axes.stairs(shares, edges, color=colour, fill=True, alpha=0.5)
        axes.set_xscale("log" if wide else "linear")
        axes.set_ylim(0, 1.4 * axes.get_ylim()[1])
    else:
        say(axes, "no path reached a stop set")
    label(axes, "Stopping times", "time", "share of paths")
    keys = [Patch(color=c, alpha=0.5, label=_account(name, p, problem)) for name, c, p in kinds]
    axes.legend(handles=keys, fontsize=8, frameon=False, loc="upper right")


def _account(name: str, paths: Outcomes, problem: Problem) -> str:
    text, cut = f"{len(paths)} {name} paths", paths.stop < 0
    if late := int((paths.stop == len(problem.levels)).sum()):
        text += f"\n{late} ran to the horizon, t = {problem.horizon:g}"
    if cut.any():
        text += f"\n{cut.sum()} cut short, from t = {paths.time[cut].min():.3g} on"
    return text
