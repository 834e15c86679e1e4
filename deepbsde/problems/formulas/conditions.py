"""From a condition to levels: functions that are 0 or less exactly where it holds."""

from collections.abc import Callable
from typing import NamedTuple

from deepbsde.errors import InputError
from deepbsde.graphs.graph import Node, apply
from deepbsde.problems.formulas.meaning import Scope, require_condition
from deepbsde.problems.formulas.syntax import Tree
from deepbsde.problems.structure import peeled


class _Side(NamedTuple):
    """The set where `level` is below 0, or unless `is_strict` equal to it."""

    level: Node
    is_strict: bool


def levels(
    tree: Tree, scope: Scope, slack: Callable[[Node], float], *, negated: bool = False
) -> list[Node]:
    """Levels whose stop sets together make up the set where `tree` holds.

    A union stays in pieces, so that the engines see the distance to each wall of a corner.
    A strict comparison leaves out the `slack` of its level, and a weak one takes it in.
    """
    require_condition(tree)
    if tree.kind == "not":
        return levels(tree.parts[0], scope, slack, negated=not negated)
    if tree.kind == "comparison":
        sides = [scope.value(part) for part in tree.parts]
        links = zip(tree.signs, sides, sides[1:], strict=False)
        each = [_inequality(sign, a, b, negated) for sign, a, b in links]
        unions = [[a + slack(a) * (1 if strict else -1) for a, strict in union] for union in each]
    else:
        unions = [levels(part, scope, slack, negated=negated) for part in tree.parts]
    if len(unions) == 1 or (tree.kind == "or") != negated:
        return list(dict.fromkeys(level for union in unions for level in union))
    return [scope.fold("max", [scope.fold("min", union) for union in unions])]


def _inequality(sign: str, a: Node, b: Node, negated: bool) -> list[_Side]:
    if sign in ("==", "!="):
        if (sign == "!=") != negated:
            return [*_inequality("<", a, b, False), *_inequality(">", a, b, False)]
        return [_Side(apply("abs", _varying(a - b)), is_strict=False)]
    small, large = (a, b) if sign.startswith("<") != negated else (b, a)
    _varying(small - large)
    pairs, found = [(small, large)], []
    while pairs:
        small, large = pairs.pop()
        if large.op == "abs":
            pairs += [(small, apply("neg", large.args[0])), (small, large.args[0])]
        elif large.op == "max" and _can_split(large, small):
            pairs += [(small, arg) for arg in reversed(large.args)]
        elif small.op == "min" and _can_split(small, large):
            pairs += [(arg, large) for arg in reversed(small.args)]
        else:
            level = apply("sub", small, large)
            is_strict = (sign in ("<", ">")) != negated
            found.append(_Side(_unclipped(level) if is_strict else level, is_strict))
    return found


def _varying(gap: Node) -> Node:
    if gap.is_constant:
        raise InputError("a comparison does not depend on the variables")
    return gap


def _unclipped(level: Node) -> Node:
    """A level that is negative in the same places, but is not held at 0 in the others.

    Only there does a strict comparison differ from the other: max(x, 0) >= 0 holds everywhere.
    """
    core, scale, shift = peeled(level)
    if core.op == ("min" if scale > 0 else "max"):
        for clip, other in (core.args, core.args[::-1]):
            if clip.number is not None and scale * clip.number + shift == 0:
                return scale * other + shift
    return level


def _can_split(extreme: Node, other: Node) -> bool:
    # A constant piece has no boundary, and splitting both sides would multiply the pieces.
    return other.is_constant and not any(arg.is_constant for arg in extreme.args)
