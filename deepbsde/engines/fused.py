"""The engine that compiles a problem's step into one loop, and runs it on all cores of a CPU.

Each SIMD lane holds a path. When a lane's segment ends, its sums are written out and it takes up
the next, so a path's numbers depend on neither its lane nor its neighbours.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from deepbsde import costs
from deepbsde.engines.engine import Ends, Engine, Orders, widths
from deepbsde.engines.lane_arithmetic import LaneArithmetic
from deepbsde.graphs.graph import in_order
from deepbsde.integrators.scheme import Rule
from deepbsde.integrators.segments import RUNNING
from deepbsde.integrators.step import Parts, State, Step, Vectors
from deepbsde.integrators.transition import Decoupled, Tabulated
from deepbsde.lanes.builder import WIDTH, Builder, Lane, Memory
from deepbsde.lanes.machine import Routine
from deepbsde.lanes.vectors import Vector
from deepbsde.threads import parallel_map, thread_count

# Seconds of modelled work below which starting threads costs more than it saves, and in a stride.
_LEAST_SHARED_WORK, _STRIDE_WORK = 5e-3, 0.1
_KINDS = {"number": "i64", "steps": "i64", "stop": "i64", "u": "float", "dw": "float"}
_DEAR = ("exp", "log", "sin", "cos", "tanh", "div", "sqrt")
# The fields of `State` that begin each segment at 0.
_SUMS = ("elapsed", "integrals", "dw", "last_step", "last_rates", "surprises", "farthest")
_JUMP_SUMS = ("jump_count", "jumps", "log_weight", "age")
_CARRIED = ("x", "time", "steps", "trial")


class FusedEngine(Engine):
    width, takes_rounds = WIDTH, True

    def stride(self, paths: int) -> int:
        return max(64, int(_STRIDE_WORK / (max(paths, WIDTH) * self.step_work)))

    @property
    def step_work(self) -> float:
        if (key := ("work", *self.mode)) not in self.problem.compiled:
            self.problem.compiled[key] = _step_work(self.parts)
        return self.problem.compiled[key]

    def _run(self, orders: Orders, key: int, steps: int, rounds: int, spot_check: bool) -> Ends:
        problem, mode = self.problem, ("kernel", *self.mode, orders.u.size > 0)
        if mode not in problem.compiled:
            problem.compiled[mode] = _Kernel(self.parts, controlled=mode[-1]).routine()
        ends = Ends.empty(len(orders) * rounds, self.widths)
        shared = {"rule": np.array(self.rule, float), **self.vectors}
        shared |= {f"table{k}": table for k, table in enumerate(self.tables)}

        def run(part: tuple[Orders, Ends]) -> None:
            whole = np.array([len(part[0]), key, steps, rounds, spot_check], np.int64)
            outputs = {f"end_{name}": column for name, column in vars(part[1]).items()}
            problem.compiled[mode](whole=whole, **shared, **vars(part[0]), **outputs)

        parts = min(4 * thread_count(), len(orders) // (2 * WIDTH))
        if (
            len(ends) * steps * self.step_work < _LEAST_SHARED_WORK
            or min(parts, thread_count()) < 2
        ):
            run((orders, ends))
        else:
            edges = itertools.pairwise(np.linspace(0, len(orders), 1 + parts).astype(int))
            parallel_map(run, [(orders[a:b], ends[a * rounds : b * rounds]) for a, b in edges])
        return ends


def _step_work(parts: Parts) -> float:
    problem, controller = parts.problem, parts.controller
    outputs = [function.graph(problem.dim) for function in problem.dynamics] * 2  # type: ignore[attr-defined]
    if parts.is_adaptive:
        for program in [*controller.programs, *parts.boundary.enclosures.values()]:
            outputs += program.outputs
    operations = sum(
        node.size * (costs.DEAR_OPERATION if node.op in _DEAR else 1)
        for output in outputs
        for node in in_order(output.roots)
        if node.args
    )
    dense = problem.dim * problem.noise.sources * (not problem.noise.is_diagonal)
    dense += 20 * problem.dim**2 * isinstance(parts.transition, Tabulated)
    each = 2.2 if isinstance(parts.transition, Decoupled) else 1.0
    each += 4 * (problem.noise.function is not None)
    operations += 40 * len(problem.jumps) + 200 * problem.jumps.draws
    return costs.fused_step(problem.dim, each, operations, dense)


class _Kernel:
    """Records the loop around `Step`."""

    def __init__(self, parts: Parts, *, controlled: bool) -> None:
        self.b = b = Builder()
        self.parts, self.sizes = parts, widths(parts.problem)
        self.sizes["u"] *= controlled
        self.sizes["tilt"] *= controlled
        self.sizes["draws"] *= controlled
        # Without jumps, their fields take no room and no time.
        if not parts.problem.jumps:
            self.sizes |= dict.fromkeys((*_JUMP_SUMS, "most_jumps"), 0)
        self.orders = self._arguments(Orders, "")
        self.ends = self._arguments(Ends, "end_")
        self.whole = b.argument("whole", "i64")
        # What each lane holds: the fields of `State`, and its place among the rows.
        names = [field.name for field in dataclasses.fields(State)]
        self.held = {name: b.array(self.sizes.get(name, 1)) for name in [*names, "stop"]}
        self.held |= {
            name: b.array(1, "i64") for name in ("number", "steps", "most_steps", "row", "last_row")
        }
        self.next_order = b.array(1, "i64", wide=False)

    def _arguments(self, record: Any, prefix: str) -> dict[str, Memory]:
        names = [field.name for field in dataclasses.fields(record)]
        return {n: self.b.argument(prefix + n, _KINDS.get(n, "double")) for n in names}

    def routine(self) -> Routine:
        b, held, whole, dim = self.b, self.held, self.whole, self.sizes["x"]
        xp, numbers = LaneArithmetic(b, dim), b.argument("rule", "double")
        faces = len(self.parts.frame.faces)
        vectors: dict[str, Any] = {
            name: Vector.of(b.argument(name, "double"), size)
            for name, size in (
                ("quiet", dim),
                ("integrand_noises", self.sizes["integrals"]),
                ("curvatures", faces),
                ("units", faces),
            )
        }
        sizes = (dim * dim, dim * dim, dim) if isinstance(self.parts.transition, Tabulated) else ()
        vectors["tables"] = [(b.argument(f"table{k}", "double"), n) for k, n in enumerate(sizes)]
        rule: Any = Rule(*(numbers[k] for k in range(len(Rule._fields))))
        step = Step(xp, self.parts, rule, Vectors(**vectors))

        for name, memory in held.items():
            for i in b.range(0, self.sizes.get(name, 1)):
                memory[i] = 0
        self.next_order[0] = 0
        for lane in b.range(0, WIDTH):
            self._take_order(lane)
        with b.repeat() as leave:
            is_busy = held["row"][0] >= 0
            leave(~b.any(is_busy))
            xp.counters = whole[1], held["number"][0], held["steps"][0]
            arrival: Any = step.arrive(self._state())
            over = is_busy & (arrival.is_over | (held["steps"][0] >= held["most_steps"][0]))
            with b.branch(over):
                held["stop"][0] = arrival.stop
                held["farthest"][0] = arrival.state.farthest
                arrival.state.integrals.store(held["integrals"])
                for lane in b.lanes_where(over):
                    self._write(lane)
            # A lane whose segment is over steps too, and then forgets it.
            checking: Any = whole[4] != 0
            self._hold(step.leave(arrival, checking))
            held["steps"][0] = held["steps"][0] + 1
            for lane in b.lanes_where(over):
                self._go_on(lane)
        return Routine(b)

    def _state(self) -> State:
        values: dict[str, Any] = {}
        for field in dataclasses.fields(State):
            memory, size = self.held[field.name], self.sizes.get(field.name)
            values[field.name] = (
                memory[0] if size is None else Vector.of(memory, size) if size else None
            )
        return State(**values)

    def _hold(self, state: Any) -> None:
        for name, value in vars(state).items():
            if isinstance(value, Lane):
                self.held[name][0] = value
        for name in ("integrals", "last_rates", "jumps", "dw", "x"):
            if self.sizes[name] and not (name == "dw" and self.parts.problem.noise.is_silent):
                getattr(state, name).store(self.held[name])

    def _copy(self, name: str, lane: Lane, rows: Memory, row: Lane, *, out: bool) -> None:
        held, size = self.held[name].singly(), self.sizes.get(name, 1)
        for i in self.b.range(0, size):
            if out:
                rows[row * size + i] = held[lane + i * WIDTH]
            else:
                held[lane + i * WIDTH] = rows[row * size + i]

    def _write(self, lane: Lane) -> None:
        row = self.held["row"].singly()[lane]
        for name, rows in self.ends.items():
            self._copy(name, lane, rows, row, out=True)

    def _go_on(self, lane: Lane) -> None:
        """Start the lane's next segment, which is its own path's if that has rounds left."""
        rows, last_rows = (self.held[name].singly() for name in ("row", "last_row"))
        row = rows[lane]
        stays = (row < last_rows[lane]) & (self.ends["stop"][row] == RUNNING)
        with self.b.branch(stays):
            for name in _CARRIED:
                self._copy(name, lane, self.ends[name], row, out=False)
            rows[lane] = row + 1
            self._begin(lane)
        with self.b.branch(~stays):
            self._take_order(lane)

    def _take_order(self, lane: Lane) -> None:
        order, rounds = self.next_order[0], self.whole[3]
        rows, last_rows = (self.held[name].singly() for name in ("row", "last_row"))
        rows[lane] = -1
        with self.b.branch(order < self.whole[0]):
            for name, column in self.orders.items():
                self._copy(name, lane, column, order, out=False)
            rows[lane], last_rows[lane] = order * rounds, (order + 1) * rounds - 1
            self.next_order[0] = order + 1
            self._begin(lane)

    def _begin(self, lane: Lane) -> None:
        held = {name: memory.singly() for name, memory in self.held.items()}
        held["most_steps"][lane] = held["steps"][lane] + self.whole[2]
        for name in (*_SUMS, *_JUMP_SUMS):
            for i in self.b.range(0, self.sizes.get(name, 1)):
                held[name][lane + i * WIDTH] = 0.0
