"""What the default network is told about a state, besides its coordinates and the stops' levels."""

import math
from collections.abc import Sequence

import torch

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Node, apply
from deepbsde.problems.functions import Formula, Function, node_of, value_and_gradient
from deepbsde.problems.problem import Problem

_MOST_CLOCKS = 4


def hints(problem: Problem) -> list[Function]:
    """Functions that the network takes as they are, once they are standardised."""
    nodes = []
    for k, (low, high) in problem.periods.items():
        angle = graph.coordinate(k) * (2 * math.pi / (high - low))
        nodes += [apply("cos", angle), apply("sin", angle)]
    outputs = [f.output for f in problem.dynamics if isinstance(f, Formula)]
    nodes += _clocks([root for output in outputs for root in output.roots])
    return [*([Formula(Assembly.of(nodes))] if nodes else []), *problem.features]


def _clocks(roots: Sequence[Node]) -> list[Node]:
    """The waves through which the time enters the dynamics."""
    found = []
    for node in graph.in_order(roots):
        is_wave = node.op in ("sin", "cos") and not node.indices
        if is_wave and not graph.uses_state([node]):
            found += [apply("sin", *node.args), apply("cos", *node.args)]
    return list(dict.fromkeys(found))[:_MOST_CLOCKS]


def hint_count(problem: Problem, functions: Sequence[Function]) -> int:
    x = torch.from_numpy(problem.x0)[None]
    return sum(function(x).numel() for function in functions)


def levels(problem: Problem) -> list[Function]:
    """The level of each stop. Where only jumps cross it, it reaches 0 a typical jump beyond it.

    V then need not come near the terminal cost on the boundary itself.
    """
    found = [problem.geometry.level(stop) for stop in problem.geometry.stops]
    x = torch.from_numpy(problem.x0)[None]
    for i, level in enumerate(found if problem.jumps else ()):
        gradient, node = value_and_gradient(level, x)[1], node_of(level, problem.dim)
        if node is not None and not problem.noise.transposed_times(x, None, gradient).any():
            sizes = problem.jumps.increments(x, x[:, 0] * 0, x.new_zeros(1, problem.jumps.draws))
            found[i] = Formula(node + float((sizes[0] @ gradient[0]).nan_to_num().abs().max()))
    return found


def corners(problem: Problem) -> list[tuple[Function, Function]]:
    """Pairs of faces that meet where a stop set ends at a wall, around which V is singular."""
    geometry = problem.geometry
    walls = [k for wall in geometry.walls for k in wall.faces]
    pairs = [
        (geometry.faces[wall], geometry.faces[k])
        for stop in geometry.stops
        for wall in walls
        if wall in stop.faces
        for k in stop.faces
        if k != wall
    ]
    return [pair for pair in pairs if all(node_of(f, problem.dim) for f in pair)][:4]
