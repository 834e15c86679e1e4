"""A table of ψ as the guide of paths."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from deepbsde import costs
from deepbsde.grids.axes import corners
from deepbsde.grids.solver import Equation, tabulated
from deepbsde.integrators.segments import Paths
from deepbsde.networks.model import Guide, Reading, finite, jump_gains
from deepbsde.networks.targets import Target
from deepbsde.problems.problem import Problem

_TINY = 1e-290


class GridGuide:
    """V is ψ, or under a risk the equation's shift − log ψ / risk."""

    def __init__(
        self,
        problem: Problem,
        target: Target,
        equation: Equation,
        axes: Sequence[np.ndarray],
        times: np.ndarray,
    ) -> None:
        self.problem, self.target, self.risk = problem, target, target.risk
        self.equation, self.axes, self.times = equation, axes, times
        self.table = tabulated(problem, equation, axes, times)
        self.work = costs.grid_reading(2 ** (problem.dim + (len(times) > 1)), self.table.shape[1])

    def _rows(self, paths: Paths, table: np.ndarray) -> np.ndarray:
        found = corners([self.times, *self.axes], [paths.time, *paths.x.T])
        return np.asarray(sum(table.take(node, 0) * weight[:, None] for node, weight in found))

    def _as_value(self, psi: np.ndarray) -> np.ndarray:
        return self.equation.shift - np.log(psi.clip(min=_TINY)) / self.risk if self.risk else psi

    def value(self, paths: Paths) -> np.ndarray:
        return self._as_value(self._rows(paths, self.table)[:, 0])

    def read(self, paths: Paths) -> Reading:
        rows, sources = self._rows(paths, self.table), self.problem.noise.sources
        psi, z, gamma = rows[:, 0], rows[:, 1 : 1 + sources], rows[:, 1 + sources :]
        if self.risk:
            is_known = psi > _TINY
            for axis, column in zip(self.axes, paths.x.T, strict=True):
                is_known &= (column >= axis[0]) & (column <= axis[-1])
            factor = np.where(is_known, -1 / (self.risk * psi), 0.0)[:, None]
            z = z * factor
            gamma = gamma * factor + self.risk * (z[:, :, None] * z[:, None]).reshape(gamma.shape)
        return Reading(self._as_value(psi), finite(z.astype(np.float32)), gamma)

    def gains(self, paths: Paths, value: np.ndarray, landings: np.ndarray) -> np.ndarray:
        return jump_gains(self.problem, self.target, self.value, paths, value, landings)

    def second_order(self, reading: Reading, dw: Any, elapsed: Any) -> Any:
        gamma = reading.gamma.reshape(len(dw), dw.shape[1], dw.shape[1])
        return (np.einsum("nij,ni,nj->n", gamma, dw, dw) - np.einsum("nii->n", gamma) * elapsed) / 2

    def moved(self, problem: Problem) -> Guide:
        known, found = problem.compiled.get("moved grid", (None, None))
        if problem.compiled is self.problem.compiled:
            return self
        if known is not self:
            stretch = problem.horizon / self.times[-1] if problem.horizon else 1.0
            found = GridGuide(problem, self.target, self.equation, self.axes, self.times * stretch)
            problem.compiled["moved grid"] = self, found
        return found
