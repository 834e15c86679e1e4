"""Sums that leave out some terms, such as those over pairs of particles."""

import operator

import numpy as np

from deepbsde.graphs import graph
from deepbsde.graphs.graph import STATE_LEAVES, Index, Node, apply, constant, in_order
from deepbsde.graphs.terms import paired, terms_along


def masked(op: str, body: Node, over: list[Index], kept: Node) -> Node:
    """The "sum" or the "largest" of `body` over the terms where the constant `kept` is not 0.

    A sum also leaves out the terms that have a constant factor 0. What is left out is never
    evaluated, so it may be infinite, as a particle's force on itself is.
    """
    if op == "sum" and body.op in ("add", "sub") and any(map(_has_own_mask, body.args)):
        return apply(body.op, *(masked(op, arg, over, kept) for arg in body.args))
    indices = graph.joint_indices([body, kept])
    mask = np.ones([index.size for index in indices], bool)
    for factor in [kept, *(_constant_factors(body) if op == "sum" else ())]:
        mask &= graph.aligned(factor, indices) != 0
    is_flat = set(indices) == set(over)
    is_finite = body.degree < np.inf and not (is_flat and len(indices) > 1)
    if mask.any() and not mask.all() and not is_finite and can_reindex(body):
        terms = np.nonzero(mask)
        if is_flat:
            flat = Index(indices[0].depth, len(terms[0]))
            return graph.reduce(op, reindexed(body, indices, terms, (flat,)), flat)
        body, kept = _with_stand_ins(body, indices, mask), constant(mask, indices)
    total = kept * body if op == "sum" else apply("select", kept, body, constant(-1e300))
    for index in reversed(over):
        total = graph.reduce(op, total, index)
    return total


def product(body: Node, over: list[Index], kept: Node) -> Node:
    """The product of `body` over the terms where the constant `kept` is not 0.

    The factors are written out. Slopes of any order then need no division, and hold at zeros too.
    """
    if kept.number is None and can_reindex(body):
        indices = graph.joint_indices([body, kept])
        mask = np.broadcast_to(graph.aligned(kept, indices) != 0, [i.size for i in indices])
        body = kept * _with_stand_ins(body, indices, mask) + (1 - kept)
    else:
        body = apply("select", kept, body, constant(1))
    for index in reversed(over):
        body = paired(operator.mul, terms_along(body, index))
    return body


def _with_stand_ins(body: Node, indices: tuple[Index, ...], mask: np.ndarray) -> Node:
    """`body` in the same shape, where each term that is left out repeats one that is not."""
    grids = zip(np.indices(mask.shape), np.nonzero(mask), strict=True)
    stand_ins = tuple(np.where(mask, grid, term[0]) for grid, term in grids)
    return reindexed(body, indices, stand_ins, indices)


def _has_own_mask(node: Node) -> bool:
    factors = [] if node.is_constant else _constant_factors(node)
    return any(len(factor.indices) > 1 and not factor.data.all() for factor in factors)


def _constant_factors(body: Node) -> list[Node]:
    found, pending = [], [body]
    while pending:
        node = pending.pop()
        if node.is_constant:
            found.append(node)
        elif node.op in ("mul", "neg", "div"):
            pending += node.args[: 1 if node.op == "div" else 2]
    return found


def can_reindex(body: Node) -> bool:
    nodes = in_order([body])
    return not any(node.indices and (node.is_reduction or node.op == "beside") for node in nodes)


def reindexed(
    body: Node, old: tuple[Index, ...], terms: tuple[np.ndarray, ...], new: tuple[Index, ...]
) -> Node:
    """`body` with the values `terms` for its indices, as a function of the indices `new`."""
    moved: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if not node.indices:
            return node
        if node.args:
            return apply(node.op, *(moved.get(arg, arg) for arg in node.args))
        at = tuple(terms[old.index(index)] for index in node.indices)
        if node.op not in STATE_LEAVES:
            return constant(node.data[at], new)
        positions = graph.positions(node)[at]
        read = graph.gather(positions.clip(min=0), new)
        if (positions >= 0).all():
            return read
        walls = np.concatenate([np.full(run.stop - run.start, run.wall) for run in node.data])
        return constant(positions >= 0, new) * read + constant(walls[at], new)

    # What has no index stays as it is, with any sums of its own.
    fixed = {node for node in in_order([body]) if not node.indices}
    for node in in_order([body], known=fixed):
        moved[node] = visit(node)
    return moved.get(body, body)
