"""Check that a graph's gradient is the one that torch gives the function.

A trace records values. They do not show where a function cuts its gradient, as `detach` does, or
replaces it, as a hook or a custom `backward` does.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly, Node
from deepbsde.graphs.tensors import Program
from deepbsde.problems.tracing.escapes import has_custom_backward
from deepbsde.problems.tracing.symbolic import tensors_in
from deepbsde.problems.tracing.tracer import TimedFunction
from deepbsde.problems.tracing.values import Untraceable

_SAMPLES = 512
# The samples lie at distances between these powers of ten, since the units are unknown.
_NEAREST, _FARTHEST = -4, 2
# A function may work in float32 inside.
_TOLERANCE = 1e-4
_FROM_SHAPE = ("new_zeros", "new_ones", "new_full", "new_empty")


class _Cuts(TorchFunctionMode):
    """Notices calls that autograd does not follow, and hooks."""

    def __init__(self) -> None:
        super().__init__()
        self.has_cut = self.has_hook = False

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        is_tracked = any(part.requires_grad for part in tensors_in([*args, *kwargs.values()]))
        result = func(*args, **kwargs)
        if is_tracked and not name.endswith("_like") and name not in _FROM_SHAPE:
            self.has_hook |= name == "register_hook"
            self.has_cut |= name == "__set__" or not torch.is_grad_enabled()
            self.has_cut |= any(
                part.is_floating_point() and not part.requires_grad for part in tensors_in(result)
            )
        return result


def check_slopes(function: TimedFunction, node: Node, points: Tensor, times: Tensor) -> None:
    """Raise `Untraceable` unless `node`, the trace of `function`, has its gradient near `points`.

    Some cuts are harmless, such as that of the largest term in a log-sum-exp, so those are tried.
    A function that could be traced does not branch on its values, and is safe to call anywhere.
    """
    with torch.inference_mode(False), torch.enable_grad():
        x, t = points[:2].clone().requires_grad_(), times[:2].clone()
        with _Cuts() as cuts:
            value = function(x, t)
        if cuts.has_hook or has_custom_backward([value]):
            raise Untraceable("its gradient comes from a hook or a custom autograd.Function")
        if cuts.has_cut and not _slopes_agree(function, node, *_scattered(points, times)):
            raise Untraceable("it cuts its gradient, as detach() and no_grad do")


def _scattered(points: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    rng = np.random.default_rng(0)
    rows = rng.integers(len(points), size=_SAMPLES)
    centres = np.column_stack([points.numpy(force=True), times.numpy(force=True)])[rows]
    distances = 10 ** rng.uniform(_NEAREST, _FARTHEST, (_SAMPLES, 1)) * (1 + abs(centres))
    moved = torch.from_numpy(centres + distances * rng.standard_normal(centres.shape))
    return moved[:, :-1], moved[:, -1].abs()


def _slopes_agree(function: TimedFunction, node: Node, x: Tensor, t: Tensor) -> bool:
    (ours,) = Program([Assembly(tuple(gradient(node)), x.shape[1])])(x, time=t)
    x = x.clone().requires_grad_()
    (true,) = torch.autograd.grad(function(x, t).sum(), x, materialize_grads=True)
    sizes = true.nan_to_num(0.0, 0.0, 0.0).abs().amax(1, keepdim=True)
    # A slope that cancels to nearly 0 keeps the rounding error of its usual size.
    slack = _TOLERANCE * (sizes + _TOLERANCE * sizes.median())
    return not bool((((ours - true).abs() > slack) & true.isfinite()).any())
