"""Coordinate updates a second and peak memory, with Euler steps on ou_chain."""

from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.measuring import Row, is_installed, isolated, missing_note
from benchmarks.report import Options, Table
from benchmarks.workload import QUICK, Workload


@dataclass(frozen=True)
class Simulator:
    """A task and its argument, the package that it needs, and the plain loop to compare with."""

    title: str
    task: str
    argument: str
    package: str = "torch"
    loop: str = "loop"


_FULL = Workload(batches=(256, 1024, 4096), steps=250, seconds=1.5)
_OURS, _TORCH = "engines.rate", "torch_peers.rate"
ROWS = {
    "fused": Simulator("fused engine", _OURS, "fused"),
    "formulas": Simulator("fused engine, from formulas", _OURS, "formulas"),
    "torch": Simulator("torch engine", _OURS, "torch"),
    "loop": Simulator("plain torch loop", _TORCH, "loop"),
    "untraceable": Simulator(
        "torch engine, untraceable drift", _OURS, "untraceable", loop="untraceable_loop"
    ),
    "untraceable_loop": Simulator(
        "plain torch loop, untraceable drift", _TORCH, "untraceable", loop="untraceable_loop"
    ),
    "diffrax": Simulator("diffrax", "diffrax_peer.rate", "ou_chain", "diffrax"),
    "torchsde": Simulator("torchsde", _TORCH, "torchsde", "torchsde"),
}
_COLUMNS = {
    "simulator": "simulator",
    "million updates / s": "millions",
    "in the release": "release_millions",
    "× plain loop": "ratio",
    "best batch": "batch",
    "cores busy": "cores",
    "compile s": "compile_seconds",
    "peak MB": "peak_mb",
    "MB of imports": "import_mb",
}


def _measure(simulator: Simulator, workload: Workload, options: Options) -> Row:
    task, row = (simulator.task, simulator.argument, workload), {"simulator": simulator.title}
    if options.release and simulator.task == _OURS:
        release = isolated(options.release.with_own_benchmarks(), *task)
        row |= {"release": release, "release_millions": release["rate"] / 1e6}
    found = isolated(options.current, *task)
    return row | found | {"millions": found["rate"] / 1e6}


def run(options: Options) -> Iterator[Table]:
    workload = QUICK if options.quick else _FULL
    note = (
        f"{workload.steps} steps of {workload.dt:g} in 100 dimensions, with a stop test at each. "
        f"Every simulator runs in its own process, at the best of the batches {workload.batches}; "
        "its peak memory is that of the largest. The peers keep their states in float32, and our "
        "engines in float64. The untraceable drift is the same one, written in numpy. Our compile "
        "time is that of a cold cache, unless an earlier run has filled it."
    )
    table = Table("Euler steps on ou_chain", _COLUMNS, [], [note])
    rows: dict[str, Row] = {}
    for name in options.chosen(ROWS):
        if is_installed(ROWS[name].package):
            rows[name] = _measure(ROWS[name], workload, options)
            table.rows.append(rows[name])
        else:
            table.notes.append(missing_note(ROWS[name].package))
        for key, row in rows.items():
            if loop := rows.get(ROWS[key].loop):
                row["ratio"] = row["rate"] / loop["rate"]
        yield table
