"""Files that are either whole or absent, and that say which format they have."""

import csv
import io
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch

from deepbsde.errors import InputError


def write_atomically(path: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Let `write` fill a draft beside `path`, and move it into place once it is on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_atomically(path, lambda file: file.write(text.encode()))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(itertools.chain(*rows))), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(path, text.getvalue())


def load_tensors(path: Path, newest_format: int) -> dict[str, Any]:
    """Read a dictionary that `torch.save` wrote, running none of its code."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # A damaged archive can fail in any of torch's, zipfile's or pickle's ways.
        raise InputError(f"{path} cannot be read: it is truncated or damaged") from None
    found = content.get("format") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise InputError(f"{path} was not written by deepbsde")
    if found > newest_format:
        raise InputError(
            f"{path} has format {found}, and this version reads up to {newest_format}. "
            "Upgrade deepbsde."
        )
    return content
