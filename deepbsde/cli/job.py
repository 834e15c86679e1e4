"""One job's settings as plain data: the configuration, laid over those of an earlier run."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from deepbsde.cli import folders
from deepbsde.cli.overrides import key_of, unescaped
from deepbsde.errors import InputError
from deepbsde.problems.formulas import read_problem_text

# What decides the course of training, and so cannot change on resuming.
_FIXED = (
    *("alpha", "seed", "problem", "problem_text", "loss", "engine", "integrator", "dt"),
    *("training", "trainer.devices", "trainer.num_nodes"),
)
LIMITS = ("max_steps", "max_epochs", "max_time")
_OWN_TO_AN_EVALUATION = ("evaluate", "profile", "trainer")


@dataclass(frozen=True)
class Job:
    """What one run is to do. It is sent to the other ranks, so it holds only plain data.

    Attributes:
        program: The command as the user typed it, without its settings.
        source: The folder that `resume` or `run` names.
        earlier: The settings found there.
        quiet: Whether to print nothing, as jobs that share a console must.
    """

    command: str
    program: str
    settings: dict[str, Any]
    folder: Path
    source: Path | None = None
    earlier: dict[str, Any] | None = None
    quiet: bool = False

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
    old, new = (flattened({key: select(s, key) for key in _FIXED}) for s in (trained, asked))
    for key in old | new:
        if old.get(key) != new.get(key):
            if key == "problem_text":
                return "another problem file"
            return f"{key}={old.get(key, 'unset')}, not {new.get(key, 'unset')}"
    return None


def make_job(
    command: str, program: str, config: DictConfig, overrides: list[str], folder: Path, cwd: Path
) -> Job:
    """The job that `config` describes. `overrides` tell which of its keys the user has set."""
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    settings = _as_typed(OmegaConf.to_container(own, resolve=True))
    given = [unescaped(key_of(o)) for o in overrides if not key_of(o).startswith("hydra")]
    key, other = ("resume", "run") if command == "train" else ("run", "resume")
    if settings.pop(other) is not None:
        raise InputError(f"{other}= is not a key of {command}. Did you mean {key}=?")
    if command == "evaluate":
        for name in given:
            if name.partition(".")[0] in ("loss", "training") or name.startswith("trainer.max_"):
                raise InputError(f"{name} has no effect on evaluate, which trains nothing")
    file, named = settings["problem_file"], settings.pop(key)
    settings["problem_text"] = None if file is None else read_problem_text(_at(cwd, file))
    if named is None:
        return Job(command, program, settings, folder)

    source = _at(cwd, named)
    source = source.parent if source.is_file() else source
    earlier = folders.read_settings(key, source)
    if missing := settings.keys() - earlier.keys():
        raise InputError(f"{folders.shown(source / folders.SETTINGS)} lacks {min(missing)}")
    fresh = _OWN_TO_AN_EVALUATION if command == "evaluate" else ()
    merged = _overlaid(earlier, settings, [*(name for name in given if name != key), *fresh])
    job = Job(command, program, merged, folder, source, earlier)
    _check_continuity(job, f"{key}={folders.shown(source)}")
    return job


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
    elif job.changed("problem.name") or job.changed("problem_text"):
        raise InputError(
            f"{given} was trained on another problem. Leave out problem= and problem_file=: "
            "the run has its own copy."
        )


def _at(cwd: Path, path: str) -> Path:
    return cwd / Path(path).expanduser()


def _as_typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {unescaped(str(key)): _as_typed(item) for key, item in value.items()}
    return value
