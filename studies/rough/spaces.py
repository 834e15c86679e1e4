"""Ways to lay the coordinate s into a space with units, so that s remains a diffusion itself."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from studies.random_draws.draw import log_uniform, rounded

HIGH_DIMENSION = 20


@dataclass(frozen=True)
class Space:
    """s = sign (y / length − offset), where y is x, its part along `direction`, or its norm.

    Attributes:
        form: `line`, `vector` (with sums), `spelled` (term by term) or `radial`.
        time: The unit of time, so that eps = length² / time.
    """

    form: str
    direction: tuple[float, ...]
    length: float
    time: float
    offset: float
    sign: int

    @property
    def dim(self) -> int:
        return len(self.direction)

    def declarations(self) -> dict[str, Any]:
        """The `variables` and `parameters` of a problem file. D is the noise level."""
        parameters: dict[str, Any] = {"L": self.length, "T": self.time, "D": "L^2/T"}
        if self.form == "vector":
            parameters["a"] = list(self.direction)
        names = {"line": ["x"], "spelled": [f"x{k + 1}" for k in range(self.dim)]}
        return {"variables": names.get(self.form, {"x": self.dim}), "parameters": parameters}

    def coordinate(self, index: str = "i") -> str:
        """The formula for s. In a formula for a vector's entries, `index` must not be i."""
        y = {
            "line": "x",
            "vector": f"sum(a[{index}]*x[{index}])",
            "spelled": f"({' + '.join(f'{a}*x{k + 1}' for k, a in enumerate(self.direction))})",
            "radial": f"sqrt(sum(x[{index}]^2))",
        }[self.form]
        return f"({y}/L - {self.offset})" if self.sign > 0 else f"({self.offset} - {y}/L)"

    def drift(self, force: str) -> str | list[str]:
        """The drift that moves s by `force`."""
        speed = f"{'-' if self.sign < 0 else ''}L/T*({force.format(s=self.coordinate('j'))})"
        if self.form == "spelled":
            return [f"{a}*({speed})" for a in self.direction]
        along = {"vector": "a[i]", "radial": "x[i]/sqrt(sum(x[j]^2))"}
        return speed if self.form == "line" else f"{along[self.form]}*({speed})"

    def sigma(self, factor: str) -> str | list[str]:
        """The same noise in every direction, scaled by `factor`."""
        entry = f"sqrt(2*D)*{factor.format(s=self.coordinate('j'))}"
        return [entry] * self.dim if self.form == "spelled" else entry

    def point(self, s: float) -> list[float]:
        return [a * self.length * (self.offset + self.sign * s) for a in self.direction]

    def shell_area(self, s: np.ndarray) -> np.ndarray:
        if self.form != "radial":
            return np.ones_like(s)
        return (1 + self.sign * s / self.offset) ** (self.dim - 1)


def draw_space(rng: Generator, high: bool) -> Space:
    form, direction = "line", np.ones(1)
    if high:
        form = str(rng.choice(["vector", "spelled", "radial"], p=[0.43, 0.43, 0.14]))
        direction = rng.normal(size=HIGH_DIMENSION)
        direction /= np.linalg.norm(direction)
    # A shell nearer the centre would have an outward drift that drowns the features.
    offset = rounded(rng.uniform(4, 10) if form == "radial" else rng.uniform(-1, 1))
    length, time = log_uniform(rng, 1e-3, 1e3), log_uniform(rng, 1e-3, 1e3)
    return Space(form, tuple(direction.tolist()), length, time, offset, int(rng.choice([-1, 1])))
