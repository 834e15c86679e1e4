"""The ways in which a tensor's numbers reach Python with no ATen operation to show for it."""

from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from deepbsde.problems.tracing.symbolic import SymbolicMemory, tensors_in
from deepbsde.problems.tracing.values import Untraceable

_BRANCHES = "its Python code branches on a tensor's value"
TAKES_NUMBER = "it turns a tensor into a Python number"

_METHODS = {
    **dict.fromkeys(("__bool__", "is_nonzero", "equal", "allclose", "__contains__"), _BRANCHES),
    **dict.fromkeys(("item", "__float__", "__int__", "__index__", "__complex__"), TAKES_NUMBER),
    **dict.fromkeys(("__repr__", "__format__"), "it prints a tensor"),
    **dict.fromkeys(("__deepcopy__", "__reduce_ex__"), "it copies a tensor outside torch"),
    **dict.fromkeys(("numpy", "__array__"), "it leaves torch through .numpy()"),
    **{
        name: f"it leaves torch through .{name}()"
        for name in (
            *("tolist", "apply_", "map_", "map2_", "__dlpack__"),
            *("data_ptr", "storage", "untyped_storage"),
        )
    },
}
_CONSTRUCTORS = ("tensor", "as_tensor", "asarray", "new_tensor", "new")


class Escapes(TorchFunctionMode):
    """Refusals are also added to `refusals`, since the traced code might catch them."""

    def __init__(self, symbolic: SymbolicMemory, refusals: list[Untraceable]) -> None:
        super().__init__()
        self.symbolic, self.refusals = symbolic, refusals

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if reason := self._reason(getattr(func, "__name__", ""), [*args, *kwargs.values()]):
            self.refusals.append(Untraceable(reason))
            raise self.refusals[-1]
        return func(*args, **kwargs)

    def _reason(self, name: str, args: list[Any]) -> str | None:
        if name in _METHODS and self._any_symbolic(args):
            return _METHODS[name]
        # These read the tensors in a list as plain numbers.
        if name in (*_CONSTRUCTORS, "__setitem__"):
            entries = args[2:] if name == "__setitem__" else args
            if self._any_symbolic([arg for arg in entries if not isinstance(arg, Tensor)]):
                return TAKES_NUMBER
        if name in ("__getitem__", "__setitem__"):
            parts = args[1] if isinstance(args[1], tuple) else [args[1]]
            if self._any_symbolic([part for part in parts if isinstance(part, list)]):
                return TAKES_NUMBER
        # This mode is off while one of its own calls runs, so it would not see that code.
        if name in ("grad", "backward") and has_custom_backward(args):
            return "it differentiates a custom autograd.Function"
        return None

    def _any_symbolic(self, args: list[Any]) -> bool:
        return any(map(self.symbolic.is_symbolic, tensors_in(args)))


def has_custom_backward(args: list[Any]) -> bool:
    pending: list[Any] = [tensor.grad_fn for tensor in tensors_in(args)]
    seen = set()
    while pending:
        if (step := pending.pop()) is not None and step not in seen:
            seen.add(step)
            pending += [earlier for earlier, _ in step.next_functions]
    custom: list[Any] = [step for step in seen if isinstance(step, BackwardCFunction)]
    return not all(hasattr(step._forward_cls, "is_traceable_by_deepbsde") for step in custom)
