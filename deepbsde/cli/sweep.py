"""A sweep under any of Hydra's launchers, and its summary.

Jobs may run in other processes or on other machines, so they and the sweep talk through files:
a job that fails leaves a note, and a sweep that is told to stop leaves one for its jobs.
"""

import _thread
import contextlib
import math
import os
import signal
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

from deepbsde.cli import folders, outputs, process_group, signals, stages
from deepbsde.cli.checked_job import build_problem, check_job
from deepbsde.cli.console import Display
from deepbsde.cli.job import make_job
from deepbsde.cli.overrides import key_of, quoted, unescaped
from deepbsde.errors import DeepBSDEError
from deepbsde.estimators.estimate import Result
from deepbsde.files import write_csv, write_text
from deepbsde.paths.threads import thread_count
from deepbsde.reports import tables

_STOP, _ERROR = "stop", "error.txt"
_POLL_SECONDS = 0.25


@dataclass(frozen=True)
class _Outcome:
    folder: Path
    swept: dict[str, Any]
    settings: dict[str, Any] | None = None
    result: Result | None = None
    error: str | None = None


@dataclass(frozen=True)
class _Task:
    """Hydra's task function. It never raises, so that one job's failure spares the others."""

    command: str
    program: str
    keys: list[str]
    notes: Path
    parallel: bool
    owner: tuple[str, int]

    def __call__(self, config: DictConfig) -> _Outcome:
        hydra = HydraConfig.get()
        folder, choices = Path(hydra.runtime.output_dir), hydra.runtime.choices
        swept = {unescaped(k): choices.get(k) or _value(config, k) for k in self.keys}
        outcome, label = _Outcome(folder, swept), f"Job {hydra.job.num} ({tables.label(swept)})"
        if signals.received() or (self.notes / _STOP).exists():
            return replace(outcome, error="not started")
        if self.owner != _process():
            # Between its jobs, a launcher's worker leaves Ctrl-C to the sweep.
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        Display(self.parallel).say(f"\n{label}")
        try:
            with signals.catching(), signals.deferred(False), _polling(self._obey):
                overrides, cwd = list(hydra.overrides.task), Path(hydra.runtime.cwd)
                job = make_job(self.command, self.program, config, overrides, folder, cwd)
                result = stages.run(check_job(replace(job, quiet=self.parallel)))
            if self.parallel:
                self._tell(hydra.job.num, f"{label} is done.")
            return replace(outcome, settings=job.settings, result=result)
        except (Exception, signals.Interrupted) as error:
            foreseen = isinstance(error, DeepBSDEError | OSError | signals.Interrupted)
            message = str(error) if foreseen else f"{error!r}; see {folders.shown(folder / _ERROR)}"
            write_text(folder / _ERROR, f"{error}\n" if foreseen else traceback.format_exc())
            self._tell(hydra.job.num, f"{label} failed: {message}")
            return replace(outcome, error=message)

    def _obey(self) -> None:
        if (self.notes / _STOP).exists() and not signals.received():
            _thread.interrupt_main(signal.SIGTERM)

    def _tell(self, number: int, news: str) -> None:
        if self.owner == _process():
            print(news, file=sys.stderr)
        else:
            write_text(self.notes / f"{number}.txt", news)

    def relay(self) -> None:
        """In the sweep's process: print the jobs' news, and pass a signal on to them."""
        for note in sorted(self.notes.glob("*.txt")):
            print(note.read_text("utf-8"), file=sys.stderr)
            note.unlink()
        if signals.received():
            (self.notes / _STOP).touch()


def run_sweep(
    app: Any, name: str, command: str, program: str, config: DictConfig, overrides: list[str]
) -> int:
    """Run every job, write the summary, and return the exit code."""
    listed = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create(app.config_loader).parse_overrides([*listed, *overrides])
    swept = [override for override in parsed if override.is_discrete_sweep()]
    jobs = math.prod(len(list(override.sweep_string_iterator())) for override in swept)
    folder = Path(config.hydra.sweep.dir)
    if "hydra.run.dir" in map(key_of, overrides) and "hydra.sweep.dir" not in map(
        key_of, overrides
    ):
        folder = Path(config.hydra.run.dir)
    folder = folder.expanduser().absolute()
    folders.create(folder)
    display = Display(quiet=False)
    display.say(f"Sweep folder: {folders.shown(folder)}")

    launcher, cores = config.hydra.launcher._target_.rpartition(".")[2], thread_count()
    pinned, at_once = [f"hydra.sweep.dir={quoted(folder)}"], 1
    if launcher == "JoblibLauncher":
        workers = config.hydra.launcher.n_jobs
        at_once = min(jobs, workers if workers > 0 else max(1, cores + 1 + workers))
        pinned.append(f"hydra.launcher.n_jobs={at_once}")
    elif launcher == "LocalLauncher":
        # Submitit's local executor starts a whole batch at once, whatever the cores.
        at_once = min(jobs, config.hydra.sweeper.max_batch_size or cores)
        pinned.append(f"hydra.sweeper.max_batch_size={at_once}")
    threads = {"OMP_NUM_THREADS": str(max(1, cores // at_once))} if at_once > 1 else {}

    with tempfile.TemporaryDirectory(prefix=".notes-", dir=folder) as notes:
        keys = [override.key_or_group for override in swept]
        task = _Task(command, program, keys, Path(notes), launcher != "BasicLauncher", _process())
        try:
            with signals.deferred(), process_group.environment(**threads), _polling(task.relay):
                batches = app.multirun(name, task, [*overrides, *pinned])
        except RuntimeError as error:
            # So joblib and submitit report a job whose process was killed.
            signals.check()
            cause = str(error).strip().partition("\n")[0]
            raise DeepBSDEError(
                f"The launcher lost a job: {cause} Finished jobs are in {folders.shown(folder)}"
            ) from None
        finally:
            task.relay()
    outcomes = [returned.return_value for batch in batches for returned in batch]
    _summarise(outcomes, folder, display)
    signals.check()
    if failed := sum(outcome.result is None for outcome in outcomes):
        raise DeepBSDEError(f"{failed} of {len(outcomes)} jobs failed")
    return 0


def _summarise(outcomes: list[_Outcome], folder: Path, display: Display) -> None:
    rows = [
        {
            **o.swept,
            **(tables.result_row(o.result) if o.result else {}),
            "folder": str(o.folder),
            "error": o.error,
        }
        for o in outcomes
    ]
    folders.set_aside(folder, "sweep.csv", "sweep.png")
    write_csv(folder / "sweep.csv", rows)
    display.say("")
    display.show(tables.sweep_table([o.swept for o in outcomes], [o.result for o in outcomes]))
    done = [o for o in outcomes if o.result and o.settings]
    if done:
        keys = list(done[0].swept)
        values = [o.swept[keys[0]] if len(keys) == 1 else tables.label(o.swept) for o in done]
        problems = [build_problem(o.settings or {}) for o in done]
        results, key = [o.result for o in done], keys[0] if len(keys) == 1 else "job"
        outputs.save_figure(
            folder / "sweep.png",
            lambda figures: figures.sweep_figure(key, values, results, problems),
        )
    display.say(f"Summary: {folders.shown(folder / 'sweep.csv')}")


def _value(config: DictConfig, key: str) -> Any:
    value = OmegaConf.select(config, key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


@contextlib.contextmanager
def _polling(action: Callable[[], None]) -> Iterator[None]:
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
