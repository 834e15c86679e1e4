"""Seconds to a given accuracy of the mean exit time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.measuring import Row, is_installed, isolated, missing_note
from benchmarks.report import Options, Table
from benchmarks.workload import QUICK, Workload

_LOOSE, _Z95 = 1e-2, 1.96


@dataclass(frozen=True)
class Case:
    """The accuracy to reach, the step and sizes at which Euler's bias is measured, and batches."""

    rtol: float
    dt: float
    exits: int
    repeats: int
    batches: tuple[int, ...]


CASES = {
    "brownian_ball": Case(1e-4, 0.01, 4096, 16, (256, 2048)),
    "ou_chain": Case(1e-3, 0.04, 768, 64, (256, 2048)),
    "double_well": Case(1e-3, 0.005, 2048, 512, (4096, 65536)),
}
_TIME_COLUMNS = {
    "problem": "problem",
    "rtol": "rtol",
    "method": "method",
    "seconds": "seconds",
    "how": "how",
    "training s": "training_seconds",
    "× learned": "ratio",
    "fastest, with training": "wins",
}
_BIAS_COLUMNS = {
    "problem": "problem",
    "dt": "dt",
    "bias": "bias",
    "±": "stderr",
    "bias / √dt": "coefficient",
}
_TIME_NOTES = [
    "An accuracy is met when 95% of errors, bias included, are within rtol of the mean. Seconds "
    "leave out imports and compiling. Ours include the pilot and the tuning; a run that was cut "
    "off is extrapolated by the square of its standard error.",
    "diffrax takes plain Euler steps with a stop event. Its bias is c √dt, with c measured at the "
    "finer step of the next table. Half the tolerance goes to the bias and half to 1.96 standard "
    "errors, which is the cheapest split; that sets the step and the paths. Their updates are "
    "divided by its measured rate. This favours it: the rate is for float32 and for batches in "
    "which no path has finished, and it is told its step instead of having to find it.",
]
_BIAS_NOTE = (
    "The bias is the mean time for which a path goes on after the boundary shift would have "
    "stopped it. Order ½ shows as a steady last column. Terms of order dt are left out."
)


def _diffrax(rtol: float, plain: Row, coefficient: float, rate: Row) -> Row:
    allowed = rtol * plain["value"] / 2
    dt = (allowed / coefficient) ** 2
    paths = (_Z95 * plain["stderr"] / allowed) ** 2 * plain["paths"]
    updates = paths * plain["value"] / dt * rate["dim"]
    row = {"dt": dt, "paths": math.ceil(paths), "rate": rate["rate"], "batch": rate["batch"]}
    return row | {"seconds": updates / rate["rate"], "extrapolated": True}


def _biases(name: str, quick: bool) -> list[Row]:
    case = CASES[name]
    steps, sizes = [4 * case.dt, case.dt], (32, 8) if quick else (case.exits, case.repeats)
    found = isolated("timing.euler_biases", name, steps, *sizes)["biases"]
    return [
        {"problem": name, "dt": dt, "bias": bias, "stderr": stderr, "coefficient": bias / dt**0.5}
        for dt, (bias, stderr) in zip(steps, found, strict=True)
    ]


def _compare(methods: dict[str, Row], training: float | None) -> list[Row]:
    learned = methods["learned"]
    learned["training_seconds"] = training
    totals = {
        name: row["seconds"] + (row.get("training_seconds") or 0) for name, row in methods.items()
    }
    fastest = min(totals, key=totals.__getitem__)
    # Without its training time, the learned method can be seen to lose but not to win.
    known = training is not None or fastest != "learned"
    for name, row in methods.items():
        how = "extrapolated" if row["extrapolated"] else "measured"
        row.update(method=name, ratio=row["seconds"] / learned["seconds"])
        row["how"] = f"{how}, unreliable" if row.get("status") == "unreliable" else how
        row["wins"] = "yes" if known and name == fastest else None
    return list(methods.values())


def run(options: Options) -> Iterator[Table]:
    rows: list[Row] = []
    biases: list[Row] = []
    peer, quick = is_installed("diffrax"), options.quick
    for name in options.problems:
        print(f"accuracy: {name}", flush=True)
        case = CASES[name]
        rtols, limits = (
            ([_LOOSE], (0.5, 20)) if quick else ([case.rtol, _LOOSE], (options.seconds, None))
        )
        ours = isolated("timing.to_accuracies", name, rtols, options.runs.get(name), *limits)
        if peer:
            workload = QUICK if quick else Workload(case.batches, 250, 1.0)
            rate = isolated("diffrax_peer.rate", name, workload)
            biases += _biases(name, quick)
        for rtol, plain, learned in zip(rtols, ours["mc"], ours["cv"], strict=True):
            methods = {"plain Monte Carlo": plain, "learned": learned}
            if peer:
                coefficient = biases[-1]["coefficient"]
                methods = {"diffrax": _diffrax(rtol, plain, coefficient, rate)} | methods
            training = ours["training_seconds"] or options.training_seconds.get(name)
            compared = _compare(methods, training)
            rows += [{"problem": name, "rtol": rtol} | row for row in compared]
    notes = [*_TIME_NOTES] if peer else [_TIME_NOTES[0], missing_note("diffrax")]
    yield Table("Seconds to a given accuracy", _TIME_COLUMNS, rows, notes)
    if peer:
        yield Table("The bias of plain Euler steps", _BIAS_COLUMNS, biases, [_BIAS_NOTE])
