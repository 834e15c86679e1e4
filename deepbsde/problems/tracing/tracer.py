"""Trace a function, and check the graph against it."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Assembly, Node
from deepbsde.graphs.rolling import rolled_vector
from deepbsde.graphs.tensors import Program
from deepbsde.problems.tracing.escapes import Escapes
from deepbsde.problems.tracing.recorder import Recorder
from deepbsde.problems.tracing.symbolic import SymbolicMemory
from deepbsde.problems.tracing.values import (
    MIXES_ROWS,
    MOST_NONLINEAR_OPERATIONS,
    Traced,
    Untraceable,
    budget,
    too_large,
)

TimedFunction = Callable[[Tensor, Tensor], Tensor]

# Two batches that share neither size nor points must give one graph. Torch treats an axis of 1
# specially in squeeze, and one of 3 in cross.
_BATCHES = (slice(0, 2), slice(2, 6))
_SMALL_BATCH = 5
_TOLERANCE, _FLOAT32_TOLERANCE = 1e-9, 1e-4


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Nodes form no cycles, and the search for some costs a third of a large trace."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def trace(function: TimedFunction, points: Tensor, times: Tensor) -> np.ndarray:
    """The graph of `function(x, t)`, as an array of scalar nodes shaped like a row of its result.

    `points` (n, dim) and `times` (n,) are float64 states, 8 or more, at which it is safe to call.
    Raises `Untraceable` if the graph might differ from the function anywhere.
    """
    with torch.inference_mode(False), torch.enable_grad(), np.errstate(all="ignore"):
        with budget():
            nodes, float32 = _record(function, points[_BATCHES[0]], times[_BATCHES[0]])
            _limit_size(list(nodes.flat), may_roll=nodes.shape in ((), points.shape[1:]))
            again, _ = _record(function, points[_BATCHES[1]], times[_BATCHES[1]])
        if not np.array_equal(nodes, again):
            raise Untraceable("it changes from call to call, or with the size of the batch")
        _check(nodes, function, points, times, _FLOAT32_TOLERANCE if float32 else _TOLERANCE)
    return nodes


def _record(function: TimedFunction, points: Tensor, times: Tensor) -> tuple[np.ndarray, bool]:
    """The nodes, and whether float32 took part."""
    x, t = _copy(points), _copy(times)
    symbolic = SymbolicMemory()
    coordinates = [graph.coordinate(k) for k in range(x.shape[1])]
    symbolic.write(x, [[Traced(node, row) for node in coordinates] for row in range(len(x))])
    symbolic.write(t, [Traced(graph.time(), row) for row in range(len(x))])
    refusals: list[Untraceable] = []
    recorder = Recorder(symbolic, refusals)
    try:
        with Escapes(symbolic, refusals), recorder:
            result = _call(function, x, t)
    finally:
        if refusals:
            raise refusals[0] from None

    rows = symbolic.read(result).reshape(len(x), -1)
    nodes = [value.node() for value in rows[0]]
    for row, values in enumerate(rows):
        if any(value.row not in (row, None) for value in values):
            raise Untraceable(MIXES_ROWS)
        if [value.node() for value in values] != nodes:
            raise Untraceable("it treats the rows of the batch differently")
    return np.array(nodes, object).reshape(result.shape[1:]), recorder.saw_float32


def _copy(tensor: Tensor) -> Tensor:
    """The function may write to its arguments, or ask for their gradient."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _call(function: TimedFunction, x: Tensor, t: Tensor) -> Tensor:
    count = len(x)
    try:
        result = function(x, t)
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        raise Untraceable(f"it raised {type(error).__name__}: {first_line}") from error
    if not isinstance(result, Tensor) or result.shape[:1] != (count,) or not result.numel():
        raise Untraceable("it does not return a tensor with one row for each state")
    return result


def _limit_size(nodes: list[Node], *, may_roll: bool) -> None:
    """What becomes a loop counts once."""
    if any(node.degree > 1 for node in nodes):
        nodes = rolled_vector(Assembly.of(nodes)).roots if may_roll else nodes
        operations = sum(bool(node.args) for node in graph.in_order(nodes))
        if operations > MOST_NONLINEAR_OPERATIONS:
            raise too_large(MOST_NONLINEAR_OPERATIONS)


def _check(
    nodes: np.ndarray, function: TimedFunction, points: Tensor, times: Tensor, tolerance: float
) -> None:
    x, t = _copy(points), _copy(times)
    traced = Program([Assembly.of(list(nodes.flat))])(x, time=t)[0].reshape(len(x), *nodes.shape)
    # An entry that cancels to nearly 0 keeps the rounding error of its usual size.
    sizes = traced.nan_to_num(0.0, 0.0, 0.0).abs()
    slack = tolerance * (sizes + sizes.quantile(0.75, dim=0) + tolerance * sizes.max())
    for count in (len(x), _SMALL_BATCH):
        true = _call(function, _copy(x[:count]), _copy(t[:count])).detach().to(x)
        ours = traced[:count]
        if true.shape != ours.shape or not torch.all(
            ((true - ours).abs() <= slack[:count]) | (true == ours) | (true.isnan() & ours.isnan())
        ):
            raise Untraceable("its trace gives other values at the sample points")
