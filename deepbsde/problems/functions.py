"""Functions of the state that both engines can run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Function = Callable[[Tensor], Tensor]
"""Maps states of shape (n, dim) to numbers (n,) or to vectors (n, dim)."""

# The compiler unrolls a sum of known length into one chain, in which each term waits for the last.
_LONGEST_UNROLLED_SUM = 16


@dataclass(frozen=True)
class Source:
    """A function of one state, as the body of `def function(x, c, out)` for numba.

    The arguments are float64 pointers, so the body may only index them: `x` is the state, `c`
    holds `constants`, and results go to `out`. `math` is in scope. Numbers that may change
    between runs belong in `constants`, so that the compiled code is reused.
    """

    body: str
    constants: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Native(ABC):
    """A torch function that can also write itself out for the fused engine."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate on states (n, dim), differentiably, in the dtype and on the device of `x`."""

    @abstractmethod
    def source(self, dim: int) -> Source:
        """A drift fills out[:dim] and a cost out[0]. A level also puts its gradient in out[1:].

        A level that has its gradient's squared length at hand may put that in out[dim + 1].
        """


@dataclass(frozen=True)
class Constant(Native):
    """A cost that is the same everywhere."""

    value: float

    def __call__(self, x: Tensor) -> Tensor:
        return x.new_full(x.shape[:1], self.value)

    def source(self, dim: int) -> Source:
        return Source("out[0] = c[0]", np.array([self.value]))


class LinearDrift(Native):
    """The drift b(x) = matrix @ x + offset, whose transitions are sampled exactly."""

    _MOST_BANDS = 5

    def __init__(self, matrix: ArrayLike, offset: ArrayLike = 0.0) -> None:
        self.matrix = np.atleast_2d(np.array(matrix, dtype=float))
        self.offset = np.broadcast_to(np.array(offset, dtype=float), self.matrix.shape[:1]).copy()
        rows, columns = np.nonzero(self.matrix)
        self._bands = sorted({0, *(columns - rows).tolist()})
        self._diagonals = [np.diagonal(self.matrix, k).copy() for k in self._bands]

    @property
    def is_diagonal(self) -> bool:
        return self._bands == [0]

    def __call__(self, x: Tensor) -> Tensor:
        offset = torch.from_numpy(self.offset).to(x)
        if len(self._bands) > self._MOST_BANDS:
            return x @ torch.from_numpy(self.matrix).to(x).T + offset
        drift = offset.expand_as(x).clone()
        for k, diagonal in zip(self._bands, self._diagonals, strict=True):
            row, column, size = max(0, -k), max(0, k), len(diagonal)
            band = torch.from_numpy(diagonal).to(x)
            drift[:, row : row + size].addcmul_(x[:, column : column + size], band)
        return drift

    def source(self, dim: int) -> Source:
        if len(self._bands) > self._MOST_BANDS or max(map(abs, self._bands)) > self._MOST_BANDS:
            body = (
                f"for i in range({dim}):\n"
                f"    total = c[i]\n"
                f"    for j in range({dim}):\n"
                f"        total += c[{dim} * (i + 1) + j] * x[j]\n"
                f"    out[i] = total"
            )
            return Source(body, np.concatenate([self.offset, self.matrix.ravel()]))

        bands = list(zip(self._bands, self._diagonals, strict=True))
        # A coefficient that is the same in every row is read once, not once a row.
        lines, names = [], []
        for n, values in enumerate([self.offset, *self._diagonals]):
            uniform = (values == values[0]).all()
            lines += [f"k{n} = c[{n * dim + dim // 2}]"] if uniform else []
            names.append(f"k{n}" if uniform else f"c[{n * dim} + {{i}}]")

        def row(index: str, keep: Callable[[int], bool]) -> str:
            terms = [f"{names[n]} * x[{{i}} + {k}]" for n, (k, _) in enumerate(bands, 1) if keep(k)]
            return ("out[{i}] = " + " + ".join([names[0], *terms])).format(i=index)

        # The rows that hold every band share one loop, which vectorises; the rest are spelt out.
        inner = range(-self._bands[0], dim - self._bands[-1])
        lines += [
            f"for i in range({inner.start}, {inner.stop}):",
            "    " + row("i", lambda k: True),
        ]
        for i in sorted(set(range(dim)) - set(inner)):
            lines.append(row(str(i), range(-i, dim - i).__contains__))
        padded = [np.pad(values, (max(0, -k), max(0, k)), mode="edge") for k, values in bands]
        return Source("\n".join(lines), np.concatenate([self.offset, *padded]))


class Sphere(Native):
    """The level ±(R² − |x − center|²) / 2R: smooth, and near the sphere a signed distance.

    `sign` is +1 for paths that live inside the sphere and −1 for paths that live outside.
    """

    def __init__(self, radius: float, sign: int, center: ArrayLike = 0.0) -> None:
        self.radius, self.sign = radius, sign
        self.center = np.array(center, dtype=float)

    def __call__(self, x: Tensor) -> Tensor:
        if self.center.any():
            x = x - torch.from_numpy(self.center).to(x)
        return (self.radius**2 - torch.linalg.vecdot(x, x)) * (self.sign / (2 * self.radius))

    def source(self, dim: int) -> Source:
        body = (
            "slope = c[1]\n"
            "total = 0.0\n"
            f"for i in range({'int(c[2])' if dim > _LONGEST_UNROLLED_SUM else dim}):\n"
            f"    y = x[i]{' - c[3 + i]' if self.center.any() else ''}\n"
            "    total += y * y\n"
            "    out[1 + i] = slope * y\n"
            f"out[{dim + 1}] = slope * slope * total\n"
            "out[0] = 0.5 * slope * (total - c[0])"
        )
        head = [self.radius**2, -self.sign / self.radius, dim]
        return Source(body, np.concatenate([head, np.broadcast_to(self.center, dim)]))


def value_and_gradient(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """Evaluate a scalar function and its gradient by autograd, outside any graph."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        (gradient,) = torch.autograd.grad(value.sum(), x, materialize_grads=True)
    return value.detach(), gradient
