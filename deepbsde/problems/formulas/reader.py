"""Assemble a `Problem` from the keys of a problem file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs.derivatives import gradient
from deepbsde.graphs.graph import Assembly, Node, Term, apply, uses_state, whole_state
from deepbsde.problems import structure
from deepbsde.problems.formulas import conditions, declarations, document, limits, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.meaning import Scope
from deepbsde.problems.formulas.overrides import override
from deepbsde.problems.formulas.symbols import Symbols
from deepbsde.problems.formulas.text import clean
from deepbsde.problems.functions import Formula, Native
from deepbsde.problems.noise import Noise, constant_noise, varying_noise
from deepbsde.problems.problem import Problem, trial_starts
from deepbsde.problems.stops import Horizon, Stop

_STOP_KEYS = ("where", "cost", "name")
_OPTIONAL = (
    *("parameters", "drift", "potential", "sigma", "eps", "calculus"),
    *("stop", "horizon", "reflect", "wrap", "features", "discount"),
)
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

    eps = _read_eps(fields["eps"], symbols) if "eps" in fields else None
    start = declarations.start(fields["x0"], symbols)
    with fields["x0"].blamed():
        reader = _Reader(symbols, trial_starts(start)[0])
    noise = reader.noise(fields["sigma"]) if eps is None else reader.from_eps(fields["eps"], eps)
    drift = reader.drift(fields)
    running_cost = reader.cost(fields.get("running_cost"))
    if isinstance(running_cost, Native):
        reader.require_finite(fields["running_cost"], running_cost)
    stops = reader.stops(fields["stop"]) if "stop" in fields else []
    horizon = reader.horizon(fields["horizon"]) if "horizon" in fields else None
    if not stops and horizon is None and "discount" not in fields:
        raise root.error("stop and horizon are both missing: nothing would end a path")
    if "running_cost" not in fields and not reader.has_cost:
        raise root.error(
            "no cost is given but 0, so the answer would be 0. Add running_cost: 1 for the mean "
            "stopping time, or cost: 1 to a stop for the probability of ending there."
        )
    calculus = fields["calculus"].text("ito or stratonovich") if "calculus" in fields else "ito"
    if (calculus := calculus.strip().lower().replace("ô", "o")) not in ("ito", "stratonovich"):
        raise fields["calculus"].error(f"expected ito or stratonovich, got {calculus!r}")
    with root.blamed():
        problem = Problem(
            x0=start,
            sigma=noise,
            calculus=calculus,
            drift=drift,
            stop=[stop for pieces in stops for stop in pieces],
            running_cost=running_cost,
            discount=reader.feature(fields["discount"]) if "discount" in fields else 0.0,
            horizon=horizon,
            reflect=[
                level for item in _items(fields.get("reflect")) for level in reader.levels(item)
            ],
            wrap=declarations.periods(fields["wrap"], symbols) if "wrap" in fields else None,
            features=[reader.feature(item) for item in _items(fields.get("features"))],
        )
    problem.origins = [i for i, pieces in enumerate(stops) for _ in pieces]
    problem.names = [
        f"{v.name}[{k + 1}]" if v.is_vector else v.name
        for v in symbols.variables.values()
        for k in range(v.size)
    ]
    return problem


def _items(entry: Entry | None) -> list[Entry]:
    return [] if entry is None else entry.value if isinstance(entry.value, list) else [entry]


def _positive(entry: Entry, symbols: Symbols) -> float:
    value = declarations.number(entry, symbols)
    if value <= 0:
        raise entry.error(f"must be greater than 0, got {value:g}")
    return value


def _read_eps(entry: Entry, symbols: Symbols) -> Node:
    """Read eps, and let other formulas use that name."""
    eps = declarations.formula(entry, Scope(symbols))
    if eps.is_constant:
        _positive(entry, symbols)
    if "eps" not in symbols.declared:
        symbols.declared.add("eps")
        symbols.formulas["eps"] = eps
    return eps


class _Reader:
    """Reads the functions of a problem whose names and start are known."""

    def __init__(self, symbols: Symbols, x0: np.ndarray) -> None:
        self.symbols, self.scope, self.dim, self.x0 = symbols, Scope(symbols), symbols.dim, x0
        self.has_cost, self.pieces = False, 0

    def from_eps(self, entry: Entry, eps: Node) -> Noise:
        if not (at_start := Formula(eps)(torch.from_numpy(self.x0)[None]).item()) >= 0:
            raise entry.error(f"is {at_start:g} at x0, and a variance cannot be negative")
        entries = Assembly((Term(whole_state(self.dim), apply("sqrt", 2 * eps)),), self.dim)
        with entry.blamed():
            return varying_noise(Formula(entries), (self.dim,), self.x0)

    def noise(self, entry: Entry) -> Noise:
        dim, rows = self.dim, entry.value if isinstance(entry.value, list) else []
        is_by_variable = len(rows) == len(self.symbols.variables) != dim
        shape: tuple[int, ...] = (dim,)
        if any(isinstance(row.value, list) for row in rows) and not is_by_variable:
            matrix = declarations.rows_of(entry)
            if (shape := (len(matrix), len(matrix[0])))[0] != dim:
                raise entry.error(
                    f"the matrix must have {dim} rows, one for each coordinate, and a column for "
                    f"each source of noise; got {shape[0]} × {shape[1]}"
                )
            items = [item for row in matrix for item in row]
            numbers = [syntax.plain_number(item.text()) for item in items]
            if None not in numbers and any(numbers):
                return constant_noise(np.array(numbers).reshape(shape), dim)
            entries = Assembly.of([declarations.formula(item, self.scope) for item in items])
        else:
            terms = declarations.per_variable(entry, self.symbols)
            entries = Assembly(tuple(term for _, term in terms), dim)
        if all(root.number == 0 for root in entries.roots):
            raise entry.error("is zero: there is no noise to average over")
        sigma = Formula(entries)
        if not sigma(torch.from_numpy(self.x0)[None]).isfinite().all():
            raise entry.error(
                "is NaN or infinite at x0: look for a negative variance under a root, "
                "or a division by zero"
            )
        return varying_noise(sigma, shape, self.x0)

    def feature(self, entry: Entry) -> Native:
        feature = Formula(declarations.formula(entry, self.scope))
        self.require_finite(entry, feature)
        return feature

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
                if is_shared and uses_state(term.value for term in terms):
                    raise InputError(f"give a list of {len(terms)} formulas, one for each variable")
            drift = structure.as_drift(terms, self.dim)
        if drift is not None:
            self.require_finite(entry, drift, "its gradient is" if "potential" in fields else "is")
        return drift

    def cost(self, entry: Entry | None) -> float | Native:
        if entry is None:
            return 0.0
        self.has_cost |= syntax.plain_number(entry.text()) != 0
        node = declarations.formula(entry, self.scope)
        return Formula(node) if node.number is None else node.number

    def stops(self, entry: Entry) -> list[list[Stop]]:
        """The pieces of each stop."""
        stops = []
        for item in _items(entry):
            is_short = isinstance(item.value, str)
            fields = {"where": item} if is_short else item.fields(_STOP_KEYS, ("where",))
            if "name" in fields:
                fields["name"].text("a name, such as correct")
            cost = self.cost(fields.get("cost"))
            stops.append([Stop(level, cost) for level in self.levels(fields["where"])])
        return stops

    def levels(self, where: Entry) -> list[Native]:
        with where.blamed():
            tree = self.symbols.parse(where.text("a condition, such as x >= 1"))
            nodes = conditions.levels(tree, self.scope)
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
