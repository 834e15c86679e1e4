"""Figure 3: no variance is not the same as little work."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from deepbsde.api.solution import experiment_of
from deepbsde.api.solving import solve
from deepbsde.engines.engine import Engine
from deepbsde.engines.simulation import Simulation
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.pilot.pilot import run_pilot
from deepbsde.reports import drawing
from deepbsde.reports.drawing import BLUE, GREEN, ORANGE, PURPLE, RED, label
from deepbsde.reports.exact import exact_value
from deepbsde.reports.paper.controls import DISC, run_shifted
from deepbsde.reports.paper.data import (
    Announce,
    Row,
    Tables,
    as_markdown,
    column,
    grouped,
    shown,
)
from deepbsde.reports.paper.presets import Pathology
from deepbsde.rollouts.single import Refresh, roll_out
from deepbsde.statistics.tally import Tally
from deepbsde.strategies.importance_sampling import SteeredFreeEnergy
from deepbsde.threads import serial_torch

_RTOL = 1e-4
# The share by which φ + c may change under one value of the control. At c = 0 no sample is
# taken, and it is enough that the boundary stays eight deviations away.
_FINENESS, _SINGULAR_FINENESS = 1 / 20, 1 / 8
# Paths that never exit still come very close to the boundary.
_SHORTEST_STEP = 1e-24
_LEARNED_HOLD = 1e-3
_COLOURS = (RED, PURPLE, ORANGE, GREEN, BLUE)


def measure(size: Pathology, seed: int, announce: Announce) -> Tables:
    """A row for each control, and every path's duration under "-times"."""
    simulation, key = Simulation(), stream_key(seed, Stream.EVALUATION)
    with serial_torch():
        scheme = simulation.scheme(DISC, run_pilot(DISC, simulation, seed).scales, _RTOL)
    engine = simulation.build(DISC, scheme)
    plain = roll_out(engine, key, range(size.paths))
    variance = plain.cost.var()
    found = [("no control", plain.time, plain.stop >= 0, _mean(plain.cost, variance))]

    announce(f"the zero-variance control, until t = {size.patience:g}")
    fine = simulation.build(DISC, replace(scheme, smallest=_SHORTEST_STEP))
    trapped = run_shifted(fine, key, size.paths, 0.0, _SINGULAR_FINENESS, size.patience)
    found.append(("zero-variance, c = 0", trapped.time, trapped.exited, {}))
    for shift in sorted(size.shifts):
        announce(f"the regularised control, c = {shift:g}")
        paths = run_shifted(engine, key, size.paths, shift, _FINENESS)
        numbers = _mean(paths.instantwise, variance)
        numbers["variance_reduction_end_weight"] = float(variance / paths.endwise.var())
        found.append((f"regularised, c = {shift:g}", paths.time, paths.exited, numbers))

    announce(f"training the risk-sensitive control, {size.training_steps} steps at most")
    found.append((f"risk-sensitive, α = {size.alpha:g}", *_risk_sensitive(engine, key, size, seed)))

    rows, times = [], []
    empty = dict.fromkeys(name for *_, numbers in found for name in numbers)
    for control, time, exited, numbers in found:
        length = float(time.mean()) if exited.all() else None
        counts = {"paths": len(time), "exited": int(exited.sum()), "mean_path_length": length}
        rows.append({"control": control, **counts, **empty, **numbers})
        pairs = zip(time.tolist(), exited.tolist(), strict=True)
        times += [{"control": control, "time": t, "censored": int(not e)} for t, e in pairs]
    return {"": rows, "-times": times}


def _mean(sample: np.ndarray, plain_variance: float) -> Row:
    return {
        "quantity": "mean",
        "value": float(sample.mean()),
        "stderr": float(sample.std(ddof=1)) / math.sqrt(len(sample)),
        "exact": exact_value(DISC),
        "variance_reduction": float(plain_variance / sample.var()),
    }


def _risk_sensitive(
    engine: Engine, key: int, size: Pathology, seed: int
) -> tuple[np.ndarray, np.ndarray, Row]:
    guide = experiment_of(solve(DISC, size.alpha, seed=seed, max_steps=size.training_steps)).guide
    with serial_torch():
        refresh = Refresh(_LEARNED_HOLD, 64)
        paths = roll_out(engine, key, range(size.paths), guide, refresh, controlled=True)
    # With β left at 0 this is the bare weight, like the other controls' samples.
    tally = Tally(SteeredFreeEnergy("free_energy", "is", alpha=size.alpha).centred(paths), DISC)
    tally.add(paths)
    answer, samples = tally.estimator.answer, tally.samples
    numbers = {
        "quantity": "free energy",
        "value": float(answer(samples.mean)),
        "stderr": float(answer(samples.mean) - answer(samples.mean - samples.stderr)),
        "exact": exact_value(DISC, size.alpha),
        "variance_reduction": tally.variance_reduction,
    }
    return paths.time, paths.stop >= 0, numbers


def draw(tables: Tables, size: Pathology) -> Figure:
    figure = drawing.new_figure(11.5, 4.6)
    figure.suptitle(_settings(size), fontsize=10)
    left, right = figure.subplots(1, 2)
    times = grouped(tables["-times"], "control")
    for i, row in enumerate(tables[""]):
        colour = _COLOURS[i % len(_COLOURS)]
        _draw_survival(left, times[row["control"]], row["control"], colour, size.patience)
        if row["mean_path_length"] is None:
            continue
        length, gain = row["mean_path_length"], row["variance_reduction"]
        right.plot(length, gain, "o", color=colour, ms=8)
        name = row["control"] + "\n(of the free energy)" * (row["quantity"] != "mean")
        _annotate(right, name, (length, gain), 8, colour)
        if endwise := row["variance_reduction_end_weight"]:
            right.plot([length] * 2, [gain, endwise], ":", color=colour, linewidth=1)
            right.plot(length, endwise, "o", color=colour, markerfacecolor="white", ms=8)
            _annotate(right, "τ times the last weight", (length, endwise), -15, colour)
    left.set(xscale="log", xlim=(0.03, None), ylim=(-0.02, 1.14))
    label(left, "Share of paths that have not exited", "time")
    left.legend(fontsize=8, frameon=False, loc="lower left")
    right.set(xscale="log", yscale="log")
    right.margins(x=0.35, y=0.18)
    right.xaxis.set_major_formatter("{x:g}")
    right.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    title = "Variance against work; c = 0 gives no estimate"
    label(right, title, "mean path length", "variance reduction")
    return figure


def _draw_survival(axes: Axes, rows: list[Row], name: str, colour: str, patience: float) -> None:
    exits = np.sort(column(rows, "time")[column(rows, "censored") == 0])
    time, share = np.append(1e-9, exits), 1 - np.arange(len(exits) + 1) / len(rows)
    if cut := len(rows) - len(exits):
        time, share = np.append(time, patience), np.append(share, share[-1])
        axes.plot(patience, share[-1], ">", color=colour)
        text = f"{cut} of {len(rows)} censored at t = {patience:g}"
        axes.text(patience, share[-1] + 0.04, text, color=colour, ha="right", fontsize=9)
    axes.step(time, share, where="post", color=colour, label=name)


def _annotate(axes: Axes, text: str, point: tuple[float, float], rise: int, colour: str) -> None:
    axes.annotate(
        text, point, (0, rise), textcoords="offset points", ha="center", color=colour, fontsize=8
    )


def _settings(size: Pathology) -> str:
    return (
        f"Brownian motion from the centre of the unit disc, E[τ] = 1, {size.paths} paths each.\n"
        f"σ∇log(φ + c) is held for (φ + c)² / {2 / _FINENESS**2:g} (φ² / "
        f"{2 / _SINGULAR_FINENESS**2:g} at c = 0), and the learned control for {_LEARNED_HOLD:g}"
    )


def summarise(tables: Tables, size: Pathology) -> str:
    lines = [
        [
            row["control"],
            f"{row['exited']} of {row['paths']}",
            shown(row["mean_path_length"]) if row["value"] else f"censored at {size.patience:g}",
            f"{row['value']:.4f} ± {shown(row['stderr'], 2)}" if row["value"] else "none",
            shown(row["exact"], 4),
            shown(row["variance_reduction"]),
            shown(row["variance_reduction_end_weight"]),
        ]
        for row in tables[""]
    ]
    header = ["Control", "Exited", "Path length", "Estimate ± s.e.", "True", "Gain", "Gain of τw"]
    return f"{_settings(size)}.\n\n{as_markdown(header, lines)}"
