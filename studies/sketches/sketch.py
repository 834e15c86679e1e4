"""A problem as formulas, with its true value."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from sympy import Expr, Matrix, Symbol, sympify

from studies.sketches.notation import X1, Y

# The length of each of a stop's dates in the form `window`, as a share of the first date.
WINDOW = 1e-5


@dataclass(frozen=True)
class Stop:
    """The set where all `levels` are 0 or less.

    Attributes:
        dates: If there are any, the only times at which the stop is looked at.
        date_form: How a file says so: `at`, `every`, `equal` for t == date, `instant` for
            date <= t <= date, or `window` for a very short time up to the date.
    """

    levels: tuple[Expr, ...]
    cost: Expr | float = 0
    dates: tuple[float, ...] = ()
    date_form: str = "at"


@dataclass(frozen=True)
class Sketch:
    """Most fields are the keys of a problem file.

    Attributes:
        start: For each variable, in their order. `Y` comes last, if there is a vector.
        noise: The value of `noise_key`: one formula, one for each variable, or a matrix.
        size: Of the vector.
        spread: The first variable starts uniformly within this distance of its `start`.
        walls: Levels, which are 0 or less where paths are kept out.
        coefficients: Lists as long as the vector, whose symbols stand for any one entry.
        comparison: How a file says that a level is 0 or less.
        needs_training: Whether plain paths cannot give the answer.
    """

    start: dict[Symbol, Expr | float]
    truth: float
    truth_error: float = 0.0
    noise_key: str = "sigma"
    noise: Expr | float | dict[Symbol, Expr] | Matrix = 1
    size: int = 0
    spread: float = 0.0
    drift: dict[Symbol, Expr] | None = None
    potential: Expr | None = None
    stratonovich: bool = False
    correlation: float | list[list[float]] | None = None
    running_cost: Expr | float | None = None
    discount: Expr | float | None = None
    driver: Expr | None = None
    stops: tuple[Stop, ...] = ()
    horizon: float | None = None
    horizon_cost: Expr | float = 0
    walls: tuple[Expr, ...] = ()
    wrap: dict[Symbol, tuple[float, float]] = field(default_factory=dict)
    features: tuple[Expr, ...] = ()
    parameters: dict[Symbol, Any] = field(default_factory=dict)
    coefficients: dict[Symbol, list[float]] = field(default_factory=dict)
    comparison: str = "{} <= 0"
    alpha: float = 0.0
    needs_training: bool = False

    @property
    def scalars(self) -> list[Symbol]:
        return [variable for variable in self.start if variable != Y]

    @property
    def dim(self) -> int:
        return len(self.scalars) + self.size

    @property
    def is_isotropic(self) -> bool:
        return not isinstance(self.noise, dict | Matrix) and self.correlation is None

    @property
    def is_line(self) -> bool:
        return list(self.start) == [X1]

    def substituted(self, values: dict[Symbol, Expr]) -> "Sketch":
        """With `values` put, all at once, into every formula of the state and the time."""

        def put(formula: Expr) -> Expr:
            return formula.xreplace(values)

        names = ["noise", "drift", "potential", "running_cost", "discount", "driver"]
        names += ["horizon_cost", "walls", "features"]
        stops = (replace(s, levels=each(put, s.levels), cost=each(put, s.cost)) for s in self.stops)
        changed = {name: each(put, getattr(self, name)) for name in names}
        return replace(self, stops=tuple(stops), **changed)


def each(change: Callable[[Expr], Any], formulas: Any) -> Any:
    """`change` applied to a formula, or to each in a tuple, mapping or matrix. None stays."""
    if isinstance(formulas, dict):
        return {key: each(change, formula) for key, formula in formulas.items()}
    if isinstance(formulas, tuple):
        return tuple(each(change, formula) for formula in formulas)
    if isinstance(formulas, Matrix):
        return formulas.applyfunc(change)
    return None if formulas is None else change(sympify(formulas))
