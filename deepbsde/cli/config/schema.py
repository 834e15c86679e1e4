"""The types of the configuration. Its training and evaluation parts are the library's records."""

import dataclasses
import secrets
from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from deepbsde.results import Evaluation
from deepbsde.training.settings import Training


def _mutable(record: type, without: str = "") -> type:
    """The fields and defaults of a frozen record, which Hydra could not override."""
    fields = [
        # Hydra has no type for a word or a list. The record checks it, and takes None for empty.
        (f.name, Any, field(default=None))
        if f.default == ()
        else (f.name, f.type, field(default=f.default))
        for f in dataclasses.fields(record)
        if f.name != without
    ]
    name = f"{record.__name__}Config"
    # Launchers pickle the schema, and find a class by its module and name.
    made = dataclasses.make_dataclass(name, fields)
    made.__module__ = __name__
    return made


TrainingConfig: Any = _mutable(Training, without="loss")
EvaluationConfig: Any = _mutable(Evaluation)


@dataclass
class ProfileConfig:
    start: Any = MISSING
    end: Any = MISSING
    points: int = MISSING


@dataclass
class CalibrationConfig:
    parameter: str | None = None
    target: float | None = None


@dataclass
class Config:
    """`problem` and `trainer` are open: the problem and Lightning check their own keys."""

    alpha: float = MISSING
    seed: int = MISSING
    problem: dict[str, Any] = field(default_factory=dict)
    problem_file: str | None = MISSING
    loss: str = Training.loss
    engine: str = MISSING
    integrator: str = MISSING
    dt: float | None = MISSING
    training: TrainingConfig = field(default_factory=TrainingConfig)
    trainer: dict[str, Any] = field(default_factory=dict)
    checkpoint_seconds: float = MISSING
    max_seconds: float | None = None
    resume: str | None = MISSING
    run: str | None = MISSING
    evaluate: EvaluationConfig = field(default_factory=EvaluationConfig)
    profile: ProfileConfig = field(default_factory=ProfileConfig)
    calibrate: CalibrationConfig = field(default_factory=CalibrationConfig)


def closed_keys() -> list[str]:
    """Every key and group outside `problem` and `trainer`."""
    keys = []
    for entry in dataclasses.fields(Config):
        keys.append(entry.name)
        if dataclasses.is_dataclass(entry.type):
            keys += [f"{entry.name}.{inner.name}" for inner in dataclasses.fields(entry.type)]
    return keys


def completed(settings: dict[str, Any], record: Any = Config) -> dict[str, Any]:
    """Stored `settings`, with the default of each key that their version did not have yet."""
    added = {}
    for entry in dataclasses.fields(record):
        if dataclasses.is_dataclass(entry.type):
            if isinstance(inner := settings.get(entry.name, {}), dict):
                added[entry.name] = completed(inner, entry.type)
        elif entry.name not in settings and entry.default not in (MISSING, dataclasses.MISSING):
            added[entry.name] = entry.default
    return settings | {key: value for key, value in added.items() if value != {}}


def register() -> None:
    ConfigStore.instance().store(name="schema", node=Config)
    # Keeps apart the folders of runs that start in the same second.
    OmegaConf.register_new_resolver("token", _token, use_cache=True, replace=True)


def _token() -> str:
    return secrets.token_hex(3)
