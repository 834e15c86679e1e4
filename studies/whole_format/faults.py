"""Put a known fault back into deepbsde, and see whether the study of the whole format finds it.

    python -m studies faults

Each fault meets those of the study's first 500 draws that have one of its kinds, until one of them
is sound and wrong, crashes or hangs.
"""

import argparse
import signal
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple
from unittest import mock

from studies.random_draws import answering
from studies.random_draws.trials import CRASH
from studies.whole_format import study

_DRAWS, _TRIES, _SECONDS, _HANG = 500, 6, 4, 60


class Fault(NamedTuple):
    """It replaces each name of `patches`, within deepbsde, and may show in draws of `kinds`."""

    kinds: tuple[str, ...]
    patches: dict[str, Any]


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_, **__: value


_NO_INTERFACES = {"problems.interfaces._levels": _always([])}
FAULTS = {
    "no search for basins": Fault(
        ("deep_trap",),
        {
            "strategies.basins.strategy.SeveralBasins._mapped": _always(None),
            "rollouts.search._released": lambda engine, key, pilot, found, left: found,
        },
    ),
    "no search for outlying costs": Fault(
        ("far_minimum",), {"strategies.ensemble.WeightedEnsemble._outlying": _always(None)}
    ),
    "few mirror images": Fault(
        ("many_walls",),
        {
            "integrators.walls._most_images": _always(3),
            "statistics.tally.Tally.is_surprised": _always(False),
        },
    ),
    "a jump in Itô's noise is stepped over": Fault(("ito_jump",), _NO_INTERFACES),
    "a jump in the potential has no slope": Fault(("potential_jump",), _NO_INTERFACES),
    "a jump in Stratonovich's noise has no slope": Fault(("stratonovich_jump",), _NO_INTERFACES),
    "a set with no width is leapt": Fault(
        ("slit",), {"integrators.boundary._may_be_leapt": _always(False)}
    ),
    "steps do not land on dates": Fault(
        ("instant", "window", "equal_time"),
        {"integrators.boundary.BoundaryRule.next_date": lambda self, xp, t, horizon: horizon},
    ),
}


def first_wrong(fault: Fault, seed: int) -> str | None:
    draws = ((number, study.draw(number, seed)) for number in range(_DRAWS))
    meets = (each for each in draws if set(fault.kinds) & set(each[1].label.split()))
    patches = [mock.patch(f"deepbsde.{name}", value) for name, value in fault.patches.items()]
    for patch in patches:
        patch.start()
    try:
        for _, (number, draw) in zip(range(_TRIES), meets, strict=False):
            brief = replace(draw, question=replace(draw.question, seconds=_SECONDS))
            signal.alarm(_HANG)
            trial = answering.attempt(brief, number)
            signal.alarm(0)
            if trial.misleads or trial.status == CRASH:
                return f"draw {number}: {trial}"
    finally:
        mock.patch.stopall()
    return None


def _hung(*_: object) -> None:
    raise TimeoutError(f"no answer in {_HANG} s")


def main() -> None:
    signal.signal(signal.SIGALRM, _hung)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="skip so many faults")
    given, found = parser.parse_args(), 0
    chosen = list(FAULTS.items())[given.first :]
    for name, fault in chosen:
        wrong = first_wrong(fault, given.seed)
        found += wrong is not None
        print(f"{name}: {wrong or 'not found'}", flush=True)
    print(f"Found {found} of {len(chosen)}.")
