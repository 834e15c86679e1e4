"""Compose the configuration with Hydra, and hand it to one run or to a sweep."""

import argparse
import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from deepbsde.cli import folders, process_group, schema, stages
from deepbsde.cli.checked_job import check_job
from deepbsde.cli.job import make_job
from deepbsde.cli.overrides import key_of, quoted, suggestion, translate
from deepbsde.cli.sweep import run_sweep
from deepbsde.cli.usage import CONF
from deepbsde.cli.worker_rank import run_worker
from deepbsde.errors import DeepBSDEError, InputError

CONFIG = "config"


def launch(command: str, program: str, options: argparse.Namespace) -> int:
    """Run `command` with the parsed `options`, and return the exit code."""
    sweep = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    if sweep and process_group.under_torchrun():
        raise InputError("A sweep cannot run under torchrun: each of its jobs starts its own ranks")
    if process_group.is_worker():
        run_worker()
        return 0
    overrides = translate(options.overrides, sweep)
    if options.config_dir is not None:
        if not Path(options.config_dir).is_dir():
            raise InputError(f"--config-dir {options.config_dir}: there is no such folder")
        place = quoted(f"file://{Path(options.config_dir).resolve()}")
        overrides.append(f"hydra.searchpath=[{place}]")
    with hydra_app(command) as app:
        if options.cfg:
            app.show_cfg(CONFIG, overrides, options.cfg, package=None)
            return 0
        config = app.compose_config(CONFIG, overrides, RunMode.MULTIRUN if sweep else RunMode.RUN)
        if sweep:
            return run_sweep(app, CONFIG, command, program, config, overrides)
        _run_once(app, command, program, config, overrides)
        return 0


def _run_once(
    app: Any, command: str, program: str, config: DictConfig, overrides: list[str]
) -> None:
    folder = Path(config.hydra.run.dir).expanduser().absolute()
    job = make_job(command, program, config, overrides, folder, Path.cwd())
    if command == "train" and job.source and "hydra.run.dir" not in map(key_of, overrides):
        job = replace(job, folder=job.source)
    # Checked before Hydra makes the folder, so that a mistake leaves nothing behind.
    checked = check_job(job)
    folders.create(job.folder)
    pinned = [f"hydra.run.dir={quoted(job.folder)}"]
    if (job.folder / folders.SETTINGS).exists() and (job.source or command == "evaluate"):
        pinned.append("hydra.output_subdir=null")
    failures: list[Exception] = []

    def task(_: DictConfig) -> None:
        try:
            stages.run(checked)
        except (DeepBSDEError, OSError) as error:
            # Raised through Hydra, it would get a second message of Hydra's own.
            failures.append(error)

    app.run(CONFIG, task, [*overrides, *pinned])
    if failures:
        raise failures[0]


@contextlib.contextmanager
def hydra_app(command: str) -> Iterator[Any]:
    """Hydra on conf/, with its errors put into one sentence.

    `hydra.main` is not used: it prints tracebacks, exits by itself and drops a sweep's results.
    """
    schema.register()
    try:
        with hydra.initialize_config_dir(str(CONF), job_name=command, version_base="1.3"):
            yield GlobalHydra.instance().hydra
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_explained(error)) from None


def _explained(error: BaseException) -> str:
    text = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        known = sorted(set(error.options or ()) - {"file"})
        if group == "hydra/launcher" and name.startswith(("joblib", "submitit")):
            extra = name.partition("_")[0]
            if not any(option.startswith(extra) for option in known):
                return f"{group}={name} needs the package hydra-{extra}-launcher"
        return (
            f"{group}={name} does not exist.{suggestion(name, known)} There are {', '.join(known)}."
        )
    if isinstance(error, OverrideParseException):
        return f"{error.override.lstrip('+')} cannot be read: {text}"
    if match := re.match(r"Ambiguous value for argument '\+*(.*)'", text):
        return f"{match[1]} has several values. Write a list as [a,b], or sweep with -m."
    cause = error if isinstance(error, OmegaConfBaseException) else error.__cause__
    if isinstance(cause, OmegaConfBaseException):
        named = getattr(cause, "full_key", None) or text.removeprefix("Error merging override ")
        return f"{named}: {str(cause).splitlines()[0]}"
    return text
