"""Assemble a `Problem` from the keys of a problem file."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.problems.formulas import conditions, declarations, document, limits, structure, syntax
from deepbsde.problems.formulas.derivatives import gradient
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.meaning import Scope
from deepbsde.problems.formulas.overrides import override
from deepbsde.problems.formulas.symbols import Symbols
from deepbsde.problems.formulas.text import clean
from deepbsde.problems.functions import Native
from deepbsde.problems.problem import Problem
from deepbsde.problems.stops import Horizon, Stop

_OPTIONAL = ("parameters", "drift", "potential", "sigma", "eps", "stop", "horizon")
_KEYS = ("variables", *_OPTIONAL, "running_cost", "x0")


def problem_from_text(
    text: str, *, name: str = "problem file", overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read the YAML of a problem file.

    Args:
        text: The file's content.
        name: What error messages call the file.
        overrides: New values for parameters, `x0`, `eps`, `sigma` or `horizon`, with flat keys
            such as "parameters.omega" or nested ones.

    Raises:
        InputError: For any fault in the text, with its line, key and cause.
    """
    return _problem(document.from_yaml(clean(text, name), name), overrides or {})


def problem_from_mapping(
    data: Mapping[str, Any], *, name: str = "problem", overrides: Mapping[str, Any] | None = None
) -> Problem:
    """Read the keys of a problem file from Python data: numbers, strings, lists and arrays."""
    return _problem(document.from_data(data, name), overrides or {})


def _problem(root: Entry, overrides: Mapping[str, Any]) -> Problem:
    fields = root.fields(_KEYS, required=("variables",))
    given = fields.get("parameters")
    parameters = {}
    if given is not None and not given.is_null:
        parameters = dict(given.mapping("names and values, as in {omega: 2}"))
    override(fields, parameters, overrides, root.origin)
    symbols = declarations.declare(fields["variables"], parameters)
    for key in _OPTIONAL:
        if key in fields and fields[key].is_null and fields[key].value not in symbols.declared:
            if key != "parameters" and not fields[key].value:
                raise fields[key].error("has no value; give one, or remove the line")
            del fields[key]
    for first, second in (("drift", "potential"), ("sigma", "eps")):
        if first in fields and second in fields:
            raise fields[second].error(f"{first} is given too; keep one of the two")
    if "x0" not in fields:
        raise root.error("the key x0 is missing: say where paths start")
    if "sigma" not in fields and "eps" not in fields:
        raise root.error("the noise is missing: give sigma, or eps for sigma = sqrt(2*eps)")

    sigma = _sigma(fields, symbols)
    reader = _Reader(symbols, declarations.point(fields["x0"], symbols))
    drift = reader.drift(fields)
    running_cost = reader.cost(fields.get("running_cost"))
    if isinstance(running_cost, Native):
        reader.require_finite(fields["running_cost"], running_cost)
    stops = reader.stops(fields["stop"]) if "stop" in fields else []
    horizon = reader.horizon(fields["horizon"]) if "horizon" in fields else None
    if not stops and horizon is None:
        raise root.error("stop and horizon are both missing: nothing would end a path")
    if "running_cost" not in fields and not reader.has_cost:
        raise root.error(
            "no cost is given but 0, so the answer would be 0. Add running_cost: 1 for the mean "
            "stopping time, or cost: 1 to a stop for the probability of ending there."
        )
    with root.blamed():
        return Problem(
            x0=reader.x0,
            sigma=sigma,
            drift=drift,
            stop=stops,
            running_cost=running_cost,
            horizon=horizon,
        )


def _positive(entry: Entry, symbols: Symbols) -> float:
    value = declarations.number(entry, symbols)
    if value <= 0:
        raise entry.error(f"must be greater than 0, got {value:g}")
    return value


def _sigma(fields: dict[str, Entry], symbols: Symbols) -> np.ndarray:
    if "eps" in fields:
        eps = _positive(fields["eps"], symbols)
        if "eps" not in symbols.declared:
            symbols.declared.add("eps")
            symbols.parameters["eps"] = np.array(eps)
        return np.array(math.sqrt(2 * eps))
    entry, dim = fields["sigma"], symbols.dim
    rows = entry.value if isinstance(entry.value, list) else []
    is_by_variable = len(rows) == len(symbols.variables) != dim
    if any(isinstance(row.value, list) for row in rows) and not is_by_variable:
        sigma = declarations.array(entry, symbols)
        if sigma.shape != (dim, dim):
            raise entry.error(
                f"the matrix must be {dim} × {dim}, got {sigma.shape[0]} × {sigma.shape[1]}. "
                "Decimals take a point, and columns of zeros stand for fewer sources of noise."
            )
    else:
        sigma = declarations.point(entry, symbols)
    if not sigma.any():
        raise entry.error("is zero: there is no noise to average over")
    return sigma


class _Reader:
    """Reads the functions of a problem whose names and start are known."""

    def __init__(self, symbols: Symbols, x0: np.ndarray) -> None:
        self.symbols, self.scope, self.dim, self.x0 = symbols, Scope(symbols), symbols.dim, x0
        self.has_cost = False

    def require_finite(self, entry: Entry, function: Native, what: str = "is") -> None:
        if not function(torch.from_numpy(self.x0)[None]).isfinite().all():
            raise entry.error(
                f"{what} NaN or infinite at x0: look for a division by zero, an overflow, or a "
                "root or logarithm of a negative number"
            )

    def drift(self, fields: dict[str, Entry]) -> Native | None:
        entry = fields.get("drift") or fields.get("potential")
        if entry is None:
            return None
        with entry.blamed():
            if "potential" in fields:
                terms = gradient(declarations.formula(entry, self.scope), scale=-1.0)
            else:
                terms = [term for _, term in declarations.per_variable(entry, self.symbols)]
                is_shared = isinstance(entry.value, str) and len(terms) > 1
                if is_shared and not all(term.value.is_constant for term in terms):
                    raise InputError(f"give a list of {len(terms)} formulas, one for each variable")
            drift = structure.as_drift(terms, self.dim)
        if drift is not None:
            self.require_finite(entry, drift, "its gradient is" if "potential" in fields else "is")
        return drift

    def cost(self, entry: Entry | None) -> float | Native:
        if entry is None:
            return 0.0
        self.has_cost |= syntax.plain_number(entry.text()) != 0
        with entry.blamed():
            return structure.as_cost(declarations.formula(entry, self.scope), self.dim)

    def stops(self, entry: Entry) -> list[Stop]:
        stops: list[Stop] = []
        for item in entry.value if isinstance(entry.value, list) else [entry]:
            is_short = isinstance(item.value, str)
            fields = {"where": item} if is_short else item.fields(("where", "cost"), ("where",))
            where, cost = fields["where"], self.cost(fields.get("cost"))
            with where.blamed():
                tree = self.symbols.parse(where.text("a condition, such as x >= 1"))
                nodes = conditions.levels(tree, self.scope)
                if len(stops) + len(nodes) > limits.STOPS:
                    raise InputError(
                        f"more than the limit of {limits.STOPS} stop sets. "
                        "For many walls, use a vector: max(abs(x)) >= 1."
                    )
                for node in nodes:
                    level = structure.as_level(node, self.dim)
                    self.require_finite(where, level)
                    stops.append(Stop(level, cost))
        return stops

    def horizon(self, entry: Entry) -> Horizon:
        is_short = isinstance(entry.value, str)
        fields = {"time": entry} if is_short else entry.fields(("time", "cost"), ("time",))
        return Horizon(_positive(fields["time"], self.symbols), self.cost(fields.get("cost")))
