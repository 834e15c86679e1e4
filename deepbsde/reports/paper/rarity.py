"""Figure 4: what one path is worth for an exit probability, as the noise falls."""

import math

import numpy as np
from matplotlib.figure import Figure

from deepbsde.api.solving import solve
from deepbsde.engines.simulation import Simulation
from deepbsde.integrators.normals import Stream, stream_key
from deepbsde.pilot.pilot import run_pilot
from deepbsde.problems.catalogue import built_in
from deepbsde.problems.problem import Problem
from deepbsde.reports import drawing
from deepbsde.reports.drawing import GREEN, RED, label
from deepbsde.reports.paper.data import Announce, Row, Tables, as_markdown, column, shown
from deepbsde.reports.paper.presets import Rarity
from deepbsde.results import Estimate
from deepbsde.rollouts.single import roll_out
from deepbsde.threads import parallel_map, serial_torch
from deepbsde.training.settings import Training

_PLAIN_RTOL, _PLAIN_BATCH = 1e-2, 50_000
# With fewer events than this, plain Monte Carlo cannot measure its own error.
_LEAST_EVENTS = 10


def measure(size: Rarity, seed: int, announce: Announce) -> Tables:
    rows = []
    for eps in size.noises:
        announce(f"eps = {eps:g}: training, {size.training_steps} steps at most, then both methods")
        problem = built_in("ou_exit_probability", eps=eps)
        training = Training(rare=True)
        solution = solve(problem, seed=seed, training=training, max_steps=size.training_steps)
        estimate = solution.estimate_mean(paths=size.controlled_paths, method="is")
        events = count_exits(problem, size.plain_paths, seed)
        rows.append({"eps": eps, **errors(estimate, events, size.plain_paths)})
    return {"": rows}


def count_exits(problem: Problem, count: int, seed: int) -> int:
    """How many of `count` uncontrolled paths leave before the horizon."""
    simulation, key = Simulation(), stream_key(seed, Stream.EVALUATION)

    def exits(first: int) -> int:
        numbers = range(first, min(first + _PLAIN_BATCH, count))
        return int((roll_out(engine, key, numbers).cost > 0).sum())

    with serial_torch():
        scales = run_pilot(problem, simulation, seed).scales
        engine = simulation.build(problem, simulation.scheme(problem, scales, _PLAIN_RTOL))
        return sum(parallel_map(exits, range(0, count, _PLAIN_BATCH)))


def errors(estimate: Estimate, events: int, plain_paths: int) -> Row:
    """Relative errors of one sample. Nothing is derived from an estimate that is not sound."""
    p = estimate.value if estimate.status in ("ok", "budget") else None
    spread = (estimate.stderr or 0.0) * math.sqrt(estimate.paths)
    return {
        "status": estimate.status,
        "probability": p,
        "half_width": estimate.half_width if p else None,
        "paths": estimate.paths,
        "relative_error": spread / p if p else None,
        "mc_paths": plain_paths,
        "mc_events": events,
        "mc_relative_error_measured": (
            _bernoulli_error(events / plain_paths) if events >= _LEAST_EVENTS else None
        ),
        "mc_relative_error_computed": _bernoulli_error(p) if p else None,
    }


def _bernoulli_error(p: float) -> float:
    return math.sqrt(max(1 - p, 0) / p)


def draw(tables: Tables, size: Rarity) -> Figure:
    rows, eps = tables[""], column(tables[""], "eps")
    figure = drawing.new_figure(8.5, 5)
    figure.suptitle(_settings(size), fontsize=10)
    axes = figure.subplots()
    computed = column(rows, "mc_relative_error_computed")
    measured = column(rows, "mc_relative_error_measured")
    name = "Monte Carlo, computed as √((1 − p) / p) from our p"
    axes.plot(eps, computed, "o--", color=RED, markerfacecolor="white", ms=9, label=name)
    name = f"Monte Carlo, measured ({_LEAST_EVENTS} events or more)"
    axes.plot(eps, measured, "o", color=RED, ms=5, label=name)
    name = "learned importance sampling, measured"
    axes.plot(eps, column(rows, "relative_error"), "o-", color=GREEN, label=name)
    names = []
    for row in rows:
        seen = {0: "no event", 1: "1 event"}.get(row["mc_events"], f"{row['mc_events']} events")
        ours = f"p = {row['probability']:.2g}" if row["probability"] else row["status"]
        names.append(f"{row['eps']:g}\n{ours}\nMC: {seen}")
    axes.set(xscale="log", xlim=(1.2 * eps.max(), eps.min() / 1.2))
    if np.isfinite([computed, measured]).any():
        axes.set_yscale("log")
    axes.set_xticks(eps, names)
    axes.set_xticks([], minor=True)
    label(axes, "Relative error of one sample; divide by √N for N paths", "eps")
    return figure


def _settings(size: Rarity) -> str:
    return (
        f"Exit of the Ornstein–Uhlenbeck process from (−1, 1) by t = 1: {size.plain_paths:,} plain "
        f"and {size.controlled_paths:,} controlled paths.\nSteps and the hold of Z are those that "
        "an evaluation chooses"
    )


def summarise(tables: Tables, size: Rarity) -> str:
    lines = [
        [
            f"{row['eps']:g}",
            f"{row['probability']:.3e} ± {row['half_width'] / row['probability']:.1%}"
            if row["probability"]
            else row["status"],
            shown(row["relative_error"], 2),
            str(row["mc_events"]),
            shown(row["mc_relative_error_measured"]),
            shown(row["mc_relative_error_computed"]),
        ]
        for row in tables[""]
    ]
    header = ["eps", "p, 95%", "Our error", "MC events", "MC error, measured", "MC error, computed"]
    return f"{_settings(size)}.\n\n{as_markdown(header, lines)}"
