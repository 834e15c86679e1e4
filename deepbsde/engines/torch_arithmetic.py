"""The arithmetic of a step, on torch tensors.

Numbers are (n,) and vectors (size, n), so that they broadcast. A vector is the transposed view of
the (n, size) that a problem's functions take and return.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs.tensors import Program
from deepbsde.integrators import normals
from deepbsde.problems.functions import Function, Native, Sphere, is_timed, value_and_gradient
from deepbsde.problems.problem import Problem


class TorchArithmetic:
    """An `Arithmetic`. `counters` are the key, the paths' numbers and their step counts."""

    def __init__(self, problem: Problem, device: torch.device) -> None:
        self.device = device
        self.counters: tuple[int, np.ndarray, np.ndarray]
        self._harbour = self.constant(problem.x0)

    def _tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=torch.float64, device=self.device)

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        if isinstance(a, Tensor) or isinstance(b, Tensor):
            return torch.where(condition, a, b)
        return torch.where(condition, self._tensor(a), b)

    def minimum(self, a: Any, b: Any) -> Any:
        return self._tensor(a).clamp(max=b)

    def maximum(self, a: Any, b: Any) -> Any:
        return self._tensor(a).clamp(min=b)

    def apply(self, name: str, a: Any) -> Any:
        return getattr(torch, name)(a)

    def moved(self, a: Any, factor: Any, b: Any) -> Any:
        return torch.addcmul(a, factor, b)

    def dot(self, a: Any, b: Any) -> Any:
        if a is b:
            return torch.linalg.vector_norm(a, dim=0).square()
        return (a * b).sum(dim=0)

    def largest(self, vector: Any) -> Any:
        return vector.amax(dim=0)

    def entry(self, vector: Any, position: int) -> Any:
        return vector[position]

    def stack(self, numbers: Any) -> Any:
        return torch.stack(torch.broadcast_tensors(*map(self._tensor, numbers)), dim=-1).T

    def keep(self, vector: Any) -> Any:
        return vector

    def constant(self, values: np.ndarray) -> Any:
        return self._tensor(values)[:, None]

    def row(self, table: Any, number: Any) -> Any:
        return table[number.long()].T

    def times(self, matrix: Any, shape: tuple[int, int], vector: Any, transposed: bool) -> Any:
        matrices = matrix.T.reshape(-1, *shape)
        matrices = matrices if transposed else matrices.mT
        if len(matrices) == 1:
            return (vector.T @ matrices[0]).T
        return (vector.T[:, None] @ matrices)[:, 0].T

    def value(self, function: Function, x: Any, t: Any, defined: Any = None) -> Any:
        if not (defined is None or isinstance(function, Native) or defined.all()):
            x, t = torch.where(defined, x, self._harbour), t * defined
        value = function(x.T, t)
        return value.T if value.ndim == 2 else value

    def slopes(self, level: Function, x: Any, t: Any) -> tuple[Any, Any, Any]:
        if isinstance(level, Sphere):
            away = x - self.constant(level.center.ravel()) if level.center.any() else x
            slope = -level.sign / level.radius
            return (self.dot(away, away) - level.radius**2) * (slope / 2), slope * away, 0 * t
        if not is_timed(level):
            value, gradient = value_and_gradient(level, x.T)
            return value, gradient.T, 0 * t
        both = torch.cat([x, t[None]]).T
        value, gradient = value_and_gradient(lambda z: level(z[:, :-1], z[:, -1]), both)
        return value, gradient.T[:-1], gradient[:, -1]

    def run(self, program: Program, x: Any, **inputs: Any) -> list[Any]:
        rows = {
            name: v.expand(-1, x.shape[1]).T if v.ndim == 2 else v for name, v in inputs.items()
        }
        values = map(self._tensor, program(x.T, **rows))
        return [value.T if value.ndim == 2 else value for value in values]

    def normals(self, count: int, first: int = 0, age: Any = None) -> Any:
        key, paths, steps = self.counters
        steps = steps if age is None else steps - age.long().cpu().numpy()
        return self._tensor(normals.normals(key, paths, steps, count, first)).T

    def uniforms(self, block: int) -> tuple[Any, Any]:
        drawn = self._tensor(normals.normals(*self.counters, 2, block, normals.draw_uniforms))
        return drawn[:, 0], drawn[:, 1]

    def repeated(self, x: Any, test: Any, change: Any, most: int) -> tuple[Any, Any]:
        while (found := test(x)).any() and (most := most - 1) >= 0:
            x = change(x, found)
        return x, found

    def if_any(self, condition: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
        return compute() if torch.as_tensor(condition).any() else otherwise
