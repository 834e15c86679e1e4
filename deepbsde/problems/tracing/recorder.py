"""Repeat each ATen operation on the symbolic.

At this level torch has already turned indexing, einsum, modules and autograd into a short list
of operations.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    _get_current_dispatch_mode,
)

from deepbsde.graphs.operations import Lookup
from deepbsde.problems.tracing.escapes import TAKES_NUMBER
from deepbsde.problems.tracing.moves import MOVES, move
from deepbsde.problems.tracing.pointwise import POINTWISE, truncate
from deepbsde.problems.tracing.reductions import REDUCTIONS
from deepbsde.problems.tracing.symbolic import SymbolicMemory, tensors_in
from deepbsde.problems.tracing.values import Traced, Untraceable, apply, truth

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_UNMARKED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
_FROM_SHAPE = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
_EMPTY = ("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided")
_UNWRITTEN = Traced("it reads an empty tensor before filling it")


class Recorder(TorchDispatchMode):
    """Refusals are also added to `refusals`, since the traced code might catch them."""

    def __init__(self, symbolic: SymbolicMemory, refusals: list[Untraceable]) -> None:
        super().__init__()
        self.symbolic, self.refusals = symbolic, refusals
        self.saw_float32 = False

    def _dispatch(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        try:
            with torch._C.DisableTorchFunction():
                # These arrive whole only in inference mode.
                if func.has_kernel_for_dispatch_key(_COMPOSITE):
                    with self:
                        return func._op_dk(_COMPOSITE, *args, **kwargs)
                return self._record(func, args, kwargs)
        except Untraceable as refusal:
            self.refusals.append(refusal)
            raise

    def _record(self, func: Any, args: Any, kwargs: Any) -> Any:
        name = func.overloadpacket.__name__.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        if func.is_view or torch.Tag.inplace_view in func.tags or name in _UNMARKED_VIEWS:
            return func(*args, **kwargs)
        if name in _EMPTY:
            result = func(*args, **kwargs)
            self.symbolic.write(result, _UNWRITTEN)
            return result

        arguments = _bind(func, args, kwargs)
        outs = {argument.name for argument in func._schema.arguments if argument.is_out}
        inputs = {key: value for key, value in arguments.items() if key not in outs}
        tensors = list(tensors_in(list(inputs.values())))
        if name in _FROM_SHAPE or not any(map(self.symbolic.is_symbolic, tensors)):
            result = func(*args, **kwargs)
            for tensor in tensors_in(result):
                self.symbolic.forget(tensor)
            return result

        # The symbolic go first, since an operation in place overwrites the constants that it reads.
        if name in MOVES:
            values = move(name, func, arguments, self.symbolic)
        else:
            values = self._compute(name, inputs)
        result = func(*args, **kwargs)
        outputs = list(tensors_in(result))
        self.saw_float32 |= any(tensor.dtype == torch.float32 for tensor in tensors + outputs)
        whole = not any(map(_has_fractions, inputs.values()))
        parts = values if isinstance(values, tuple) else (values,)
        for tensor, part in zip(outputs, parts, strict=False):
            part = np.asarray(part, object)
            part = part.reshape(tensor.shape) if part.size == tensor.numel() else part
            self.symbolic.write(tensor, _cast(part, tensor.dtype, whole))
        for tensor in outputs[len(parts) :]:
            self.symbolic.write(tensor, Traced(_unsupported(name)))
        return result

    def _compute(self, name: str, inputs: dict[str, Any]) -> Any:
        if name == "_local_scalar_dense":
            raise Untraceable(TAKES_NUMBER)
        if name not in POINTWISE and name not in REDUCTIONS:
            raise Untraceable(_unsupported(name))
        if name.startswith("bitwise") or name == "pow":
            _refuse_integers(name, inputs)
        dtype = inputs.pop("dtype", None)
        args = [self.symbolic.read(a) if isinstance(a, Tensor) else a for a in inputs.values()]
        if dtype is not None:
            args[0] = _cast(args[0], dtype, not _has_fractions(inputs["self"]))
        if name in REDUCTIONS:
            return REDUCTIONS[name](*args)
        args = [Traced(float(arg)) if isinstance(arg, int | float) else arg for arg in args]
        return np.frompyfunc(POINTWISE[name], len(args), 1)(*args)


# Torch wraps a handler that is defined in the class body, and the wrapper imports its compiler.
Recorder.__torch_dispatch__ = Recorder._dispatch  # type: ignore[method-assign, assignment]


def looked_up(lookup: Lookup, x: Tensor) -> Tensor:
    """A table's values at `x`. In a trace this is one operation, whatever torch needs for it."""
    recorder = _get_current_dispatch_mode()
    if not isinstance(recorder, Recorder):
        return lookup.table.torch(x)
    with _disable_current_modes(), torch._C.DisableTorchFunction():
        result = lookup.table.torch(x)
        if recorder.symbolic.is_symbolic(x):
            recorder.saw_float32 |= x.dtype == torch.float32
            read = np.frompyfunc(lambda value: apply(lookup, value), 1, 1)
            recorder.symbolic.write(result, read(recorder.symbolic.read(x)))
    return result


def _bind(func: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """Every argument by name, in the order of the schema."""
    return {
        argument.name: args[k]
        if k < len(args)
        else kwargs.get(argument.name, argument.default_value)
        for k, argument in enumerate(func._schema.arguments)
    }


def _has_fractions(item: Any) -> bool:
    return isinstance(item, float) or any(part.is_floating_point() for part in tensors_in(item))


def _cast(values: np.ndarray, dtype: torch.dtype, whole: bool) -> np.ndarray:
    """`values` as a tensor of `dtype` would hold them. `whole` says that they are integers."""
    if dtype.is_floating_point or (whole and dtype != torch.bool):
        return values
    return np.asarray(np.frompyfunc(truth if dtype == torch.bool else truncate, 1, 1)(values))


def _refuse_integers(name: str, inputs: dict[str, Any]) -> None:
    """Bits and negative powers of integers follow rules that floats do not."""
    dtype = torch.result_type(inputs["self"], list(inputs.values())[-1])
    exponent = inputs.get("exponent")
    if not (dtype.is_floating_point or dtype == torch.bool or isinstance(exponent, int)):
        raise Untraceable(f"torch.{name} of integers is not supported")


def _unsupported(name: str) -> str:
    name = name.strip("_").removesuffix("_ex").removesuffix("_forward").removeprefix("native_")
    if name.endswith("_backward"):
        return f"the gradient of {name.removesuffix('_backward')} is not supported"
    for module in ("linalg", "special", "fft"):
        name = name.replace(f"{module}_", f"{module}.")
    return f"torch.{name} is not supported"
