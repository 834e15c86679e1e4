"""Run graphs as compiled code, for comparison with torch."""

import numpy as np

from deepbsde.graphs import codegen
from deepbsde.lanes.builder import WIDTH, Builder
from deepbsde.lanes.machine import Routine
from deepbsde.lanes.vectors import Vector


def recorded(outputs, dim):
    b = Builder()
    x, out = (b.argument(name, "double").in_lanes() for name in ("x", "out"))
    row = 0
    for value in codegen.record(b, outputs, {"x": Vector.of(x, dim)}, {}):
        for i in b.range(0, getattr(value, "size", 1)):
            out[row + i] = value[i] if isinstance(value, Vector) else value
        row += getattr(value, "size", 1)
    return b


def in_lanes(outputs, x):
    """The outputs side by side, for up to `WIDTH` states (n, dim)."""
    lanes = np.resize(x, (WIDTH, x.shape[1])).T.copy()
    out = np.full((sum(output.size for output in outputs), WIDTH), np.nan)
    Routine(recorded(outputs, x.shape[1]))(x=lanes, out=out)
    return out.T[: len(x)]
