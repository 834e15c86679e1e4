"""The engine that runs any torch callables, a batch of paths at a time, on any device."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepbsde.paths.engine import Engine, Work
from deepbsde.paths.normals import normals
from deepbsde.paths.scheme import (
    BOUNDARY_SHIFT,
    DRIFT_SHARE,
    FULL_SEGMENT,
    RUNGS_PER_OCTAVE,
    Scheme,
    safe_step,
)
from deepbsde.paths.segments import BLOWN_UP, RUNNING
from deepbsde.problems.functions import value_and_gradient
from deepbsde.problems.problem import Problem, apply_sigma, apply_sigma_transposed

# Normals drawn ahead for the whole batch, which bounds the memory.
_MOST_BUFFERED = 1 << 19


@dataclass(frozen=True)
class _Local:
    """What holds at the current states: b, f, the step they allow, and the stop they hit."""

    drift: Tensor | None
    running_cost: Tensor
    step: Tensor
    stop: Tensor


class TorchEngine(Engine):
    def __init__(self, problem: Problem, scheme: Scheme, device: str | torch.device = "cpu"):
        super().__init__(problem, scheme)
        self.device = torch.device(device)
        self._sigma, self._ladder, self._tables = (
            self._tensor(array) for array in (problem.sigma, self.ladder, self.tables)
        )

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def stride(self, paths: int) -> int:
        return 32 if paths > 256 else 256

    @torch.no_grad()
    def _run(self, work: Work, key: int, steps: int) -> None:
        rows, dim = np.arange(len(work)), self.problem.dim
        taken = 0
        while len(rows):
            part = work[rows]
            ahead = min(steps - taken, max(taken, 4), max(1, _MOST_BUFFERED // part.x.size), 64)
            noise = normals(key, part.number, part.steps * dim, ahead * dim)
            going = self._burst(part, self._tensor(noise).view(-1, ahead, dim))
            work[rows] = part
            taken += ahead
            rows = rows[going] if taken < steps else rows[:0]
        work.stop[~np.isfinite(np.einsum("ij,ij->i", work.x, work.x))] = BLOWN_UP

    def _burst(self, work: Work, noise: Tensor) -> np.ndarray:
        """Take a few steps in which finished rows stand still. Return the rows that go on."""
        x, time, duration, elapsed, cost, dw, steps = (
            self._tensor(getattr(work, name))
            for name in ("x", "time", "duration", "elapsed", "cost", "dw", "steps")
        )
        u = self._tensor(work.u) if work.u.size else None
        push = None if u is None else apply_sigma(self._sigma, u.double())
        here = self._look(x, push)
        stop = torch.full_like(steps, RUNNING)
        going = torch.ones_like(steps, dtype=torch.bool)
        for xi in noise.unbind(1):
            h, rung, lands = self._choose_step(here.step, duration - elapsed, self.horizon - time)
            h = torch.where(going, h, 0.0)
            root = h.sqrt().float()[:, None]
            dw = torch.addcmul(dw, root, xi)
            if rung is None:
                moved = self._stochastic_step(x, here.drift, h, xi, push)
            else:
                moved = self._exact_step(x, rung.clamp(min=0), xi if u is None else xi + root * u)
                if (rung < 0).any():
                    other = self._stochastic_step(x, here.drift, h, xi, push)
                    moved = torch.where(rung[:, None] < 0, other, moved)
            x = moved if going.all() else torch.where(going[:, None], moved, x)
            before, here = here, self._look(x, push)
            f = before.running_cost
            cost = cost + h * (0.5 * (f + here.running_cost) if self.scheme.is_adaptive else f)
            time = torch.where(lands & going, self.horizon, time + h)
            elapsed, steps = elapsed + h, steps + going
            at_horizon = (here.stop == RUNNING) & lands
            hit = torch.where(at_horizon, len(self.frame.levels), here.stop)
            stop = torch.where(going, hit, stop)
            going = going & (stop == RUNNING) & (elapsed < FULL_SEGMENT * duration)
            if not going.any():
                break
        results = (x, time, elapsed, cost, dw, steps, stop)
        for name, result in zip(
            ("x", "time", "elapsed", "cost", "dw", "steps", "stop"), results, strict=True
        ):
            getattr(work, name)[:] = result.cpu().numpy()
        return going.cpu().numpy()

    def _look(self, x: Tensor, push: Tensor | None) -> _Local:
        scheme = self.scheme
        drift = None if self.frame.drift is None else self.frame.drift(x)
        velocity = drift if push is None else push if drift is None else drift + push
        step = x.new_full(x.shape[:1], scheme.largest)
        stop = torch.full_like(step, RUNNING, dtype=torch.int64)
        # Backwards, so that the first of overlapping stop sets wins.
        for i, function in reversed(list(enumerate(self.frame.levels))):
            level, gradient = value_and_gradient(function, x)
            spread = apply_sigma_transposed(self._sigma, gradient).norm(dim=1).nan_to_num(0.0)
            stop.masked_fill_(level <= BOUNDARY_SHIFT * math.sqrt(self.smallest) * spread, i)
            stop.masked_fill_(level.isnan(), BLOWN_UP)
            if scheme.is_adaptive:
                approach: Tensor | float = scheme.curvatures[i]
                if velocity is not None:
                    rise = torch.linalg.vecdot(gradient, velocity)
                    approach = approach - rise.clamp(max=0) / DRIFT_SHARE
                safe = safe_step(level.clamp(min=0), scheme.margin * spread, approach)
                # On a kink of the level, its gradient says nothing.
                step = step.minimum(torch.where(gradient.norm(dim=1) > 0, safe.nan_to_num(0.0), 0))
        return _Local(drift, self.problem.running_cost(x), step, stop)

    def _choose_step(
        self, allowed: Tensor, rest_of_segment: Tensor, remaining: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """The step, its rung on the ladder (−1 for none), and whether it ends on the horizon."""
        h = allowed.minimum(rest_of_segment) if self.cuts else allowed
        h = h.minimum(remaining).clamp(min=self.smallest)
        rung = None
        if len(self.ladder):
            rung = (RUNGS_PER_OCTAVE * torch.log2(self.scheme.largest / h) - 1e-6).ceil().long()
            rung = rung.clamp(0, len(self.ladder) - 1)
            h = self._ladder[rung]
            rung = rung.masked_fill(h * (1 - 1e-6) > remaining, -1)
        lands = h * (1 + 1e-6) >= remaining
        return torch.where(lands, remaining, h), rung, lands

    def _exact_step(self, x: Tensor, rung: Tensor, xi: Tensor) -> Tensor:
        if self._tables.shape[1] == 3:
            flow, spread, shift = self._tables[rung].unbind(1)
            return flow * x + spread * xi + shift
        inputs = torch.cat([x, xi.double(), torch.ones_like(x[:, :1])], dim=1)
        if self.problem.dim <= 8:
            return (inputs[:, None] @ self._tables[rung])[:, 0]
        moved = torch.empty_like(x)
        for each in rung.unique():
            moved[rung == each] = inputs[rung == each] @ self._tables[each]
        return moved

    def _stochastic_step(
        self, x: Tensor, drift: Tensor | None, h: Tensor, xi: Tensor, push: Tensor | None
    ) -> Tensor:
        h = h[:, None]
        moved = torch.addcmul(x, h.sqrt(), apply_sigma(self._sigma, xi.double()))
        if push is not None:
            moved.addcmul_(h, push)
        if drift is not None and self.frame.drift is not None:
            moved.addcmul_(h, drift)
            if self.scheme.is_adaptive:
                moved = torch.addcmul(moved, 0.5 * h, self.frame.drift(moved) - drift)
        return moved
