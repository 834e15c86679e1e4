"""Semilinear equations in 100 dimensions: our interval beside the 2017 method's error."""

from collections.abc import Iterator

import numpy as np

from benchmarks.conditions import ok_and_near, verdict
from benchmarks.known_cases import truth_of
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options, Table

ROWS = ("allen_cahn", "two_rates", "default_risk")
_WANTED = 10
# The peer's error is measured over this share of its iterations.
_WINDOW = 0.1
_COLUMNS = {
    "problem": "problem",
    "its Y₀": "peer_y0",
    "its error": "peer_error",
    "its whole run, s": "peer_whole_seconds",
    "it is there after, s": "peer_seconds",
    "our rtol": "rtol",
    "our seconds": "seconds",
    "our answer": "still",
    "we are faster by": "ratio",
    "wanted": "wanted",
}
_NOTE = (
    "The peer is the method of E, Han and Jentzen with their settings, in torch. Its Y₀ wanders, "
    "so its error is the root mean square over the last tenth of its iterations, relative to the "
    "truth. We are asked for a 95% interval that narrow, or as narrow as the reference's own error "
    "if that is larger. The peer is there at the start of the first such tenth that is as good. "
    "Our seconds include training, and leave out imports and compiling."
)


def _peer(name: str, options: Options) -> Row:
    found = isolated(options.current, "deep_bsde_peer.train", name, 10 if options.quick else None)
    truth, doubt = truth_of(name)
    window = max(1, round(_WINDOW * len(found["y0"])))
    squares = (np.array(found["y0"]) / truth - 1) ** 2
    errors = np.sqrt(np.convolve(squares, np.ones(window) / window, "valid"))
    rtol = max(float(errors[-1]), doubt / truth)
    return {
        "peer_y0": found["y0"][-1],
        "peer_error": float(errors[-1]),
        "peer_whole_seconds": found["seconds"][-1],
        "peer_seconds": found["seconds"][int(np.argmax(errors <= rtol))],
        "rtol": rtol,
    }


def run(options: Options) -> Iterator[Table]:
    table = Table("Seconds to the error of the deep BSDE method", _COLUMNS, [], [_NOTE])
    for name in options.chosen(ROWS):
        row = {"problem": name, "wanted": _WANTED} | _peer(name, options)
        table.rows.append(row)
        yield table  # The peer took minutes, so its figures are kept whatever becomes of ours.
        steps, rtol = (4, 0.1) if options.quick else (None, row["rtol"])
        row |= isolated(options.current, "case_timing.answer", name, steps, rtol, {})
        row["still"] = verdict([ok_and_near(*truth_of(name), rtol)(row)])
        row["ratio"] = row["peer_seconds"] / row["seconds"]
        yield table
