"""Assemble a `Problem` from the keys of a problem file."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Node
from deepbsde.problems import memory, structure
from deepbsde.problems.dates import as_dates
from deepbsde.problems.formulas import conditions, declarations, document, extremes, limits, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.dynamics import DynamicsReader, items_of, read_eps
from deepbsde.problems.formulas.meaning import Scope
from deepbsde.problems.formulas.overrides import override
from deepbsde.problems.formulas.symbols import Symbols, Variable
from deepbsde.problems.formulas.text import clean
from deepbsde.problems.functions import Formula, Native
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem, trial_starts
from deepbsde.problems.stops import Horizon, Stop

_STOP_KEYS = ("where", "cost", "name", "at")
_OPTIONAL = (
    *("parameters", "drift", "potential", "sigma", "eps", "calculus"),
    *("stop", "horizon", "reflect", "wrap", "features", "discount", "driver"),
    *("diffusivity", "correlation", "jumps"),
)
_KEYS = ("variables", *_OPTIONAL, "running_cost", "x0")
# A level this near 0, as a share of its terms, is 0 but for the rounding of the jumps that led
# there.
_ROUNDING = 1e-10
# A threshold may be far smaller than the start. It moves by at most this share of itself, and a
# count's by this much.
_OF_A_TERM = 1e-5


def problem_from_text(
    text: str,
    *,
    name: str = "problem file",
    overrides: Mapping[str, Any] | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Problem:
    """Read the YAML of a problem file.

    Args:
        text: The file's content.
        name: What error messages call the file.
        overrides: New values for parameters, `x0`, `eps`, `sigma` or `horizon`, with flat keys
            such as "parameters.omega" or nested ones.
        changes: Further overrides, which are laid over those.

    Raises:
        InputError: For any fault in the text, with its line, key and cause.
    """
    return _problem(document.from_yaml(clean(text, name), name), overrides or {}, changes or {})


def problem_from_mapping(
    data: Mapping[str, Any], *, name: str = "problem", overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read the keys of a problem file from Python data: numbers, strings, lists and arrays."""
    return _problem(document.from_data(data, name), overrides or {})


def _problem(root: Entry, *layers: Mapping[str, Any]) -> Problem:
    fields = root.fields(_KEYS, required=("variables",))
    given = fields.get("parameters")
    parameters = {}
    if given is not None and not given.is_null:
        parameters = dict(given.mapping("names and values, as in {omega: 2}"))
    for overrides in layers:
        override(fields, parameters, overrides, root.origin)
    symbols = declarations.declare(fields["variables"], parameters)
    for key in _OPTIONAL:
        if key in fields and fields[key].is_null and fields[key].value not in symbols.declared:
            if key != "parameters" and not fields[key].value:
                raise fields[key].error("has no value; give one, or remove the line")
            del fields[key]
    for group in (("drift", "potential"), ("sigma", "eps", "diffusivity")):
        if len(present := [key for key in group if key in fields]) > 1:
            hint = " With diffusivity, a force goes into the potential." * ("diffusivity" in fields)
            raise fields[present[1]].error(
                f"{present[0]} is given too; keep one of the two.{hint * ('drift' in group)}"
            )
    if "x0" not in fields:
        raise root.error("the key x0 is missing: say where paths start")
    if not fields.keys() & {"sigma", "eps", "diffusivity", "jumps"}:
        raise root.error(
            "the noise is missing: give sigma, or eps for sigma = sqrt(2*eps), or diffusivity, "
            "or jumps"
        )

    symbols.has_jumps = "jumps" in fields
    formulas = (
        entry for key, entry in fields.items() if key not in ("variables", "parameters", "x0")
    )
    records = extremes.declare(formulas, symbols)
    eps = read_eps(fields["eps"], symbols) if "eps" in fields else None
    start = declarations.start(fields["x0"], symbols)
    with fields["x0"].blamed():
        reader = _Reader(symbols, memory.with_records(records, trial_starts(start)[:1])[0])
    motion = reader.motion(fields, eps)
    running_cost = reader.cost(fields.get("running_cost"))
    if isinstance(running_cost, Native):
        reader.require_finite(fields["running_cost"], running_cost)
    stops = reader.stops(fields["stop"]) if "stop" in fields else []
    horizon = reader.horizon(fields["horizon"]) if "horizon" in fields else None
    if not stops and horizon is None and "discount" not in fields:
        raise root.error("stop and horizon are both missing: nothing would end a path")
    if not fields.keys() & {"running_cost", "driver"} and not reader.has_cost:
        raise root.error(
            "no cost is given but 0, so the answer would be 0. Add running_cost: 1 for the mean "
            "stopping time, or cost: 1 to a stop for the probability of ending there."
        )
    with root.blamed():
        problem = Problem(
            x0=start,
            sigma=motion,
            jumps=reader.jumps(fields.get("jumps")),
            driver=reader.driver(fields["driver"], motion.noise) if "driver" in fields else None,
            running_max={each.position: each.function for each in records if each.sign > 0},
            running_min={each.position: each.function for each in records if each.sign < 0},
            stop=[stop for pieces in stops for stop in pieces],
            running_cost=running_cost,
            discount=reader.feature(fields["discount"]) if "discount" in fields else 0.0,
            horizon=horizon,
            reflect=[
                level
                for item in items_of(fields.get("reflect"))
                for level in reader.levels(item, is_wall=True)
            ],
            wrap=declarations.periods(fields["wrap"], symbols) if "wrap" in fields else None,
            features=[reader.feature(item) for item in items_of(fields.get("features"))],
        )
    problem.origins = [i for i, pieces in enumerate(stops) for _ in pieces]
    problem.names = [
        f"{v.name}[{k + 1}]" if v.is_vector else v.name
        for v in symbols.variables.values()
        for k in range(v.size)
    ] + symbols.hidden
    problem.visible, problem.parameters = symbols.visible, _numbers(fields, symbols, problem)
    return problem


def _numbers(fields: dict[str, Entry], symbols: Symbols, problem: Problem) -> dict[str, Any]:
    """Each constant that an override can change, by the key of that override."""
    found = {"horizon": np.array(problem.horizon)} if problem.horizon else {}
    for key in fields.keys() & {"eps", "sigma"}:
        with contextlib.suppress(InputError):
            found[key] = declarations.array(fields[key], symbols)
    return found | {f"parameters.{name}": value for name, value in symbols.parameters.items()}


def _positive(entry: Entry, symbols: Symbols) -> float:
    value = declarations.number(entry, symbols)
    if value <= 0:
        raise entry.error(f"must be greater than 0, got {value:g}")
    return value


class _Reader(DynamicsReader):
    """Reads the costs and the sets of a problem whose names and start are known."""

    has_cost, pieces = False, 0

    def feature(self, entry: Entry) -> Native:
        feature = Formula(declarations.formula(entry, self.scope))
        self.require_finite(entry, feature)
        return feature

    def driver(self, entry: Entry, noise: Noise) -> Native:
        """V and Z are read as further coordinates. Y is another name for V."""
        symbols = self.symbols
        names = {"V", "Y", "Z"} - symbols.declared
        inner = replace(symbols, declared=symbols.declared | names)
        inner.formulas = symbols.formulas | dict.fromkeys(names - {"Z"}, graph.coordinate(self.dim))
        sources = symbols.visible if noise.is_diagonal else noise.sources
        if "Z" in names:
            z = Variable("Z", self.dim + 1, sources, is_vector=True)
            inner.drawn_lists = symbols.drawn_lists | {"Z": z}
        return Formula(declarations.formula(entry, Scope(inner)))

    def cost(self, entry: Entry | None) -> float | Native:
        if entry is None:
            return 0.0
        self.has_cost |= syntax.plain_number(entry.text()) != 0
        node = declarations.formula(entry, self.scope)
        return Formula(node) if node.number is None else node.number

    def stops(self, entry: Entry) -> list[list[Stop]]:
        """The pieces of each stop."""
        stops = []
        for item in items_of(entry):
            is_short = isinstance(item.value, str)
            fields = {"where": item} if is_short else item.fields(_STOP_KEYS, ("where",))
            if "name" in fields:
                fields["name"].text("a name, such as correct")
            cost = self.cost(fields.get("cost"))
            dates = self._dates(fields["at"]) if "at" in fields else None
            stops.append([Stop(level, cost, dates) for level in self.levels(fields["where"])])
        return stops

    def _dates(self, entry: Entry) -> Any:
        if isinstance(entry.value, dict):
            return {"every": _positive(entry.fields(("every",), ("every",))["every"], self.symbols)}
        if (
            isinstance(entry.value, str)
            and syntax.normalised(entry.value) in self.symbols.parameters
        ):
            dates = self.symbols.parameters[syntax.normalised(entry.value)]
        else:
            dates = declarations.array(entry, self.symbols)
        with entry.blamed():
            return as_dates("it", dates).stored

    def _slack(self, level: Node) -> float:
        """Only a jump can land on a boundary, and so tell < from <=."""
        if not self.symbols.has_jumps or not graph.uses_state([level]):
            return 0.0
        terms = [level, *(level.args[0].args if level.op == "abs" else level.args)]
        x = torch.from_numpy(self.x0)[None]
        values = [float(Formula(term)(x).abs()) for term in terms]
        slack = min([_ROUNDING * max(values), *(_OF_A_TERM * each for each in values[1:] if each)])
        is_count = all(each.is_integer() for each in values)
        return min(slack, _OF_A_TERM if is_count else slack) or 1e-200

    def levels(self, where: Entry, *, is_wall: bool = False) -> list[Native]:
        with where.blamed():
            tree = self.symbols.parse(where.text("a condition, such as x >= 1"))
            nodes = conditions.levels(tree, self.scope, (lambda _: 0.0) if is_wall else self._slack)
            self.pieces += len(nodes)
            if self.pieces > limits.STOPS:
                raise InputError(
                    f"more than the limit of {limits.STOPS} stop sets. "
                    "For many walls, use a vector: max(abs(x)) >= 1."
                )
            levels = [structure.as_level(node, self.dim) for node in nodes]
        for level in levels:
            self.require_finite(where, level)
        return levels

    def horizon(self, entry: Entry) -> Horizon:
        is_short = isinstance(entry.value, str)
        fields = {"time": entry} if is_short else entry.fields(("time", "cost"), ("time",))
        return Horizon(_positive(fields["time"], self.symbols), self.cost(fields.get("cost")))
