"""A problem together with what was learned about it."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepbsde.api import samples, storage
from deepbsde.api.notices import warn_of_notices
from deepbsde.api.samples import Samples
from deepbsde.api.storage import Learned
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import InputError, require_integer, require_number
from deepbsde.integrators.segments import Paths
from deepbsde.networks.answer import Answer
from deepbsde.networks.model import GivenZ, Guide, Model, free_energy
from deepbsde.planning.execution import Answered, estimate
from deepbsde.problems import callables, checks
from deepbsde.problems.functions import Function, value_and_gradient
from deepbsde.problems.problem import Problem
from deepbsde.results import USUAL_SECONDS, Estimate, Evaluation, Result, recommended
from deepbsde.statistics.distribution import summarise
from deepbsde.statistics.sequential import Progress
from deepbsde.strategies.experiment import Experiment

# Points evaluated at once, which bounds the memory.
_CHUNK = 8192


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
                "This solution was saved from Python functions that are not stored. It gives V "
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
        return [row for row in curves_of(self) if "path_length" in row]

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
        """The learned Z = σᵀ∇V at points (..., dim), with an entry for each source of noise."""
        return self._at(points, time, 1)

    def control(self, points: Any, time: Any = 0.0) -> Any:
        """The feedback u = ∂F/∂Z at points (..., dim), which adds σu to the drift.

        For a control problem this is the learned optimal control. With alpha it is −αZ.
        """
        z, driver = self.z(points, time), self._problem and self._problem.functional.driver
        if not driver:
            return z * -self.alpha
        x = checks.as_array("points", points).reshape(-1, self.problem.dim)
        times = np.broadcast_to(checks.as_array("time", time).ravel(), len(x))
        paths, rows = Paths.start(x, np.arange(len(x)), times), checks.as_array("z", z)
        u = driver.control(paths, self.value(x, times), rows.reshape(len(x), -1)).astype(float)
        u = u.reshape(rows.shape)
        return torch.from_numpy(u).to(z) if isinstance(z, Tensor) else u

    def _at(self, points: Any, time: Any, order: int) -> Any:
        learned = self._learned
        if learned is None:
            raise InputError("No network was trained, so there is no V or Z. Use solve().")
        if order and learned.noise is None:
            raise InputError("Z needs this solution's sigma: use load(folder, problem=...)")
        x, dim = checks.as_array("points", points), learned.dim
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
            value, slope = value_and_gradient(learned.value, x.to(device), t.to(device))
            if not order or learned.noise is None:
                return value.cpu()
            return learned.noise.transposed_times(x, t, slope.cpu()).detach()

        result = torch.cat(list(map(evaluate, rows.split(_CHUNK), clocks.split(_CHUNK))))
        result = result.reshape(*x.shape[:-1], *result.shape[1:]) if x.ndim > 1 else result[0]
        if isinstance(points, Tensor):
            return result.to(points if points.is_floating_point() else result)
        return result.numpy()

    def starting_at(self, x0: ArrayLike | Tensor) -> "Solution":
        """The same network, asked about another start. Estimates stay unbiased from anywhere."""
        return replace(self, _problem=self.problem.starting_at(x0))._with_y0(None)

    def _with_y0(self, y0: float | None) -> "Solution":
        if self._learned is None:
            return self
        if y0 is None:
            starts = self.problem.draw_starts(
                np.random.default_rng(0), 4096 if self.problem.start else 1
            )
            y0 = free_energy(self.value(starts), self.alpha)
        return replace(self, _learned=replace(self._learned, y0=y0))

    def estimate_mean(
        self,
        rtol: float | None = None,
        *,
        paths: int | None = None,
        max_seconds: float | None = None,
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
        max_seconds: float | None = None,
        method: str = "auto",
        seed: int | None = None,
    ) -> Estimate:
        """−log E[exp(−αS)] / α, to the relative half-width `rtol`."""
        require_number("alpha, for a free energy,", self.alpha, above=0)
        return self._estimate("free_energy", Evaluation(rtol, paths, max_seconds, method), seed)

    def evaluate(
        self, evaluation: Evaluation | None = None, progress: Progress | None = None
    ) -> Result:
        """The mean and the free energy by every method, the outcomes, and the times' law."""
        if not isinstance(evaluation, Evaluation | None):
            raise InputError(f"evaluation must be as Evaluation(rtol=0.01), got {evaluation!r}")
        warn_of_notices(experiment_of(self))
        return evaluated(replace(experiment_of(self), progress=progress), evaluation, self.y0)

    def sample(
        self,
        paths: int = 1000,
        *,
        controlled: bool | None = None,
        rtol: float = 1e-3,
        max_seconds: float = USUAL_SECONDS,
        seed: int | None = None,
    ) -> Samples:
        """Stopping times, exit points, outcomes and weights of single paths.

        Args:
            controlled: Whether paths run under the learned control, and so have weights. By
                default they do for a rare event, which plain paths would not show.
            rtol: The accuracy that the time steps are chosen for.
        """
        guide = self._guide
        if controlled and not (guide and guide.risk):
            raise InputError(
                "controlled=True needs a control: train with alpha > 0, or a rare event"
            )
        if controlled is None:
            controlled = guide is not None and guide.target.steers_samples
        count = require_integer("paths", paths, at_least=1)
        limits = (
            require_number(*pair, above=0)
            for pair in (("rtol", rtol), ("max_seconds", max_seconds))
        )
        warn_of_notices(experiment_of(self, seed))
        return samples.draw(experiment_of(self, seed), count, controlled, *limits)

    def profile(
        self,
        starts: ArrayLike | Tensor,
        evaluation: Evaluation | None = None,
        progress: Progress | None = None,
    ) -> list[Estimate]:
        """Estimate V from each of `starts` (n, dim). They share `max_seconds` equally."""
        points = np.atleast_1d(checks.as_array("starts", starts))
        evaluation = evaluation or Evaluation()
        seconds = evaluation.max_seconds or USUAL_SECONDS
        each = replace(evaluation, max_seconds=seconds / max(1, len(points)), sensitivities=())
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
        storage.save(experiment_of(self), self._learned, Path(folder))

    def _estimate(self, quantity: str, evaluation: Evaluation, seed: int | None) -> Estimate:
        warn_of_notices(experiment_of(self, seed))
        (answered,) = estimate(experiment_of(self, seed), [quantity], evaluation, compare=False)
        return recommended([finding.estimate for finding in answered.findings])


def experiment_of(solution: Solution, seed: int | None = None) -> Experiment:
    """What `solution` runs its paths with. The rest of the package reaches its guide so."""
    seed = solution.seed if seed is None else require_integer("seed", seed, at_least=0)
    return Experiment(solution.problem, solution.alpha, solution._guide, solution.simulation, seed)


def curves_of(solution: Solution) -> list[dict[str, float]]:
    """The `history`, and between its rows those that have only the step, the loss and y0."""
    return [] if solution._learned is None else solution._learned.history


def quantities_of(experiment: Experiment) -> list[str]:
    """What an evaluation estimates, with the answer first."""
    return ["free_energy", "mean"] if experiment.alpha else ["mean"]


def evaluated(experiment: Experiment, evaluation: Evaluation | None, y0: float | None) -> Result:
    quantities = quantities_of(experiment)
    answers = estimate(experiment, quantities, evaluation or Evaluation(), compare=True)
    findings = [finding for answered in answers for finding in answered.findings]
    estimates = [finding.estimate for finding in findings]
    best = {q: recommended([e for e in estimates if e.quantity == q]) for q in quantities}
    with np.errstate(all="ignore"):
        law = vars(summarise(experiment.problem, findings)) | {"plan": answers[0].plan}
    law["sensitivities"], law["elasticities"] = _shaped(answers[0], best[quantities[0]])
    return Result(experiment.alpha, y0, best["mean"], best.get("free_energy"), estimates, **law)


def _shaped(answered: Answered, answer: Estimate) -> tuple[dict[str, Any], dict[str, Any]]:
    """The derivatives and the elasticities, each in its parameter's shape."""
    derivatives: dict[str, Any] = {}
    elasticities: dict[str, Any] = {}
    for parameter, entries in answered.derivatives:
        shares = [
            value * each.value / answer.value if answer.value and each.value is not None else None
            for value, each in zip(parameter.value.ravel().tolist(), entries, strict=True)
        ]
        for found, leaves in ((derivatives, entries), (elasticities, shares)):
            found[parameter.name] = np.array(leaves, object).reshape(parameter.value.shape).tolist()
    return derivatives, elasticities


def without_training(
    problem: Problem,
    alpha: float = 0.0,
    *,
    seed: int = 0,
    simulation: Simulation | None = None,
    control_variate: Function | None = None,
) -> Solution:
    """A solution that estimates with no network: by plain or branching paths, by paths that a
    coarse grid guides, or with a Z that you supply.

    Args:
        control_variate: Z, mapping (n, dim) to (n, sources), ideally near σᵀ∇V. Any Z leaves the
            estimates unbiased. At α > 0, −αZ is also the control of importance sampling.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, got {problem!r}")
    alpha, seed = (
        require_number("alpha", alpha, at_least=0),
        require_integer("seed", seed, at_least=0),
    )
    if alpha and problem.functional.discount is not None:
        raise InputError(
            "alpha > 0 and discount are both given, but the free energy of a discounted cost is no "
            "function of the state alone. Set alpha=0, or leave the discount out."
        )
    if alpha and problem.functional.driver is not None:
        raise InputError(
            "alpha > 0 and driver are both given. alpha is itself the driver -alpha/2*sum(Z^2): "
            "add that term to yours, and set alpha=0."
        )
    simulation = simulation or Simulation()
    simulation.check(problem)
    if (payoffs := problem.functional.payoffs) is not None and not any(payoffs):
        warnings.warn(
            "No cost is given but 0, so the mean is 0. Add running_cost=1 for the mean stopping "
            "time, or cost=1 to a Stop for the probability of ending there.",
            stacklevel=2,
        )
    guide = None
    if control_variate is not None:
        shape = (problem.noise.sources,)
        guide = GivenZ(
            callables.checked("control_variate", control_variate, problem.x0, shape), alpha
        )
    return Solution(problem, alpha, seed, simulation, guide)


def with_model(
    blank: Solution, model: Model, history: list[dict[str, float]], y0: float | None = None
) -> Solution:
    """`blank` with a trained model as its guide, and `y0` if that is not the model's V(x0)."""
    model, problem = model.to(blank.simulation.device).eval(), blank.problem
    learned = Learned(Answer(problem, model), problem.dim, problem.noise, 0.0, history)
    return replace(blank, _guide=model, _learned=learned)._with_y0(y0)
