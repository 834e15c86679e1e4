"""The stopped diffusion and its cost."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from deepbsde.errors import InputError, require_number
from deepbsde.problems import checks
from deepbsde.problems.functions import Constant, Function, Native, Sphere, value_and_gradient
from deepbsde.problems.stops import Horizon, Stop

Vectors = TypeVar("Vectors", Tensor, np.ndarray)


class Problem:
    """The diffusion dX = b(X) dt + σ dW from x0, with the cost S = ∫₀^τ f(X) dt + g(X_τ).

    Functions take a torch tensor of states (n, dim).

    Args:
        x0: The start, whose length sets the dimension.
        sigma: σ, constant: a number, a diagonal (dim,) or a matrix (dim, dim).
        drift: b, returning (n, dim). None means no drift.
        potential: U, returning (n,), instead of a drift: b = −∇U. It may be a `torch.nn.Module`.
        stop: One stop set or several, each with its cost g. Where they overlap, the first wins.
        running_cost: f, a number or a function returning (n,). With f = 1, S is the exit time.
        horizon: A time, or a `Horizon` with its own cost, at which every path stops.
    """

    def __init__(
        self,
        *,
        x0: ArrayLike | Tensor,
        sigma: ArrayLike | Tensor,
        drift: Function | None = None,
        potential: Function | None = None,
        stop: Stop | Sequence[Stop] = (),
        running_cost: float | Function = 0.0,
        horizon: float | Horizon | None = None,
    ) -> None:
        self.x0 = np.atleast_1d(checks.as_array("x0", x0))
        if self.x0.ndim != 1 or not self.x0.size:
            raise InputError(f"x0 must be a list of numbers, got shape {self.x0.shape}")
        self.dim = len(self.x0)
        self.sigma = checks.as_sigma(sigma, self.dim)
        self.drift = self._read_drift(drift, potential)
        self.running_cost = checks.as_cost("running_cost", running_cost, self.x0, finite=True)

        stops = list(stop) if isinstance(stop, Sequence) else [stop]
        if not stops and horizon is None:
            raise InputError("stop and horizon are both missing: nothing would end a path")
        self.levels: list[Function] = []
        # One cost for each level, then the horizon's.
        self.costs: list[Function] = []
        for i, each in enumerate(stops):
            if not isinstance(each, Stop):
                raise InputError(f"stop[{i}] must be a Stop, OutsideBall or InsideBall: {each!r}")
            if isinstance(each.level, Sphere):
                checks.as_point(f"stop[{i}].center", each.level.center, self.dim)
            self.levels.append(checks.differentiable(f"stop[{i}].level", each.level, self.x0))
            self.costs.append(checks.as_cost(f"stop[{i}].cost", each.cost, self.x0, finite=False))
        self.horizon: float | None = None
        if horizon is not None:
            end = horizon if isinstance(horizon, Horizon) else Horizon(horizon)
            self.horizon = require_number("horizon", end.time, above=0)
            self.costs.append(checks.as_cost("horizon.cost", end.cost, self.x0, finite=False))
        # Plain data from which `catalogue.rebuild` makes this problem again, where there is any.
        self.recipe: dict[str, Any] | None = None

    def _read_drift(self, drift: Function | None, potential: Function | None) -> Function | None:
        if drift is not None and potential is not None:
            raise InputError("drift and potential are both given: keep one (b = −∇U)")
        if potential is not None:
            energy = checks.differentiable("potential", potential, self.x0)
            return checks.checked(
                "the gradient of potential",
                lambda x: -value_and_gradient(energy, x)[1],
                self.x0,
                vector=True,
                finite=True,
            )
        if drift is None:
            return None
        return checks.checked("drift", drift, self.x0, vector=True, finite=True)

    def starting_at(self, x0: ArrayLike | Tensor) -> "Problem":
        """The same problem from another start: a list, or one number for every coordinate."""
        moved = copy.copy(self)
        moved.x0 = checks.as_point("x0", x0, self.dim)
        return moved

    @property
    def is_native(self) -> bool:
        """Whether the fused engine can run this problem. It never evaluates terminal costs."""
        drift = [] if self.drift is None else [self.drift]
        return all(isinstance(f, Native) for f in [*drift, self.running_cost, *self.levels])

    @property
    def has_running_cost(self) -> bool:
        return self.running_cost != Constant(0.0)

    def cost_at_start(self) -> float | None:
        """The terminal cost if x0 lies on or beyond a boundary, else None."""
        x = torch.from_numpy(self.x0)[None]
        for i, level in enumerate(self.levels):
            if level(x).item() <= 0:
                return require_number(f"stop[{i}].cost at x0", self.costs[i](x).item())
        return None

    def terminal_cost(self, x: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """g at states (n, dim) that hit the stops numbered `stop` (n,); 0 where none was hit."""
        total = np.zeros(len(stop))
        for i, cost in enumerate(self.costs):
            hit = stop == i
            if isinstance(cost, Constant):
                total[hit] = cost.value
            elif hit.any():
                with torch.no_grad():
                    total[hit] = cost(torch.from_numpy(x[hit])).numpy()
                if not np.isfinite(total).all():
                    key = f"stop[{i}].cost" if i < len(self.levels) else "horizon.cost"
                    raise InputError(
                        f"{key} is NaN or infinite at x = {x[~np.isfinite(total)][0][:6]}, where "
                        "a path stopped. It must be finite a little to each side of the boundary."
                    )
        return total

    @property
    def sigma_matrix(self) -> np.ndarray:
        return self.sigma if self.sigma.ndim == 2 else np.diag(self.sigma)


def apply_sigma(sigma: Vectors, w: Vectors) -> Vectors:
    """σw for each row w, with σ a diagonal or a matrix."""
    return w @ sigma.T if sigma.ndim == 2 else w * sigma


def apply_sigma_transposed(sigma: Vectors, gradient: Vectors) -> Vectors:
    """σᵀ∇ for each row ∇, with σ a diagonal or a matrix."""
    return gradient @ sigma if sigma.ndim == 2 else gradient * sigma
