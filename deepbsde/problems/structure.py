"""Choose the most special function that a graph is, since the engines exploit each kind.

The graph's degree proves that a formula is affine or quadratic. Autograd then reads off the
coefficients, with none of the cancellation of finite differences.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly, Node, Term
from deepbsde.graphs.rolling import rolled_sums, rolled_vector
from deepbsde.problems.functions import Constant, Formula, Function, LinearDrift, Native, Sphere

# A `LinearDrift` holds a dense matrix. A larger affine drift stays a formula.
MOST_LINEAR_DIMENSIONS = 4096
_NUMBERS_PER_BATCH = 2**21
_ROUNDING = 1e-13


def simplest_cost(cost: Function) -> Function:
    if isinstance(cost, Formula) and isinstance(cost.output, Node) and cost.output.is_constant:
        return Constant(float(cost.output.data))
    return cost


def as_drift(terms: Sequence[Term], dim: int) -> Native | None:
    written = Assembly(tuple(term for term in terms if term.value.number != 0), dim)
    if not written.terms:
        return None
    degree = max(root.degree for root in written.roots)
    if dim > MOST_LINEAR_DIMENSIONS or degree > 1 or graph.uses_time(written.roots):
        return Formula(rolled_vector(written))
    drift = Formula(written)
    if not degree:
        offset = _at(drift, np.zeros(dim))
        return LinearDrift.constant(offset) if offset.any() else None
    matrix = np.empty((dim, dim))
    batch = max(1, _NUMBERS_PER_BATCH // max(dim, drift.program.widest))
    for start in range(0, dim, batch):
        rows = torch.from_numpy(np.eye(min(batch, dim - start), dim, start))
        matrix[start : start + batch] = _times_jacobian(rows, drift)
    offset = _at(drift, np.zeros(dim))
    return LinearDrift(matrix, offset, written) if matrix.any() or offset.any() else None


def as_level(node: Node, dim: int) -> Native:
    (node,) = rolled_sums([node])
    if not gradient(node) and (graph.uses_state([node]) or node.degree > 1):
        raise InputError(
            "the condition has no slope in the variables, so its boundary cannot be located. "
            "Compare continuous expressions, as in x >= 1."
        )
    core, scale, shift = peeled(node)
    inner = core.args[0] if core.op in ("sqrt", "abs") else core
    if scale > 0 and not shift and inner.op in ("add", "sum") and graph.is_sum_of_squares(inner):
        raise InputError(
            "paths miss a set as small as a point. Give it a width, as in norm(x, y) <= 0.01."
        )
    return as_sphere(node, dim) or Formula(node)


def _at(function: Native, point: np.ndarray) -> np.ndarray:
    return function(torch.from_numpy(point)[None])[0].numpy()


def _times_jacobian(rows: Tensor, affine: Native) -> np.ndarray:
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(rows.shape, dtype=rows.dtype, requires_grad=True)
        value = affine(x)
        if not value.requires_grad:
            return np.zeros(rows.shape)
        return torch.autograd.grad((value * rows.clone()).sum(), x)[0].numpy()


def as_sphere(level: Node, dim: int) -> Sphere | None:
    level = _without_root(level)
    if dim == 1 or level.degree != 2 or graph.uses_time([level]):
        return None
    slope = Formula(Assembly(tuple(gradient(level)), dim))
    # A generic vector is an eigenvector of the Hessian only if every vector is.
    probe = np.random.default_rng(0).uniform(1, 2, (1, dim))
    with np.errstate(all="ignore"):
        ratios = _times_jacobian(torch.from_numpy(probe), slope)[0] / probe[0]
        # Rounding recovers a curvature such as 2 exactly, and with it the radius as typed.
        curvature = float(f"{ratios[0]:.15g}")
        if not (curvature and np.allclose(ratios, curvature, rtol=_ROUNDING, atol=0)):
            return None
        center = -_at(slope, np.zeros(dim)) / curvature + 0.0
    squared_radius = -2 * float(_at(Formula(level), center)) / curvature
    if not 0 < squared_radius < math.inf:
        return None
    return Sphere(math.sqrt(squared_radius), 1 if curvature < 0 else -1, center)


def peeled(node: Node) -> tuple[Node, float, float]:
    """The core, scale and shift for which `node` is scale·core + shift."""
    core, scale, shift = node, 1.0, 0.0
    while core.op in ("add", "sub", "mul", "neg"):
        first, last = core.args[0], core.args[-1]
        if core.op == "neg":
            core, scale = first, -scale
        elif core.op == "sub" and last.number is not None:
            core, shift = first, shift - scale * last.number
        elif first.number is None:
            break
        elif core.op == "mul":
            core, scale = last, scale * first.number
        else:
            shift += scale * first.number
            core, scale = last, -scale if core.op == "sub" else scale
    return core, scale, shift


def _without_root(level: Node) -> Node:
    """For a·√q + b, a polynomial with the same sign. Any other level is returned as it is."""
    core, scale, shift = peeled(level)
    if core.op != "sqrt" or not scale or not 0 < (radius := -shift / scale) < 1e150:
        return level
    excess = core.args[0] - radius * radius
    return excess if scale > 0 else -excess
