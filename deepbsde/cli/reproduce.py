"""`deepbsde reproduce`: the paper's experiments."""

import difflib
import itertools
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from deepbsde.cli import signals
from deepbsde.errors import DeepBSDEError, InputError, require_choice
from deepbsde.reports.paper.presets import PRESETS, TITLES

_KEYS = ("preset", "figures", "out", "seed")
_FIGURES = "\n".join(f"  {number}  {title}" for number, title in TITLES.items())
_HELP = f"""\
usage: deepbsde reproduce [preset=paper|quick] [figures=1,2,3,4] [out=DIR] [seed=0]

Runs the experiments of Hartmann and Jöster's paper. Writes each figure as PNG, its data as CSV,
and the main numbers in summary.md.

  preset   paper (default): N = 10, M = 100 and the paper's Euler steps.
           quick: fewer paths, longer steps and less training.
  figures  The figures to make. Default: all.
  out      Their folder. Default: a new one under outputs/.
  seed     A whole number, 0 or more.

Figures:
{_FIGURES}"""


@dataclass(frozen=True)
class Selection:
    preset: str
    figures: list[int]
    out: Path | None
    seed: int


def main(argv: list[str]) -> int:
    """Return 0, or 1 if a figure failed, 2 for bad arguments and 128 + n after signal n."""
    if {"-h", "--help"} & set(argv):
        print(_HELP)
        return 0
    try:
        request = parse(argv)
        folder = _make_folder(request.out)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    try:
        with signals.catching():
            return _run(request, folder)
    except signals.Interrupted as stop:
        print(f"{stop} Finished figures are in {folder}", file=sys.stderr)
        return stop.exit_code


def parse(argv: list[str]) -> Selection:
    given: dict[str, str] = {}
    for argument in argv:
        key, _, value = argument.partition("=")
        if key not in _KEYS:
            hint = "".join(f" Did you mean {k}=?" for k in difflib.get_close_matches(key, _KEYS, 1))
            raise InputError(
                f"{key} is not a key of reproduce, which has {', '.join(_KEYS)}.{hint}"
            )
        if not value:
            raise InputError(f"{key} needs a value, as in {key}=…")
        if key in given:
            raise InputError(f"{key} is given twice")
        given[key] = value
    known, seed = [str(number) for number in TITLES], given.get("seed", "0")
    figures = given["figures"].strip("[]").split(",") if "figures" in given else known
    if not seed.isdecimal():
        raise InputError(f"seed must be a whole number, 0 or more, got {seed!r}")
    return Selection(
        require_choice("preset", given.get("preset", "paper"), PRESETS),
        sorted({int(require_choice("each of figures", f.strip(), known)) for f in figures}),
        Path(given["out"]).expanduser() if "out" in given else None,
        int(seed),
    )


def _make_folder(out: Path | None) -> Path:
    """Find out now, and not after minutes of work, whether files can be written."""
    try:
        if out is None:
            return _new_folder(Path("outputs"), time.strftime("paper-%Y-%m-%d-%H-%M-%S"))
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(
            f"cannot write into {out or 'outputs'}: {error.strerror}. Name another folder with out="
        ) from None
    return out


def _new_folder(parent: Path, name: str) -> Path:
    parent.mkdir(exist_ok=True)
    folder, repeats = parent / name, itertools.count(2)
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            folder = parent / f"{name}-{next(repeats)}"


def _run(request: Selection, folder: Path) -> int:
    began, failed = time.monotonic(), []

    def announce(text: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - began), 60)
        # One write for the whole line, because several threads announce.
        print(f"[{minutes}:{seconds:02}] {text}\n", end="", flush=True)

    announce(f"Preset {request.preset}, seed {request.seed}, writing into {folder}")
    with signals.deferred():  # An exception in the middle of torch's import can abort Python.
        from deepbsde.reports.paper.experiments import reproduce
    signals.check()

    for number in request.figures:
        announce(f"Figure {number}. {TITLES[number]}")
        try:
            summary = reproduce(number, PRESETS[request.preset], request.seed, folder, announce)
        except (DeepBSDEError, OSError) as error:
            print(f"Error: figure {number} failed: {error}", file=sys.stderr)
            failed.append(number)
        else:
            announce(f"Wrote {folder / f'paper-{number}.png'}\n\n{summary}")
    if failed:
        print(f"Not made: figures={','.join(map(str, failed))}", file=sys.stderr)
    return int(bool(failed))
