"""Solve draws in other processes, so that one that hangs or kills its process costs only itself."""

import contextlib
import multiprocessing
import signal
import time
from collections.abc import Callable, Generator, Iterable
from multiprocessing.connection import Connection, wait

from studies.random_draws.draw import Draw
from studies.random_draws.trials import CRASH, HUNG, Trial

Drawer = Callable[[int], Draw]


def _serve(pipe: Connection) -> None:
    # Ctrl-C reaches the whole process group, and the parent then ends its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from studies.random_draws import answering  # It imports torch, which the parent never needs.

    answering.warm_up()
    pipe.send(None)
    with contextlib.suppress(EOFError, ConnectionError):  # The parent has gone.
        while True:
            pipe.send(answering.attempt(*pipe.recv()))


class _Worker:
    """A process that solves one draw at a time. It is replaced when it dies or is cut off."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()
        try:
            self.pipe.recv()
        except EOFError:
            raise SystemExit("deepbsde failed on a built-in problem, before any draw.") from None

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class _Task:
    def __init__(self, worker: _Worker, number: int, draw: Draw) -> None:
        self.worker, self.number, self.draw = worker, number, draw
        worker.pipe.send((draw, number))
        self.began = time.monotonic()
        self.deadline = self.began + draw.question.cutoff

    def outcome(self) -> Trial | None:
        """The trial, or None while it is still under way."""
        seconds = time.monotonic() - self.began
        if self.worker.pipe.poll():
            try:
                return self.worker.pipe.recv()
            except (EOFError, ConnectionError):
                self.worker.stop()
                cause = f"The process ended with code {self.worker.process.exitcode}"
                return Trial(self.draw, CRASH, seconds, advice=cause)
        if time.monotonic() < self.deadline:
            return None
        self.worker.stop()
        return Trial(self.draw, HUNG, seconds)


def solved(
    draw: Drawer, numbers: Iterable[int], jobs: int
) -> Generator[tuple[int, Trial], None, None]:
    """Each number with its trial, as soon as that ends. The number is also the paths' seed."""
    waiting, idle, tasks = list(numbers)[::-1], list[_Worker](), list[_Task]()
    try:
        while waiting or tasks:
            while waiting and len(tasks) < jobs:
                number = waiting.pop()
                drawn = draw(number)
                tasks.append(_Task(idle.pop() if idle else _Worker(), number, drawn))
            patience = min(task.deadline for task in tasks) - time.monotonic()
            wait([task.worker.pipe for task in tasks], max(patience, 0))
            for task in list(tasks):
                if (trial := task.outcome()) is not None:
                    tasks.remove(task)
                    idle += [task.worker] if task.worker.process.is_alive() else []
                    yield task.number, trial
    finally:
        for worker in [*idle, *(task.worker for task in tasks)]:
            worker.stop()
