"""Coordinate updates a second and peak memory, with Euler steps on ou_chain."""

from collections.abc import Iterator

from benchmarks.measuring import Row, is_installed, isolated, missing_note
from benchmarks.report import Options, Table
from benchmarks.workload import QUICK, Workload

_FULL = Workload(batches=(256, 1024, 4096), steps=250, seconds=1.5)
# Each simulator's task, its argument, and the package that it needs.
_SIMULATORS = {
    "fused engine": ("engines.rate", "fused", "numba"),
    "fused engine, from formulas": ("engines.rate", "formulas", "numba"),
    "torch engine": ("engines.rate", "torch", "torch"),
    "plain torch loop": ("torch_peers.rate", "loop", "torch"),
    "diffrax": ("diffrax_peer.rate", "ou_chain", "diffrax"),
    "torchsde": ("torch_peers.rate", "torchsde", "torchsde"),
}
_COLUMNS = {
    "simulator": "simulator",
    "million updates / s": "millions",
    "fused is faster by": "ratio",
    "best batch": "batch",
    "cores busy": "cores",
    "compile s": "compile_seconds",
    "peak MB": "peak_mb",
    "MB of imports": "import_mb",
}


def run(options: Options) -> Iterator[Table]:
    workload = QUICK if options.quick else _FULL
    rows: list[Row] = []
    notes = [
        f"{workload.steps} steps of {workload.dt:g} in 100 dimensions, with a stop test at each. "
        f"Every simulator runs in its own process, at the best of the batches {workload.batches}; "
        "its peak memory is that of the largest. The peers keep their states in float32, and our "
        "engines in float64. Our compile time is that of loading numba's cache, once it exists."
    ]
    for name, (task, argument, package) in _SIMULATORS.items():
        if not is_installed(package):
            notes.append(missing_note(package))
            continue
        print(f"throughput: {name}", flush=True)
        rows.append({"simulator": name} | isolated(task, argument, workload))
    for row in rows:
        row.update(millions=row["rate"] / 1e6, ratio=rows[0]["rate"] / row["rate"])
    yield Table("Euler steps on ou_chain", _COLUMNS, rows, notes)
