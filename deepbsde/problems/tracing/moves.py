"""Operations that rearrange entries. Torch runs them on labels, which shows what goes where."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.problems.tracing.symbolic import SymbolicMemory, tensors_in
from deepbsde.problems.tracing.values import Traced, Untraceable, select

_PADS = [f"{kind}_pad{rank}d" for kind in ("reflection", "replication") for rank in (1, 2, 3)]
MOVES = {
    *("clone", "_to_copy", "cat", "stack", "repeat", "roll", "flip", "rot90", "constant_pad_nd"),
    *("diag_embed", "triu", "tril", "block_diag", "index", "index_select", "gather", "take"),
    *("index_put", "_index_put_impl", "index_add", "index_copy", "index_fill"),
    *("scatter", "scatter_add", "select_backward", "slice_backward", "diagonal_backward", *_PADS),
}
# ATen's names for the arguments that hold entries, and for those that say where they go.
_ENTRIES = ("self", "tensors", "grad_output", "src", "source", "values", "value")
_POSITIONS = ("index", "indices")
# The label 0 is for the zeros that an operation fills in.
_FILLER = Traced(0.0)


def move(
    name: str, operation: Any, arguments: dict[str, Any], symbolic: SymbolicMemory
) -> np.ndarray:
    """The entries of the result of `operation`, which is one of `MOVES`."""
    if name in ("clone", "_to_copy"):
        return symbolic.read(arguments["self"])
    positions = list(tensors_in([arguments.get(key) for key in _POSITIONS]))
    if varying := [p for p in positions if symbolic.is_symbolic(p)]:
        if "values" in arguments and len(positions) == 1 and varying[0].dtype == torch.bool:
            return _assign_through_mask(arguments, symbolic)
        raise Untraceable("it indexes with a tensor that depends on the state")
    if "out" in arguments or "reduce" in arguments:
        raise Untraceable(f"this form of torch.{name} is not supported")
    if name.endswith("_add") or arguments.get("accumulate"):
        return _accumulate(arguments, symbolic)

    entries = [_FILLER]

    def label(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return [label(part) for part in item]
        start = len(entries)
        if not isinstance(item, Tensor):
            entries.append(Traced(float(item)))
            return start
        entries.extend(symbolic.read(item).flat)
        return torch.arange(start, len(entries)).reshape(item.shape)

    labels = operation(**{k: label(v) if k in _ENTRIES else v for k, v in arguments.items()})
    return np.array(entries, object)[labels.numpy().ravel()]


def _assign_through_mask(arguments: dict[str, Any], symbolic: SymbolicMemory) -> np.ndarray:
    old, new = symbolic.read(arguments["self"]), symbolic.read(arguments["values"])
    if new.size != 1 or arguments["accumulate"]:
        raise Untraceable("it assigns more than one number through a mask")
    axis, mask = next((k, m) for k, m in enumerate(arguments["indices"]) if m is not None)
    shape = (*mask.shape, *[1] * (old.ndim - axis - mask.ndim))
    return np.frompyfunc(select, 3, 1)(symbolic.read(mask).reshape(shape), new.item(), old)


def _accumulate(arguments: dict[str, Any], symbolic: SymbolicMemory) -> np.ndarray:
    """Labels cannot be added up, so the matching read tells where each term goes."""
    key = next(key for key in ("values", "source", "src") if key in arguments)
    total, terms = symbolic.read(arguments["self"]), symbolic.read(arguments[key])
    labels = torch.arange(total.size).reshape(total.shape)
    if key == "values":
        targets = torch.ops.aten.index(labels, arguments["indices"]).numpy()
        terms = np.broadcast_to(terms, targets.shape)
    elif key == "source":
        targets = labels.index_select(arguments["dim"], arguments["index"]).numpy()
        terms = arguments["alpha"] * terms
    else:
        targets = labels.gather(arguments["dim"], arguments["index"]).numpy()
        terms = terms[tuple(map(slice, targets.shape))]
    total = total.ravel()
    for target, term in zip(targets.flat, np.ravel(terms), strict=True):
        total[target] += term
    return total
