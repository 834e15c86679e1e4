"""A graph as a flat list of torch operations, each on the whole batch and whole vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepbsde.problems.formulas.graph import Index, Node, Run, in_order
from deepbsde.problems.formulas.operations import ARITHMETIC, OPERATIONS


class _Step(NamedTuple):
    op: str
    data: Any = None
    # The earlier step that gives each argument, and the axes that it lacks.
    args: tuple[tuple[int, tuple[int, ...]], ...] = ()


class Program:
    """Evaluates `roots`. A node's value has the batch axis and then one axis for each index."""

    def __init__(self, roots: Sequence[Node]) -> None:
        order = in_order(roots)
        slots = {node: slot for slot, node in enumerate(order)}
        self.steps = [_step(node, slots) for node in order]
        self.results = [slots[root] for root in roots]
        self.widest = max((node.size for node in order), default=1)
        self.coordinates = sum(node.op == "coordinate" for node in order)
        last_use = {slot: at for at, step in enumerate(self.steps) for slot, _ in step.args}
        # Dropping a value after its last use keeps a long formula within the memory of a short one.
        self.last_use = last_use | dict.fromkeys(self.results, len(order))

    def __call__(self, x: Tensor, **inputs: Tensor) -> list[Any]:
        """The value of each root: a tensor, or a float for a plain number."""
        values: list[Any] = []
        # The gradient of each single column is as large as x; that of unbind is made only once.
        columns = x.unbind(1) if self.coordinates > x.shape[1] // 8 else None
        for at, (op, data, sources) in enumerate(self.steps):
            if op == "coordinate":
                values.append(x[:, data] if columns is None else columns[data])
                continue
            if op == "input":
                values.append(inputs[data])
                continue
            args = []
            for slot, missing in sources:
                value = values[slot]
                for axis in missing:
                    value = value.unsqueeze(axis)
                args.append(value)
            values.append(_run(op, data, args, x))
            for slot, _ in sources:
                if self.last_use[slot] == at:
                    values[slot] = None
        return [values[slot] for slot in self.results]


def _step(node: Node, slots: dict[Node, int]) -> _Step:
    if node.number is not None:
        return _Step("number", node.number)
    if node.op in ("sum", "largest"):
        (body,) = node.args
        return _Step(node.op, 1 + body.indices.index(node.data), ((slots[body], ()),))
    args = tuple((slots[arg], _missing_axes(arg, node.indices)) for arg in node.args)
    return _Step(node.op, node.data, args)


def _missing_axes(node: Node, indices: tuple[Index, ...]) -> tuple[int, ...]:
    if node.number is not None:
        return ()
    return tuple(1 + axis for axis, index in enumerate(indices) if index not in node.indices)


def _run(op: str, data: Any, args: list[Any], x: Tensor) -> Any:
    match op:
        case "number":
            return data
        case "constant":
            return torch.from_numpy(data).to(x)[None]
        case "element":
            pieces = [_read(x, run) for run in data]
            return torch.cat(pieces, dim=1) if len(pieces) > 1 else pieces[0]
        case "sum":
            return args[0].sum(data)
        case "largest":
            return args[0].amax(data)
    if op not in ARITHMETIC:
        args = [_scalar(arg, x) if isinstance(arg, float) else arg for arg in args]
    return OPERATIONS[op].torch(*args)


def _scalar(value: float, x: Tensor) -> Tensor:
    return torch.tensor(value, dtype=x.dtype, device=x.device)


def _columns(run: Run) -> slice:
    """The positions of a run in rising order, since torch has no negative steps."""
    assert run.first is not None
    last = run.first + run.stride * (run.stop - run.start - 1)
    return slice(min(run.first, last), max(run.first, last) + 1, abs(run.stride))


def _read(x: Tensor, run: Run) -> Tensor:
    if run.first is None:
        return _scalar(run.wall, x).expand(x.shape[0], run.stop - run.start)
    return x[:, _columns(run)] if run.stride > 0 else x[:, _columns(run)].flip(1)


def stacked(values: Sequence[Any], x: Tensor) -> Tensor:
    """Numbers and tensors (n,) as the columns of one tensor."""
    columns = [_scalar(v, x).expand(x.shape[0]) if isinstance(v, float) else v for v in values]
    return torch.stack(columns, dim=1)


def accumulate(out: Tensor, runs: Sequence[Run], value: Any) -> None:
    """Add `value`, which is a number, (n,) or (n, terms), to the columns that `runs` name."""
    for run in runs:
        if run.first is None:
            continue
        piece = value
        if isinstance(value, Tensor) and value.ndim == 1:
            piece = value[:, None]
        elif isinstance(value, Tensor):
            piece = value[:, run.start : run.stop]
            piece = piece if run.stride > 0 else piece.flip(1)
        out[:, _columns(run)].add_(piece)
