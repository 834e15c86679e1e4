"""What a sum runs over when it does not say."""

from collections.abc import Collection, Iterator

from deepbsde.errors import InputError
from deepbsde.problems.formulas.symbols import Symbols
from deepbsde.problems.formulas.syntax import Tree
from deepbsde.problems.tables import KINDS

# These have no form with a list of arguments, as max(a, b) is.
TOTALS = ("sum", "mean", "prod")
REDUCTIONS = (*TOTALS, "norm", "max", "min")
# The index of whole vectors, as in sum(x^2). No formula can spell it.
UNNAMED = ""


def stated_ranges(call: Tree, symbols: Symbols) -> tuple[Tree, ...]:
    """The arguments after the first, if each is `j = 1..n`, `j != i` or a bare new index `j`."""
    rest = tuple(_as_mask(part, symbols) for part in call.parts[1:])
    # In max(a, b), a misspelt b must not pass for an index.
    may_be_bare = call.text in TOTALS
    for part in rest:
        is_bare = may_be_bare and part.kind == "name" and part.text not in symbols.declared
        if part.kind not in ("range", "mask") and not is_bare:
            return ()
    return rest


def _as_mask(tree: Tree, symbols: Symbols) -> Tree:
    """A comparison of two indices runs the first over the values at which it holds."""
    are_indices = (p.kind == "name" and p.text not in symbols.declared for p in tree.parts)
    if tree.kind == "comparison" and all(are_indices):
        return Tree("mask", tree.parts[0].text, (tree,))
    return tree


def is_reduction(tree: Tree, symbols: Symbols) -> bool:
    if tree.kind != "call" or tree.text not in REDUCTIONS:
        return False
    return len(tree.parts) == 1 or bool(stated_ranges(tree, symbols))


def uses(tree: Tree, symbols: Symbols) -> Iterator[tuple[str, int]]:
    """Each index in `tree` that no inner sum claims, with the size of what it subscripts."""
    if tree.kind == "name" and len(shape := symbols.shape(tree.text)) == 1:
        yield UNNAMED, shape[0]
    elif tree.kind == "subscript":
        for part, size in zip(tree.parts, symbols.shape(tree.text), strict=False):
            yield from ((name, size) for name in names_in(part) if name not in symbols.declared)
    elif is_reduction(tree, symbols):
        if claimed := {part.text for part in stated_ranges(tree, symbols)}:
            inner = uses(tree.parts[0], symbols)
            yield from (use for use in inner if use[0] not in claimed and use[0] != UNNAMED)
    elif tree.kind == "call" and tree.text in KINDS:
        # The lists of a table are read whole.
        yield from uses(tree.parts[0], symbols)
    elif tree.kind == "bars" or (tree.kind == "call" and tree.text == "norm"):
        for part in tree.parts:
            yield from (use for use in uses(part, symbols) if use[0] != UNNAMED)
    else:
        for part in tree.parts:
            yield from uses(part, symbols)


def has_whole_vector(tree: Tree, symbols: Symbols) -> bool:
    return any(name == UNNAMED for name, _ in uses(tree, symbols))


def implied_indices(body: Tree, symbols: Symbols, bound: Collection[str]) -> list[str]:
    """The new indices in `body`; failing that its whole vectors; failing that an outer index."""
    names = list(dict.fromkeys(name for name, _ in uses(body, symbols)))
    if new := [name for name in names if name != UNNAMED and name not in bound]:
        return new
    if UNNAMED in names:
        if outer := [name for name in names_in(body) if name in bound]:
            raise InputError(
                f"a sum over whole vectors cannot also use the outer index {outer[0]}. "
                "Give each vector a subscript, as in sum(x[j] - x[i])."
            )
        # Whole vectors follow an outermost index, so sum(i*x) can give theirs its usual name.
        counts = not bound and "i" not in symbols.declared and _is_used_as_number("i", body)
        return ["i" if counts else UNNAMED]
    if len(names) > 1:
        raise InputError(f"say which index is summed, as in sum(..., {names[-1]})")
    return names


def implied_size(index: str, body: Tree, symbols: Symbols) -> int:
    sizes = sorted({size for name, size in uses(body, symbols) if name == index})
    if not sizes:
        sizes = sorted({size for name, size in uses(body, symbols) if name == UNNAMED})
    if len(sizes) != 1:
        cause = f"vectors of sizes {sizes[0]} and {sizes[1]} meet" if sizes else "no vector is used"
        raise InputError(
            f"cannot tell how many terms there are, because {cause}. "
            f"Give a range, as in sum(..., {index or 'i'} = 1..n)."
        )
    return sizes[0]


def _is_used_as_number(name: str, tree: Tree) -> bool:
    if tree.kind == "name":
        return tree.text == name
    is_inner = tree.kind == "subscript" or (tree.kind == "call" and tree.text in TOTALS)
    return not is_inner and any(_is_used_as_number(name, part) for part in tree.parts)


def names_in(tree: Tree) -> Iterator[str]:
    """Every plain name in `tree`."""
    if tree.kind == "name":
        yield tree.text
    for part in tree.parts:
        yield from names_in(part)
