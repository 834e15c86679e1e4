"""The continuous motion in Itô's form, from the ways in which users write it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs import graph, masks
from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly, Node, Term, constant
from deepbsde.graphs.terms import entries_of
from deepbsde.problems import structure
from deepbsde.problems.callables import PythonFunction
from deepbsde.problems.covariances import assembly_of
from deepbsde.problems.functions import (
    Constant,
    Formula,
    Function,
    Native,
    is_timed,
    node_of,
    value_and_gradient,
)
from deepbsde.problems.interfaces import Interfaces, find_interfaces
from deepbsde.problems.noise import Noise, ito_drift, ito_terms


@dataclass(frozen=True)
class Motion:
    """dX = `drift` dt + `noise` dW, and the surfaces at which that is not the whole story.

    It `has_ito_potential` if the drift is −∇U beside a σ that may vary, and is read as Itô's.
    """

    drift: Function | None
    noise: Noise
    interfaces: Interfaces
    has_ito_potential: bool = False


def motion(
    x0: np.ndarray,
    noise: Noise,
    calculus: str,
    drift: Function | None = None,
    potential: Function | None = None,
    moving: int | None = None,
) -> Motion:
    """Under the calculus "fick", L = b·∇ + e^U ∇·(D e^{−U} ∇) with D = σσᵀ/2.

    A potential moves only the first `moving` coordinates.
    """
    dim, parts = len(x0), (drift, potential, noise.function)
    energy = node_of(potential, dim) if potential else None
    interfaces = find_interfaces(energy, noise, calculus, x0)
    is_ito = calculus == "ito" or (noise.function is None and calculus != "fick")
    has_ito_potential = potential is not None and calculus == "ito" and noise.function is not None
    if potential is None and is_ito and not isinstance(drift, Formula):
        return Motion(drift, noise, interfaces)
    if not all(isinstance(f or Constant(0), Native) for f in parts[: 2 if is_ito else 3]):
        function = _ByAutograd(drift, potential, noise, "ito" if is_ito else calculus)
        timed = any(map(is_timed, parts))
        call = function if timed else functools.partial(function, t=None)
        return Motion(
            PythonFunction("drift", call, timed, torch.float64, (dim,)),
            noise,
            interfaces,
            has_ito_potential,
        )
    terms: list[Term] = list(drift.graph(dim).terms) if drift else []  # type: ignore[attr-defined]
    force = [] if energy is None else gradient(energy, -1.0)
    force = [term for term in force if graph.positions(term.target).max() < (moving or dim)]
    if calculus == "fick":
        terms += _fick_terms(noise, force)
    else:
        terms += [*force, *([] if is_ito else ito_terms(noise))]
    if not force and is_ito and not isinstance(drift, Formula):
        return Motion(drift, noise, interfaces)
    return Motion(structure.as_drift(terms, dim), noise, interfaces, has_ito_potential)


def _entry_at(vector: Assembly, leaf: Node) -> Node:
    """What `leaf` would read if `vector` were the state."""
    wanted, total = graph.positions(leaf), constant(0)
    if not leaf.indices:
        return entries_of(vector)[int(wanted)]
    for target, value in vector.terms:
        own = graph.positions(target).ravel()
        is_read = np.isin(wanted, own)
        if value.indices and target is not leaf and is_read.any():
            if not masks.can_reindex(value):
                raise InputError(
                    "diffusivity: an entry with a sum over its own index needs a drift"
                )
            order = np.argsort(own)
            place = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
            value = masks.reindexed(value, target.indices, (place,), leaf.indices)
        total = total + constant(is_read, leaf.indices) * value
    return total


def _fick_terms(noise: Noise, force: Sequence[Term]) -> list[Term]:
    """∇·D + D·force."""
    sigma, dim = assembly_of(noise), len(noise.at_start)
    if noise.is_diagonal:
        spreading = ito_terms(noise) if noise.function else []
        terms = [Term(target, 2 * value) for target, value in spreading]
        for target, value in force:
            entry = _entry_at(sigma, target)
            square = entry.args[0] if entry.op == "sqrt" else entry * entry
            terms.append(Term(target, 0.5 * square * value))
        return terms
    rows = np.array(entries_of(sigma), object).reshape(noise.at_start.shape)
    pushes, terms = entries_of(Assembly(tuple(force), dim)), []
    for i in range(dim):
        for j in range(dim):
            entry = 0.5 * sum(rows[i] * rows[j], constant(0))
            slope = entries_of(Assembly(tuple(gradient(entry)), dim))[j]
            terms.append(Term(graph.coordinate(i), slope + entry * pushes[j]))
    return terms


@dataclass(frozen=True)
class _ByAutograd:
    """The drift, where some part of it has no graph."""

    drift: Function | None
    potential: Function | None
    noise: Noise
    calculus: str

    def __call__(self, x: Tensor, t: Tensor | None) -> Tensor:
        total = torch.zeros_like(x) if self.drift is None else self.drift(x, t)
        if self.potential is not None:
            force = -value_and_gradient(self.potential, x, t)[1]
            total = total + (self._times_diffusivity(x, t, force) if self.is_fick else force)
        if self.is_fick and self.noise.function is not None:
            for unit in torch.eye(x.shape[1]).to(x):
                along = unit.expand_as(x).clone()
                column = functools.partial(self._times_diffusivity, t=t, vector=along)
                with torch.inference_mode(False):
                    total = total + torch.autograd.functional.jvp(column, x.clone(), along)[1]
        return total + ito_drift(self.noise, x, t) if self.calculus == "stratonovich" else total

    @property
    def is_fick(self) -> bool:
        return self.calculus == "fick"

    def _times_diffusivity(self, x: Tensor, t: Tensor | None, vector: Tensor) -> Tensor:
        return 0.5 * self.noise.times(x, t, self.noise.transposed_times(x, t, vector))
