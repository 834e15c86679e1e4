"""The files of a run's folder."""

import itertools
import json
import shlex
import tempfile
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from deepbsde.errors import InputError
from deepbsde.files import load_tensors

SETTINGS, SETTINGS_FORMAT = "settings.json", 1
CHECKPOINT, CHECKPOINT_FORMAT = "checkpoint.pt", 3
JOURNAL, JOURNAL_FORMAT = "evaluation.pt", 1
RESULT, CALIBRATION, PROBLEM = "result.json", "calibration.json", "problem.yaml"
# The entry of a checkpoint's callbacks that holds the time spent.
TIMER = "Timer"


def shown(path: Path) -> str:
    """`path` as it can be pasted into a shell, after `run=` or `resume=`."""
    # Under hydra.job.chdir the working directory is no longer that of the user's shell.
    cwd = Path(HydraConfig.get().runtime.cwd) if HydraConfig.initialized() else Path.cwd()
    return shlex.quote(str(path.relative_to(cwd) if path.is_relative_to(cwd) else path))


def create(folder: Path) -> None:
    """Make `folder`, and find out now whether it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write to {shown(folder)}: {error.strerror}. "
            "Name another folder with hydra.run.dir=, or hydra.sweep.dir= for a sweep."
        ) from None


def set_aside(folder: Path, *names: str) -> None:
    """Rename result.json to result.1.json, and so on, with one free number for all `names`."""
    present = [folder / name for name in names if (folder / name).exists()]
    number = next(n for n in itertools.count(1) if not any(folder.glob(f"*.{n}.*")))
    for path in present:
        path.rename(path.with_suffix(f".{number}{path.suffix}"))


def read_journal(folder: Path) -> dict[str, Any] | None:
    """The unfinished evaluation in `folder`, if there is one."""
    if not (path := folder / JOURNAL).exists():
        return None
    saved = load_tensors(path, JOURNAL_FORMAT)
    if not {"command", "settings", "source", "solution", "content"} <= saved.keys():
        raise InputError(f"{shown(path)} is not the record of an evaluation")
    return saved


def read_evaluation(folder: Path) -> tuple[dict[str, Any], Path | None]:
    """The settings of the evaluation that `resume` names, and the trained run that it used."""
    given = f"resume={shown(folder)}"
    if not folder.is_dir():
        raise InputError(f"{given}: there is no such folder")
    saved = read_journal(folder)
    if saved is None and (folder / RESULT).exists():
        try:
            saved = json.loads((folder / RESULT).read_bytes())
            saved["settings"]["problem_text"] = saved["problem"].get("text")
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{shown(folder / RESULT)} is truncated or damaged") from None
    if saved is not None and saved["command"] == "evaluate":
        return saved["settings"], saved["source"] and Path(saved["source"])
    if (folder / SETTINGS).exists():
        raise InputError(
            f"{given} is a training run. Go on with it by train {given}, or evaluate it anew "
            f"with run={shown(folder)}"
        )
    raise InputError(f"{given} holds no evaluation to go on with. Start again without resume=.")


def read_settings(key: str, folder: Path) -> dict[str, Any]:
    """The settings of the run that `key` (resume or run) names."""
    path, given = folder / SETTINGS, f"{key}={shown(folder)}"
    if not folder.is_dir():
        raise InputError(f"{given}: there is no such folder")
    if not path.is_file():
        if inner := sorted(folder.glob(f"*/{SETTINGS}")):
            raise InputError(f"{given} holds several runs. Name one, as {shown(inner[0].parent)}")
        raise InputError(f"{given} has no checkpoint yet and no {SETTINGS}: it is no training run")
    try:
        content = json.loads(path.read_bytes())
        newer, settings = content["format"] > SETTINGS_FORMAT, dict(content["settings"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{shown(path)} cannot be read: it is truncated or damaged") from None
    if newer:
        raise InputError(f"{shown(path)} has a newer format than this version's. Upgrade deepbsde.")
    return settings
