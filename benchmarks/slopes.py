"""Sensitivities, beside central differences of plain paths on common random numbers."""

import time
from collections.abc import Iterator

import numpy as np

import deepbsde
from benchmarks.known_cases import path_of
from benchmarks.measuring import Row, isolated
from benchmarks.report import Options, Table
from deepbsde.pilot.pilot import run_pilot
from deepbsde.problems.parameters import named
from deepbsde.results import leaves_of
from deepbsde.rollouts.single import roll_out
from deepbsde.statistics.interval import Z95
from deepbsde.threads import thread_count

# Each row's case and parameter, and the plain difference's step as a share of the value.
_ROWS = {"springs": ("chain_springs", "k", 0.1), "delta": ("barrier_call", "x0", 0.01)}
ROWS = tuple(_ROWS)
_RTOL, _PAIRS = 1e-2, 2048
_COLUMNS = {
    "row": "row",
    "half-width": "width",
    "status": "status",
    "seconds": "seconds",
    "seconds to 1%": "ours",
    "plain differences, seconds to 1%": "plain",
    "ratio": "ratio",
}
_NOTE = (
    "Half-widths are the widest of a list, relative to its largest entry. Our seconds include "
    "training, and where time ran out they are scaled to 1% by the square of the width. Those of "
    f"plain differences are scaled from {_PAIRS} pairs for each entry, shared by the cores, and "
    "leave out compiling and any check of their bias."
)


def measured(row: str, seconds: float) -> Row:
    case, name, step = _ROWS[row]
    began, problem = time.perf_counter(), deepbsde.load_problem(path_of(case))
    solution = deepbsde.solve(problem, rtol=_RTOL / 5)
    trained = time.perf_counter() - began
    asked = deepbsde.Evaluation(_RTOL, max_seconds=seconds, sensitivities=[name])
    found = leaves_of(solution.evaluate(asked).sensitivities[name])
    spent, largest = time.perf_counter() - began, max(abs(each.value) for each in found)
    width = max(each.half_width for each in found) / largest
    ours = trained + (spent - trained) * max(width / _RTOL, 1.0) ** 2
    plain = _plain_seconds(problem, name, step, _RTOL * largest)
    status = min((each.status for each in found), key="ok".__eq__)
    times = {"seconds": spent, "ours": ours, "plain": plain, "ratio": plain / ours}
    return {"row": row, "width": width, "status": status} | times


def _plain_seconds(problem: deepbsde.Problem, name: str, step: float, width: float) -> float:
    simulation, parameter, total = deepbsde.Simulation(), named(problem, name, name), 0.0
    scheme = simulation.scheme(problem, run_pilot(problem, simulation, 0).scales, _RTOL)
    for entry, value in enumerate(parameter.value.ravel()):
        sides = (parameter.moved(entry, value * (1 + way * step)) for way in (1, -1))
        engines = [simulation.build(side, scheme) for side in sides]
        for engine in engines:
            roll_out(engine, 0, range(8))
        began = time.process_time()
        above, below = (roll_out(engine, 1, range(_PAIRS)).cost for engine in engines)
        spread = float(np.std(above - below)) / (2 * step * value)
        total += (time.process_time() - began) / _PAIRS * (Z95 * spread / width) ** 2
    return total / thread_count()


def run(options: Options) -> Iterator[Table]:
    table = Table("Sensitivities", _COLUMNS, [], [_NOTE])
    for row in options.chosen(ROWS):
        seconds = 2.0 if options.quick else 3 * options.seconds
        table.rows.append(isolated(options.current, "slopes.measured", row, seconds))
        yield table
