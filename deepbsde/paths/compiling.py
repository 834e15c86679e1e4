"""Compile with numba, keeping the machine code on disk wherever a folder is writable."""

import functools
import hashlib
import importlib.util
import os
import sys
import textwrap
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending
from llvmlite import ir
from numba import types

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
}
_POINTER = types.CPointer(types.float64)
_SIGNATURE = types.void(_POINTER, _POINTER, _POINTER)
_LOCK = threading.Lock()

# numba's annotations keep the typing context in an intrinsic's signature, but callers omit it.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.extending.intrinsic


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`numba.njit` without the GIL, cached when numba finds a place for the cache."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_OPTIONS)(function)


def address_of(body: str) -> int:
    """Compile the body of a `Source`, and return the address that `call` takes."""
    with _LOCK:
        return _compile(body).address


@functools.cache
def _compile(body: str) -> Any:
    text = "import math\n\n\ndef function(x, c, out):\n" + textwrap.indent(body, "    ") + "\n"
    name = "deepbsde_native_" + hashlib.sha256(text.encode()).hexdigest()[:24]
    try:
        return numba.cfunc(_SIGNATURE, cache=True, **_OPTIONS)(_import(name, text))
    except (OSError, RuntimeError):
        scope: dict[str, Any] = {}
        exec(text, scope)
        return numba.cfunc(_SIGNATURE, **_OPTIONS)(scope["function"])


def _import(name: str, text: str) -> Any:
    # numba caches only functions that live in a file.
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "deepbsde"
    file = folder / f"{name}.py"
    if not file.exists() or file.read_text() != text:
        folder.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}.tmp")
        draft.write_text(text)
        draft.replace(file)
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.function


@intrinsic
def pointer(_: Any, array: Any, offset: Any) -> Any:
    """The address of the flat element `offset` of a C array: a view with no reference count."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.gep(data, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), build


@intrinsic
def call(_: Any, address: Any, x: Any, c: Any, out: Any) -> Any:
    """Call a compiled `Source`. Taking an address keeps one cached kernel for all problems."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [arg.type for arg in args[1:]])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.int64, _POINTER, _POINTER, _POINTER), build
