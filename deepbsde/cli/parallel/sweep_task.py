"""One job of a sweep, as a launcher calls it.

Jobs may run in other processes or on other machines, so they and the sweep talk through files: a
job leaves its news and its outcome, and a sweep that is told to stop leaves a note for its jobs.
"""

import contextlib
import os
import pickle
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import check_job
from deepbsde.cli.config.job import Job
from deepbsde.cli.config.overrides import unescaped
from deepbsde.cli.console import Display
from deepbsde.cli.runs import folders, stages
from deepbsde.errors import DeepBSDEError
from deepbsde.files import write_atomically, write_text
from deepbsde.reports import tables
from deepbsde.results import Result

_STOP, _ERROR = "stop", "error.txt"
# In a job's folder: the sweep that began it, by which a requeued job knows its own files.
_CLAIM = ".sweep"
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class JobReport:
    folder: Path
    swept: dict[str, Any]
    settings: dict[str, Any] | None = None
    result: Result | None = None
    error: str | None = None


@dataclass(frozen=True)
class SweepTask:
    """Hydra's task function. A job's failure is returned, not raised, to spare the others.

    Attributes:
        make_job: Takes the config, the overrides, the job's folder and the working directory.
        keys: Those that are swept.
        notes: The folder through which the jobs and the sweep talk.
        owner: The sweep's own process.
    """

    make_job: Callable[..., Job]
    keys: list[str]
    notes: Path
    parallel: bool
    under_submitit: bool
    owner: tuple[str, int]

    def __call__(self, config: DictConfig) -> JobReport:
        hydra = HydraConfig.get()
        folder, choices = Path(hydra.runtime.output_dir), hydra.runtime.choices
        swept = {unescaped(k): choices.get(k) or _value(config, k) for k in self.keys}
        outcome, number = JobReport(folder, swept), hydra.job.num
        if signals.received() or (self.notes / _STOP).exists():
            return self._record(number, replace(outcome, error="not started"))
        # This stands if the process is killed.
        self._record(number, replace(outcome, error="had not ended when the launcher gave up"))
        if self.owner != this_process():
            # Between its jobs, a launcher's worker leaves Ctrl-C to the sweep.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        label = f"Job {number} ({tables.label(swept)})"
        Display(self.parallel).say(f"\n{label}")
        try:
            settings, result = self._run(config, folder)
        except (Exception, signals.Interrupted) as error:
            foreseen = isinstance(error, DeepBSDEError | OSError | signals.Interrupted)
            message = str(error) if foreseen else f"{error!r}; see {folders.shown(folder / _ERROR)}"
            write_text(folder / _ERROR, f"{error}\n" if foreseen else traceback.format_exc())
            self._tell(number, f"{label} failed: {message}")
            return self._record(number, replace(outcome, error=message))
        outcome = self._record(number, replace(outcome, settings=settings, result=result))
        if self.parallel:
            self._tell(number, f"{label} is done.")
        return outcome

    def _run(self, config: DictConfig, folder: Path) -> tuple[dict[str, Any], Result]:
        hydra, claim, began = HydraConfig.get(), folder / _CLAIM, time.monotonic()
        requeue_signal = _submitit_signal() if self.under_submitit else 0
        try:
            with signals.catching(requeue_signal), signals.deferred(False), polling(self._obey):
                overrides, cwd = list(hydra.overrides.task), Path(hydra.runtime.cwd)
                job = self.make_job(config, overrides, folder, cwd)
                again = job.restarted or (claim.exists() and claim.read_text() == self.notes.name)
                checked = check_job(replace(job, quiet=self.parallel, restarted=again))
                if self.under_submitit:
                    write_text(claim, self.notes.name)
                return job.settings, stages.run(checked, began)
        except signals.Interrupted as stop:
            if stop.number == requeue_signal:
                _requeue(stop)
            raise

    def _obey(self) -> None:
        if (self.notes / _STOP).exists() and not signals.received():
            signals.stop()

    def _tell(self, number: int, news: str) -> None:
        if self.owner == this_process():
            print(news, file=sys.stderr)
        else:
            write_text(self.notes / f"{number}.txt", news)

    def _record(self, number: int, outcome: JobReport) -> JobReport:
        write_atomically(self.notes / f"{number}.outcome", lambda file: pickle.dump(outcome, file))
        return outcome

    def outcomes(self) -> list[JobReport]:
        """In the sweep's process: how each job that has begun stands, in order."""
        notes = sorted(self.notes.glob("*.outcome"), key=lambda note: int(note.stem))
        return [pickle.loads(note.read_bytes()) for note in notes]

    def relay(self) -> None:
        """In the sweep's process: print the jobs' news, and pass a signal on to them."""
        for note in sorted(self.notes.glob("*.txt")):
            print(note.read_text("utf-8"), file=sys.stderr)
            note.unlink()
        if signals.received():
            (self.notes / _STOP).touch()


def _submitit_signal() -> int:
    """The signal by which submitit hears of pre-emption and of the time limit."""
    from submitit import JobEnvironment

    return signal.Signals[f"SIG{JobEnvironment.USR_SIG}"]


def _requeue(stop: signals.Interrupted) -> None:
    """Now that the job is saved, hand the signal to submitit, which requeues it and exits."""
    from submitit.core.utils import UncompletedJobError

    try:
        signal.raise_signal(stop.number)
    except UncompletedJobError:
        raise DeepBSDEError(
            f"It reached hydra.launcher.timeout_min too often to be requeued. {stop}"
        ) from None


def _value(config: DictConfig, key: str) -> Any:
    value = OmegaConf.select(config, key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@contextlib.contextmanager
def polling(action: Callable[[], None]) -> Iterator[None]:
    over = threading.Event()

    def poll() -> None:
        while not over.wait(_POLL_SECONDS):
            action()

    thread = threading.Thread(target=poll, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
