"""A graph as a flat list of torch operations, each on the whole batch and whole vectors."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepbsde.graphs.graph import Assembly, Index, Node, Run, in_order, positions
from deepbsde.graphs.operations import ARITHMETIC, operation


class _Step(NamedTuple):
    op: str
    data: Any = None
    # The earlier step that gives each argument, and the axes that it lacks.
    args: tuple[tuple[int, tuple[int, ...]], ...] = ()


class Program:
    """Evaluates `outputs`. A node's value has the batch axis and then one axis for each index."""

    def __init__(self, outputs: Sequence[Node | Assembly]) -> None:
        self.outputs = list(outputs)
        order = in_order(root for output in outputs for root in output.roots)
        slots = {node: slot for slot, node in enumerate(order)}
        self.steps = [_step(node, slots) for node in order]
        self.results = [[slots[root] for root in output.roots] for output in outputs]
        self.widest = max((node.size for node in order), default=1)
        self.coordinates = sum(node.op == "coordinate" for node in order)
        last_use = {slot: at for at, step in enumerate(self.steps) for slot, _ in step.args}
        # Dropping a value after its last use keeps a long formula within the memory of a short one.
        self.last_use = last_use | {slot: len(order) for row in self.results for slot in row}

    def __call__(self, x: Tensor, **inputs: Tensor) -> list[Any]:
        """The value of each output: a tensor, or a float for a plain number."""
        values: list[Any] = []
        # The gradient of each single column is as large as x; that of unbind is made only once.
        columns = x.unbind(1) if self.coordinates > x.shape[1] // 8 else None
        for at, (op, data, sources) in enumerate(self.steps):
            if op == "coordinate" and columns is not None:
                values.append(columns[data])
            elif op == "input":
                values.append(inputs[data])
            elif op == "beside":
                name, (kind, where, _) = data
                values.append(_run(kind, where, [], inputs[name]))
            else:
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
        return [
            values[slots[0]]
            if isinstance(output, Node)
            else _assembled(output, [values[slot] for slot in slots], x)
            for output, slots in zip(self.outputs, self.results, strict=True)
        ]


def _step(node: Node, slots: dict[Node, int]) -> _Step:
    if node.number is not None:
        return _Step("number", node.number)
    if node.op == "gather":
        return _Step(node.op, positions(node).copy())
    if node.op == "beside":
        name, leaf = node.data
        step = _step(leaf, slots)
        if leaf.op == "element":
            step = step._replace(data=[run._replace(wall=0.0) for run in leaf.data])
        return _Step(node.op, (name, step))
    if node.is_reduction:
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
        case "coordinate":
            return x[:, data]
        case "gather":
            return x[:, torch.from_numpy(data).to(x.device)]
        case "element":
            pieces = [_read(x, run) for run in data]
            return torch.cat(pieces, dim=1) if len(pieces) > 1 else pieces[0]
        case "sum":
            return args[0].sum(data)
        case "largest":
            return args[0].amax(data)
    if op not in ARITHMETIC:
        args = [_scalar(arg, x) if isinstance(arg, float) else arg for arg in args]
    return operation(op).torch(*args)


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


def _assembled(assembly: Assembly, values: list[Any], x: Tensor) -> Tensor:
    pairs = [(term.target, value) for term, value in zip(assembly.terms, values, strict=True)]
    singles = [(target.data, value) for target, value in pairs if not target.indices]
    columns = [column for column, _ in singles]
    if singles:
        filled = [_scalar(v, x) if isinstance(v, float) else v for _, v in singles]
        stacked = torch.stack([value.expand(x.shape[0]) for value in filled], dim=1)
        if len(pairs) == len(singles) and columns == list(range(assembly.size)):
            return stacked
    out = x.new_zeros(x.shape[0], assembly.size)
    if singles:
        out = out.index_add(1, torch.tensor(columns, device=x.device), stacked)
    for (target, node), value in zip(assembly.terms, values, strict=True):
        if not target.indices:
            continue
        value = _scalar(value, x) if isinstance(value, float) else value
        for axis in _missing_axes(node, target.indices):
            value = value.unsqueeze(axis)
        value = value.expand(x.shape[0], *(index.size for index in target.indices))
        if target.op == "gather":
            where = torch.from_numpy(positions(target).flatten()).to(x.device)
            out = out.index_add(1, where, value.flatten(1))
            continue
        for run in target.data:
            if run.first is not None:
                piece = value[:, run.start : run.stop]
                out[:, _columns(run)].add_(piece if run.stride > 0 else piece.flip(1))
    return out
