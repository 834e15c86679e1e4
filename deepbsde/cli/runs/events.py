"""A run's last entries for TensorBoard: its settings, its answers and its figures."""

import math
import struct
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import FileWriter
from torch.utils.tensorboard.summary import hparams, scalar

from deepbsde.cli.config.job import Job, flattened
from deepbsde.reports import tables
from deepbsde.results import Result

# A number in one run may be a list or text in the next, and a column of TensorBoard has one type.
_MIXED = ("problem.x0", "profile.start", "profile.end", "trainer.devices", "trainer.max_time")
# Where a PNG file holds its width and height.
_PNG_SIZE = slice(16, 24)


def write_summary(job: Job, result: Result, figures: dict[str, Path]) -> None:
    # The first part is a list of columns, and TensorBoard holds all runs to the first such list
    # that it finds. With none, it shows the columns of every run.
    _, *parts = hparams(_hyperparameters(job), {})
    for name, value in tables.result_row(result).items():
        if isinstance(value, int | float) and math.isfinite(value):
            parts.append(scalar(f"final/{name}", value))
    parts += [_image(name, path.read_bytes()) for name, path in figures.items()]
    writer = FileWriter(str(job.folder))
    try:
        for part in parts:
            writer.add_summary(part)
    finally:
        writer.close()


def _image(name: str, png: bytes) -> Any:
    """The file as it is, where `add_figure` would render and compress it again."""
    width, height = struct.unpack(">II", png[_PNG_SIZE])
    image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    return Summary(value=[Summary.Value(tag=name, image=image)])


def _hyperparameters(job: Job) -> dict[str, Any]:
    flat = flattened({"command": job.command, **job.settings})
    return {
        key: value if isinstance(value, int | float) and key not in _MIXED else str(value)[:200]
        for key, value in flat.items()
        if value is not None and not key.startswith(("problem_text", "problem_tables"))
    }
