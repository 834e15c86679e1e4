"""A decision between collapsing bounds, beside PyDDM."""

from collections.abc import Iterator

from benchmarks.known_cases import truth_of
from benchmarks.measuring import Row, is_installed, isolated, missing_note
from benchmarks.report import Options, Table

ROWS = ("pyddm", "decision_answer")
_CASE, _SPACINGS, _RTOLS = "ddm_collapse", (0.02, 0.005, 0.002), (1e-2, 1e-3)
_COLUMNS = {
    "method": "method",
    "error": "error",
    "half-width": "width",
    "status": "status",
    "seconds": "seconds",
}
_NOTE = (
    "The chance of the upper choice. Errors and half-widths are relative, and the reference is "
    "itself good to {:.1g}. PyDDM gives no error bar. Seconds run from making the model to the "
    "answer, without imports, and ours have a warm cache and no training."
)


def _pyddm(spacing: float, options: Options) -> Row:
    found = isolated(options.current, "pyddm_peer.upper_choice", spacing)
    return found | {"method": f"PyDDM, dx = dt = {spacing:g}"}


def _ours(rtol: float, options: Options) -> Row:
    found = isolated(options.current, "case_timing.answer", _CASE, 0, rtol, {})
    mean = found["mean"]
    width = mean["ci95"] and (mean["ci95"][1] - mean["ci95"][0]) / 2 / mean["value"]
    shown = {"method": f"deepbsde, rtol {rtol:g}", "value": mean["value"], "status": mean["status"]}
    return found | shown | {"width": width}


def run(options: Options) -> Iterator[Table]:
    truth, doubt = truth_of(_CASE)
    table = Table(_CASE, _COLUMNS, [], [_NOTE.format(doubt / truth)])
    for name in options.chosen(ROWS):
        if name == "pyddm" and not is_installed(name):
            table.notes.append(missing_note(name))
            yield table
            continue
        measure, settings = (_pyddm, _SPACINGS) if name == "pyddm" else (_ours, _RTOLS)
        for setting in settings[: 1 if options.quick else None]:
            row = measure(setting, options)
            table.rows.append(row | {"error": row["value"] and row["value"] / truth - 1})
            yield table
