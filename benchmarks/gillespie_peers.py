"""The rate of other packages' Gillespie methods on cases/futile_cycle.yaml.

Each runs one long path, so it pays nothing for starting paths or for a stop test. A second run,
with one more species that every reaction makes, counts the reactions.
"""

import math
import os
import sysconfig
import time
from collections.abc import Callable
from dataclasses import dataclass

import yaml

from benchmarks.known_cases import path_of
from benchmarks.measuring import Row

_COUNTER = "reactions_so_far"
Runner = Callable[[], float]
"""Runs the path, and returns the counter."""


@dataclass(frozen=True)
class _Reaction:
    constant: float
    reactants: list[str]
    products: list[str]


def _network(counts: bool) -> tuple[dict[str, int], list[_Reaction], float]:
    """The start, the reactions and the horizon. The file's rates are all of mass action."""
    keys = yaml.safe_load(path_of("futile_cycle").read_bytes())
    start, reactions = dict(zip(keys["variables"], keys["x0"], strict=True)), []
    for jump in keys["jumps"]:
        constant = math.prod(float(f) for f in jump["rate"].split("*") if f not in start)
        used, made = ([name for name, by in jump["by"].items() if by == k] for k in (-1, 1))
        reactions.append(_Reaction(constant, used, made + [_COUNTER] * counts))
    return start | ({_COUNTER: 0} if counts else {}), reactions, keys["horizon"]


def _rebop(start: dict[str, int], reactions: list[_Reaction], duration: float) -> Runner:
    import rebop  # An optional extra, as is the other peer.

    system = rebop.Gillespie()
    for reaction in reactions:
        system.add_reaction(reaction.constant, reaction.reactants, reaction.products)
    return lambda: float(system.run(start, duration, 1, rng=1).get(_COUNTER, [0])[-1])


def _gillespy2(start: dict[str, int], reactions: list[_Reaction], duration: float) -> Runner:
    import gillespy2

    # It compiles with scons, which it finds in a virtual environment only if that is on the path.
    os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()])
    model = gillespy2.Model()
    model.add_species([gillespy2.Species(name, n, mode="discrete") for name, n in start.items()])
    for k, reaction in enumerate(reactions):
        constant = model.add_parameter(gillespy2.Parameter(f"k{k}", reaction.constant))
        sides = dict.fromkeys(reaction.reactants, 1), dict.fromkeys(reaction.products, 1)
        model.add_reaction(gillespy2.Reaction(f"r{k}", *sides, rate=constant))
    model.timespan(gillespy2.TimeSpan([0, duration]))
    solver = gillespy2.SSACSolver(model=model)
    return lambda: float(dict(solver.run(seed=1)[0]).get(_COUNTER, [0])[-1])


def rate(package: str, horizons: int) -> Row:
    """Reactions a second on one core, over a path as long as so many `horizons`."""
    prepare = {"rebop": _rebop, "gillespy2": _gillespy2}[package]
    runs = []
    for counts in (True, False):
        start, reactions, horizon = _network(counts)
        runs.append(prepare(start, reactions, float(horizons * horizon)))
    count, began = runs[0](), time.perf_counter()
    runs[1]()
    return {"rate": count / (time.perf_counter() - began), "reactions_a_path": count / horizons}
