"""See whether the study of the whole format finds faults that an earlier release is known to have.

    python -m studies faults

That release is unpacked from the history. It gets those of the study's first 500 draws that have
one fault's kinds and no other's, until it calls a wrong answer sound.
"""

import argparse
import contextlib
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.versions import unpacked_release
from studies.random_draws.draw import Draw
from studies.random_draws.workers import solved
from studies.whole_format import study

_DRAWS, _SECONDS, _LEAST_SHARE = 500, 5, 2 / 3
FAULTS = {
    "a basin that no plain path sees": {"deep_trap"},
    "a minimum that no plain path sees": {"far_minimum"},
    "many walls at once": {"many_walls"},
    "a jump in Itô's noise": {"ito_jump"},
    "a jump in the potential": {"potential_jump"},
    "a jump in Stratonovich's noise": {"stratonovich_jump"},
    "a set with no width": {"slit"},
    "a stop that holds for an instant": {"instant", "window"},
}


def _faults_in(draw: Draw) -> list[str]:
    return [name for name, kinds in FAULTS.items() if kinds & set(draw.label.split())]


def _first_wrong(draws: dict[int, Draw]) -> str | None:
    with contextlib.closing(solved(draws.__getitem__, draws, jobs=1)) as trials:
        return next((f"draw {n}: {trial}" for n, trial in trials if trial.misleads), None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, found = parser.parse_args().seed, 0
    draws = [study.draw(number, seed) for number in range(_DRAWS)]
    draws = [replace(each, question=replace(each.question, seconds=_SECONDS)) for each in draws]
    with tempfile.TemporaryDirectory() as folder:
        # The processes that solve the draws inherit this path, and so import the release.
        sys.path.insert(0, str(unpacked_release(Path(folder)).root))
        for name in FAULTS:
            own = {n: each for n, each in enumerate(draws) if _faults_in(each) == [name]}
            wrong = _first_wrong(own)
            found += wrong is not None
            print(f"{name}, in {len(own)} draws: {wrong or 'not found'}", flush=True)
    print(f"Found {found} of {len(FAULTS)}.")
    if found < _LEAST_SHARE * len(FAULTS):
        raise SystemExit("Failed: it must find two thirds.")
