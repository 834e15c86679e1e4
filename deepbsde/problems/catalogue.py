"""The built-in problems, and recipes: plain data from which a problem is made again."""

import dataclasses
import difflib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from deepbsde.errors import InputError, require_choice, require_integer, require_number
from deepbsde.problems import formulas
from deepbsde.problems.checks import as_point
from deepbsde.problems.formulas import column_files
from deepbsde.problems.functions import LinearDrift
from deepbsde.problems.problem import Problem
from deepbsde.problems.stops import InsideBall, OutsideBall

_MOST_DIMENSIONS = 10_000


@dataclass(frozen=True)
class BuiltIn(ABC):
    """A family of problems whose fields are its keys. In each, σ = √(2 eps)."""

    eps: float
    x0: Any = 0.0

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if key == "dim":
                dim = require_integer("problem.dim", value, at_least=1)
                if dim > _MOST_DIMENSIONS:
                    raise InputError(f"problem.dim must be {_MOST_DIMENSIONS} or less, got {dim}")
                object.__setattr__(self, "dim", dim)
            elif key != "x0":
                require_number(f"problem.{key}", value, above=None if key == "theta" else 0)

    def noise_and_start(self, dim: int) -> dict[str, Any]:
        return {"sigma": math.sqrt(2 * self.eps), "x0": as_point("problem.x0", self.x0, dim)}

    @abstractmethod
    def build(self) -> Problem: ...


@dataclass(frozen=True)
class BrownianBall(BuiltIn):
    """Exit time of Brownian motion from a ball."""

    dim: int = 100
    radius: float = 10.0
    eps: float = 0.05

    def drift(self) -> LinearDrift | None:
        return None

    def build(self) -> Problem:
        stop, rest = OutsideBall(self.radius), self.noise_and_start(self.dim)
        return Problem(drift=self.drift(), stop=stop, running_cost=1.0, **rest)


@dataclass(frozen=True)
class OUBall(BrownianBall):
    """Exit time from a ball, with the drift −θx."""

    dim: int = 1
    radius: float = 1.0
    theta: float = 1.0
    eps: float = 0.25

    def drift(self) -> LinearDrift:
        return LinearDrift(-self.theta * np.eye(self.dim))


@dataclass(frozen=True)
class OUChain(BrownianBall):
    """Exit time from a ball, with the drift −Θx and Θ = tridiag(−1, 2, −1)."""

    def drift(self) -> LinearDrift:
        return LinearDrift(np.eye(self.dim, k=-1) - 2 * np.eye(self.dim) + np.eye(self.dim, k=1))


@dataclass(frozen=True)
class DoubleWell(BuiltIn):
    """Time to reach x ≥ 1 in the potential barrier (x² − 1)²."""

    barrier: float = 1.0
    eps: float = 0.25
    x0: Any = -1.0

    def build(self) -> Problem:
        return formulas.problem_from_mapping(
            {
                "variables": ["x"],
                "parameters": {"barrier": self.barrier},
                "potential": "barrier*(x^2 - 1)^2",
                "eps": self.eps,
                "running_cost": 1,
                "stop": [{"where": "x >= 1", "cost": 0}],
                "x0": as_point("problem.x0", self.x0, 1).tolist(),
            }
        )


@dataclass(frozen=True)
class ShellCommittor(BuiltIn):
    """Probability that Brownian motion reaches the outer sphere before the inner one."""

    dim: int = 10
    inner: float = 1.0
    outer: float = 2.0
    eps: float = 0.5
    x0: Any = None

    def build(self) -> Problem:
        if self.inner >= self.outer:
            raise InputError(f"problem.inner must be less than problem.outer = {self.outer:g}")
        x0 = [1.1] + [0.0] * (self.dim - 1) if self.x0 is None else self.x0
        stops = [InsideBall(self.inner, cost=0.0), OutsideBall(self.outer, cost=1.0)]
        return Problem(stop=stops, **dataclasses.replace(self, x0=x0).noise_and_start(self.dim))


@dataclass(frozen=True)
class OUExitProbability(OUBall):
    """Probability of leaving a ball by the horizon, with the drift −θx."""

    eps: float = 0.03
    horizon: float = 1.0

    def build(self) -> Problem:
        stop, rest = OutsideBall(self.radius, cost=1.0), self.noise_and_start(self.dim)
        return Problem(drift=self.drift(), stop=stop, horizon=self.horizon, **rest)


@dataclass(frozen=True)
class HJBLinearQuadratic(BuiltIn):
    """Brownian motion that pays log((1 + |x|²) / 2) at the horizon."""

    dim: int = 100
    eps: float = 1.0
    horizon: float = 1.0

    def build(self) -> Problem:
        return formulas.problem_from_mapping(
            {
                "variables": {"x": self.dim},
                "eps": self.eps,
                "horizon": {"time": self.horizon, "cost": "log((1 + sum(x[i]^2))/2)"},
                "x0": 0,
            }
        ).starting_at(as_point("problem.x0", self.x0, self.dim))


@dataclass(frozen=True)
class AllenCahn(BuiltIn):
    """∂ₜV + eps ΔV + V − V³ = 0, with V = 1 / (2 + 0.4 |x|²) at the horizon.

    The defaults are those of E, Han and Jentzen (2017).
    """

    dim: int = 100
    eps: float = 1.0
    horizon: float = 0.3

    def build(self) -> Problem:
        return formulas.problem_from_mapping(
            {
                "variables": {"x": self.dim},
                "eps": self.eps,
                "driver": "V - V^3",
                "horizon": {"time": self.horizon, "cost": "1/(2 + 0.4*sum(x^2))"},
                "x0": 0,
            }
        ).starting_at(as_point("problem.x0", self.x0, self.dim))


BUILT_IN: dict[str, type[BuiltIn]] = {
    "brownian_ball": BrownianBall,
    "ou_ball": OUBall,
    "ou_chain": OUChain,
    "double_well": DoubleWell,
    "shell_committor": ShellCommittor,
    "ou_exit_probability": OUExitProbability,
    "hjb_lq": HJBLinearQuadratic,
    "allen_cahn": AllenCahn,
}


def built_in(name: str, **keys: Any) -> Problem:
    """A built-in problem with some of its keys changed: `built_in("ou_ball", dim=2)`."""
    family = BUILT_IN[require_choice("problem", name, BUILT_IN)]
    known = [field.name for field in dataclasses.fields(family)]
    for key in keys.keys() - known:
        hint = "".join(f" Did you mean {k}?" for k in difflib.get_close_matches(key, known, 1))
        raise InputError(
            f"problem.{key} is not a key of {name}, which has {', '.join(known)}.{hint}"
        )
    chosen = family(**keys)
    problem = chosen.build()
    problem.recipe = {"name": name, "keys": _plain(vars(chosen))}
    return problem


def load_problem(path: str | Path, **overrides: Any) -> Problem:
    """Read a problem file, with some of its parameters changed: `load_problem(path, eps=0.1)`."""
    text, file, keys = formulas.read_problem_text(path), Path(path).expanduser(), _plain(overrides)
    tables = column_files.read_tables(text, file.name, keys, file.parent, {})
    return rebuild(file_recipe(file.name, text, keys, tables))


def file_recipe(
    name: str, text: str, keys: Mapping[str, Any], tables: Mapping[str, str] | None
) -> dict[str, Any]:
    """The recipe of a problem file. `tables` has the text of each column file that it names."""
    return {"file": name, "text": text, "keys": keys} | ({"tables": tables} if tables else {})


def rebuild(recipe: Mapping[str, Any]) -> Problem:
    """Make the problem whose `recipe` this is."""
    if "text" not in recipe:
        return built_in(recipe["name"], **recipe["keys"])
    text, name, keys = recipe["text"], recipe["file"], _plain(recipe["keys"])
    overrides = column_files.with_columns(text, name, keys, recipe.get("tables", {}))
    changes = recipe.get("changes")
    problem = formulas.problem_from_text(text, name=name, overrides=overrides, changes=changes)
    problem.recipe = {**recipe, "keys": keys}
    return problem


def _plain(value: Any) -> Any:
    """Replace arrays and tensors by lists, which load without pickle."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value
