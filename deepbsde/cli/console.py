"""What a job shows while it works: a few lines, and one bar with the time left."""

from typing import Self

from rich import progress
from rich.console import Console, RenderableType

# A log file has no width, and a table should not be folded to fit it.
_LOG_WIDTH = 200


def make_console(quiet: bool = False) -> Console:
    console = Console(quiet=quiet, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _LOG_WIDTH
    return console


class Display:
    """Use it as a context, within which `advance` moves the bar."""

    def __init__(self, quiet: bool, bars: bool = True) -> None:
        self.console = make_console(quiet)
        self._bars = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(bar_width=20),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(compact=True),
            progress.TextColumn("{task.fields[note]}"),
            console=self.console,
            transient=True,
            refresh_per_second=4,
            disable=quiet or not bars or not self.console.is_terminal,
        )

    @property
    def has_bar(self) -> bool:
        return not self._bars.disable

    def __enter__(self) -> Self:
        if self.has_bar:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.has_bar:
            self._bars.stop()

    def say(self, line: str) -> None:
        # Unbroken, so that a path or a command can be copied.
        self.console.print(line, soft_wrap=True)

    def show(self, table: RenderableType) -> None:
        self.console.print(table)

    def advance(self, stage: str, done: int, total: int | None, note: str = "") -> None:
        """Put the bar of `stage` at `done` of `total`. It replaces the bar of any other stage."""
        bars = self._bars
        if bars.tasks and bars.tasks[0].description != stage:
            bars.remove_task(bars.task_ids[0])
        if not bars.tasks:
            bars.add_task(stage, total=total, completed=done, note=note)
        bars.update(bars.task_ids[0], completed=done, total=total, note=note)
