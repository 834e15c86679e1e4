"""SIGINT and SIGTERM as an exception, which can be put off until a checkpoint is due."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Wrappers such as make and timeout deliver one Ctrl-C twice. A person takes longer than this.
_ECHO_SECONDS = 1.0


class Interrupted(BaseException):
    """A signal ended the work. It is no `Exception`, so that no library swallows it."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}. {advice}".strip())
        self.number, self.exit_code = number, 128 + number


@dataclass
class _State:
    catching: bool = False
    deferring: bool = False
    number: int = 0
    when: float = 0.0


_state = _State()


def _handle(number: int, _: object) -> None:
    if not _state.number:
        _state.number, _state.when = number, time.monotonic()
        if not _state.deferring:
            raise Interrupted(number)
    elif number == signal.SIGINT and time.monotonic() - _state.when > _ECHO_SECONDS:
        raise Interrupted(number)


def received() -> int:
    """The number of the first signal that arrived, or 0."""
    return _state.number


def check() -> None:
    """Raise `Interrupted` if a signal has arrived."""
    if _state.number:
        raise Interrupted(_state.number)


def reclaim() -> None:
    """Take the signals back from a library that has installed its own handlers."""
    if _state.catching:
        for number in _SIGNALS:
            signal.signal(number, _handle)


@contextlib.contextmanager
def catching() -> Iterator[None]:
    """Within this, a signal raises `Interrupted`."""
    if _state.catching or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    _state.catching = True
    try:
        reclaim()
        yield
    finally:
        _state.catching, _state.number = False, 0
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def deferred(deferring: bool = True) -> Iterator[None]:
    """Within this, a signal is only noted for `received`. A second Ctrl-C still raises."""
    before, _state.deferring = _state.deferring, deferring
    try:
        yield
    finally:
        _state.deferring = before
