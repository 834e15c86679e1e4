"""The numbers of a problem that have a name, and the same problem with one of them changed."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.problems import catalogue, checks
from deepbsde.problems.formulas import syntax
from deepbsde.problems.formulas.messages import listed, suggestion
from deepbsde.problems.problem import Problem
from deepbsde.problems.snapshots import snapshot
from deepbsde.problems.stops import Horizon

_ENTRY = re.compile(r"(.+?)\[([\d,\s]+)\]")
_AT_START = {"x0", "sigma"}


def with_parameters(make: Callable[..., Problem], **values: Any) -> Problem:
    """`make(**values)`, with names by which sensitivities and `calibrate` can vary those values.

    Each value is a number, a list or a matrix:
    `with_parameters(lambda k: Problem(drift=lambda x: -k * x, ...), k=2.0)`.
    """
    arrays = {name: checks.as_array(name, value) for name, value in values.items()}
    if not callable(make) or not isinstance(problem := make(**values), Problem):
        raise InputError("with_parameters needs a function that returns a Problem")
    problem.recipe, problem.maker, problem.parameters = None, (make, values), arrays
    return problem


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number, a list or a matrix. `at` makes the problem in which it has another value."""

    name: str
    value: np.ndarray
    at: Callable[[np.ndarray], Problem]

    def moved(self, entry: int, value: float) -> Problem:
        """The problem in which one entry, counted row by row, has that value."""
        values = self.value.copy()
        values.flat[entry] = value
        return self.at(values)

    def label(self, entry: int) -> str:
        place = np.unravel_index(entry, self.value.shape)
        return self.name + (f"[{','.join(str(i + 1) for i in place)}]" if place else "")


def named(problem: Problem, name: str, key: str) -> Parameter:
    """The parameter `name`, or one entry of it as in k[3]. Errors blame `key`."""
    known, match = parameters_of(problem), _ENTRY.fullmatch(name)
    stem = syntax.normalised(match[1] if match else name)
    whole = next((each for each in known if syntax.normalised(each.name) == stem), None)
    if whole is None:
        names = [each.name for each in known]
        hint = suggestion(stem, names)
        if stem in ("x0", "eps", "sigma"):
            hint = " It is no fixed number here, so name a parameter that it is made of."
        elif problem.recipe is None and problem.maker is None:
            hint += " deepbsde.with_parameters gives names to a Python problem's numbers."
        raise InputError(f"{key}: there is no parameter {name}.{hint} There are {listed(names)}.")
    if match is None:
        return Parameter(name, whole.value, whole.at)
    place, shape = tuple(int(i) - 1 for i in match[2].replace(",", " ").split()), whole.value.shape
    if len(place) != len(shape) or not all(0 <= i < n for i, n in zip(place, shape, strict=True)):
        raise InputError(f"{key}: {whole.name} has the shape {shape}, and entries count from 1")
    entry = int(np.ravel_multi_index(place, shape))
    return Parameter(name, np.array(whole.value[place]), lambda v: whole.moved(entry, float(v)))


def parameters_of(problem: Problem) -> list[Parameter]:
    """The problem's own names, and then those of eps, sigma, horizon and x0 that it leaves free."""
    found = {each.name: each for each in _own(problem)}
    for key, other, there, back in (
        ("sigma", "eps", lambda eps: np.sqrt(2 * eps), lambda sigma: sigma**2 / 2),
        ("eps", "sigma", lambda sigma: sigma**2 / 2, lambda eps: np.sqrt(2 * eps)),
    ):
        given = found.get(other)
        if key not in found and given and given.value.ndim < 2 and (given.value > 0).all():
            found[key] = Parameter(key, np.array(there(given.value)), _through(given, back))
    starts = problem.draw_starts(np.random.default_rng(0), 64)[:, : problem.visible]
    if not np.ptp(starts, axis=0).any():
        found.setdefault("x0", Parameter("x0", starts[0], problem.starting_at))
    return list(found.values())


def _through(given: Parameter, back: Callable[[Any], Any]) -> Callable[[np.ndarray], Problem]:
    return lambda value: given.at(np.array(back(value)))


def _own(problem: Problem) -> list[Parameter]:
    recipe, values = problem.recipe, problem.parameters
    make: Callable[[dict[str, Any]], Problem]
    if recipe is not None and "text" in recipe:
        earlier = recipe.get("changes", {})
        make = lambda new: catalogue.rebuild({**recipe, "changes": earlier | new})  # noqa: E731
    elif recipe is not None:
        values = {key: np.array(v, float) for key, v in recipe["keys"].items() if key != "x0"}
        make = lambda new: catalogue.built_in(recipe["name"], **recipe["keys"] | new)  # noqa: E731
    else:
        values, make = _given_numbers(problem) | values, lambda new: _remade(problem, new)

    def setter(key: str) -> Callable[[np.ndarray], Problem]:
        def at(value: np.ndarray) -> Problem:
            changed, usual = make({key: value.tolist()}), make({})
            # The start follows the parameter, unless it was moved by hand.
            is_moved = not np.array_equal(usual.x0, problem.x0)
            return changed.starting_at(problem.start or problem.x0) if is_moved else changed

        return at

    # A file's own parameters come last, and so win over a key of the same name.
    return [Parameter(key.removeprefix("parameters."), v, setter(key)) for key, v in values.items()]


def _given_numbers(problem: Problem) -> dict[str, np.ndarray]:
    found = {"horizon": np.array(problem.horizon)} if problem.horizon else {}
    for key in ("eps", "sigma"):
        if isinstance(problem.given[key], int | float | Sequence | np.ndarray | torch.Tensor):
            found[key] = checks.as_array(key, problem.given[key])
    return found


def _remade(problem: Problem, new: dict[str, Any]) -> Problem:
    if problem.maker is not None and new.keys() <= problem.maker[1].keys():
        make, values = problem.maker
        return with_parameters(make, **values | {k: _like(values[k], v) for k, v in new.items()})
    if isinstance(end := problem.given["horizon"], Horizon) and "horizon" in new:
        new = {"horizon": Horizon(new["horizon"], end.cost)}
    return Problem(x0=problem.start or problem.x0, **problem.given | new)


def _like(old: Any, new: Any) -> Any:
    """A function gets each value as the kind of thing that it was first given."""
    if isinstance(old, torch.Tensor):
        return torch.tensor(new, dtype=torch.float64)
    return np.array(new) if isinstance(old, np.ndarray) else new


def differences(first: Problem, second: Problem) -> set[str] | None:
    """The parts, as a snapshot names them, in which two problems differ. None if it is unknown."""
    parts = []
    for problem in (first, second):
        if "snapshot" not in problem.compiled:
            problem.compiled["snapshot"] = snapshot(problem.starting_at(problem.x0))
        if (content := problem.compiled["snapshot"]) is None:
            return None
        parts.append(content | {"x0": problem.draw_starts(np.random.default_rng(0), 4).tolist()})
    return {key for key in parts[0] if not _is_same(parts[0][key], parts[1][key])}


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, torch.Tensor):
        return isinstance(b, torch.Tensor) and torch.equal(a, b)
    if isinstance(a, list):
        return isinstance(b, list) and len(a) == len(b) and all(map(_is_same, a, b))
    return bool(a == b)


def require_derivative(problem: Problem, parameter: Parameter, key: str) -> None:
    """Refuse a size, a count, and whatever else cannot change by a little."""
    value, causes = float(parameter.value.flat[0]), []
    for nudge in (1e-4, -1e-4):
        try:
            nudged = parameter.moved(0, value + nudge * (abs(value) or 1.0))
        except InputError as error:
            causes.append(str(error))
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            causes.append(f"the problem's own code raised {error!r}")
    if len(causes) == 2:
        raise InputError(
            f"{key}: {parameter.name} cannot change by a little, so there is no derivative in it "
            f"({causes[0]})"
        )
    is_lattice = problem.noise.is_silent and problem.drift is None and not problem.jumps.draws
    if is_lattice and (differences(problem, nudged) or set()) & {"levels", "walls", *_AT_START}:
        raise InputError(
            f"{key}: {parameter.name} is a count, since the state moves by fixed jumps alone. The "
            "answer changes in steps, and has no derivative. Sweep over it instead."
        )
    if not math.isfinite(value):
        raise InputError(f"{key}: {parameter.name} is {value}, so there is no derivative in it")


def chosen(problem: Problem, names: Sequence[str] | str) -> list[Parameter]:
    """The parameters that `evaluate.sensitivities` asks for. `all` leaves out sizes and counts."""
    key, found = "evaluate.sensitivities", []
    for each in (
        parameters_of(problem) if names == "all" else (named(problem, n, key) for n in names)
    ):
        try:
            require_derivative(problem, each, key)
            found.append(each)
        except InputError:
            if names != "all":
                raise
    # sigma and eps say the same.
    twice = {"eps", "sigma"} if names == "all" else set()
    spare = [each for each in found if each.name in twice][1:]
    return [each for each in found if each not in spare or each.name in _declared(problem)]


def _declared(problem: Problem) -> set[str]:
    return {each.name for each in _own(problem)}
