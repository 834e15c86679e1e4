"""The law of X₀, where it is not one point."""

import threading
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs.graph import Assembly
from deepbsde.graphs.tensors import Program
from deepbsde.problems.checks import as_array

# torch's distributions draw from its one global generator.
_GENERATOR = threading.Lock()


class Start(ABC):
    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent starts (count, dim), which depend on `rng` alone."""

    # How many standard normals a start is a function of, if it is one.
    count = 0

    def of_normals(self, normals: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class EmpiricalLaw(Start):
    """Rows that are equally likely."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.rows[rng.integers(len(self.rows), size=count)]


class TorchLaw(Start):
    def __init__(self, law: torch.distributions.Distribution) -> None:
        self.law = law

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        with _GENERATOR, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(rng.integers(2**63)))
            return self.law.sample((count,)).reshape(count, -1).double().cpu().numpy()


class Drawn(Start):
    """Formulas of `count` standard normals, which they read as the vector "draws"."""

    def __init__(self, entries: Assembly, count: int) -> None:
        self.program, self.count = Program([entries]), count

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.of_normals(rng.standard_normal((count, self.count)))

    def of_normals(self, normals: np.ndarray) -> np.ndarray:
        draws = torch.from_numpy(normals)
        return self.program(draws[:, :0], draws=draws)[0].numpy()


class PartlyDrawn(Start):
    """A `point`, whose coordinates `drawn` come from a `law`."""

    def __init__(self, point: np.ndarray, law: Start, drawn: list[int]) -> None:
        self.point, self.law, self.drawn, self.count = point, law, drawn, law.count

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._with(self.law.draw(rng, count))

    def of_normals(self, normals: np.ndarray) -> np.ndarray:
        return self._with(self.law.of_normals(normals))

    def _with(self, draws: np.ndarray) -> np.ndarray:
        starts = np.tile(self.point, (len(draws), 1))
        starts[:, self.drawn] = draws[:, self.drawn]
        return starts


def as_start(value: Any) -> Start | np.ndarray:
    """Read a point, an array of samples (n, dim), or a torch distribution."""
    if isinstance(value, Start):
        return value
    if isinstance(value, torch.distributions.Distribution):
        shape = tuple(value.batch_shape + value.event_shape)
        if len(shape) > 1:
            raise InputError(f"x0 must be a distribution of states, but draws the shape {shape}")
        return TorchLaw(value)
    array = np.atleast_1d(as_array("x0", value))
    if array.ndim > 2 or not array.size:
        raise InputError(
            f"x0 must be a list of numbers, or samples (n, dim), got shape {array.shape}"
        )
    return EmpiricalLaw(array) if array.ndim == 2 else array
