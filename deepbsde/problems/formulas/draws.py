"""Random numbers in formulas.

Each is its law's quantile at Φ(z), where z is one standard normal of the vector "draws". So a draw
is an ordinary graph, which runs on torch and in lanes. Each tail is worked out from its own side,
since Φ(z) rounds to 1 long before the normals end.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from deepbsde.errors import InputError
from deepbsde.graphs import graph
from deepbsde.graphs.graph import Index, Node, apply, constant
from deepbsde.graphs.operations import Lookup
from deepbsde.graphs.piecewise import Piecewise
from deepbsde.problems import tables
from deepbsde.problems.formulas.symbols import Symbols

# Tables of quantiles reach this many deviations, beyond which lies a probability of 1e-19.
_REACH = 9.0
_GAMMA_ROWS = 4001
# Within these, the tables are accurate and short.
_SHAPES, _MOST_POISSON = (1e-3, 1e6), 1e6


def _below(z: Node) -> Node:
    """Φ(z)."""
    return 0.5 * apply("erfc", z * -math.sqrt(0.5))


def _uniform(z: Node, low: Node, high: Node) -> Node:
    _refuse_negative(high - low, "high is less than low")
    return low + (high - low) * _below(z)


def _normal(z: Node, mean: Node, sd: Node) -> Node:
    _refuse_negative(sd, "sd is negative")
    return mean + sd * z


def _exponential(z: Node, mean: Node) -> Node:
    _refuse_negative(mean, "mean is negative")
    tail, is_upper = _below(-abs(z)), apply(">", z, constant(0))
    return -mean * apply("select", is_upper, apply("log", tail), apply("log1p", -tail))


def _lognormal(z: Node, mu: Node, sigma: Node) -> Node:
    _refuse_negative(sigma, "sigma is negative")
    return apply("exp", mu + sigma * z)


def _bernoulli(z: Node, p: Node) -> Node:
    _refuse_negative(p * (1 - p), "p must lie between 0 and 1")
    return p if p.number in (0, 1) else apply("<=", _below(-z), p)


def _gamma(z: Node, shape: Node, scale: Node) -> Node:
    _refuse_negative(scale, "scale is negative")
    return scale * apply("exp", apply(_log_gamma_quantiles(_fixed(shape, "shape", *_SHAPES)), z))


def _poisson(z: Node, mean: Node) -> Node:
    rate = _fixed(mean, "mean", 0, _MOST_POISSON)
    return apply(_poisson_quantiles(rate), z) if rate > 1e-300 else constant(0)


@functools.lru_cache(maxsize=32)
def _log_gamma_quantiles(shape: float) -> Lookup:
    from scipy import special  # It is slow to import.

    z = np.linspace(-_REACH, _REACH, _GAMMA_ROWS)
    tail = special.ndtr(-abs(z))
    x = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    # Near 0 the distribution function is x^shape / Γ(shape + 1), which holds where x underflows.
    small = (special.log_ndtr(z) + math.lgamma(shape + 1)) / shape
    return tables.fitted("spline", z, np.where(x > 1e-30, np.log(x.clip(min=1e-30)), small))


@functools.lru_cache(maxsize=32)
def _poisson_quantiles(mean: float) -> Lookup:
    from scipy import special  # It is slow to import.

    # The upper tail of a small mean is longer than a normal's.
    spread = _REACH * math.sqrt(mean)
    counts = np.arange(max(0, math.floor(mean - spread)), math.ceil(mean + spread) + 40)
    below, above = special.pdtr(counts, mean), special.pdtrc(counts, mean)
    # Beyond its threshold, z gives more than that count.
    thresholds = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    inside = abs(thresholds) < _REACH
    first = counts[thresholds > -_REACH][0]
    values = first + np.pad(np.arange(inside.sum() + 1), 1, mode="edge")
    knots = np.concatenate([[-_REACH], thresholds[inside], [_REACH]])
    return Lookup("steps", Piecewise.of(knots, values))


def _refuse_negative(node: Node, cause: str) -> None:
    if node.is_constant and (node.data < 0).any():
        raise InputError(cause)


def _fixed(node: Node, name: str, least: float, most: float) -> float:
    if node.number is None:
        raise InputError(
            f"{name} must be one fixed number: it cannot depend on a variable, the time, an "
            "index or another draw"
        )
    if not least <= node.number <= most:
        raise InputError(f"{name} must lie between {least:g} and {most:g}, got {node.number:g}")
    return node.number


class Law(NamedTuple):
    quantile: Callable[..., Node]
    arguments: tuple[str, ...]


LAWS = {
    "uniform": Law(_uniform, ("low", "high")),
    "normal": Law(_normal, ("mean", "sd")),
    "exponential": Law(_exponential, ("mean",)),
    "lognormal": Law(_lognormal, ("mu", "sigma")),
    "gamma": Law(_gamma, ("shape", "scale")),
    "bernoulli": Law(_bernoulli, ("p",)),
    "poisson": Law(_poisson, ("mean",)),
}


def is_draw(name: str, symbols: Symbols) -> bool:
    """Whether a call of `name` draws. A file's own names win.

    The exceptions are `uniform` and `normal` where drawing is allowed, on which files may rely.
    """
    if name in ("uniform", "normal") and symbols.draws is not None:
        return True
    return name in LAWS and name not in symbols.declared


def drawn(name: str, args: list[Node], indices: tuple[Index, ...], symbols: Symbols) -> Node:
    """A new random number for each term along `indices`. It advances `symbols.draws`."""
    quantile, arguments = LAWS[name]
    if (first := symbols.draws) is None:
        raise InputError(
            f"{name}(...) draws a random number, which only x0, parameters and jumps may do"
        )
    if len(args) != len(arguments):
        raise InputError(
            f"write {name}({', '.join(arguments)}), in quotes if it stands inside [ ] or {{ }}"
        )
    shape = [index.size for index in indices]
    symbols.draws = first + math.prod(shape)
    if symbols.draws > graph.MOST_TERMS:
        raise InputError(f"more than the limit of {graph.MOST_TERMS:,} random numbers")
    table = np.arange(first, symbols.draws).reshape(shape)
    try:
        return quantile(graph.beside("draws", graph.gather(table, indices)), *args)
    except InputError as error:
        raise InputError(f"in {name}(...), {error}") from None
