"""A problem together with what was learned about it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepbsde.errors import InputError, require_integer, require_number
from deepbsde.estimators.choice import Subject, estimate
from deepbsde.estimators.estimate import Estimate, Evaluation, Result, recommended
from deepbsde.estimators.sequential import Progress
from deepbsde.networks.answer import Answer
from deepbsde.networks.model import GivenZ, Guide, Model
from deepbsde.paths.settings import Simulation
from deepbsde.problems import checks
from deepbsde.problems.functions import Function, value_and_gradient
from deepbsde.problems.problem import Problem, apply_sigma_transposed

# Points evaluated at once, which bounds the memory.
_CHUNK = 8192


@dataclass(frozen=True)
class Learned:
    """V(x, t), σ for Z, the network's V(x0), and the training curves."""

    value: Callable[[Tensor, Tensor], Tensor]
    sigma: np.ndarray
    y0: float
    history: list[dict[str, float]] = field(default_factory=list)


@dataclass(frozen=True, repr=False)
class Solution:
    """Answers questions about a problem. Made by `solve`, `without_training` or `load`."""

    _problem: Problem | None
    alpha: float
    seed: int
    simulation: Simulation
    _guide: Guide | None = None
    _learned: Learned | None = None

    def __repr__(self) -> str:
        return f"Solution(alpha={self.alpha:g}, y0={self.y0})"

    @property
    def problem(self) -> Problem:
        if self._problem is None:
            raise InputError(
                "This solution was saved from Python functions, which are not stored. It gives V "
                "and Z; for estimates, pass the problem again: load(folder, problem=...)."
            )
        return self._problem

    @property
    def y0(self) -> float | None:
        """The network's own V(x0), which has no error bar. None if nothing was trained."""
        return None if self._learned is None else self._learned.y0

    @property
    def history(self) -> list[dict[str, float]]:
        """Rows of step, loss, y0, variance_reduction and path_length from training."""
        return [] if self._learned is None else self._learned.history

    @overload
    def value(self, points: Tensor, time: ArrayLike | Tensor = 0.0) -> Tensor: ...
    @overload
    def value(self, points: ArrayLike, time: ArrayLike | Tensor = 0.0) -> np.ndarray: ...
    def value(self, points: Any, time: Any = 0.0) -> Any:
        """The learned V at points (..., dim): the free energy, or the mean at α = 0.

        A tensor gives a tensor, anything else a numpy array. V is good where paths went.
        """
        return self._at(points, time, 0)

    @overload
    def z(self, points: Tensor, time: ArrayLike | Tensor = 0.0) -> Tensor: ...
    @overload
    def z(self, points: ArrayLike, time: ArrayLike | Tensor = 0.0) -> np.ndarray: ...
    def z(self, points: Any, time: Any = 0.0) -> Any:
        """The learned Z = σᵀ∇V at points (..., dim), with the same shape and kind."""
        return self._at(points, time, 1)

    def _at(self, points: Any, time: Any, order: int) -> Any:
        learned = self._learned
        if learned is None:
            raise InputError("No network was trained, so there is no V or Z. Use solve().")
        x, dim = checks.as_array("points", points), len(learned.sigma)
        if dim == 1 and x.ndim < 2:
            x = x[..., None]
        if x.shape[-1:] != (dim,):
            raise InputError(f"points must have shape (..., {dim}), got {x.shape}")
        times = checks.as_array("time", time)
        if times.shape not in ((), x.shape[:-1]):
            raise InputError(f"time must be one number or have shape {x.shape[:-1]}")
        rows = torch.from_numpy(x.reshape(-1, dim))
        clocks = torch.from_numpy(np.broadcast_to(times, x.shape[:-1]).flatten())

        def evaluate(x: Tensor, t: Tensor) -> Tensor:
            device = self.simulation.device
            value, slope = value_and_gradient(
                lambda x: learned.value(x, t.to(device)), x.to(device)
            )
            sigma = torch.from_numpy(learned.sigma)
            return apply_sigma_transposed(sigma, slope.cpu()) if order else value.cpu()

        parts = map(evaluate, rows.split(_CHUNK), clocks.split(_CHUNK))
        result = torch.cat(list(parts)).reshape(x.shape if order else x.shape[:-1])
        if isinstance(points, Tensor):
            return result.to(points if points.is_floating_point() else result)
        return result.numpy()

    def starting_at(self, x0: ArrayLike | Tensor) -> "Solution":
        """The same network, asked about another start. Estimates stay unbiased from anywhere."""
        problem, learned = self.problem.starting_at(x0), self._learned
        if learned is not None:
            learned = replace(learned, y0=float(self.value(problem.x0[None])[0]))
        return replace(self, _problem=problem, _learned=learned)

    def estimate_mean(
        self,
        rtol: float | None = None,
        *,
        paths: int | None = None,
        max_seconds: float = Evaluation.max_seconds,
        method: str = "auto",
        seed: int | None = None,
    ) -> Estimate:
        """E[S], to the relative half-width `rtol`. `Evaluation` describes the arguments."""
        return self._estimate("mean", Evaluation(rtol, paths, max_seconds, method), seed)

    def estimate_free_energy(
        self,
        rtol: float | None = None,
        *,
        paths: int | None = None,
        max_seconds: float = Evaluation.max_seconds,
        method: str = "auto",
        seed: int | None = None,
    ) -> Estimate:
        """−log E[exp(−αS)] / α, to the relative half-width `rtol`."""
        require_number("alpha, for a free energy,", self.alpha, above=0)
        return self._estimate("free_energy", Evaluation(rtol, paths, max_seconds, method), seed)

    def evaluate(
        self, evaluation: Evaluation | None = None, progress: Progress | None = None
    ) -> Result:
        """The mean and, at α > 0, the free energy, by every method that applies."""
        quantities = ["free_energy", "mean"] if self.alpha else ["mean"]
        estimates = estimate(self._subject(), quantities, evaluation or Evaluation(), progress)
        best = {q: recommended([e for e in estimates if e.quantity == q]) for q in quantities}
        return Result(self.alpha, self.y0, best["mean"], best.get("free_energy"), estimates)

    def profile(
        self,
        starts: ArrayLike | Tensor,
        evaluation: Evaluation | None = None,
        progress: Progress | None = None,
    ) -> list[Estimate]:
        """Estimate V from each of `starts` (n, dim). They share `max_seconds` equally."""
        points = np.atleast_1d(checks.as_array("starts", starts))
        evaluation = evaluation or Evaluation()
        each = replace(evaluation, max_seconds=evaluation.max_seconds / max(1, len(points)))
        moved = [self.starting_at(point) for point in points]
        quantity = "free_energy" if self.alpha else "mean"
        estimates = []
        for i, solution in enumerate(moved):
            if progress:
                progress("profile", i, len(moved))
            estimates.append(solution._estimate(quantity, each, self.seed + i))
        return estimates

    def save(self, folder: str | Path) -> None:
        """Write `solution.pt` into `folder`, for `load`."""
        from deepbsde.api.storage import save  # That module builds Solutions.

        save(self, Path(folder))

    def _subject(self, seed: int | None = None) -> Subject:
        seed = self.seed if seed is None else require_integer("seed", seed, at_least=0)
        return Subject(self.problem, self.alpha, self._guide, self.simulation, seed)

    def _estimate(self, quantity: str, evaluation: Evaluation, seed: int | None) -> Estimate:
        return recommended(estimate(self._subject(seed), [quantity], evaluation, compare=False))


def without_training(
    problem: Problem,
    alpha: float = 0.0,
    *,
    seed: int = 0,
    simulation: Simulation | None = None,
    control_variate: Function | None = None,
) -> Solution:
    """A solution that estimates by plain Monte Carlo, or with a Z that you supply.

    Args:
        control_variate: Z, mapping (n, dim) to (n, dim), ideally near σᵀ∇V. Any Z leaves the
            estimates unbiased. At α > 0, −αZ is also the control of importance sampling.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    alpha, seed = (
        require_number("alpha", alpha, at_least=0),
        require_integer("seed", seed, at_least=0),
    )
    simulation = simulation or Simulation()
    simulation.check(problem)
    guide = None
    if control_variate is not None:
        z = checks.checked("control_variate", control_variate, problem.x0, vector=True, finite=True)
        guide = GivenZ(z, alpha)
    return Solution(problem, alpha, seed, simulation, guide)


def with_model(blank: Solution, model: Model, history: list[dict[str, float]]) -> Solution:
    """`blank` with a trained model as its guide."""
    model = model.to(blank.simulation.device).eval()
    learned = Learned(Answer(blank.problem, model), blank.problem.sigma, math.nan, history)
    return replace(blank, _guide=model, _learned=learned).starting_at(blank.problem.x0)
