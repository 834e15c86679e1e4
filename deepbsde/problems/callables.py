"""A user's Python functions: checked at the door, and traced into graphs where that works."""

import inspect
import numbers
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError, require_number
from deepbsde.graphs.graph import Assembly, Node, uses_state
from deepbsde.graphs.rolling import rolled_sums, rolled_vector
from deepbsde.problems import checks
from deepbsde.problems.functions import (
    Constant,
    Formula,
    Function,
    LinearDrift,
    Native,
    value_and_gradient,
)
from deepbsde.problems.tracing import Untraceable, check_slopes, trace

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class PythonFunction:
    """A user's function, made to take and give float64, and to take the time or leave it.

    Its result for one state has `shape`, and is handed on flat. It gets copies of its
    arguments, so it may write to them. `differentiated` says that its gradient is used too.
    """

    key: str
    function: Any
    timed: bool
    dtype: torch.dtype
    shape: Shape
    differentiated: bool = False

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        times = [x.new_zeros(x.shape[0]) if t is None else t] if self.timed else []
        value = self.function(*_copies([x, *times], self.dtype)).to(x.dtype)
        return value.reshape(x.shape[0], *([int(np.prod(self.shape))] if self.shape else []))


def _copies(arguments: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    return [a.to(dtype, copy=True, memory_format=torch.contiguous_format) for a in arguments]


def required_arguments(function: Any) -> int:
    try:
        target = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return sum(p.default is p.empty for p in positional)


def checked(
    key: str, function: Any, x0: np.ndarray, shape: Shape | None = (), *, finite: bool = True
) -> Function:
    """Try `function` on copies of x0. `shape` is its result's for one state, or None for any."""
    if not callable(function):
        raise InputError(f"{key} must be a function of a tensor (n, dim), got {function!r}")
    # A batch size other than dim exposes functions that reduce over the wrong axis.
    x = torch.from_numpy(x0).repeat(3 if len(x0) != 3 else 4, 1)
    timed = not isinstance(function, Native) and required_arguments(function) >= 2
    try:
        value, dtype = _call(function, [x, x.new_zeros(len(x))] if timed else [x])
    except Exception as error:
        raise InputError(f"{key} failed on a tensor of shape {tuple(x.shape)}: {error}") from error
    if not isinstance(value, Tensor):
        raise InputError(f"{key} must return a torch tensor, got {type(value).__name__}")
    shape = tuple(value.shape[1:]) if shape is None else shape
    wanted = (len(x), *shape)
    if tuple(value.shape) not in ([wanted] if shape else [wanted, (len(x), 1)]):
        raise InputError(
            f"{key} must map shape {tuple(x.shape)} to {wanted}, but returned {tuple(value.shape)}"
        )
    if finite and not torch.isfinite(value).all():
        raise InputError(f"{key} returned NaN or infinity at x0")
    if isinstance(function, Native):
        return function
    return PythonFunction(key, function, timed, dtype, shape)


def constant_drift(value: Any, dim: int) -> LinearDrift:
    try:
        return LinearDrift.constant(checks.as_point("drift", value, dim))
    except InputError:
        raise InputError(
            f"drift must be a function of a tensor (n, dim), a number or {dim} of them, "
            f"got {value!r}"
        ) from None


def as_cost(key: str, cost: Any, x0: np.ndarray, *, finite: bool) -> Function:
    """Read a number or a function as a cost."""
    if isinstance(cost, numbers.Real):
        return Constant(require_number(key, cost))
    return checked(key, cost, x0, finite=finite)


def differentiable(key: str, function: Any, x0: np.ndarray) -> Function:
    """Check a scalar function whose gradient the engines need."""
    function = checked(key, function, x0)
    if not isinstance(function, PythonFunction):
        return function
    try:
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.from_numpy(x0)[None].clone().requires_grad_()
            tracked = function(x).requires_grad
        value_and_gradient(function, x)
    except RuntimeError:
        tracked = False
    if not tracked:
        raise InputError(
            f"{key} must be a number that torch can differentiate with respect to x, "
            "not a comparison, a constant or a numpy result"
            + ". For the set x <= 2, return x - 2."
            * key.startswith(("stop", "reflect"))
        )
    return replace(function, differentiated=True)


def as_potential(function: Any, x0: np.ndarray, tracer: "Tracer") -> Function:
    """One that is flat between steps has no gradient for torch, but its graph shows the steps."""
    try:
        return tracer(differentiable("potential", function, x0))
    except InputError:
        flat = checked("potential", function, x0)
        assert isinstance(flat, PythonFunction)
        traced = tracer(replace(flat, differentiated=True))
        if not isinstance(traced, Formula) or not uses_state(traced.output.roots):
            raise
        return traced


def _call(function: Function, arguments: list[Tensor]) -> tuple[Any, torch.dtype]:
    # Modules and closures made with torch's defaults hold float32 weights.
    try:
        return function(*_copies(arguments, torch.float64)), torch.float64
    except RuntimeError:
        return function(*_copies(arguments, torch.float32)), torch.float32


@dataclass
class Tracer:
    """Traces one problem's functions at `points`, and remembers what each graph stands for.

    `obstacles` says, for each key that stays a Python function, why it does.
    """

    points: Tensor
    obstacles: dict[str, str]
    traced: list[tuple[PythonFunction, Formula]] = field(default_factory=list)

    def __call__(self, function: Function) -> Function:
        """`function` as a formula, or else as it is."""
        if not isinstance(function, PythonFunction) or function.key in self.obstacles:
            return function
        try:
            formula = as_formula(function, self.points)
        except Untraceable as error:
            self.obstacles[function.key] = str(error)
            return function
        self.traced.append((function, formula))
        return formula

    @torch.no_grad()
    def stale(self, x: Tensor, t: Tensor) -> list[str]:
        """The keys of the functions that have changed, or that differ at these states."""
        found = []
        for function, formula in self.traced:
            wanted, got = function(x, t).nan_to_num(), formula(x, t).nan_to_num()
            # A closure may work in float32 inside, whatever it takes and gives.
            slack = 1e-5 * wanted.abs().mean() + 1e-4 * wanted.abs()
            if ((got - wanted).abs() > slack).any() or self._has_changed(function, formula, x, t):
                found.append(function.key)
        return found

    def has_new_graph(self, key: str) -> bool:
        """Whether the function of `key` is no longer the one that was traced."""
        function, formula = next(pair for pair in self.traced if pair[0].key == key)
        try:
            return as_formula(function, self.points).output != formula.output
        except Untraceable:
            return True

    def _has_changed(
        self, function: PythonFunction, formula: Formula, x: Tensor, t: Tensor
    ) -> bool:
        """A new trace shows a change that is too narrow or too small for any sample."""
        try:
            if as_formula(function, self.points).output != formula.output:
                return True
            if function.differentiated and isinstance(formula.output, Node):
                check_slopes(function, formula.output, x, t)
        except Untraceable:
            return True
        return False

    def warn(self) -> None:
        if key := next(iter(self.obstacles), None):
            warnings.warn(
                f"{key} could not be compiled: {self.obstacles[key]}. The problem runs on the "
                "torch engine, which is slower, and whose steps do not adapt to that function.",
                stacklevel=4,
            )


def as_formula(function: PythonFunction, points: Tensor) -> Formula:
    """Raises `Untraceable`."""
    times = points.new_zeros(len(points))
    nodes = trace(function, points, times)
    if not function.shape:
        (node,) = rolled_sums([nodes.item()])
        if function.differentiated:
            check_slopes(function, node, points, times)
        return Formula(node)
    entries = Assembly.of(nodes.tolist())
    # A drift is rolled once it is known not to be affine. Features and matrices are read by entry.
    is_diagonal = function.key == "sigma" and function.shape == points.shape[1:]
    return Formula(rolled_vector(entries) if is_diagonal else entries)
