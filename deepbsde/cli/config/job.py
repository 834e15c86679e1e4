"""One job's settings as plain data: the configuration, laid over those of an earlier run."""

import copy
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from omegaconf import MISSING, DictConfig, OmegaConf

from deepbsde.cli.config.overrides import key_of, unescaped
from deepbsde.cli.config.schema import Config, completed
from deepbsde.cli.runs import folders
from deepbsde.errors import InputError
from deepbsde.problems.formulas import read_problem_text
from deepbsde.problems.formulas.column_files import read_tables
from deepbsde.threads import thread_count

# The setting with the text of each column file. It is absent if the problem names none.
TABLES = "problem_tables"
# What decides the course of training, and so cannot change on resuming.
_FIXED = (
    *("alpha", "seed", "problem", "problem_text", "loss", "engine", "integrator", "dt"),
    *("training", "trainer.devices", "trainer.num_nodes", "trainer.limit_train_batches"),
    TABLES,
)
LIMITS = ("max_steps", "max_epochs", "max_time")
_OWN_TO_AN_EVALUATION = ("evaluate", "profile", "trainer", "max_seconds")
# What may change when an evaluation goes on.
_FREE_IN_AN_EVALUATION = (
    "trainer.",
    "profile.",
    "checkpoint_seconds",
    "evaluate.samples",
    "max_seconds",
)
_NOT_IN_A_CALIBRATION = (
    *("run", "resume", "trainer", "checkpoint_seconds", "profile"),
    *("evaluate.samples", "evaluate.sensitivities"),
)


@dataclass(frozen=True)
class Job:
    """What one run is to do. It is sent to the other ranks, so it holds only plain data.

    Attributes:
        program: The command as the user typed it, without its settings.
        source: The folder that `resume` or `run` names.
        earlier: The settings found there.
        quiet: Whether to print nothing, as jobs that share a console must.
        restarted: Whether a scheduler has requeued this job, so that `folder` may hold its work.
        resumed: For `evaluate`, the folder that `resume` names. `source` is then its trained run.
    """

    command: str
    program: str
    settings: dict[str, Any]
    folder: Path
    source: Path | None = None
    earlier: dict[str, Any] | None = None
    quiet: bool = False
    restarted: bool = False
    resumed: Path | None = None

    def changed(self, key: str) -> bool:
        """Whether `key` differs from the earlier run's."""
        return self.earlier is not None and select(self.settings, key) != select(self.earlier, key)


def select(settings: dict[str, Any], key: str) -> Any:
    value: Any = settings
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value


def flattened(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        nested = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return flat


def difference(trained: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """Words for the first setting of `asked` under which training would have gone otherwise."""
    old, new = (
        flattened({key: select(s, key) for key in _FIXED}) for s in (completed(trained), asked)
    )
    for key in old | new:
        if old.get(key) != new.get(key):
            if key == "problem_text":
                return "another problem file"
            if key.startswith(TABLES):
                return f"another {_in_words(key)}"
            return f"{key}={old.get(key, 'unset')}, not {new.get(key, 'unset')}"
    return None


def _in_words(key: str) -> str:
    return key.replace("problem_text", "problem file").replace(f"{TABLES}.", "version of ")


def evaluation_difference(begun: dict[str, Any], asked: dict[str, Any]) -> str | None:
    """The first key of `asked` under which an evaluation would have gone otherwise."""
    old, new = flattened(completed(begun)), flattened(asked)
    keys = (key for key in old | new if not key.startswith(_FREE_IN_AN_EVALUATION))
    return next((key for key in keys if old.get(key) != new.get(key)), None)


def settings_of(config: DictConfig) -> dict[str, Any]:
    """The job's part of `config`, held to the schema even if a user's config file left that out."""
    part = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    own: Any = OmegaConf.to_container(part, resolve=True)
    return _as_typed(OmegaConf.to_container(OmegaConf.merge(Config, own)))


def make_job(
    command: str,
    program: str,
    config: DictConfig,
    overrides: list[str],
    folder: Path,
    cwd: Path,
    defaults: dict[str, Any] | None = None,
) -> Job:
    """The job that `config` describes.

    The user has set the keys of `overrides`, and, through config files, those that differ from
    the settings `defaults`.
    """
    settings = settings_of(config)
    typed = [unescaped(key_of(o)) for o in overrides]
    given = [name for name in typed if name.partition(".")[0] in settings]
    from_files = [] if defaults is None else _departures(settings, defaults)
    if settings["problem_file"] is not None and "name" in settings["problem"]:
        raise InputError(
            "problem_file is set in a config file, so its defaults need `override /problem: file`"
        )
    if settings["trainer"]["devices"] == -1:
        settings["trainer"]["devices"] = _all_devices(settings["trainer"]["accelerator"])
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    _require_effect(command, given, settings)
    key, other = ("resume", "run") if command == "train" else ("run", "resume")
    resumed = settings.pop(other)
    if resumed is not None and command == "train":
        raise InputError("run= is not a key of train. Did you mean resume=?")
    if command == "evaluate":
        for name in given:
            if _only_for_training(name):
                raise InputError(f"{name} has no effect on evaluate, which trains nothing")
        # One experiment's file may serve both commands.
        from_files = [name for name in from_files if not _only_for_training(name)]
    file, named = settings["problem_file"], settings.pop(key)
    settings["problem_text"] = None if file is None else read_problem_text(_at(cwd, file))
    if resumed is not None:
        if named is not None:
            raise InputError("run and resume are both given: keep one")
        job = Job(command, program, settings, folder, restarted=restarted)
        keys = [name for name in (*given, *from_files) if name not in (key, other)]
        return _resumed_evaluation(job, _at(cwd, resumed), keys, cwd)
    if named is None:
        return Job(command, program, _with_tables(settings, cwd), folder, restarted=restarted)

    source = _at(cwd, named)
    source = source.parent if source.is_file() else source
    earlier = completed(folders.read_settings(key, source))
    if missing := settings.keys() - earlier.keys():
        raise InputError(f"{folders.shown(source / folders.SETTINGS)} lacks {min(missing)}")
    fresh = _OWN_TO_AN_EVALUATION if command == "evaluate" else ()
    laid = [name for name in (*given, *from_files, *fresh) if name not in (key, other)]
    merged = _with_tables(_overlaid(earlier, settings, laid), cwd, anew=file is not None)
    job = Job(command, program, merged, folder, source, earlier, restarted=restarted)
    _check_continuity(job, f"{key}={folders.shown(source)}")
    return job


def _require_effect(command: str, given: list[str], settings: dict[str, Any]) -> None:
    """Refuse the keys of a calibration in other commands, and theirs in a calibration."""
    if command != "calibrate":
        for name in (name for name in given if name.startswith("calibrate")):
            raise InputError(f"{name} has no effect on {command}: use the command calibrate")
        return
    for name in (*given, *(key for key in ("run", "resume") if settings[key] is not None)):
        if name.startswith(_NOT_IN_A_CALIBRATION):
            raise InputError(
                f"{name} has no effect on calibrate, which starts anew, runs in one process, and "
                "finds one number"
            )


def _with_tables(settings: dict[str, Any], cwd: Path, *, anew: bool = False) -> dict[str, Any]:
    """`settings` with the column files of its problem. Unless `anew`, stored copies come first."""
    if settings["problem_text"] is None:
        return settings
    file, known = _at(cwd, settings["problem_file"]), {} if anew else settings.get(TABLES, {})
    tables = read_tables(
        settings["problem_text"], file.name, settings["problem"], file.parent, known
    )
    rest = {key: value for key, value in settings.items() if key != TABLES}
    return rest | ({TABLES: tables} if tables else {})


def _resumed_evaluation(job: Job, folder: Path, keys: list[str], cwd: Path) -> Job:
    """`job` with the settings of the evaluation in `folder`, apart from its own `keys`."""
    folder = folder.parent if folder.is_file() else folder
    begun, source = folders.read_evaluation(folder)
    begun, anew = completed(begun), job.settings["problem_file"] is not None
    merged = _with_tables(_overlaid(begun, job.settings, keys), cwd, anew=anew)
    if key := evaluation_difference(begun, merged):
        raise InputError(
            f"resume={folders.shown(folder)} was begun with another "
            f"{_in_words(key)}. Leave that out, or start anew."
        )
    return replace(job, settings=merged, source=source, earlier=begun, resumed=folder)


def _departures(settings: dict[str, Any], defaults: dict[str, Any]) -> list[str]:
    """The keys whose values are not the default ones."""
    own, usual = flattened(settings), flattened(defaults)
    for key in usual:
        present = key in own or select(settings, key) is not None
        if not key.startswith("problem.") and (not present or own.get(key) == MISSING):
            raise InputError(
                f"The config lacks {key}. To start from deepbsde's own, give it "
                "`defaults: [config, _self_]`."
            )
    keys = [key for key in own if key not in usual or own[key] != usual[key]]
    if own.get("problem.name") != usual["problem.name"]:
        return ["problem", *(key for key in keys if not key.startswith("problem"))]
    return keys


def _only_for_training(key: str) -> bool:
    return key.partition(".")[0] in ("loss", "training") or key.startswith("trainer.max_")


def _all_devices(accelerator: str) -> int:
    """What Lightning's devices=-1 comes to here. It is stored as a number, for resuming."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return int(os.environ["LOCAL_WORLD_SIZE"])
    return (accelerator != "cpu" and torch.cuda.device_count()) or thread_count()


def _overlaid(earlier: dict[str, Any], settings: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    merged = copy.deepcopy(earlier)
    if "problem" in keys:
        keys = [*keys, "problem_file", "problem_text"]
    for key in keys:
        *parents, last = key.split(".")
        node = merged
        for part in parents:
            if not isinstance(node.get(part), dict):
                node[part] = {}
            node = node[part]
        node[last] = select(settings, key)
    if merged["problem_text"] is not None:
        _drop_synonyms(merged["problem"], keys)
    return merged


def _drop_synonyms(problem: dict[str, Any], keys: list[str]) -> None:
    """A file's parameter has two spellings, and the newer override replaces the older."""
    parameters = problem.get("parameters")
    for name in list(parameters) if isinstance(parameters, dict) else ():
        short, long = f"problem.{name}" in keys, f"problem.parameters.{name}" in keys
        if name in problem and short != long:
            del (problem["parameters"] if short else problem)[name]


def _check_continuity(job: Job, given: str) -> None:
    assert job.earlier is not None
    if job.command == "train":
        if words := difference(job.earlier, job.settings):
            raise InputError(f"{given} was trained with {words}. Leave that out, or start anew.")
    elif job.changed("alpha"):
        raise InputError(
            f"{given} learned V for alpha={job.earlier['alpha']:g}, and that V does not fit "
            f"alpha={job.settings['alpha']:g}. Train again with that alpha."
        )
    elif job.changed("problem.name") or job.changed("problem_text") or _has_edited_table(job):
        raise InputError(
            f"{given} was trained on another problem. Leave out problem= and problem_file=: "
            "the run has its own copy."
        )


def _has_edited_table(job: Job) -> bool:
    old, new = (job.earlier or {}).get(TABLES, {}), job.settings.get(TABLES, {})
    return any(old[name] != new[name] for name in old.keys() & new.keys())


def _at(cwd: Path, path: str) -> Path:
    return cwd / Path(path).expanduser()


def _as_typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {unescaped(str(key)): _as_typed(item) for key, item in value.items()}
    return value
