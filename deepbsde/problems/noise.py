"""σ(x, t): a diagonal, or a matrix with a column for each source of noise."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs import graph, masks
from deepbsde.graphs.derivatives import directional, gradient
from deepbsde.graphs.graph import STATE_LEAVES, Assembly, Node, Term, apply, constant
from deepbsde.graphs.operations import JUMPS
from deepbsde.problems.callables import PythonFunction, Tracer, checked
from deepbsde.problems.checks import as_array
from deepbsde.problems.functions import Formula, Function

# Slopes of σ are not taken for more columns than this, or if they cost this many times σ itself.
MOST_COLUMNS, _DEAR = 12, 20


@dataclass(frozen=True, eq=False)
class Noise:
    """`at_start` is σ at x0: a diagonal (dim,) or a matrix (dim, sources).

    Where σ varies, `function` gives its entries, row after row.
    """

    at_start: np.ndarray
    function: Function | None = None

    @property
    def is_diagonal(self) -> bool:
        return self.at_start.ndim == 1

    @functools.cached_property
    def is_isotropic(self) -> bool:
        """Whether σ is one constant number."""
        sigma = self.at_start
        return self.function is None and self.is_diagonal and bool((sigma == sigma[0]).all())

    @property
    def is_silent(self) -> bool:
        return self.function is None and not self.at_start.any()

    @functools.cached_property
    def jumps(self) -> bool:
        """Whether σ is known to be discontinuous in the state."""
        roots = self.function.output.roots if isinstance(self.function, Formula) else []
        return any(n.op in JUMPS and graph.uses_state([n]) for n in graph.in_order(roots))

    @functools.cached_property
    def stratonovich_drift(self) -> Formula | None:
        """`ito_terms` as a function, if σ is a continuous formula and they cost about as much."""
        if not isinstance(self.function, Formula) or self.jumps:
            return None
        if not self.is_diagonal and self.sources > MOST_COLUMNS:
            return None
        found = Formula(Assembly(tuple(ito_terms(self)), len(self.at_start)))
        own, its = (
            sum(node.size for node in graph.in_order(f.output.roots))
            for f in (self.function, found)
        )
        return found if its <= _DEAR * own else None

    @property
    def sources(self) -> int:
        return self.at_start.shape[-1]

    def at(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """σ with a leading axis, which has length 1 if σ is constant."""
        if self.function is None:
            return torch.from_numpy(self.at_start).to(x)[None]
        return self.function(x, t).reshape(len(x), *self.at_start.shape)

    def times(self, x: Tensor, t: Tensor | None, w: Tensor) -> Tensor:
        """σw for each row."""
        sigma = self.at(x, t)
        if self.is_diagonal:
            return sigma * w
        return w @ sigma[0].T if len(sigma) == 1 else (sigma @ w[..., None])[..., 0]

    def transposed_times(self, x: Tensor, t: Tensor | None, gradient: Tensor) -> Tensor:
        """σᵀ∇ for each row."""
        sigma = self.at(x, t)
        if self.is_diagonal:
            return sigma * gradient
        return gradient @ sigma[0] if len(sigma) == 1 else (gradient[:, None] @ sigma)[:, 0]

    def sizes(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """How fast noise moves each coordinate, (n, dim)."""
        sigma = self.at(x, t)
        return (sigma.abs() if self.is_diagonal else sigma.norm(dim=2)).expand_as(x)


def as_noise(value: Any, x0: np.ndarray, tracer: Tracer, key: str = "sigma") -> Noise:
    """Read a number, an array, a function that returns either, or a `Noise`."""
    if isinstance(value, Noise):
        return value
    dim = len(x0)
    if not callable(value):
        return constant_noise(as_array(key, value), dim, key)
    function = checked(key, value, x0, None, finite=False)
    assert isinstance(function, PythonFunction)
    shape = function.shape
    if shape in ((), (1,)):
        single = replace(function, shape=(1,))
        function = replace(single, function=_Repeated(single, dim), shape=(dim,))
        function, shape = replace(function, dtype=torch.float64), (dim,)
    if shape[0] != dim or len(shape) > 2:
        raise InputError(
            f"{key} must return (n,), a diagonal (n, {dim}) or a matrix (n, {dim}, sources), "
            f"but returned the shape (n, {', '.join(map(str, shape))})"
        )
    return varying_noise(tracer(function), shape, x0)


@dataclass(frozen=True)
class _Repeated:
    """One number for each state, as a diagonal. Unlike a closure, it can be pickled."""

    single: PythonFunction
    dim: int

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.single(*arguments).expand(-1, self.dim)


@dataclass(frozen=True)
class _RootOfTwice:
    eps: PythonFunction

    def __call__(self, x: Tensor) -> Tensor:
        return (2 * self.eps(x)).sqrt()

    def timed(self, x: Tensor, t: Tensor) -> Tensor:
        return (2 * self.eps(x, t)).sqrt()


def from_eps(value: Any, x0: np.ndarray) -> Any:
    """σ = √(2 eps)."""
    if callable(value):
        eps = checked("eps", value, x0, None)
        assert isinstance(eps, PythonFunction)
        if (eps(torch.from_numpy(x0)[None]) < 0).any():
            raise InputError("eps is negative at x0, and a variance cannot be")

        return _RootOfTwice(eps).timed if eps.timed else _RootOfTwice(eps)
    if ((level := as_array("eps", value)) < 0).any() or level.ndim > 1:
        raise InputError(f"eps must be a number or a list, and not negative, got {value!r}")
    return np.sqrt(2 * level)


def constant_noise(sigma: np.ndarray, dim: int, key: str = "sigma") -> Noise:
    if sigma.shape not in ((), (dim,)) and (sigma.ndim != 2 or len(sigma) != dim):
        raise InputError(
            f"{key} must be a number, a diagonal of {dim}, or a matrix with {dim} rows and a "
            f"column for each source of noise, got shape {sigma.shape}"
        )
    if sigma.shape == (dim, dim) and (sigma == np.diag(sigma.diagonal())).all():
        sigma = sigma.diagonal()
    return Noise(sigma.copy() if sigma.ndim else np.full(dim, sigma))


def varying_noise(function: Function, shape: tuple[int, ...], x0: np.ndarray) -> Noise:
    """σ from its entries. Where a step overshoots the zero of a variance, the noise is 0."""
    with torch.no_grad():
        at_start = function(torch.from_numpy(x0)[None]).numpy().reshape(shape)
    if not np.isfinite(at_start).all():
        raise InputError(
            "sigma is NaN or infinite at x0: look for a negative variance under a root, "
            "or a division by zero"
        )
    if not isinstance(function, Formula):
        return Noise(at_start, _ZeroIfUndefined(function))
    entries = function.output
    assert isinstance(entries, Assembly)
    if all(root.is_constant for root in entries.roots):
        return constant_noise(at_start, len(x0))
    return Noise(at_start, Formula(entries.with_values(graph.rewritten(entries.roots, _truncated))))


@dataclass(frozen=True)
class _ZeroIfUndefined:
    function: Any

    @property
    def timed(self) -> bool:
        return self.function.timed

    def __call__(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        value = self.function(x, t)
        return value.masked_fill(value.isnan(), 0.0)


def _truncated(node: Node) -> Node:
    is_root = node.op == "sqrt" or (node.op == "pow" and (node.args[1].number or 0) % 1)
    if not is_root or graph.is_sum_of_squares(node.args[0]) or node.args[0].op in ("abs", "max"):
        return node
    return apply(node.op, apply("max", node.args[0], constant(0)), *node.args[1:])


def ito_terms(noise: Noise) -> list[Term]:
    """What a Stratonovich equation adds to its drift: ½ Σₖ (σₖ·∇) σₖ over the columns σₖ."""
    assert isinstance(noise.function, Formula) and isinstance(noise.function.output, Assembly)
    terms = noise.function.output.terms
    if noise.is_diagonal:
        return [Term(term.target, 0.5 * _along_own_coordinate(term)) for term in terms]
    if any(target.indices for target, _ in terms):
        raise InputError(
            f"correlation of more than {MOST_COLUMNS} sources of varying noise needs Itô's calculus"
        )
    found = []
    for k in range(noise.sources):
        column = [
            Term(graph.coordinate(target.data // noise.sources), value)
            for target, value in terms
            if target.data % noise.sources == k
        ]
        rates = directional([term.value for term in column], _velocity(column))
        found += [Term(term.target, 0.5 * rate) for term, rate in zip(column, rates, strict=True)]
    return found


def _along_own_coordinate(term: Term) -> Node:
    """σᵢ ∂σᵢ/∂xᵢ. A sum that all entries share is differentiated once, and not once for each."""
    target, value = term
    own, known = graph.positions(target), {}
    for node in graph.in_order([value]) if target.indices else ():
        slopes = gradient(node) if node.is_reduction and not node.indices else []
        if slopes and all(
            np.array_equal(graph.positions(leaf), own) and masks.can_reindex(slope)
            for leaf, slope in slopes
        ):
            every = (np.arange(len(own)),)
            each = (masks.reindexed(s, leaf.indices, every, target.indices) for leaf, s in slopes)
            known[node] = value * sum(each, constant(0))
    return directional([value], _velocity([term]), known)[0]


def _velocity(column: list[Term]) -> Any:
    def velocity(leaf: Node) -> Node:
        total = constant(0)
        for target, value in column if leaf.op in STATE_LEAVES else ():
            indices = graph.joint_indices([leaf, target])
            here, there = (
                graph.positions(n).reshape([i.size if i in n.indices else 1 for i in indices])
                for n in (leaf, target)
            )
            shape = [index.size for index in indices]
            total = total + constant(np.broadcast_to(here == there, shape), indices) * value
        return total

    return velocity


def ito_drift(noise: Noise, x: Tensor, t: Tensor | None) -> Tensor:
    """`ito_terms` by autograd, for a σ that has no graph."""
    sigma, total = noise.at(x, t).detach(), torch.zeros_like(x)
    sigma = torch.diag_embed(sigma) if noise.is_diagonal else sigma
    for k in range(noise.sources):
        with torch.inference_mode(False):
            along = functools.partial(noise.at, t=t)
            rate = torch.autograd.functional.jvp(along, x.clone(), sigma[..., k].clone())[1]
        total += 0.5 * (torch.diag_embed(rate) if noise.is_diagonal else rate)[..., k]
    return total.nan_to_num(0.0)
