"""Gradients: sympy differentiates each operation, and the chain rule runs back over the graph.

Handing sympy one operation at a time keeps the cost linear in the formula. On a whole formula
its automatic rewriting has no time bound, and may leave the real numbers.
"""

import functools
from typing import Any

from deepbsde.problems.formulas.graph import Node, Term, apply, constant, in_order, reduce
from deepbsde.problems.formulas.operations import OPERATIONS

# Compiled code recomputes a term to see whether it is the largest, and may round it differently.
_TIE = 1e-13


def gradient(root: Node, scale: float = 1.0) -> list[Term]:
    """The terms of scale·∇root. At a kink, the slopes on its two sides are averaged."""
    adjoints = {root: constant(scale)}
    terms = []
    for node in reversed(in_order([root])):
        adjoint = adjoints.get(node)
        if adjoint is None or adjoint.number == 0:
            continue
        if node.op in ("coordinate", "element"):
            terms.append(Term(node, adjoint))
        for position, arg in enumerate(node.args):
            if arg.is_constant:
                continue
            share = apply("mul", adjoint, _partial(node, position))
            # An argument that was repeated along an index collects from every repeat.
            for index in node.indices:
                if index not in arg.indices:
                    share = reduce("sum", share, index)
            adjoints[arg] = apply("add", adjoints[arg], share) if arg in adjoints else share
    return terms[::-1]


def _partial(node: Node, position: int) -> Node:
    if node.op == "sum":
        return constant(1)
    if node.op == "largest":
        floor = apply("sub", node, apply("mul", constant(_TIE), apply("abs", node)))
        winners = apply(">=", node.args[0], floor)
        return apply("mul", winners, apply("inverse", reduce("sum", winners, node.data)))
    if node.op == "select" and position:
        return apply("select", node.args[0], constant(position == 1), constant(position == 2))
    if OPERATIONS[node.op].symbolic is None:
        return constant(0)
    symbols, partial = _symbolic_partial(node.op, len(node.args), position)
    return _from_sympy(partial, dict(zip(symbols, node.args, strict=True)))


@functools.cache
def _symbolic_partial(op: str, arity: int, position: int) -> tuple[Any, Any]:
    # Importing sympy takes a noticeable time, and many problems need no derivative.
    import sympy

    symbols = sympy.symbols(f"a:{arity}", real=True)
    rule = OPERATIONS[op].symbolic
    function: Any = getattr(sympy, rule) if isinstance(rule, str) else rule
    # powsimp turns b·a^b/a, which is 0/0 at a = 0, into b·a^(b − 1).
    return symbols, sympy.powsimp(sympy.diff(function(*symbols), symbols[position]))


def _from_sympy(expression: Any, symbols: dict[Any, Node]) -> Node:
    if expression.is_Symbol:
        return symbols[expression]
    if expression.is_number:
        return constant(float(expression))
    args = [_from_sympy(arg, symbols) for arg in expression.args]
    name = type(expression).__name__.lower()
    if name == "heaviside":
        return apply("mul", constant(0.5), apply("add", constant(1), apply("sign", args[0])))
    if name == "pow" and args[1].number == -0.5:
        return apply("inverse", apply("sqrt", args[0]))
    if name in ("add", "mul"):
        return functools.reduce(functools.partial(apply, name), args)
    return apply(name, *args)
