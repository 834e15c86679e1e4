"""Mean costs of processes that jump: the master equation, and grids that turn into one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from studies.truths.quadrature import Curve

# A jump's law is taken at this many evenly spaced quantiles.
_QUANTILES = 2000


def solve(generator: np.ndarray, source: np.ndarray, horizon: float | None) -> np.ndarray:
    """V on the states that do not stop. `source` holds the running cost and the stops' payments."""
    if horizon is None:
        return np.linalg.solve(-generator, source)
    # One more state, which stays at 1, feeds the source.
    whole = np.block([[generator, source[:, None]], [np.zeros((1, len(source) + 1))]])
    return expm(horizon * whole)[:-1, -1]


@dataclass(frozen=True)
class Chain:
    """A count that moves by whole steps, and stops outside `states`.

    Attributes:
        moves: The rate of each step.
        cost: Of stopping, where the count lands.
    """

    start: int
    states: range
    moves: dict[int, Curve]
    cost: Curve = np.zeros_like
    running_cost: float = 0.0
    horizon: float | None = None


def chain_value(chain: Chain) -> float:
    n = np.array(chain.states, float)
    generator, source = np.zeros((len(n), len(n))), np.full(len(n), float(chain.running_cost))
    for step, rate in chain.moves.items():
        leaves = (n + step < n[0]) | (n + step > n[-1])
        generator += rate(n)[:, None] * (np.eye(len(n), k=step) - np.eye(len(n)))
        source += leaves * rate(n) * chain.cost(n + step)
    return float(solve(generator, source, chain.horizon)[chain.states.index(chain.start)])


@dataclass(frozen=True)
class Jump:
    """`lands` maps the place before, and a uniform number from (0, 1), to the place after."""

    rate: Curve
    lands: Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Regime:
    """A jump diffusion. At the rate `switch` it gives way to the next regime."""

    drift: Curve
    sigma: Curve
    jumps: Sequence[Jump] = ()
    switch: Curve = np.zeros_like


@dataclass(frozen=True)
class JumpDiffusion:
    """It starts in the first regime, and stops on or beyond `ends`, with `cost` where it lands."""

    start: float
    ends: tuple[float, float]
    regimes: Sequence[Regime]
    cost: Curve = np.zeros_like
    running_cost: float = 0.0
    horizon: float | None = None


def diffusion_value(process: JumpDiffusion, cells: int = 100) -> tuple[float, float]:
    """V at the start, extrapolated from `cells` and twice as many, and its error."""
    coarse, fine = _on_grid(process, cells), _on_grid(process, 2 * cells)
    # The quantiles cut a law's tails short, on either grid alike.
    return fine + (fine - coarse) / 3, abs(fine - coarse) / 3 + abs(fine) / _QUANTILES


def _on_grid(process: JumpDiffusion, cells: int) -> float:
    nodes, count = np.linspace(*process.ends, cells + 1), len(process.regimes)
    inner = nodes[1:-1]
    generator, source = np.zeros((count, len(inner), count, len(inner))), []
    for k, regime in enumerate(process.regimes):
        rates, payments = _within(regime, nodes, process.cost)
        switches = np.diag(regime.switch(inner))
        generator[k, :, k] += rates[:, 1:-1] - switches
        generator[k, :, (k + 1) % count] += switches
        source.append(
            process.running_cost + payments + rates[:, [0, -1]] @ process.cost(nodes[[0, -1]])
        )
    square = generator.reshape(count * len(inner), -1)
    values = solve(square, np.concatenate(source), process.horizon)
    return float(CubicSpline(inner, values[: len(inner)])(process.start))


def _within(regime: Regime, nodes: np.ndarray, cost: Curve) -> tuple[np.ndarray, np.ndarray]:
    """The generator from each inner node to every node, and the rate of pay for jumping out."""
    x, h = nodes[1:-1], nodes[1] - nodes[0]
    rows, rates, payments = np.arange(len(x)), np.zeros((len(x), len(nodes))), np.zeros(len(x))
    diffusion, advection = regime.sigma(x) ** 2 / (2 * h**2), regime.drift(x) / (2 * h)
    for offset, rate in enumerate([diffusion - advection, -2 * diffusion, diffusion + advection]):
        rates[rows, rows + offset] = rate
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    for jump in regime.jumps:
        after = np.broadcast_to(jump.lands(x[:, None], shares), (len(x), _QUANTILES))
        is_inside = (nodes[0] < after) & (after < nodes[-1])
        payments += jump.rate(x) * (~is_inside * cost(after)).mean(1)
        place = np.clip((after - nodes[0]) / h, 0, len(nodes) - 1 - 1e-9)
        below, weights = place.astype(int), is_inside * jump.rate(x)[:, None] / _QUANTILES
        np.add.at(rates, (rows[:, None], below), weights * (1 - (place - below)))
        np.add.at(rates, (rows[:, None], below + 1), weights * (place - below))
        rates[rows, rows + 1] -= jump.rate(x)
    return rates, payments
