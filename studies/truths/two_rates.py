"""Bounds on the answer of cases/two_rates.yaml, which use no network and nothing of deepbsde.

    python -m studies two-rates

The equation is that of a control problem. With M the best of 100 shares that have no drift, and A
the integral of a rate that may be 4% or 6% at any time,

    V = sup E[ (M − 120 e^−A)⁺ − 2 (M − 150 e^−A)⁺ ].

Let W be that mean under the rate 5% from now on. Its slope D in A has a closed form. By Itô's
formula any policy earns W(0) + E ∫ (rate − 5%) D dt. Following the sign of D gives a lower bound,
and the largest |D| over every A that could have been reached gives an upper one.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr

_SHARES, _HORIZON, _VOLATILITY, _PATHS, _STEPS = 100, 0.5, 0.2, 4000, 20


def _middle_rate_value() -> float:
    z, spread = np.linspace(-1, 8, 200_001), _VOLATILITY * _HORIZON**0.5
    best = 100 * np.exp(spread * (z[1:] + z[:-1]) / 2 - spread**2 / 2)
    calls = [(best - strike * np.exp(-0.05 * _HORIZON)).clip(min=0) for strike in (120, 150)]
    return float((calls[0] - 2 * calls[1]) @ np.diff(ndtr(z) ** _SHARES))


def _slope(logs: np.ndarray, accrued: np.ndarray, left: float) -> np.ndarray:
    total, spread = accrued + 0.05 * left, _VOLATILITY * left**0.5

    def above(strike: float) -> np.ndarray:
        gaps = (np.log(strike) - total[:, None] - logs) / spread + spread / 2
        return -np.expm1(log_ndtr(gaps).sum(axis=1))

    return np.exp(-total) * (120 * above(120) - 300 * above(150))


def main() -> None:
    rng, step = np.random.default_rng(0), _HORIZON / _STEPS
    logs, (accrued, low, high) = np.full((_PATHS, _SHARES), np.log(100)), np.zeros((3, _PATHS))
    for k in range(_STEPS):
        # The midpoint rule.
        time, moved = (k + 0.5) * step, step if k else step / 2
        logs += _VOLATILITY * moved**0.5 * rng.standard_normal(logs.shape)
        logs -= _VOLATILITY**2 * moved / 2
        slope = _slope(logs, accrued + 0.05 * step / 2, _HORIZON - time)
        accrued += step * (0.05 + 0.01 * np.sign(slope))
        reachable = (_slope(logs, 0 * low + rate * time, _HORIZON - time) for rate in (0.04, 0.06))
        low += 0.01 * step * abs(slope)
        high += 0.01 * step * np.max([abs(slope), *map(abs, reachable)], axis=0)
    for name, gains in (("at least", low), ("at most", high)):
        error = 2 * gains.std() / _PATHS**0.5
        print(f"V is {name} {_middle_rate_value() + gains.mean():.4f} ± {error:.4f}")
