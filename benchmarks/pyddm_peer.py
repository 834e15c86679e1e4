"""cases/ddm_collapse.yaml in PyDDM (Shinn, Lam and Murray, 2020), which solves it on a grid."""

import statistics
import time

import pyddm

from benchmarks.measuring import Row

# The bounds meet at this time, so no path lasts until the file's horizon.
_END, _REPEATS = 2.5, 5


def upper_choice(spacing: float) -> Row:
    """Its chance, on a grid with this `spacing` in space and in time."""
    seconds = []
    for _ in range(_REPEATS):
        began = time.perf_counter()
        model = pyddm.gddm(
            drift=0.8,
            noise=1.4,
            bound=lambda t: max(1.5 - 0.6 * t, 0.0),
            mixture_coef=0,
            dx=spacing,
            dt=spacing,
            T_dur=_END,
        )
        value = float(model.solve().prob("correct"))
        seconds.append(time.perf_counter() - began)
    return {"value": value, "seconds": statistics.median(seconds)}
