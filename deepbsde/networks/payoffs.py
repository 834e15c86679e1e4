"""Features from the cost at the horizon, whose kinks the time that is left smooths out.

No sum of a few directions finds the best of 100 shares, but the cost's own formula does.
"""

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node, apply, constant
from deepbsde.graphs.tensors import Program
from deepbsde.problems.callables import PythonFunction, as_formula
from deepbsde.problems.functions import Formula
from deepbsde.problems.problem import Problem
from deepbsde.problems.tracing import Untraceable

# Widths of the smoothing, in deviations of a kink's argument over the time that is left.
_WIDTHS = (0.3, 0.7)
_MOST_PARTS, _MOST_OPERATIONS, _PROBES = 4, 2000, 128
# The share of the horizon that still counts as left at its end.
_LAST = 1e-3


def payoff_features(problem: Problem) -> list[Node]:
    """The cost and its sums and extremes over vectors, each smoothed over a few widths."""
    cost, x0 = problem.costs[-1] if problem.horizon else None, torch.from_numpy(problem.x0)[None]
    if isinstance(cost, PythonFunction):
        try:
            cost = as_formula(cost, x0.repeat(8, 1))
        except Untraceable:
            return []
    if not isinstance(cost, Formula) or not isinstance(cost.output, Node) or not problem.horizon:
        return []
    nodes = graph.in_order([cost.output])
    if len(nodes) > _MOST_OPERATIONS or not graph.uses_state(nodes):
        return []
    draws = torch.from_numpy(np.random.default_rng(0).standard_normal((_PROBES, problem.dim)))
    ends = x0 + problem.mobility(x0) * problem.horizon**0.5 * draws
    left = apply("sqrt", apply("max", 1 - graph.time() / problem.horizon, constant(0)) + _LAST)
    parts = [n for n in nodes if n.is_reduction and not n.indices and n is not cost.output]
    # A formula that may have no value away from where paths end is no use as a feature.
    roots = [cost.output] * bool(
        cost(ends, ends[:, 0] * 0).isfinite().all() and cost(x0).isfinite()
    )
    roots += parts[-_MOST_PARTS:] if roots else []
    smoothed = (_smoothed(roots, ends, left * width) for width in _WIDTHS)
    return list(dict.fromkeys(node for each in smoothed for node in each))


def _smoothed(roots: list[Node], ends: Tensor, share: Node) -> list[Node]:
    def width(node: Node) -> Node | None:
        (values,) = Program([node])(ends, time=ends[:, 0] * 0)
        spread = 0.0 if isinstance(values, float) else float(values.std(dim=0).nanmean())
        return share * spread if spread > 0 and graph.uses_state([node]) else None

    def smooth(node: Node) -> Node:
        a, b = (node.args[0], node.args[-1]) if node.args else (node, node)
        if node.op == "largest" and (w := width(a)):
            total = graph.reduce("sum", apply("exp", (a - node) / w), node.data)
            return node + w * apply("log", total)
        if node.op in ("max", "min") and (w := width(a - b)):
            rise = w * apply("softplus", (a - b) / w)
            return b + rise if node.op == "max" else a - rise
        if node.op in ("<", "<=", ">", ">=") and (w := width(a - b)):
            return apply("sigmoid", (a - b if node.op[0] == ">" else b - a) / w)
        if node.op == "abs" and (w := width(a)):
            return apply("sqrt", a * a + w * w)
        return node

    return graph.rewritten(roots, smooth)
