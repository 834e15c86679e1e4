"""Figures 1 and 2: mean exit times from a ball in 100 dimensions, by control variates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde.api.solving import solve
from deepbsde.problems.catalogue import built_in
from deepbsde.problems.problem import Problem
from deepbsde.reports import drawing
from deepbsde.reports.drawing import BLUE, GREEN, GREY, RED, SKY, label
from deepbsde.reports.paper.data import Announce, Tables, as_markdown, column, grouped, shown
from deepbsde.reports.paper.presets import ExitTimes
from deepbsde.reports.paper.variates import FIRST_ORDER, LEARNED, PLAIN, Variate, compare

EXACT, DRIFTLESS = "exact", "driftless"
_PERTURBED = {f"perturbed, δ = {delta:g}": delta for delta in (0.25, 0.5, 0.75, 1.0)}
_COLOURS = {
    PLAIN: RED,
    EXACT: GREEN,
    DRIFTLESS: GREEN,
    **dict(zip(_PERTURBED, ("#E6B400", "#CC79A7", "#8E4B9E", "#3B1F4A"), strict=True)),
    FIRST_ORDER: SKY,
    LEARNED: BLUE,
}


def driftless_z(problem: Problem, delta: float = 0.0) -> Variate:
    """σ(∇φ + δ sin x), where φ = (R² − |x|²) / (nσ²) is the mean exit time with no drift."""
    sigma, dim = float(problem.sigma[0]), problem.dim
    if not delta:
        return lambda x: -2 * x / (dim * sigma)
    return lambda x: -2 * x / (dim * sigma) + sigma * delta * x.sin()


def measure_brownian(size: ExitTimes, seed: int, announce: Announce) -> Tables:
    return _measure("brownian_ball", {EXACT: 0.0, **_PERTURBED}, size, seed, announce)


def measure_chain(size: ExitTimes, seed: int, announce: Announce) -> Tables:
    return _measure("ou_chain", {DRIFTLESS: 0.0}, size, seed, announce)


def _measure(
    name: str, deltas: Mapping[str, float], size: ExitTimes, seed: int, announce: Announce
) -> Tables:
    problem = built_in(name)
    announce(f"training on {name}, {size.training_steps} steps at most")
    solution = solve(problem, seed=seed, max_steps=size.training_steps)
    variates = {method: driftless_z(problem, delta) for method, delta in deltas.items()}
    return {"": compare(solution, variates, size, announce)}


def draw(tables: Tables, size: ExitTimes) -> Figure:
    """The paper's own view, then the errors where the truth is known, then the variances."""
    methods = grouped(tables[""], "method")
    exact = column(methods[PLAIN], "exact")
    known = bool(np.isfinite(exact).all())
    figure = drawing.new_figure(13 if known else 10.5, 4.6)
    figure.suptitle(_settings(size), fontsize=10)
    mean_axes, *middle, gain_axes = figure.subplots(1, 2 + known)

    if known:
        mean_axes.plot(size.radii, exact, "--", color=GREY, linewidth=1)
    main = [m for m in methods if m != FIRST_ORDER and _PERTURBED.get(m, 0.0) <= 0.25]
    _draw_intervals(mean_axes, {m: methods[m] for m in main}, 0.0)
    label(mean_axes, "Mean exit time ± 1.96 s.d. of one run", "|x|", "E[τ]")
    for axes in middle:
        axes.axhline(0, color=GREY, linestyle="--", linewidth=1)
        _draw_intervals(axes, methods, exact)
        label(axes, "The same, less the true value", "|x|")

    for method, rows in methods.items():
        style: dict[str, Any] = {"color": _COLOURS[method], "ms": 4}
        gain_axes.plot(size.radii, column(rows, "variance_reduction"), "o-", label=method, **style)
        if method == DRIFTLESS:
            fitted = column(rows, "variance_reduction_fitted_beta")
            gain_axes.plot(size.radii, fitted, "o:", label=f"{method}, β fitted", **style)
    gain_axes.set_yscale("log")
    label(gain_axes, "Variance reduction; below 1 is worse than Monte Carlo", "|x|")
    figure.legend(*gain_axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    gain_axes.legend().remove()
    return figure


def _draw_intervals(axes: Axes, methods: Tables, truth: np.ndarray | float) -> None:
    # Methods stand side by side, or the widest bar would hide the rest.
    nudges = 0.11 * (np.arange(len(methods)) - (len(methods) - 1) / 2)
    for nudge, (method, rows) in zip(nudges, methods.items(), strict=True):
        x, y = column(rows, "radius") + nudge, column(rows, "mean") - truth
        widths = column(rows, "half_width_of_one_run")
        axes.errorbar(x, y, widths, fmt="o", ms=3, color=_COLOURS[method])


def _settings(size: ExitTimes) -> str:
    return (
        f"N = {size.paths}, M = {size.runs}, Euler dt = {size.dt:g}, Z held for {size.hold:g} "
        f"({round(size.hold / size.dt)} steps); β = 1 except where learned or fitted"
    )


def summarise(tables: Tables, size: ExitTimes) -> str:
    methods = grouped(tables[""], "method")
    lines = [
        [
            method,
            f"{rows[0]['mean']:.5g} ± {shown(rows[0]['stderr'], 2)}",
            *(shown(row["variance_reduction"]) for row in rows),
            shown(rows[0]["variance_reduction_fitted_beta"]),
        ]
        for method, rows in methods.items()
    ]
    first = f"from {size.radii[0]:g}"
    gains = [f"Gain from {radius:g}" for radius in size.radii]
    header = ["Method", f"Mean {first} ± s.e.", *gains, f"Gain {first}, β fitted"]
    return f"{_settings(size)}.\n\n{as_markdown(header, lines)}"
