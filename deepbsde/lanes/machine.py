"""Compile recorded code, and keep the machine code on disk wherever a folder is writable."""

import contextlib
import ctypes
import functools
import hashlib
import os
import threading
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from deepbsde.files import write_atomically
from deepbsde.lanes.builder import Builder

_LOCK = threading.Lock()
_DIGEST_BYTES = 32
# Longer code is mostly a formula that was written out, and would take minutes to optimise fully.
_LONGEST_OPTIMISED = 3_000_000


class Routine:
    """A compiled function. It runs without the GIL, so threads may call it at once."""

    def __init__(self, builder: Builder) -> None:
        self._names, self._constants = builder.arguments, builder.data()
        self._scratch_bytes = builder.scratch_bytes
        self._local = threading.local()
        with _LOCK:
            self._function = _load(builder.text())[0]

    def __call__(self, **arrays: np.ndarray) -> None:
        """Run on C-contiguous arrays of the kinds that `Builder.argument` was given."""
        if not hasattr(self._local, "scratch"):
            self._local.scratch = np.zeros(self._scratch_bytes + 64, np.uint8)
        table = (ctypes.c_void_p * (2 + len(self._names)))(
            _address(self._constants),
            (_address(self._local.scratch) + 63) // 64 * 64,
            *(_address(arrays[name]) for name in self._names),
        )
        self._function(table)


def _address(array: np.ndarray) -> int:
    assert array.flags.c_contiguous
    # numpy's C interface puts the address right after the object's head. Asking for it through
    # `array.ctypes` takes ten times as long, which is most of a small call.
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


@functools.cache
def _processor() -> tuple[str, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _target(effort: int) -> Any:
    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=effort, jit=True)


@functools.cache
def _load(text: str) -> tuple[Any, Any]:
    """The function, and the engine that owns its memory."""
    # The text is all that goes into the code, so no edit to the package can leave it stale.
    key = hashlib.sha256(f"{_processor()}{llvm.llvm_version_info}{text}".encode()).hexdigest()
    code = _cached(key[:32], text)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(0))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address("run")), engine


def _cached(key: str, text: str) -> bytes:
    file = None
    with contextlib.suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        file = home / "deepbsde" / f"{key}.o"
        stored = file.read_bytes()
        if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return stored[_DIGEST_BYTES:]
    code = _compile(text)
    if file is not None:
        with contextlib.suppress(OSError):
            write_atomically(file, lambda out: out.write(hashlib.sha256(code).digest() + code))
    return code


def _compile(text: str) -> bytes:
    effort = 2 if len(text) < _LONGEST_OPTIMISED else 0
    target, module = _target(effort), llvm.parse_assembly(text)
    module.triple, module.data_layout = _processor()[0], str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=min(effort, 1))
    options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_object(module)
