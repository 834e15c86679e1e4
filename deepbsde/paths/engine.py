"""`advance`, the one primitive that carries paths."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch

from deepbsde.paths import linear
from deepbsde.paths.scheme import RUNGS_PER_OCTAVE, Scheme
from deepbsde.paths.segments import BLOWN_UP, Paths, Rows, Segment
from deepbsde.problems.functions import Constant, LinearDrift
from deepbsde.problems.problem import Problem


@dataclass(frozen=True)
class Work(Rows):
    """The arrays that an engine updates in place. `u` has no columns on uncontrolled paths."""

    x: np.ndarray
    time: np.ndarray
    number: np.ndarray
    steps: np.ndarray
    u: np.ndarray
    duration: np.ndarray
    elapsed: np.ndarray
    cost: np.ndarray
    dw: np.ndarray
    stop: np.ndarray


class Engine(ABC):
    """Moves batches of one problem's paths by one scheme."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self.problem, self.scheme = problem, scheme
        self.frame = linear.Frame(problem.drift, problem.levels)
        self.ladder = np.zeros(0)
        self.tables = np.zeros((0, 0, 0))
        if scheme.method == "exact":
            self.frame = linear.normal_modes(problem)
            if isinstance(self.frame.drift, LinearDrift):
                self.ladder = scheme.largest * 2 ** (-np.arange(scheme.rungs) / RUNGS_PER_OCTAVE)
                tables = linear.transitions(self.frame.drift, problem.sigma, self.ladder)
                self.tables = np.ascontiguousarray(tables)
        self.smallest = float(self.ladder[-1]) if len(self.ladder) else scheme.smallest
        self.horizon = problem.horizon or math.inf
        # Only a step with no error of its own may be cut to fit a segment. Any other must keep
        # the length that the scheme gives it, or two schemes' biases would not scale together.
        self.cuts = scheme.method == "exact" and isinstance(problem.running_cost, Constant)

    def advance(
        self,
        paths: Paths,
        key: int,
        steps: int,
        duration: float | np.ndarray = math.inf,
        u: np.ndarray | None = None,
    ) -> Segment:
        """Move each path by one to `steps` steps, until it stops or `duration` has passed.

        The control `u` (n, dim) is held fixed. It adds u dt to each ΔW, so the weight
        exp(−u·ΔW − ½|u|² Δt) is exact for the discrete chain. A path's noise depends only on
        `key`, its number and its step count.
        """
        work = self._load(paths, duration, u)
        self._run(work, key, steps)
        return self._unload(paths, work)

    def trail(self, paths: Paths, key: int, steps: int, duration: float, rounds: int) -> Segment:
        """One to `rounds` uncontrolled segments of each path, path by path and in order."""
        return self.advance(paths, key, steps, duration)

    def _load(self, paths: Paths, duration: float | np.ndarray, u: np.ndarray | None) -> Work:
        n, rotation = len(paths), self.frame.rotation
        u = np.zeros((n, 0), np.float32) if u is None else np.ascontiguousarray(u, np.float32)
        return Work(
            x=paths.x.copy() if rotation is None else _rotate(paths.x, rotation),
            time=paths.time.copy(),
            number=np.ascontiguousarray(paths.number),
            steps=paths.steps.copy(),
            u=u if rotation is None or not u.size else _rotate(u, rotation),
            duration=np.full(n, duration, np.float64),
            elapsed=np.zeros(n),
            cost=np.zeros(n),
            dw=np.zeros(paths.x.shape, np.float32),
            stop=np.empty(n, np.int64),
        )

    def _unload(self, paths: Paths, work: Work) -> Segment:
        x, dw, rotation = work.x, work.dw, self.frame.rotation
        if rotation is not None:
            x, dw = _rotate(x, rotation.T), _rotate(dw, rotation.T)
        work.stop[~np.isfinite(work.cost)] = BLOWN_UP
        end = Paths(x, work.time, paths.number, work.steps)
        terminal_cost = self.problem.terminal_cost(x, work.stop)
        return Segment(paths, end, work.elapsed, work.cost, terminal_cost, dw, work.stop)

    @abstractmethod
    def stride(self, paths: int) -> int:
        """Steps that `paths` paths can take in a small part of a second."""

    @abstractmethod
    def _run(self, work: Work, key: int, steps: int) -> None:
        """Take the steps, in the coordinates of `self.frame`."""


def _rotate(rows: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    # torch, because numpy's BLAS would start threads of its own.
    tensor = torch.from_numpy(rows)
    return (tensor @ torch.from_numpy(rotation).to(tensor.dtype)).numpy()
