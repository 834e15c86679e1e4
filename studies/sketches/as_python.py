"""Write a sketch as a Python program that defines `problem`."""

import functools
from typing import Any

import numpy as np
import sympy
from sympy import Expr, Matrix
from sympy.printing.str import StrPrinter

from studies.sketches.notation import TIME, Least, Total, Y, numeric
from studies.sketches.sketch import WINDOW, Sketch, Stop


class _Printer(StrPrinter):
    """With `columns`, a scalar has the shape (n, 1) and so broadcasts against the vector."""

    def __init__(self, sketch: Sketch, columns: bool) -> None:
        super().__init__()
        self.sketch, self.columns = sketch, columns

    def _print(self, formula: Any, **options: Any) -> str:
        # torch's functions take no plain numbers, so those are worked out here.
        if isinstance(formula, Expr) and formula.is_number and not formula.is_Rational:
            return repr(float(formula))
        return super()._print(formula, **options)

    def _print_Symbol(self, symbol: sympy.Symbol) -> str:
        scalars = self.sketch.scalars
        if symbol in scalars:
            k = scalars.index(symbol)
            return f"x[:, {k}:{k + 1}]" if self.columns else f"x[:, {k}]"
        if symbol == Y:
            return f"x[:, {len(scalars)}:]"
        return "t[:, None]" if symbol == TIME and self.columns else symbol.name

    def _print_Pow(self, power: Expr, rational: bool = False) -> str:
        return super()._print_Pow(power, rational=True)

    def _print_Ramp(self, ramp: Expr) -> str:
        z, power = self._print(ramp.args[0]), ramp.args[1]
        return f"({z} > 0).double()" if power == 0 else f"(torch.relu({z})**{power})"

    def _print_Function(self, call: Expr) -> str:
        if call.func in (Total, Least):
            inner = _Printer(self.sketch, columns=True).doprint(call.args[0])
            return f"({inner}).{'sum' if call.func == Total else 'amin'}(1, keepdim={self.columns})"
        return f"torch.{call.func.__name__.lower()}({self._print(call.args[0])})"

    def _print_Max(self, call: Expr) -> str:
        name = f"torch.{call.func.__name__.lower()}imum"
        parts = (f"torch.tensor({float(a)})" if a.is_number else self._print(a) for a in call.args)
        return functools.reduce(lambda a, b: f"{name}({a}, {b})", parts)

    _print_Min = _print_Max


class _Writer:
    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch.substituted(sketch.parameters)

    def function(self, formula: Expr) -> str:
        if formula.is_number:
            return repr(float(formula))
        return _lambda(_Printer(self.sketch, False).doprint(formula), [formula])

    def field(self, value: Expr | dict[sympy.Symbol, Expr] | Matrix) -> str:
        """One formula, one for each variable, or a matrix."""
        if isinstance(value, Matrix):
            if not value.free_symbols:
                return repr(np.array(value, float).tolist())
            rows = (self._row([(entry, False) for entry in row]) for row in value.tolist())
            return _lambda(f"torch.stack([{', '.join(rows)}], 1)", list(value))
        if isinstance(value, dict):
            row = self._row([(entry, variable == Y) for variable, entry in value.items()])
            return _lambda(row, list(value.values()))
        return self.function(value)

    def _row(self, entries: list[tuple[Expr, bool]]) -> str:
        """Formulas side by side. Each is paired with whether it is the vector's."""
        printer, parts = _Printer(self.sketch, True), []
        for formula, is_vector in entries:
            shape = printer.doprint(Y) if is_vector else "x[:, :1]"
            has_shape = not is_vector and formula.free_symbols & set(self.sketch.scalars)
            padding = "" if has_shape else f" + torch.zeros_like({shape})"
            parts.append(printer.doprint(formula) + padding)
        return f"torch.cat([{', '.join(parts)}], 1)"

    def stops(self, stop: Stop) -> list[str]:
        def one(*levels: Expr, at: str = "") -> str:
            level = self.function(sympy.Max(*levels, evaluate=False))
            return f"deepbsde.Stop({level}, {self.function(stop.cost)}{at})"

        if stop.dates and stop.date_form in ("instant", "window"):
            width = WINDOW * stop.dates[0] if stop.date_form == "window" else 0
            return [one(*stop.levels, day - width - TIME, TIME - day) for day in stop.dates]
        return [one(*stop.levels, at=f", at={list(stop.dates)}" if stop.dates else "")]

    def start(self) -> str:
        sketch, point = self.sketch, []
        for variable, formula in sketch.start.items():
            formula = sympy.sympify(formula).xreplace(sketch.parameters)
            if variable == Y and sketch.coefficients:
                lists = map(np.array, sketch.coefficients.values())
                point += numeric(formula, *sketch.coefficients)(*lists).tolist()
            else:
                point += [float(formula)] * (sketch.size if variable == Y else 1)
        if not sketch.spread:
            return repr(point)
        spread = float(sympy.sympify(sketch.spread).xreplace(sketch.parameters))
        low, high = (_tensor([point[0] + side * spread, *point[1:]]) for side in (-1, 1))
        # The other coordinates have intervals of no width, which torch would refuse.
        return f"torch.distributions.Uniform({low}, {high}, validate_args=False)"


def _lambda(body: str, formulas: list[Expr]) -> str:
    return f"lambda {'x, t' if any(each.has(TIME) for each in formulas) else 'x'}: {body}"


def _tensor(values: list[float]) -> str:
    return f"torch.tensor({values}, dtype=torch.float64)"


def as_python(sketch: Sketch) -> str:
    writer = _Writer(sketch)
    sketch = writer.sketch
    fields = {
        "drift": sketch.drift,
        "potential": sketch.potential,
        sketch.noise_key: sketch.noise,
        "running_cost": sketch.running_cost,
        "discount": sketch.discount,
    }
    lists = {
        "stop": [text for stop in sketch.stops for text in writer.stops(stop)],
        "reflect": [writer.function(level) for level in sketch.walls],
        "features": [writer.function(feature) for feature in sketch.features],
    }
    plain = {
        "calculus": "stratonovich" if sketch.stratonovich else None,
        "correlation": sketch.correlation,
        "wrap": {sketch.scalars.index(variable): ends for variable, ends in sketch.wrap.items()},
    }
    keys = {key: writer.field(value) for key, value in fields.items() if value is not None}
    keys |= {key: f"[{', '.join(texts)}]" for key, texts in lists.items() if texts}
    keys |= {key: repr(value) for key, value in plain.items() if value}
    if sketch.horizon:
        cost = writer.function(sketch.horizon_cost)
        keys["horizon"] = f"deepbsde.Horizon({sketch.horizon}, {cost})"
    lines = ["import torch", "", "import deepbsde", ""]
    lines += [f"{name} = {_tensor(values)}" for name, values in sketch.coefficients.items()]
    lines += ["problem = deepbsde.Problem(", f"    x0={writer.start()},"]
    lines += [f"    {key}={text}," for key, text in keys.items()]
    return "\n".join([*lines, ")", ""])
