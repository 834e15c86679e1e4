"""The law of the stopping time, as a survival curve."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from deepbsde.reports.drawing import BLUE, GREEN, GREY, RED, label, logarithmic, say, spans_decades
from deepbsde.reports.ensemble import PathEnsemble
from deepbsde.reports.names import is_sound
from deepbsde.results import Result

_SMALL_FALL = 0.3


def draw_survival(axes: Axes, result: Result, *, in_steps: bool = False) -> None:
    """The curve that an evaluation measured, with its band and its quantiles.

    Where paths stop only on dates it falls `in_steps`.
    """
    if result.survival is not None:
        time, value, low, high = map(np.array, vars(result.survival).values())
        # A horizon, like any atom at the last time, is a drop and not a slope.
        if len(time) > 1 and value[-1] == 0 and result.outcomes:
            last = result.outcomes[-1]
            if last.mean_time.value == time[-1] and last.probability.value:
                left, band = last.probability.value, (high - value).max()
                before = (time[-1], left, max(left - band, 0.0), min(left + band, 1.0))
                columns = zip((time, value, low, high), before, strict=True)
                time, value, low, high = (np.insert(c, -1, b) for c, b in columns)
        style, name = "steps-post" if in_steps else "default", "uncontrolled, 95% band"
        axes.plot(time, value, color=BLUE, linewidth=1, drawstyle=style, label=name)
        step: Any = "post" if in_steps else None
        axes.fill_between(time, low, high, step=step, color=BLUE, alpha=0.25, linewidth=0)
    known = {float(p): e.value for p, e in result.quantiles.items() if is_sound(e) and e.value}
    if len(set(known.values())) > 1:
        name = "quantiles " + ", ".join(f"{time:.3g}" for time in known.values())
        axes.plot(list(known.values()), [1 - p for p in known], "o", color=BLUE, ms=4, label=name)


def draw_simulated(axes: Axes, ensemble: PathEnsemble, controlled: bool) -> None:
    """The curve of a few new paths, up to the time at which the first was cut short."""
    paths, problem = ensemble.endings(controlled), ensemble.problem
    cut, late = paths.stop < 0, paths.stop == len(problem.levels)
    name = f"{len(paths)} {'controlled' if controlled else 'uncontrolled'} paths"
    if late.any():
        how = f"ran to the horizon, t = {problem.horizon:g}" if problem.horizon else "escaped"
        name += f"\n{late.sum()} {how}"
    times = np.sort(paths.time[~cut & ~(late & (problem.horizon is None))])
    end = paths.time[cut].min() if cut.any() else times.max(initial=0.0)
    if cut.any():
        name += f"\n{cut.sum()} cut short, from t = {end:.3g} on"
    times = np.concatenate([[0.0], times[times <= end], [end]])
    running = 1 - np.arange(len(times)).clip(max=len(times) - 2) / len(paths)
    axes.step(times, running, where="post", color=GREEN if controlled else RED, label=name)


def finish(axes: Axes) -> None:
    curves = [np.array(line.get_data(), float) for line in axes.lines]
    if not curves:
        say(axes, "too few paths stopped to tell")
    else:
        time, running = np.concatenate(curves, axis=1)
        if spans_decades(time[(running >= 0.05) & (running <= 0.9)], 200):
            logarithmic(axes.xaxis)
        else:
            axes.set_xlim(left=0)
        # Where most paths run until a horizon, all that happens before it is near the top.
        fall = 1 - running[time < time.max()].min(initial=1.0)
        axes.set_ylim((1 - 1.4 * fall, 1 + 0.05 * fall) if 0 < fall < _SMALL_FALL else (0, 1.03))
        if not fall:
            text = f"no path stopped before t = {time.max():g}"
            axes.text(0.5, 0.5, text, ha="center", color=GREY, transform=axes.transAxes)
    # A survival curve can pass through any corner of its panel.
    label(axes, "Stopping times", "time", "share of paths still running", "below", columns=1)
