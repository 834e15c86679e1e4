"""The symbols and functions of sketches, beyond sympy's own."""

from collections.abc import Callable

import numpy as np
import sympy
from sympy import Expr

SCALARS = X1, X2, X3 = sympy.symbols("x1:4", real=True)
# Y stands for any one entry of the vector y.
Y, TIME, V, Z = sympy.symbols("y t V Z", real=True)
# Z where there are several sources of noise, as any one of its entries.
Z_ENTRY = sympy.Symbol("Z_entry", real=True)

# Over the entries of the vectors in their argument.
Total, Product, Least = (sympy.Function(name, real=True) for name in ("sum", "prod", "min"))
RunningMax, RunningMin = (sympy.Function(f"running_{name}", real=True) for name in ("max", "min"))


class Ramp(sympy.Function):
    """max(z, 0) to a whole power. The power 0 is a step."""

    is_real = True

    @classmethod
    def eval(cls, z: Expr, power: Expr) -> Expr | None:
        if z.is_number:
            return z**power if z > 0 else sympy.S.Zero
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        z, power = self.args
        if power == 0:
            raise ValueError("A step has no derivative, so a grid or quadrature must be its truth.")
        return power * Ramp(z, power - 1)


def step(z: Expr) -> Expr:
    return Ramp(z, 0)


def _ramp(z: np.ndarray, power: int) -> np.ndarray:
    return np.where(z > 0, np.maximum(z, 0) ** power, 0.0)


def numeric(formula: Expr | float, *arguments: sympy.Symbol) -> Callable[..., np.ndarray]:
    """`formula` in numpy. Even a constant gives the shape of the arguments."""
    function = sympy.lambdify(arguments, formula, [{"Ramp": _ramp}, "numpy"])
    return lambda *values: function(*values) + np.zeros(np.broadcast(*values).shape)
