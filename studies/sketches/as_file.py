"""Write a sketch as a problem file."""

from collections.abc import Iterator
from typing import Any

import sympy
from sympy import Expr, Matrix
from sympy.printing.str import StrPrinter

from studies.random_draws.draw import file_text
from studies.sketches.notation import X1, Z_ENTRY, Least, Product, Total, Y
from studies.sketches.sketch import WINDOW, Sketch, Stop


class _Printer(StrPrinter):
    """A vector's entry has the index i in a formula for a vector, and j within a sum."""

    def __init__(self, sketch: Sketch, index: str = "i") -> None:
        super().__init__()
        self.sketch, self.index = sketch, index

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        if symbol == Z_ENTRY:
            return f"Z[{self.index}]"
        is_entry = symbol == Y or symbol in self.sketch.coefficients
        return f"{symbol.name}[{self.index}]" if is_entry else symbol.name

    def _print_Float(self, number: sympy.Float) -> str:
        return f"{float(number):.14g}"

    def _print_Exp1(self, _: Expr) -> str:
        return "exp(1)"

    def _print_Ramp(self, ramp: Expr) -> str:
        z, power = self._print(ramp.args[0]), ramp.args[1]
        return f"({z} > 0)" if power == 0 else f"(max({z}, 0)^{power})"

    def _print_Function(self, call: Expr) -> str:
        inner = _Printer(self.sketch, "j") if call.func in (Total, Product, Least) else self
        return f"{call.func.__name__.lower()}({', '.join(map(inner.doprint, call.args))})"

    _print_Max = _print_Min = _print_Function


def as_file(sketch: Sketch) -> str:
    printer = _Printer(sketch)

    def written(value: Any) -> Any:
        if isinstance(value, dict):
            return {variable.name: written(entry) for variable, entry in value.items()}
        if isinstance(value, Matrix):
            return written(value.tolist())
        if isinstance(value, tuple | list):
            return [written(entry) for entry in value]
        return printer.doprint(value) if isinstance(value, Expr) else value

    def holds(level: Expr) -> str:
        return sketch.comparison.format(written(level))

    def entries(stop: Stop) -> Iterator[dict[str, Any]]:
        where = " and ".join(map(holds, stop.levels))
        for when, at in _dates(stop):
            yield {"where": when + where, **at, "cost": written(stop.cost)}

    start = written(sketch.start)
    if sketch.spread:
        ends = (written(sketch.start[X1] + side * sketch.spread) for side in (-1, 1))
        start[X1.name] = f"uniform({', '.join(map(str, ends))})"
    keys = {
        "variables": [{Y.name: sketch.size} if v == Y else v.name for v in sketch.start],
        "parameters": written(sketch.parameters | sketch.coefficients),
        "drift": written(sketch.drift),
        "potential": written(sketch.potential),
        sketch.noise_key: written(sketch.noise),
        "calculus": "stratonovich" if sketch.stratonovich else None,
        "correlation": sketch.correlation,
        "running_cost": written(sketch.running_cost),
        "discount": written(sketch.discount),
        "driver": written(sketch.driver),
        "stop": [entry for stop in sketch.stops for entry in entries(stop)],
        "horizon": sketch.horizon
        and {"time": sketch.horizon, "cost": written(sketch.horizon_cost)},
        "reflect": [holds(level) for level in sketch.walls],
        "wrap": written(sketch.wrap),
        "features": written(sketch.features),
        "x0": start,
    }
    return file_text({key: value for key, value in keys.items() if value not in (None, [], {})})


def _dates(stop: Stop) -> list[tuple[str, dict[str, Any]]]:
    """For each entry of the file that `stop` needs: the start of its condition, and its `at`."""
    if not stop.dates:
        return [("", {})]
    if stop.date_form == "at":
        return [("", {"at": list(stop.dates)})]
    if stop.date_form == "every":
        return [("", {"at": {"every": stop.dates[0]}})]
    if stop.date_form == "equal":
        return [(f"t == {date} and ", {}) for date in stop.dates]
    width = WINDOW * stop.dates[0] if stop.date_form == "window" else 0
    return [(f"{date - width} <= t <= {date} and ", {}) for date in stop.dates]
