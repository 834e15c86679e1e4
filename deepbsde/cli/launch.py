"""Compose the configuration with Hydra, and hand it to one run or to a sweep."""

import argparse
import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import (
    ConfigCompositionException,
    HydraException,
    MissingConfigException,
    OverrideParseException,
)
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from deepbsde.cli import signals
from deepbsde.cli.config import schema
from deepbsde.cli.config.checked_job import check_job
from deepbsde.cli.config.job import Job, make_job, settings_of
from deepbsde.cli.config.overrides import key_of, suggestion, translate
from deepbsde.cli.parallel import process_group
from deepbsde.cli.parallel.worker_rank import run_worker
from deepbsde.cli.runs import calibrating, folders, stages
from deepbsde.cli.usage import CONF, CONFIG
from deepbsde.errors import DeepBSDEError, InputError


def launch(command: str, program: str, options: argparse.Namespace, began: float) -> int:
    """Run `command`, which `began` on `time.monotonic`, and return the exit code."""
    if process_group.is_worker():
        run_worker()
        return 0
    with hydra_app(command) as app:
        plain = app.compose_config(CONFIG, [], RunMode.RUN)
        defaults, name = settings_of(plain), options.config_name
        _extend_search_path(app, options.config_path, options.config_dir)
        # Each composing takes a tenth of a second, and only a user's own files can surprise us.
        keys = set(map(key_of, options.overrides))
        has_own = name != CONFIG or options.config_path or options.config_dir
        has_own = has_own or keys & {"hydra.searchpath", "hydra.mode"}
        groups = _groups(app, name, options.overrides, None if has_own else plain)
        overrides = translate(options.overrides, options.multirun, groups)
        sweep = options.multirun or bool(
            has_own and app.get_mode(name, overrides) == RunMode.MULTIRUN
        )
        overrides = translate(options.overrides, sweep, groups)
        if options.cfg or options.info:
            _describe(app, name, overrides, options)
            return 0
        config = app.compose_config(name, overrides, RunMode.MULTIRUN if sweep else RunMode.RUN)
        make = functools.partial(make_job, command, program, defaults=defaults)
        if not sweep:
            _run_once(app, name, make, config, overrides, began)
            return 0
        if command == "calibrate":
            raise InputError("calibrate does not sweep: run it once for each value, without -m")
        if process_group.under_torchrun():
            raise InputError(
                "A sweep cannot run under torchrun: each of its jobs starts its own ranks"
            )
        from deepbsde.cli.parallel.sweep import run_sweep  # A single run need not load it.

        # Its jobs must hear of a Ctrl-C through it, and their summary is worth the wait.
        with signals.advising(None):
            return run_sweep(app, name, make, config, overrides)


def _extend_search_path(app: Any, first: str | None, last: str | None) -> None:
    """Unlike `hydra.searchpath`, this lets the primary config come from these folders too."""
    path = app.config_loader.get_search_path()
    for flag, folder, before in (
        ("--config-path", first, "main"),
        ("--config-dir", last, "schema"),
    ):
        if folder is not None:
            if not (place := Path(folder).expanduser()).is_dir():
                raise InputError(f"{flag} {folder}: there is no such folder")
            path.prepend("command-line", f"file://{place.resolve()}", SearchPathQuery(before))
    app.config_loader.repository.initialize_sources(path)


def _groups(app: Any, name: str, arguments: list[str], known: DictConfig | None) -> dict[str, bool]:
    """Each config group on the search path, and whether the defaults list of `name` has it."""
    searched = [argument for argument in arguments if key_of(argument) == "hydra.searchpath"]
    try:
        runtime = (known or app.compose_config(name, searched, RunMode.RUN)).hydra.runtime
    except ConfigCompositionException:
        # The config needs a choice from the command line, as with `experiment: ???`.
        return {
            key_of(argument): not argument.startswith("+")
            for argument in arguments
            if app.config_loader.get_group_options(key_of(argument))
        }
    places = [Path(source.path) for source in runtime.config_sources if source.schema == "file"]
    return {
        key: key in runtime.choices
        for key in map(key_of, arguments)
        if key in runtime.choices or (key and any((place / key).is_dir() for place in places))
    }


def _describe(app: Any, name: str, overrides: list[str], options: argparse.Namespace) -> None:
    # Composed here first, since Hydra's own printing ends a mistake with a traceback or an exit.
    config = app.compose_config(name, overrides, RunMode.RUN)
    if options.info:
        app.show_info(options.info, name, overrides)
        return
    part = app.get_sanitized_cfg(config, options.cfg)
    if (
        options.package not in (None, "_global_")
        and OmegaConf.select(part, options.package) is None
    ):
        raise InputError(f"--package {options.package}: --cfg {options.cfg} has nothing there")
    app.show_cfg(name, overrides, options.cfg, options.package, options.resolve)


def _run_once(
    app: Any,
    name: str,
    make: Callable[..., Job],
    config: DictConfig,
    overrides: list[str],
    began: float,
) -> None:
    folder = Path(config.hydra.run.dir).expanduser().absolute()
    job = make(config, overrides, folder, Path.cwd())
    resumed = job.source if job.command == "train" else job.resumed
    if resumed and "hydra.run.dir" not in map(key_of, overrides):
        job = replace(job, folder=resumed)
    # Checked before Hydra makes the folder, so that a mistake leaves nothing behind.
    checked = check_job(job)
    folders.create(job.folder)
    config.hydra.run.dir = str(job.folder)
    is_trained = (job.folder / folders.SETTINGS).exists()
    if job.folder == resumed or (is_trained and (checked.job.source or job.command == "evaluate")):
        config.hydra.output_subdir = None
    failures: list[Exception] = []

    def task(_: DictConfig) -> None:
        try:
            (calibrating if job.command == "calibrate" else stages).run(checked, began)
        except (DeepBSDEError, OSError) as error:
            # Raised through Hydra, it would get a second message of Hydra's own.
            failures.append(error)

    # Hydra would compose it all again, which takes as long as a short estimate.
    app.config_loader.load_configuration = lambda **_: config
    app.run(name, task, overrides)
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
    text, _, rest = str(error).strip().partition("\n")
    if text.endswith(":"):
        text += " " + rest.strip().partition("\n")[0]
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if not group:
            return (
                f"There is no config {name}. --config-name takes the name of a YAML file in the "
                "folder that --config-dir names."
            )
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
