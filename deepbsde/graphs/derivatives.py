"""Derivatives, as graphs. At a kink, the slopes on its two sides are averaged."""

import math
from collections.abc import Callable, Sequence

from deepbsde.graphs.graph import STATE_LEAVES, Node, Term, apply, constant, in_order, reduce
from deepbsde.graphs.operations import Lookup

# Compiled code recomputes a term to see whether it is the largest, and may round it differently.
_TIE = 1e-13


def _step(a: Node) -> Node:
    return 0.5 * (1 + apply("sign", a))


def _inverse_root(a: Node) -> Node:
    return apply("inverse", apply("sqrt", a))


def _bell(a: Node) -> Node:
    return 2 / math.sqrt(math.pi) * apply("exp", -(a * a))


# For each argument, the slope as a function of the result y and the arguments. The tests hold
# these to sympy's, whose import would add a third of a second to every command.
_SLOPES: dict[str, tuple[Callable[..., Node | float], ...]] = {
    "add": (lambda *_: 1, lambda *_: 1),
    "sub": (lambda *_: 1, lambda *_: -1),
    "mul": (lambda y, a, b: b, lambda y, a, b: a),
    "div": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "neg": (lambda *_: -1,),
    "square": (lambda y, a: 2 * a,),
    "pow": (lambda y, a, b: b * apply("pow", a, b - 1), lambda y, a, b: y * apply("log", a)),
    "sqrt": (lambda y, a: 0.5 * apply("inverse", y),),
    "inverse": (lambda y, a: -(y * y),),
    "abs": (lambda y, a: apply("sign", a),),
    "max": (lambda y, a, b: _step(a - b), lambda y, a, b: _step(b - a)),
    "min": (lambda y, a, b: _step(b - a), lambda y, a, b: _step(a - b)),
    "select": (
        lambda *_: 0,
        lambda y, c, a, b: apply("select", c, constant(1), constant(0)),
        lambda y, c, a, b: apply("select", c, constant(0), constant(1)),
    ),
    "atan2": (
        lambda y, a, b: b * apply("inverse", a * a + b * b),
        lambda y, a, b: -a * apply("inverse", a * a + b * b),
    ),
    "exp": (lambda y, a: y,),
    "log": (lambda y, a: 1 / a,),
    "expm1": (lambda y, a: apply("exp", a),),
    "log1p": (lambda y, a: 1 / (1 + a),),
    "sigmoid": (lambda y, a: y * apply("sigmoid", -a),),
    "softplus": (lambda y, a: apply("sigmoid", a),),
    "sin": (lambda y, a: apply("cos", a),),
    "cos": (lambda y, a: -apply("sin", a),),
    "tan": (lambda y, a: 1 + y * y,),
    "asin": (lambda y, a: _inverse_root(1 - a * a),),
    "acos": (lambda y, a: -_inverse_root(1 - a * a),),
    "atan": (lambda y, a: 1 / (1 + a * a),),
    "sinh": (lambda y, a: apply("cosh", a),),
    "cosh": (lambda y, a: apply("sinh", a),),
    "tanh": (lambda y, a: 1 - y * y,),
    "asinh": (lambda y, a: _inverse_root(1 + a * a),),
    "acosh": (lambda y, a: _inverse_root(a * a - 1),),
    "atanh": (lambda y, a: 1 / (1 - a * a),),
    "erf": (lambda y, a: _bell(a),),
    "erfc": (lambda y, a: -_bell(a),),
}


def partial(node: Node, position: int) -> Node:
    """The slope of `node` in one argument. It is 0 for what is flat almost everywhere."""
    if node.op == "sum":
        return constant(1)
    if node.op == "largest":
        winners = apply(">=", node.args[0], node - _TIE * abs(node))
        return winners * apply("inverse", reduce("sum", winners, node.data))
    if isinstance(node.op, Lookup):
        return constant(0) if node.op.slope is None else apply(node.op.slope, *node.args)
    slope = _SLOPES[node.op][position](node, *node.args) if node.op in _SLOPES else 0
    return slope if isinstance(slope, Node) else constant(slope)


def gradient(root: Node, scale: float = 1.0) -> list[Term]:
    """The terms of scale·∇root, by the chain rule run backwards."""
    adjoints = {root: constant(scale)}
    terms = []
    for node in reversed(in_order([root])):
        adjoint = adjoints.get(node)
        if adjoint is None or adjoint.number == 0:
            continue
        if node.op in STATE_LEAVES:
            terms.append(Term(node, adjoint))
        for position, arg in enumerate(node.args):
            if arg.is_constant:
                continue
            share = adjoint * partial(node, position)
            # An argument that was repeated along an index collects from every repeat.
            for index in node.indices:
                if index not in arg.indices:
                    share = reduce("sum", share, index)
            adjoints[arg] = adjoints[arg] + share if arg in adjoints else share
    return terms[::-1]


def directional(
    roots: Sequence[Node], velocity: Callable[[Node], Node], known: dict[Node, Node] | None = None
) -> list[Node]:
    """The rates of change of `roots` when each leaf changes at its `velocity`.

    Those of some nodes may be `known`.
    """
    rates = dict(known or {})
    for node in in_order(roots, known=rates):
        if not node.args:
            rates[node] = constant(0) if node.is_constant else velocity(node)
            continue
        rate = constant(0)
        for position, arg in enumerate(node.args):
            if rates[arg].number != 0:
                rate = rate + rates[arg] * partial(node, position)
        rates[node] = reduce("sum", rate, node.data) if node.is_reduction else rate
    return [rates[root] for root in roots]


def in_time(root: Node) -> Node:
    return directional([root], lambda leaf: constant(leaf.op == "input"))[0]
