"""Notices: where a problem is answered as written, but may not be what its owner meant."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch

from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node
from deepbsde.graphs.tensors import Program
from deepbsde.pilot.pilot import Pilot, run_pilot
from deepbsde.problems.functions import Formula, Function
from deepbsde.problems.problem import Problem
from deepbsde.problems.tables import table_uses
from deepbsde.strategies.experiment import Experiment
from deepbsde.threads import serial_torch

# A path ends a little beyond a wall or a stop, where a table may well end too. This share of a
# table's range, or of the paths' time, is no news.
_MARGIN, _LEAST_SHARE = 0.01, 1e-3
# States that are looked at, and the most numbers that a table's argument may have at all of them.
_STATES, _MOST_NUMBERS = 4096, 4_000_000


def notices(experiment: Experiment) -> list[str]:
    """Each as a few sentences. Only a problem with a table needs paths for them."""
    problem = experiment.problem
    found = []
    if problem.has_ito_potential and _noise_follows_state(problem):
        found.append(
            "The noise varies with the state and is read as Itô's, with the drift −∇U, so the "
            "potential is not the free energy of these paths. For a free-energy profile in kT "
            "with a local D, give diffusivity in place of sigma or eps. To say that this is "
            "meant, give the force as drift."
        )
    if table_uses(_every_root(problem)) and problem.cost_at_start() is None:
        with serial_torch(), np.errstate(all="ignore"):
            found += _beyond_tables(
                problem, run_pilot(problem, experiment.simulation, experiment.seed)
            )
    return list(dict.fromkeys(found))


def fresh_notices(experiment: Experiment) -> list[str]:
    """The notices the first time that a problem is asked about, from any start, and then none."""
    known = experiment.problem.compiled
    if known.get("notices"):
        return []
    found = notices(experiment)
    known["notices"] = True
    return found


def warn_of_notices(experiment: Experiment) -> None:
    for notice in fresh_notices(experiment):
        warnings.warn(notice, stacklevel=3)


def _noise_follows_state(problem: Problem) -> bool:
    """Whether σ changes with what it moves, and not only with the time or a drawn parameter."""
    x0, noise = torch.from_numpy(problem.x0)[None], problem.noise
    is_shaken = (noise.sizes(x0)[0] > 0).numpy()
    is_shaken = is_shaken if is_shaken.any() else np.arange(problem.dim) < problem.visible
    if isinstance(noise.function, Formula):
        nodes = graph.in_order(noise.function.output.roots)
        places = (graph.positions(node) for node in nodes if node.op in graph.STATE_LEAVES)
        return any(is_shaken[each[each >= 0]].any() for each in places)
    shifts = np.random.default_rng(0).normal(0, 0.1, (8, problem.dim)) * is_shaken
    with torch.no_grad():
        return not (noise.at(x0 + torch.from_numpy(shifts)) == noise.at(x0)).all()


def _roots(*functions: Function | None) -> list[Node]:
    return [root for each in functions if isinstance(each, Formula) for root in each.output.roots]


def _along_paths(problem: Problem) -> list[Node]:
    return [*_roots(*problem.dynamics), *problem.jumps.roots]


def _in_driver(problem: Problem) -> list[Node]:
    driver = problem.functional.driver
    return [] if driver is None else _roots(driver.function)


def _every_root(problem: Problem) -> list[Node]:
    return [*_along_paths(problem), *_in_driver(problem), *_roots(*problem.costs)]


def _beyond_tables(problem: Problem, pilot: Pilot) -> Iterator[str]:
    states = pilot.draw(pilot.elapsed, _STATES, np.random.default_rng(0))
    x, t = torch.from_numpy(states.x), torch.from_numpy(states.time)
    yield from _beyond(_along_paths(problem), x, t, "of the trial paths' time")
    # V and Z follow the state in a driver's argument, and trial paths know neither.
    unknown = x.new_full((len(x), 1 + problem.noise.sources), torch.nan)
    yield from _beyond(
        _in_driver(problem), torch.cat([x, unknown], 1), t, "of the trial paths' time"
    )
    # A terminal cost is read only where paths end, which is near their last visited states.
    last = np.zeros(len(pilot.stop), int)
    np.maximum.at(last, pilot.states.number, np.arange(len(pilot.states)))
    for k, cost in enumerate(problem.costs):
        if len(ends := pilot.states[last[pilot.stop == k]]):
            x, t = torch.from_numpy(ends.x), torch.from_numpy(ends.time)
            yield from _beyond(_roots(cost), x, t, "of the trial paths' ends")


def _beyond(roots: list[Node], x: torch.Tensor, t: torch.Tensor, whole: str) -> Iterator[str]:
    for argument, low, high in table_uses(roots):
        if any(node.op == "beside" for node in graph.in_order([argument])):
            continue  # It depends on a jump's draw, which no state tells.
        rows = max(1, _MOST_NUMBERS // argument.size)
        (read,) = Program([argument])(x[:rows], time=t[:rows])
        read = read.reshape(len(read), -1).numpy()
        excess = np.nan_to_num(np.maximum(low - read, read - high), nan=0.0)
        if (share := (excess > _MARGIN * (high - low)).any(axis=1).mean()) >= _LEAST_SHARE:
            yield (
                f"A table (interp or spline) that runs from {low:g} to {high:g} is read beyond "
                f"its ends, as far as {read.flat[excess.argmax()]:.3g}, in {100 * share:.3g}% "
                f"{whole}. It keeps its end values there. If that is not meant, extend the table, "
                "or keep paths within it by reflect or stop."
            )
