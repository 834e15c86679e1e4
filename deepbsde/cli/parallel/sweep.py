"""A sweep under any of Hydra's launchers, and its summary."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from deepbsde.cli import signals
from deepbsde.cli.config.checked_job import build_problem
from deepbsde.cli.config.job import Job
from deepbsde.cli.config.overrides import key_of, quoted
from deepbsde.cli.console import Display
from deepbsde.cli.parallel import process_group
from deepbsde.cli.parallel.sweep_task import JobReport, SweepTask, polling, this_process
from deepbsde.cli.runs import folders, outputs
from deepbsde.errors import DeepBSDEError, InputError
from deepbsde.reports import sheets, slopes, tables
from deepbsde.results import Result
from deepbsde.threads import thread_count

_SUBMITIT = ("LocalLauncher", "SlurmLauncher")


def run_sweep(
    app: Any, name: str, make_job: Callable[..., Job], config: DictConfig, overrides: list[str]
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
    launcher = config.hydra.launcher._target_.rpartition(".")[2]
    pinned, variables = _share_cores(launcher, config.hydra, jobs)
    folders.create(folder)
    display, lost = Display(quiet=False), None
    display.say(f"Sweep folder: {folders.shown(folder)}")

    with tempfile.TemporaryDirectory(prefix=".notes-", dir=folder) as notes:
        keys, parallel = [override.key_or_group for override in swept], launcher != "BasicLauncher"
        task = SweepTask(
            make_job, keys, Path(notes), parallel, launcher in _SUBMITIT, this_process()
        )
        try:
            with signals.deferred(), process_group.environment(**variables), polling(task.relay):
                pinned.append(f"hydra.sweep.dir={quoted(folder)}")
                batches = app.multirun(name, task, [*overrides, *pinned])
            outcomes = [returned.return_value for batch in batches for returned in batch]
        except RuntimeError as error:
            # So joblib and submitit report a killed job. They drop the other jobs' outcomes.
            lost, outcomes = str(error).strip().partition("\n")[0], task.outcomes()
        finally:
            task.relay()
    if outcomes:
        _summarise(outcomes, folder, display)
    signals.check()
    done = sum(outcome.result is not None for outcome in outcomes)
    if lost is not None:
        raise DeepBSDEError(f"The launcher gave up, with {done} of {jobs} jobs done: {lost}")
    if done < len(outcomes):
        raise DeepBSDEError(f"{len(outcomes) - done} of {len(outcomes)} jobs failed")
    return 0


def _share_cores(launcher: str, hydra: DictConfig, jobs: int) -> tuple[list[str], dict[str, str]]:
    """The overrides and environment variables that give each job its share of the cores."""
    for key in ("tasks_per_node", "nodes") if launcher in _SUBMITIT else ():
        if hydra.launcher[key] != 1:
            raise InputError(
                f"hydra.launcher.{key} must be 1, or every task would run the same job in the "
                "same folder. For several ranks, set trainer.devices."
            )
    cores, pinned, at_once = thread_count(), [], 1
    if launcher == "JoblibLauncher":
        workers = hydra.launcher.n_jobs
        at_once = min(jobs, workers if workers > 0 else max(1, cores + 1 + workers))
        pinned.append(f"hydra.launcher.n_jobs={at_once}")
    elif launcher == "LocalLauncher":
        # Submitit's local executor starts a whole batch at once, whatever the cores.
        at_once = min(jobs, hydra.sweeper.max_batch_size or cores)
        pinned.append(f"hydra.sweeper.max_batch_size={at_once}")
    elif launcher == "SlurmLauncher" and hydra.launcher.cpus_per_task:
        # Submitit tells only sbatch, and in some versions of Slurm srun does not inherit that.
        return [], {"SRUN_CPUS_PER_TASK": str(hydra.launcher.cpus_per_task)}
    return pinned, {"OMP_NUM_THREADS": str(max(1, cores // at_once))} if at_once > 1 else {}


def _columns(result: Result) -> dict[str, Any]:
    return tables.result_row(result) | tables.law_row(result) | slopes.sensitivity_row(result)


def _summarise(outcomes: list[JobReport], folder: Path, display: Display) -> None:
    rows = [
        {
            **o.swept,
            **(_columns(o.result) if o.result else {}),
            "folder": str(o.folder),
            "error": o.error,
        }
        for o in outcomes
    ]
    folders.set_aside(folder, "sweep.csv", "sweep.png")
    sheets.write_rows(folder / "sweep.csv", rows)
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
