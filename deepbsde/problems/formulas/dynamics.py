"""Read how a problem's paths move: the noise, the drift and the jumps."""

from dataclasses import replace

import numpy as np
import torch

from deepbsde.errors import InputError
from deepbsde.graphs.graph import Assembly, Node, Term, apply, uses_state, whole_state
from deepbsde.problems.covariances import correlated, from_diffusivity
from deepbsde.problems.formulas import declarations, syntax
from deepbsde.problems.formulas.document import Entry
from deepbsde.problems.formulas.drawn_parameters import at_start
from deepbsde.problems.formulas.meaning import Scope
from deepbsde.problems.formulas.symbols import Symbols
from deepbsde.problems.functions import Formula, Function
from deepbsde.problems.jumps import Jumps
from deepbsde.problems.motion import Motion, motion
from deepbsde.problems.noise import Noise, constant_noise, varying_noise


def items_of(entry: Entry | None) -> list[Entry]:
    return [] if entry is None else entry.value if isinstance(entry.value, list) else [entry]


def read_eps(entry: Entry, symbols: Symbols) -> Node:
    """Read eps, and let other formulas use that name."""
    eps = declarations.formula(entry, Scope(symbols))
    if eps.number is not None and eps.number <= 0:
        raise entry.error(f"must be greater than 0, got {eps.number:g}")
    if "eps" not in symbols.declared:
        symbols.declared.add("eps")
        symbols.formulas["eps"] = eps
    return eps


class DynamicsReader:
    """Reads the functions of a problem whose names and start are known."""

    def __init__(self, symbols: Symbols, x0: np.ndarray) -> None:
        self.symbols, self.scope, self.dim, self.x0 = symbols, Scope(symbols), symbols.dim, x0

    def require_finite(self, entry: Entry, function: Function, what: str = "is") -> None:
        if not function(torch.from_numpy(self.x0)[None]).isfinite().all():
            raise entry.error(
                f"{what} NaN or infinite at x0: look for a division by zero, an overflow, or a "
                "root or logarithm of a negative number"
            )

    def motion(self, fields: dict[str, Entry], eps: Node | None) -> Motion:
        calculus = fields["calculus"].text("ito or stratonovich") if "calculus" in fields else "ito"
        if (calculus := calculus.strip().lower().replace("ô", "o")) not in ("ito", "stratonovich"):
            hint = " For Fick's law, give diffusivity in place of sigma."
            raise fields["calculus"].error(f"expected ito or stratonovich, got {calculus!r}.{hint}")
        noise = Noise(np.zeros(self.dim))
        if eps is not None:
            noise = self._from_eps(fields["eps"], eps)
        elif "sigma" in fields:
            noise = self._noise(fields["sigma"])
        elif "diffusivity" in fields:
            if "calculus" in fields:
                raise fields["calculus"].error("diffusivity fixes the equation, so leave this out")
            with fields["diffusivity"].blamed():
                noise = from_diffusivity(self._noise(fields["diffusivity"]), self.x0)
            calculus = "fick"
        if entry := fields.get("correlation"):
            named = isinstance(entry.value, str) and syntax.normalised(entry.value)
            matrix = self.symbols.parameters.get(named or "")
            matrix = declarations.array(entry, self.symbols) if matrix is None else matrix
            with entry.blamed():
                sources = self.symbols.visible if noise.is_diagonal else None
                noise = correlated(noise, matrix, self.x0, sources)
        drift = self._drift(fields["drift"]) if "drift" in fields else None
        entry, potential = fields.get("potential"), None
        if entry is not None:
            potential = Formula(declarations.formula(entry, self.scope))
        keys = ("potential", "drift", "diffusivity", "sigma", "eps", "jumps")
        blamed = next(fields[key] for key in keys if key in fields)
        with blamed.blamed():
            found = motion(self.x0, noise, calculus, drift, potential, self.symbols.visible)
        if found.drift is not None:
            self.require_finite(blamed, found.drift, "is" if drift else "its gradient is")
        return found

    def _from_eps(self, entry: Entry, eps: Node) -> Noise:
        if not (first := Formula(eps)(torch.from_numpy(self.x0)[None]).item()) >= 0:
            raise entry.error(f"is {first:g} at x0, and a variance cannot be negative")
        term = Term(whole_state(self.symbols.visible), apply("sqrt", 2 * eps))
        with entry.blamed():
            return varying_noise(Formula(Assembly((term,), self.dim)), (self.dim,), self.x0)

    def _noise(self, entry: Entry) -> Noise:
        dim, rows = self.symbols.visible, entry.value if isinstance(entry.value, list) else []
        is_by_variable = len(rows) == len(self.symbols.variables) != dim
        shape: tuple[int, ...] = (self.dim,)
        if any(isinstance(row.value, list) for row in rows) and not is_by_variable:
            matrix = declarations.rows_of(entry)
            if (shape := (len(matrix), len(matrix[0])))[0] != dim:
                raise entry.error(
                    f"the matrix must have {dim} rows, one for each coordinate, and a column for "
                    f"each source of noise; got {shape[0]} × {shape[1]}"
                )
            # Hidden coordinates get rows of zeros, and in a diffusivity columns too.
            zero, hidden = replace(entry, value="0"), self.dim - dim
            columns = shape[1] + hidden * (entry.key == "diffusivity")
            items = [item for row in matrix for item in [*row, *[zero] * (columns - shape[1])]]
            shape, items = (self.dim, columns), items + [zero] * (hidden * columns)
            numbers = [syntax.plain_number(item.text()) for item in items]
            if None not in numbers and any(numbers):
                return constant_noise(np.array(numbers).reshape(shape), self.dim)
            entries = Assembly.of([declarations.formula(item, self.scope) for item in items])
        else:
            terms = declarations.per_variable(entry, self.symbols)
            entries = Assembly(tuple(term for _, term in terms), self.dim)
        if all(root.number == 0 for root in entries.roots) and not self.symbols.has_jumps:
            raise entry.error("is zero: there is no noise to average over")
        sigma = Formula(entries)
        if not sigma(torch.from_numpy(self.x0)[None]).isfinite().all():
            raise entry.error(
                "is NaN or infinite at x0: look for a negative variance under a root, "
                "or a division by zero"
            )
        return varying_noise(sigma, shape, self.x0)

    def _each_variable(self, entry: Entry) -> list[Term]:
        terms = [term for _, term in declarations.per_variable(entry, self.symbols)]
        is_shared = isinstance(entry.value, str) and len(terms) > 1
        if is_shared and uses_state(at_start(term.value, self.symbols) for term in terms):
            raise InputError(f"give a list of {len(terms)} formulas, one for each variable")
        return terms

    def _drift(self, entry: Entry) -> Formula:
        with entry.blamed():
            return Formula(Assembly(tuple(self._each_variable(entry)), self.dim))

    def jumps(self, entry: Entry | None) -> Jumps:
        rates, changes, symbols, draws = [], [], self.symbols, 0
        for item in items_of(entry):
            fields = item.fields(("rate", "by", "to", "name"), ("rate",))
            if ("by" in fields) == ("to" in fields):
                raise item.error("give one of by (an increment) and to (a new value)")
            rates.append(declarations.formula(fields["rate"], self.scope))
            given = fields.get("by") or fields["to"]
            if isinstance(given.value, dict):
                # A variable that is left out stays.
                named = {syntax.normalised(name) for name in given.value}
                rest = (name for name in symbols.variables if name not in named)
                stays = {n: replace(given, value="0" if "by" in fields else n) for n in rest}
                given = replace(given, value=given.value | stays)
            symbols.draws = draws
            with given.blamed():
                terms = self._each_variable(given)
            draws, symbols.draws = symbols.draws, None
            if "to" in fields:
                terms = [Term(target, value - target) for target, value in terms]
            changes.append(Assembly(tuple(t for t in terms if t.value.number != 0), self.dim))
        return Jumps(tuple(rates), tuple(changes), draws)
