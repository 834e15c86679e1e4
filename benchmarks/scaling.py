"""How accuracy, time and memory follow a problem's units and its size."""

import math
from collections.abc import Iterator

from benchmarks.measuring import Row, isolated
from benchmarks.report import Options, Table

ROWS = ("units", "sizes")
# ou_ball in two dimensions with eps = 0.2 and R = θ = 1: its mean exit time, by quadrature.
_TRUTH = 2.7901297
_UNITS = {
    "as given": (1.0, 1.0),
    "length × 1000": (1e3, 1.0),
    "length / 1000": (1e-3, 1.0),
    "time × 1000": (1.0, 1e3),
    "time / 1000": (1.0, 1e-3),
}
_UNIT_COLUMNS = {
    "units": "case",
    "Y₀ error": "y0_error",
    "error": "error",
    "half-width": "width",
    "status": "status",
    "variance reduction": "variance_reduction",
    "updates": "updates",
    "training s": "training_seconds",
    "evaluation s": "seconds",
    "peak MB": "peak_mb",
}
# Factors of the dimension, the paths and the mean exit time.
_SIZES = {
    "base": (1, 1, 1),
    "dim × 10": (10, 1, 1),
    "paths × 10": (1, 10, 1),
    "path length × 10": (1, 1, 10),
}
_SIZE_COLUMNS = {
    "size": "case",
    "updates": "updates",
    "training s": "training_seconds",
    "evaluation s": "seconds",
    "peak MB": "peak_mb",
    "work ×": "updates_growth",
    "training ×": "training_seconds_growth",
    "evaluation ×": "seconds_growth",
    "memory ×": "peak_mb_growth",
}


def _measure(options: Options, case: str, *arguments: object) -> Row:
    print(f"  {case}", flush=True)
    return {"case": case} | isolated(options.current, "timing.train_and_estimate", *arguments)


def _units(options: Options) -> Table:
    steps, rtol = (5, 5e-2) if options.quick else (500, 3e-3)
    rows = []
    for case, (length, time) in list(_UNITS.items())[: 2 if options.quick else None]:
        keys = {"dim": 2, "radius": length, "theta": 1 / time, "eps": 0.2 * length**2 / time}
        row = _measure(options, case, "ou_ball", keys, {}, steps, {"rtol": rtol})
        truth = _TRUTH * time
        rows.append(row | {"y0_error": row["y0"] / truth - 1, "error": row["value"] / truth - 1})
    note = (
        f"ou_ball with dim 2 and eps 0.2: {steps} training steps, then the mean to {rtol:g} by the "
        "control variate. Errors and half-widths are relative."
    )
    return Table("Other units", _UNIT_COLUMNS, rows, [note])


def _sizes(options: Options) -> Table:
    # The step resolves the thin boundary layer of dim 1000. A longer one would be checked there
    # against finer steps instead of coarser ones, at four times the work.
    dim, paths, steps, dt = (2, 64, 5, 0.1) if options.quick else (100, 1000, 100, 0.004)
    rows = []
    for case, (wider, more, longer) in list(_SIZES.items())[: 2 if options.quick else None]:
        # With eps = 0.05 the mean exit time is 10 R² / dim.
        keys = {"dim": dim * wider, "radius": math.sqrt(dim * wider * longer)}
        simulation, evaluation = {"integrator": "euler", "dt": dt}, {"paths": paths * more}
        rows.append(_measure(options, case, "brownian_ball", keys, simulation, steps, evaluation))
    for row in rows:
        for key in ("updates", "training_seconds", "seconds", "peak_mb"):
            row[f"{key}_growth"] = row[key] / rows[0][key]
    note = (
        f"The base is brownian_ball with dim {dim} and a mean exit time of 10: {steps} training "
        f"steps, then {paths} paths by the control variate. Euler steps of {dt:g} make the work "
        "follow the path length. Work counts the coordinate updates of the estimate's own paths."
    )
    return Table("Ten times the size", _SIZE_COLUMNS, rows, [note])


def run(options: Options) -> Iterator[Table]:
    for name in options.chosen(ROWS):
        yield _units(options) if name == "units" else _sizes(options)
