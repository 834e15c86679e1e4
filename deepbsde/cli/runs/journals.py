"""The file from which an evaluation goes on, and the proof that it is this job's."""

import contextlib
import hashlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch

from deepbsde.api.solution import Solution, experiment_of
from deepbsde.cli.config.job import Job, evaluation_difference
from deepbsde.cli.parallel import process_group
from deepbsde.cli.runs import folders
from deepbsde.files import write_atomically
from deepbsde.statistics.journal import Journal


def read(job: Job) -> dict[str, Any] | None:
    """What an earlier start of this job left. A job that begins anew takes nothing."""
    resumed = job.source if job.command == "train" else job.resumed
    if resumed is None and not job.restarted:
        return None
    for folder in filter(None, (job.folder, resumed)):
        saved = folders.read_journal(folder)
        is_same_command = saved is not None and saved["command"] == job.command
        if saved and is_same_command and not evaluation_difference(saved["settings"], job.settings):
            # The time decides how an estimator is tuned, so rounds under another do not fit.
            is_same_time = saved["settings"].get("max_seconds") == job.settings["max_seconds"]
            return saved if is_same_time else None
    return None


@contextlib.contextmanager
def keeping(job: Job, solution: Solution, saved: dict[str, Any] | None) -> Iterator[Journal]:
    """A journal that is saved if this context is left by an error, and else removed."""
    path, fingerprint = job.folder / folders.JOURNAL, _fingerprint(solution)
    is_kept = process_group.is_first() and job.settings["trainer"]["enable_checkpointing"]
    header = {
        "format": folders.JOURNAL_FORMAT,
        "command": job.command,
        "settings": job.settings,
        "source": job.source and str(job.source),
        "solution": fingerprint,
    }

    def write(content: dict[str, Any]) -> None:
        if is_kept:
            _save(path, header | {"content": _loadable(content)})

    content = saved["content"] if saved and saved["solution"] == fingerprint else None
    if is_kept and content is None:
        # It may hold hours of another job's work.
        folders.set_aside(job.folder, folders.JOURNAL)
    journal = Journal(content or {}, write, job.settings["checkpoint_seconds"])
    try:
        journal.flush()
        yield journal
    except BaseException:
        with contextlib.suppress(OSError):
            journal.flush()
        raise
    if is_kept:
        path.unlink(missing_ok=True)


def _save(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, lambda file: torch.save(content, file))


def _fingerprint(solution: Solution) -> str:
    """A digest of what decides the paths besides the settings: the weights and the version."""
    digest = hashlib.sha256(metadata.version("deepbsde").encode())
    if isinstance(guide := experiment_of(solution).guide, torch.nn.Module):
        for tensor in guide.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()


def _loadable(value: Any) -> Any:
    """`value` without numpy's types, which `weights_only` refuses."""
    if isinstance(value, dict):
        return {_loadable(key): _loadable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_loadable, value))
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    return value.item() if isinstance(value, np.generic) else value
