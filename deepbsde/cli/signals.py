"""SIGINT and SIGTERM as an exception, which can be put off until a checkpoint is due.

Under submitit, Slurm's SIGTERM may mean pre-emption or `scancel`, and only a further signal tells
which. So SIGTERM there only asks for a checkpoint, and that further signal ends the work.
"""

import _thread
import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# Wrappers such as make and timeout deliver one Ctrl-C twice. A person takes longer than this.
_ECHO_SECONDS = 1.0
# Seconds that the work gets after Ctrl-C to save itself, before the process ends without that.
_PATIENCE = 1.6
_SHOW_CURSOR = "\x1b[?25h\n"


class Interrupted(BaseException):
    """A signal ended the work. It is no `Exception`, so that no library swallows it."""

    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name}. {advice}".strip())
        self.number, self.exit_code = number, 128 + number


class OutOfTime(BaseException):
    """The `time_limit` ended the work."""


@dataclass
class _State:
    catching: bool = False
    deferring: bool = False
    number: int = 0
    when: float = 0.0
    requeue_signal: int = 0
    warned: bool = False
    stopping: bool = False
    is_overdue: bool = False
    # What to tell a user whose Ctrl-C ends the process now. With None it has to wait.
    advice: Callable[[], str] | None = str


_state = _State()


def _handle(number: int, _: object) -> None:
    if number == signal.SIGTERM and _state.is_overdue:
        _state.is_overdue = False
        raise OutOfTime
    if number == signal.SIGTERM and _state.requeue_signal and not _state.stopping:
        _state.warned = True
    elif not _state.number:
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


def warned() -> bool:
    """Whether a scheduler has said that it may kill this process at any moment."""
    return _state.warned


def stop() -> None:
    """From any thread, end the work as SIGTERM does where there is no scheduler."""
    _state.stopping = True
    _thread.interrupt_main(signal.SIGTERM)


@contextlib.contextmanager
def catching(requeue_signal: int = 0) -> Iterator[None]:
    """Within this, a signal raises `Interrupted`. `requeue_signal` is submitit's, if it is here."""
    if _state.catching or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (*_SIGNALS, requeue_signal) if number}
    _state.catching, _state.requeue_signal = True, requeue_signal
    try:
        for number in before:
            signal.signal(number, _handle)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        _state.catching = _state.warned = _state.stopping = False
        _state.number = _state.requeue_signal = 0


@contextlib.contextmanager
def shielding_children() -> Iterator[None]:
    """Processes started within this never get the signals that a scheduler sends to a whole job."""
    if not _state.requeue_signal:
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, _state.requeue_signal})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def deferred(deferring: bool = True) -> Iterator[None]:
    """Within this, a signal is only noted for `received`. A second Ctrl-C still raises."""
    before, _state.deferring = _state.deferring, deferring
    try:
        yield
    finally:
        _state.deferring = before


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Within this and `catching`, `OutOfTime` is raised after `seconds`."""
    if not _state.catching or seconds == math.inf:
        yield
        return

    def expire() -> None:
        _state.is_overdue = True
        _thread.interrupt_main(signal.SIGTERM)

    timer = threading.Timer(min(max(seconds, 0), threading.TIMEOUT_MAX), expire)
    try:
        timer.start()
        yield
    finally:
        timer.cancel()
        timer.join()


@contextlib.contextmanager
def advising(advice: Callable[[], str] | None) -> Iterator[None]:
    """What `end_soon_after_ctrl_c` says within this. None makes it wait, whatever comes inside."""
    before = _state.advice
    _state.advice = before and advice
    try:
        yield
    finally:
        _state.advice = before


def end_soon_after_ctrl_c() -> None:
    """End this process even if Ctrl-C finds it in an import, in compiled code or in slow steps.

    Python runs a handler only between two lines of its main thread, but it writes to the wakeup
    file at once. Every file of a run is whole or absent, so its last checkpoint stands.
    """
    heard, told = os.pipe()
    os.set_blocking(told, False)
    signal.set_wakeup_fd(told, warn_on_full_buffer=False)

    def watch() -> None:
        while signal.SIGINT not in os.read(heard, 64):
            pass
        began_in = _state.advice
        time.sleep(_PATIENCE)
        if began_in and (advice := _state.advice):
            stop = Interrupted(signal.SIGINT, advice())
            with contextlib.suppress(OSError):
                os.write(1, _SHOW_CURSOR.encode() * os.isatty(1))
                os.write(2, f"{stop}\n".encode())
            os._exit(stop.exit_code)

    threading.Thread(target=watch, daemon=True).start()
