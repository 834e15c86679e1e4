"""Jumps: kinds of event, each with a rate and a change of the state."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as laws

from deepbsde.errors import InputError, require_integer
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Node, Term, constant
from deepbsde.graphs.tensors import Program
from deepbsde.graphs.terms import entries_of
from deepbsde.problems import callables, checks
from deepbsde.problems.functions import Formula, Function, node_of
from deepbsde.problems.tracing import Untraceable, trace


@dataclass(frozen=True)
class Jump:
    """At the `rate`, the state changes `by` an increment, or goes `to` a new value.

    `rate` is a number, or a function that returns (n,). `by` and `to` are a number, a list with
    one for each coordinate, or a function that returns (n, dim). For a random size, set `draws`:
    the function's second argument is then that many standard normals (n, draws), new for each
    jump. `torch.special.ndtr` makes them uniform. All these functions must be traceable.
    """

    rate: float | Function
    by: Any = None
    to: Any = None
    draws: int = 0


@dataclass(frozen=True)
class Jumps:
    """For each kind of jump a rate and an increment, which may read `draws` standard normals."""

    rates: tuple[Node, ...]
    changes: tuple[Assembly, ...]
    draws: int = 0

    def __len__(self) -> int:
        return len(self.rates)

    @functools.cached_property
    def rate(self) -> Formula:
        """All the rates, as a vector."""
        return Formula(Assembly.of(self.rates))

    @functools.cached_property
    def _increments(self) -> Program:
        return Program(self.changes)

    @property
    def roots(self) -> list[Node]:
        return [*self.rates, *(root for change in self.changes for root in change.roots)]

    def increments(self, x: Tensor, t: Tensor, draws: Tensor) -> Tensor:
        """(n, kinds, dim)."""
        return torch.stack(self._increments(x, time=t, draws=draws), dim=1)

    @torch.no_grad()
    def shocks(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """√rate times an increment (n, kinds, dim): the columns of a noise that spreads as fast."""
        t = x.new_zeros(len(x)) if t is None else t
        draws = torch.from_numpy(np.random.default_rng(0).standard_normal((len(x), self.draws)))
        roots = self.rate(x, t).clamp(min=0).sqrt()
        return (roots[..., None] * self.increments(x, t, draws)).nan_to_num(0.0, 0.0, 0.0)

    def check(self, x0: np.ndarray) -> None:
        x = torch.from_numpy(x0)[None]
        changes = self.increments(x, x.new_zeros(1), x.new_zeros(1, self.draws))[0]
        for k, (rate, change) in enumerate(zip(self.rate(x)[0].tolist(), changes, strict=True)):
            if not 0 <= rate < math.inf:
                raise InputError(f"jumps[{k}].rate is {rate:g} at x0, and must be finite and ≥ 0")
            if rate and not change.isfinite().all():
                raise InputError(f"jumps[{k}] leads from x0 to a state that is NaN or infinite")


def as_jumps(given: Any, x0: np.ndarray, tracer: callables.Tracer) -> Jumps:
    """Read a `Jump`, a list of them, or `Jumps`."""
    if isinstance(given, Jumps):
        return given
    rates, changes, draws = [], [], 0
    for k, jump in enumerate(checks.as_list(given)):
        key = f"jumps[{k}]"
        if not isinstance(jump, Jump) or (jump.by is None) == (jump.to is None):
            raise InputError(f"{key} must be Jump(rate, by=...) or Jump(rate, to=...)")
        rate = tracer(callables.as_cost(f"{key}.rate", jump.rate, x0, finite=True))
        if (node := node_of(rate, len(x0))) is None:
            raise InputError(f"{key}.rate must be traceable, but {tracer.obstacles[f'{key}.rate']}")
        key, size = (f"{key}.by", jump.by) if jump.to is None else (f"{key}.to", jump.to)
        count = require_integer(f"jumps[{k}].draws", jump.draws, at_least=0)
        entries = _entries(key, size, x0, range(draws, draws + count), tracer)
        if jump.to is not None:
            entries = [entry - graph.coordinate(i) for i, entry in enumerate(entries)]
        rates.append(node)
        changes.append(Assembly.of(entries))
        draws += count
    return Jumps(tuple(rates), tuple(changes), draws)


def _entries(
    key: str, size: Any, x0: np.ndarray, draws: range, tracer: callables.Tracer
) -> Sequence[Node]:
    dim = len(x0)
    if isinstance(size, laws.Distribution):
        raise InputError(
            f"{key} takes a random size as a function of standard normals, as in "
            "Jump(rate, by=lambda x, z: -torch.log(torch.special.ndtr(z)), draws=1)"
        )
    if not callable(size):
        return [constant(entry) for entry in checks.as_point(key, size, dim)]
    if not draws:
        formula = tracer(callables.checked(key, size, x0, (dim,), finite=False))
        if not isinstance(formula, Formula) or isinstance(formula.output, Node):
            raise InputError(f"{key} must be traceable, but {tracer.obstacles.get(key)}")
        return entries_of(formula.output)
    points = torch.from_numpy(np.append(x0, np.zeros(len(draws)))).repeat(8, 1)
    try:
        nodes = trace(lambda z, _: size(z[:, :dim], z[:, dim:]), points, points.new_zeros(8))
    except Untraceable as error:
        raise InputError(f"{key} must be traceable, but {error}") from None
    if nodes.size != dim:
        raise InputError(f"{key} must return the shape (n, {dim}), got (n, {nodes.size})")
    return state_as_draws(nodes.ravel().tolist(), dim, draws)


def state_as_draws(nodes: Sequence[Node], dim: int, draws: range) -> list[Node]:
    """`nodes`, in which the coordinates after the first `dim` stood for the `draws`."""

    def drawn(node: Node) -> Node:
        is_draw = node.op == "coordinate" and node.data >= dim
        return graph.beside("draws", graph.coordinate(draws[node.data - dim])) if is_draw else node

    return graph.rewritten(nodes, drawn)


def draws_as_state(nodes: Sequence[Node], dim: int) -> list[Node]:
    """The inverse of `state_as_draws`, for graphs with no indices."""
    return graph.rewritten(
        nodes, lambda n: graph.coordinate(dim + n.data[1].data) if n.op == "beside" else n
    )


def chosen_change(jumps: Jumps, dim: int) -> Assembly:
    """The increment of the kind of jump at which the vector "chosen" is not 0."""
    terms = []
    for k, change in enumerate(jumps.changes):
        chosen = graph.beside("chosen", graph.coordinate(k))
        for target, value in change.terms:
            # A kind that is not chosen may have no finite size here.
            picked = (
                chosen * value
                if value.is_constant
                else graph.apply("select", chosen, value, constant(0))
            )
            terms.append(Term(target, picked))
    return Assembly(tuple(terms), dim)
