"""Seconds to a given accuracy of the mean exit time, with training included."""

from collections.abc import Iterator

from benchmarks import diffrax_cost
from benchmarks.measuring import Row, is_installed, isolated, missing_note
from benchmarks.report import Options, Table, cell
from benchmarks.versions import Version

_LOOSE = 1e-2
_TIGHT = {"brownian_ball": 1e-4, "ou_chain": 1e-3, "double_well": 1e-3}
ROWS = {
    f"{name}_{kind}": (name, rtol)
    for name, tight in _TIGHT.items()
    for kind, rtol in (("tight", tight), ("loose", _LOOSE))
}
_METHODS = ("diffrax", "release, plain", "release, learned", "plain", "learned")
_TIME_COLUMNS = {key: key for key in ("problem", "rtol", *_METHODS, "of which training", "fastest")}
_BIAS_COLUMNS = {
    "problem": "problem",
    "dt": "dt",
    "bias": "bias",
    "standard error": "stderr",
    "bias / dt": "coefficient",
    "in size, at least": "least_coefficient",
}
_TIME_NOTE = (
    "An accuracy is met when 95% of errors, bias included, are within rtol of the mean. Seconds "
    "leave out imports and compiling, and include the pilot, the tuning and the training. Each "
    "version trains for the rtol of the row. A star marks an extrapolation: a run that was cut off "
    "is extended by the square of its standard error."
)
_DIFFRAX_NOTE = (
    "diffrax takes Euler steps and stops 0.5826 σ √dt inside the boundary, so its bias is c dt. c "
    "is the lower bound at the finer step of the next table, and dt is at most the coarser step. A "
    "third of the tolerance goes to the bias and the rest to 1.96 standard errors, which is the "
    "cheapest split; that sets the step and the paths. Their updates are divided by its measured "
    "rate. This favours it: the rate is for float32 and for batches in which no path has "
    "finished, and it is told its step instead of having to find it."
)
_BIAS_NOTE = (
    "The mean exit time of the same chain on our own engine, less the true mean. Order 1 shows as "
    "a steady bias / dt. The last column takes 1.96 standard errors off its size. Terms of order "
    "dt² remain in it, so take diffrax's seconds to be good to a factor of about two."
)


def _ours(version: Version, name: str, rtol: float, options: Options) -> dict[str, Row]:
    limits = (0.5, 4) if options.quick else (options.seconds, None)
    found = isolated(version, "timing.train_to_accuracy", name, rtol, *limits)
    return {"plain": found["mc"], "learned": found["cv"]}


def _compare(methods: dict[str, Row]) -> Row:
    totals = {key: row["seconds"] + row.get("training_seconds", 0) for key, row in methods.items()}
    shown = {}
    for key, row in methods.items():
        doubt = ", unreliable" if row.get("status") == "unreliable" else ""
        shown[key] = f"{cell(totals[key])}{'*' if row['extrapolated'] else ''}{doubt}"
    return shown | {
        "of which training": methods["learned"]["training_seconds"],
        "fastest": min(totals, key=totals.__getitem__),
        "methods": methods,
    }


def run(options: Options) -> Iterator[Table]:
    peer = is_installed("diffrax")
    notes = [_TIME_NOTE, _DIFFRAX_NOTE if peer else missing_note("diffrax")]
    times = Table("Seconds to a given accuracy", _TIME_COLUMNS, [], notes)
    biases = Table("The bias of Euler steps with the shift", _BIAS_COLUMNS, [], [_BIAS_NOTE])
    costs: dict[str, diffrax_cost.Cost] = {}
    for key in options.chosen(ROWS):
        name, rtol = ROWS[key]
        rtol = _LOOSE if options.quick else rtol
        if peer and name not in costs:
            costs[name] = diffrax_cost.measure(name, options)
            biases.rows.extend(costs[name].biases)
        methods = {"diffrax": costs[name].to_accuracy(rtol)} if peer else {}
        if options.release:
            found = _ours(options.release, name, rtol, options)
            methods |= {f"release, {method}": row for method, row in found.items()}
        methods |= _ours(options.current, name, rtol, options)
        times.rows.append({"problem": name, "rtol": rtol} | _compare(methods))
        yield times
        if peer:
            yield biases
