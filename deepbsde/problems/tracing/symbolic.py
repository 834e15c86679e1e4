"""The symbolic twins of tensors. They belong to the memory, so views and aliases share them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from deepbsde.problems.tracing.values import Traced, Untraceable

_DTYPES = (torch.float64, torch.float32, torch.int64, torch.int32, torch.bool)
_values = np.frompyfunc(Traced, 1, 1)


class _Memory(NamedTuple):
    # Holding the storage keeps its address from being used again.
    storage: torch.UntypedStorage
    dtype: torch.dtype
    values: np.ndarray
    # Elsewhere the real tensor holds a constant.
    symbolic: np.ndarray


class SymbolicMemory:
    def __init__(self) -> None:
        self._memories: dict[int, _Memory] = {}

    def is_symbolic(self, tensor: Tensor) -> bool:
        memory = self._memory(tensor)
        return memory is not None and bool(_view(memory.symbolic, tensor).any())

    def read(self, tensor: Tensor) -> np.ndarray:
        """A copy of the `Traced` of each entry."""
        memory = self._memory(tensor)
        if memory is None:
            return _constants(tensor)
        symbolic, values = _view(memory.symbolic, tensor), _view(memory.values, tensor)
        return values.copy() if symbolic.all() else np.where(symbolic, values, _constants(tensor))

    def write(self, tensor: Tensor, values: Any) -> None:
        if tensor.dtype not in _DTYPES:
            raise Untraceable(f"{tensor.dtype} is not supported")
        if not tensor.numel():
            return
        memory = self._memory(tensor)
        if memory is None:
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            memory = _Memory(storage, tensor.dtype, np.empty(size, object), np.zeros(size, bool))
            self._memories[storage._cdata] = memory
        _view(memory.values, tensor)[...] = values
        _view(memory.symbolic, tensor)[...] = True

    def forget(self, tensor: Tensor) -> None:
        """From now on `tensor` holds constants."""
        if (memory := self._memory(tensor)) is not None:
            _view(memory.symbolic, tensor)[...] = False

    def _memory(self, tensor: Tensor) -> _Memory | None:
        if tensor.layout != torch.strided or not tensor.numel():
            return None
        storage = tensor.untyped_storage()
        memory = self._memories.get(storage._cdata)
        if memory is not None and (
            tensor.dtype != memory.dtype
            or storage.nbytes() != memory.values.size * tensor.element_size()
        ):
            raise Untraceable("it reinterprets a tensor's memory")
        return memory


def tensors_in(item: Any) -> Iterator[Tensor]:
    if isinstance(item, Tensor):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from tensors_in(part)


def _view(flat: np.ndarray, tensor: Tensor) -> np.ndarray:
    strides = [stride * flat.itemsize for stride in tensor.stride()]
    return np.lib.stride_tricks.as_strided(flat[tensor.storage_offset() :], tensor.shape, strides)


def _constants(tensor: Tensor) -> np.ndarray:
    if tensor.is_complex():
        raise Untraceable(f"{tensor.dtype} is not supported")
    numbers = tensor.detach().to_dense().double().numpy(force=True)
    # A large matrix is mostly zeros, which can share one object.
    distinct, places = np.unique(numbers.ravel(), return_inverse=True)
    return _values(distinct)[places].reshape(numbers.shape)
