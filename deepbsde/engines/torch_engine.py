"""The engine that runs any torch callables, a batch of paths at a time, on any device."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde import costs
from deepbsde.engines.engine import Ends, Engine, Orders
from deepbsde.engines.torch_arithmetic import TorchArithmetic
from deepbsde.integrators.scheme import Rule, Scheme
from deepbsde.integrators.step import State, Step, Vectors
from deepbsde.problems.problem import Problem

# Coordinates of one batch: enough to outweigh the dispatch of a step, and few for a cache.
_BATCH = 1 << 17
# Finished rows step on unheeded, until the others are fewer than this share.
_DENSE = 0.8


class TorchEngine(Engine):
    width = 1024

    def __init__(self, problem: Problem, scheme: Scheme, device: str | torch.device = "cpu"):
        super().__init__(problem, scheme)
        self.device = torch.device(device)

    def stride(self, paths: int) -> int:
        return 32 if paths > 256 else 256

    @property
    def step_work(self) -> float:
        return costs.torch_step(self.problem.dim, self.parts.has_trial)

    def _tensor(self, array: Any) -> Any:
        tensor = torch.as_tensor(array, dtype=torch.float64, device=self.device)
        return tensor.T if tensor.ndim == 2 else tensor

    @torch.no_grad()
    def _run(self, orders: Orders, key: int, steps: int, rounds: int, spot_check: bool) -> Ends:
        xp = TorchArithmetic(self.problem, self.device)
        vectors: dict[str, Any] = {name: xp.constant(v) for name, v in self.vectors.items()}
        vectors["tables"] = [self._tensor(table).T for table in self.tables]
        step = Step(xp, self.parts, Rule(*map(self._tensor, self.rule)), Vectors(**vectors))
        ends = Ends.empty(len(orders), self.widths)
        size = max(256, _BATCH // self.problem.dim) if self.device.type == "cpu" else len(orders)
        for first in range(0, len(orders), size):
            rows = slice(first, first + size)
            self._run_batch(xp, step, orders[rows], ends[rows], key, steps, spot_check)
        return ends

    def _run_batch(
        self,
        xp: TorchArithmetic,
        step: Any,
        orders: Orders,
        ends: Ends,
        key: int,
        most: int,
        spot_check: bool,
    ) -> None:
        x, time, trial, duration = (
            self._tensor(getattr(orders, name)) for name in ("x", "time", "trial", "duration")
        )
        zero, dw, sums = (
            self._tensor(np.zeros(a.shape)) for a in (ends.time, ends.dw, ends.integrals)
        )
        controls = (orders.u, orders.tilt, orders.draws)
        u, tilt, draws = (self._tensor(a) if a.size else None for a in controls)
        jumps = (self._tensor(orders.most_jumps), zero, self._tensor(np.zeros(ends.jumps.shape)))
        fields = (x, time, trial, u, duration, zero, sums, dw, zero, sums, zero, zero)
        state: Any = State(*fields, tilt, *jumps, zero, zero, draws)
        rows, busy = np.arange(len(orders)), np.ones(len(orders), bool)
        for taken in range(most + 1):
            arrival = step.arrive(state)
            is_over = arrival.is_over.cpu().numpy()
            done = np.flatnonzero(busy if taken == most else busy & is_over)
            if len(done):
                found = vars(arrival.state) | {"stop": arrival.stop}
                for name, column in vars(ends).items():
                    if name != "steps":
                        column[rows[done]] = found[name][..., done].cpu().numpy().T
                ends.steps[rows[done]], busy[done] = orders.steps[rows[done]] + taken, False
            if not busy.any():
                return
            xp.counters = key, orders.number[rows], orders.steps[rows] + taken
            if is_over.any():
                # Their step is not used, but must not lead where a function would fail.
                short = torch.where(arrival.is_over, step.rule.floor, arrival.choice.step)
                arrival = replace(arrival, choice=replace(arrival.choice, step=short))
            state = step.leave(arrival, spot_check)
            if len(done) or not busy.all():
                state = self._without_finished(state, busy)
                if len(state.time) < len(busy):
                    rows, busy = rows[busy], busy[busy]

    def _without_finished(self, state: Any, busy: np.ndarray) -> State:
        """Drop the finished rows if they are many, and else put them back on the start."""
        if busy.mean() >= _DENSE:
            idle = np.flatnonzero(~busy)
            state.x[:, idle], state.time[idle] = self._tensor(self.problem.x0)[:, None], 0.0
            return state
        kept = torch.from_numpy(np.flatnonzero(busy)).to(self.device)

        def cut(value: Tensor | None) -> Any:
            return value if value is None else value.T[kept].T if value.ndim == 2 else value[kept]

        return State(*map(cut, vars(state).values()))
