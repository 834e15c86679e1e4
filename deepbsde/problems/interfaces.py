"""Surfaces on which the potential or the noise jumps, and which paths may cross.

Such a jump means the limit of smooth coefficients. That limit is a skew diffusion: in units of
each side's noise, a path at the surface leaves to one side with a fixed probability (Lejay and
Pichot, 2012). The odds are those of `noise^power · exp(−U / kT)` on the two sides.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.graphs.terms import terms_along, written_out
from deepbsde.problems.functions import Formula, Function, value_and_gradient
from deepbsde.problems.noise import Noise
from deepbsde.problems.structure import peeled

# The power of the noise in the odds, by the calculus. Under Fick's law U is in units of kT.
POWERS = {"ito": -1.0, "stratonovich": 0.0, "fick": 1.0}
_MOST_INTERFACES = 32
# Rays from the start that look for a surface, and the points on it at which a jump is looked for.
_RAYS, _CROSSINGS = 1024, 128
_SWITCHES = ("<", "<=", ">", ">=", "sign")
_SMOOTH = "Write it as a steep but smooth step, such as tanh(x/0.01)."


def _surface(node: Node) -> tuple[Node, float] | None:
    """The level whose sign decides `node`, and +1 if `node` is high where it is positive."""
    if node.op not in _SWITCHES or not graph.uses_state([node]):
        return None
    core, scale, shift = peeled(node.args[0] if node.op == "sign" else node.args[0] - node.args[1])
    side = math.copysign(1, scale) * (-1 if node.op.startswith("<") else 1)
    return core + shift / scale, side


@dataclass(frozen=True)
class Interface:
    """Where `level` is 0. `scales_alike` says that all of σ jumps by one factor there."""

    level: Formula
    scales_alike: bool


@dataclass(frozen=True)
class Interfaces:
    """The surfaces of a problem, with its potential `energy` if it has one."""

    surfaces: tuple[Interface, ...]
    energy: Node | None
    calculus: str

    def sided(self, roots: Sequence[Node]) -> list[Node]:
        """`roots`, reading each surface's side from the vector "sides": 1 if its level is > 0."""
        numbers = {each.level.output: k for k, each in enumerate(self.surfaces)}
        nodes = graph.in_order(roots) if numbers else []
        if any(node.indices and _surface(node) for node in nodes):
            roots = [root if root.indices else written_out([root])[0] for root in roots]

        def replaced(node: Node) -> Node:
            found = None if node.indices else _surface(node)
            if found is None or found[0] not in numbers:
                return node
            side = graph.beside("sides", graph.coordinate(numbers[found[0]]))
            high = side if found[1] > 0 else 1 - side
            return 2 * high - 1 if node.op == "sign" else high

        return graph.rewritten(roots, replaced) if numbers else list(roots)


@torch.no_grad()
def find_interfaces(energy: Node | None, noise: Noise, calculus: str, x0: np.ndarray) -> Interfaces:
    """Refuses a jump whose limit the steps cannot follow."""
    noises = noise.function.output.roots if isinstance(noise.function, Formula) else []
    potential = None if energy is None else Formula(energy)
    # Itô's equation means the same with or without a surface, which only makes it faster.
    needed = [*([] if energy is None else [energy]), *(noises if calculus != "ito" else [])]
    key = "potential" if calculus == "ito" else "the potential or the noise"
    levels = _levels([*needed, *noises], scalar=True)
    if any(node.op == "floor" and graph.uses_state([node]) for node in graph.in_order(needed)):
        raise InputError(f"{key} has the endless steps of floor. {_SMOOTH}")
    for level in _levels(needed, scalar=False):
        levels += _each_term(level)
    found, partial = [], _partly_active([*needed, *noises])
    for level in dict.fromkeys(levels):
        below, above = _crossings(Formula(level), x0)
        jumps = _jumps(potential, below, above), _jumps(noise.function, below, above)
        if len(below) and not any(jumps) and level not in partial:
            continue
        if all(jumps) and calculus != "fick":
            raise InputError(
                "the potential and the noise jump on the same surface, where the limit depends on "
                f"how each is smoothed. Give the noise as diffusivity. Or: {_SMOOTH}"
            )
        alike = _scales_alike(noise, below, above)
        if (jumps[1] and calculus != "ito" and not alike) or (
            jumps[0] and calculus != "fick" and not _is_normal(noise, Formula(level), below)
        ):
            raise InputError(f"{key} jumps on a surface that the noise crosses aslant. {_SMOOTH}")
        found.append(Interface(Formula(level), alike))
    if len(found) > _MOST_INTERFACES:
        if _levels(needed, scalar=True) or _levels(needed, scalar=False):
            raise InputError(f"{key} jumps on more than {_MOST_INTERFACES} surfaces. {_SMOOTH}")
        found = []
    return Interfaces(tuple(found), energy, calculus)


def _levels(roots: Sequence[Node], *, scalar: bool) -> list[Node]:
    surfaces = (_surface(node) for node in graph.in_order(roots) if scalar != bool(node.indices))
    return list(dict.fromkeys(found[0] for found in surfaces if found))


def _partly_active(roots: Sequence[Node]) -> set[Node]:
    """The levels whose switch another one may turn off, so that probes can miss where it jumps."""
    below: dict[Node, frozenset[tuple[Node, int]]] = {}
    found: set[Node] = set()
    for node in graph.in_order(roots):
        switches = frozenset().union(*(below[arg] for arg in node.args))
        if surface := _surface(node):
            switches |= {(surface[0], 0)}
        if node.is_reduction:
            # Its terms are switches of their own.
            switches |= {(level, 1) for level, _ in switches if level.indices}
        varying = sum(bool(below[arg]) or not arg.is_constant for arg in node.args)
        is_linear = node.op in ("add", "sub", "neg", "sum") or (node.op == "mul" and varying < 2)
        if len(switches) > 1 and not is_linear:
            found |= {level for level, _ in switches}
        below[node] = switches
    return {each for level in found for each in (_each_term(level) if level.indices else [level])}


def _each_term(level: Node) -> list[Node]:
    """The levels that one with indices stands for, each as a number."""
    terms = [level]
    for index in level.indices:
        terms = [each for term in terms for each in terms_along(term, index)]
    return [found[0] for each in terms if (found := _surface(apply(">", each, constant(0))))]


def _crossings(level: Function, x0: np.ndarray) -> tuple[Tensor, Tensor]:
    """Pairs of states that lie just to either side of a surface, found by bisection."""
    rng, start = np.random.default_rng(0), torch.from_numpy(x0)
    scales = np.abs(x0).max() or 1.0
    sizes = (scales * 2.0 ** rng.uniform(-8, 8, (_RAYS, 1))) * rng.normal(size=(_RAYS, len(x0)))
    a, b = start + torch.from_numpy(sizes), start + torch.from_numpy(np.roll(sizes, 1, 0) * 1e-3)
    differ = (level(a) > 0) != (level(b) > 0)
    if not differ.any():
        b = start - torch.from_numpy(sizes)
        differ = (level(a) > 0) != (level(b) > 0)
    a, b = a[differ][:_CROSSINGS], b[differ][:_CROSSINGS]
    for _ in range(44 if len(a) else 0):
        middle = (a + b) / 2
        is_like_a = ((level(middle) > 0) == (level(a) > 0))[:, None]
        a, b = torch.where(is_like_a, middle, a), torch.where(is_like_a, b, middle)
    return a - 16 * (b - a), b + 16 * (b - a)


def _jumps(function: Function | None, below: Tensor, above: Tensor) -> bool:
    if function is None or not len(below):
        return False
    # A slope makes a change grow with the distance, and a jump does not.
    wide = 1000 * (above - below)
    near = (function(above) - function(below)).abs()
    far = (function(above + wide) - function(below - wide)).abs()
    return bool(((near > 0.1 * far) & (near > 1e-9 * function(above).abs())).any())


def _scales_alike(noise: Noise, below: Tensor, above: Tensor) -> bool:
    if not len(below):
        return False
    a, b = (noise.at(x).flatten(1).nan_to_num() for x in (below, above))
    return _are_parallel(a, b)


def _is_normal(noise: Noise, level: Function, x: Tensor) -> bool:
    """Whether σσᵀn lies along the normal n, in which the potential pushes."""
    normal = value_and_gradient(level, x)[1]
    return _are_parallel(normal, noise.times(x, None, noise.transposed_times(x, None, normal)))


def _are_parallel(a: Tensor, b: Tensor) -> bool:
    dot = functools.partial(torch.linalg.vecdot, dim=1)
    return bool((dot(a, b) ** 2 >= (1 - 1e-8) * dot(a, a) * dot(b, b)).all())
