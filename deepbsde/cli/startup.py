"""What a command does to its own process to start and end sooner. The library does none of it."""

import atexit
import contextlib
import ctypes
import gc
import os
import sys
from collections.abc import Iterator

# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, with the bytes that they are set to.
_ALLOCATOR = {-1: 1 << 27, -3: 1 << 25}
_endings: list[list[int]] = []


def owns_process() -> bool:
    """Whether this process does nothing but run the command, and ends with it."""
    return bool(_endings)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Imports make millions of objects and no garbage, so searching them for any is wasted."""
    was_enabled, modules = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules:
            gc.freeze()
        if was_enabled:
            gc.enable()


def keep_memory() -> None:
    """Have freed arrays reused, where glibc would return each to the system and fault it back."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for option, size in _ALLOCATOR.items():
            mallopt(option, size)


def ending_quickly() -> list[int]:
    """Spare the process the taking apart of torch, if an exit code is put into the list.

    Python first waits for its threads, and runs the exit handlers that are registered later.
    """
    codes: list[int] = []
    _endings.append(codes)

    def end() -> None:
        with contextlib.suppress(OSError, ValueError, IndexError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(codes[0])

    atexit.register(end)
    return codes
