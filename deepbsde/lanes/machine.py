"""Compile recorded code, and keep the machine code on disk wherever a folder is writable."""

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from deepbsde.files import write_atomically
from deepbsde.lanes import compiler
from deepbsde.lanes.builder import Builder
from deepbsde.threads import abandoned

_LOCK = threading.Lock()
_DIGEST_BYTES = 32
# Code of this many characters compiles in about a second, during which signals have to wait.
_LONGEST_IN_PROCESS = 600_000
_POLL_SECONDS = 0.1
# How ELF and Mach-O begin. Anything else has been mixed with what some start-up script printed.
_OBJECT_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe")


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
def _load(text: str) -> tuple[Any, Any]:
    """The function, and the engine that owns its memory."""
    # The text is all that goes into the code, so no edit to the package can leave it stale.
    key = hashlib.sha256(
        f"{compiler.processor()}{llvm.llvm_version_info}{text}".encode()
    ).hexdigest()
    code = _cached(key[:32], text)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), compiler.target_machine(0))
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
    is_long = len(text) > _LONGEST_IN_PROCESS and not getattr(sys, "frozen", False)
    return (is_long and _in_child(text)) or compiler.machine_code(text)


def _in_child(text: str) -> bytes | None:
    """Compile in a process that an interrupt can end. None if that does not work here.

    LLVM cannot be interrupted, and a thread left inside it would crash when Python exits.
    """
    try:
        with tempfile.TemporaryFile() as source:
            source.write(text.encode())
            source.seek(0)
            child = subprocess.Popen(
                [sys.executable or "", compiler.__file__],
                stdin=source,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                # Whether Ctrl-C ends the work is for this process to decide.
                start_new_session=True,
            )
    except OSError:
        return None
    with child:
        try:
            while not abandoned():
                with contextlib.suppress(subprocess.TimeoutExpired):
                    code, _ = child.communicate(timeout=_POLL_SECONDS)
                    is_whole = child.returncode == 0 and code.startswith(_OBJECT_MARKS)
                    return code if is_whole else None
            raise CancelledError
        finally:
            child.kill()
