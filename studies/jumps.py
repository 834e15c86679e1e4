"""Solve random problems with jumps to 2%, against the master equation or a grid.

    python -m studies jumps            # 100 problems, of which 90% must be ok
    python -m studies jumps --plain    # without training

Birth and death chains, jump diffusions on an interval, and diffusions with two regimes take turns.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from numpy.random import Generator
from scipy.special import ndtri

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question, file_text, pick, signed, uniform
from studies.sketches.notation import numeric
from studies.truths import chains
from studies.truths.quadrature import Curve

RTOL, LEAST_SHARE_OK = 0.02, 0.9
_SECONDS = 30
# Within these bounds plain paths can answer too.
_LEAST_VALUE, _LONGEST_MEAN_TIME = 0.05, 50
_QUESTIONS = ("mean time", "committor", "by a horizon", "overshoot")


@dataclass(frozen=True)
class _Asked:
    """A question about leaving (low, high), as a file's keys and as a reference's fields."""

    keys: dict[str, Any]
    fields: dict[str, Any]


@dataclass(frozen=True)
class _Problem:
    kinds: list[str]
    keys: dict[str, Any]
    truth: float
    error: float
    mean_time: float


def _curve(formula: str | float) -> Curve:
    """A file's formula of x, as sympy reads it."""
    return numeric(sympy.sympify(formula), sympy.Symbol("x"))


def _ask(question: str, lower: str, upper: str, high: float, horizon: float) -> _Asked:
    """`lower` and `upper` are the stops' conditions, and the upper stop begins at `high`."""
    if question == "mean time":
        return _Asked({"running_cost": 1, "stop": [lower, upper]}, {"running_cost": 1})
    cost = f"1 + 2*(x - {high})" if question == "overshoot" else 1
    paid = _curve(cost)
    timed = {"horizon": horizon} if question == "by a horizon" else {}
    keys = {"stop": [lower, {"where": upper, "cost": cost}]}
    return _Asked(keys | timed, {"cost": lambda x: (x >= high) * paid(x)} | timed)


def _chain(rng: Generator, question: str) -> _Problem:
    top, birth = int(rng.integers(6, 30)), uniform(rng, 0.7, 1.6)
    kind, rates = pick(
        rng,
        ("logistic", {1: f"{birth}*x*(1 - x/{2 * top})", -1: "x"}),
        ("queue", {1: f"{birth}*{top}", -1: f"{top}*x/(1 + x)"}),
        ("immigration", {1: f"{birth}*{top}/2", -1: "x"}),
        ("bursts", {3: f"{birth}*{top}/6", -1: "x"}),
        ("pairs", {1: f"{birth}*(1 + x)", 2: "1", -2: f"x*(x - 1)/{top}", -1: "x/2"}),
    )
    # Each spelling stops at 0 and below, and at `top` and above.
    lower, upper = (
        pick(rng, "x <= 0", "x < 1", "x == 0"),
        pick(rng, f"x >= {top}", f"x > {top - 1}"),
    )
    start, moves = int(rng.integers(2, top - 1)), {by: _curve(rate) for by, rate in rates.items()}
    time = chains.chain_value(chains.Chain(start, range(1, top), moves, running_cost=1))
    asked = _ask(question, lower, upper, top, uniform(rng, 0.5 * time, 1.5 * time))
    truth = chains.chain_value(chains.Chain(start, range(1, top), moves, **asked.fields))
    jumps = [{"rate": rate, "by": by} for by, rate in rates.items()]
    keys = {"variables": ["x"], "jumps": jumps} | asked.keys | {"x0": start}
    return _Problem([f"{kind} chain", lower, upper], keys, truth, 0.0, time)


def _jump(rng: Generator) -> tuple[str, dict[str, Any], chains.Jump]:
    size, level, centre = signed(rng, 0.15, 0.7), uniform(rng, 0.5, 4), uniform(rng, -0.6, 0.6)
    pace, rate = pick(
        rng,
        ("constant rate", level),
        ("varying rate", f"{level}*(1 + 0.8*sin(3*x))"),
        ("thin zone", f"{level}*15*exp(-((x - {centre})/0.04)^2)"),
    )
    width, sign = abs(size), "-" if size < 0 else ""
    law, move, lands = pick(
        rng,
        ("fixed", {"by": size}, lambda x, u: x + size),
        ("exponential", {"by": f"{sign}exponential({width})"}, lambda x, u: x - size * np.log(u)),
        ("normal", {"by": f"normal(0.1, {width})"}, lambda x, u: x + 0.1 + width * ndtri(u)),
        ("uniform", {"by": f"uniform(-{width}, 1)"}, lambda x, u: x - width + (1 + width) * u),
        ("proportional", {"by": f"{size}*x"}, lambda x, u: x + size * x),
        ("reset", {"to": size}, lambda x, u: size),
        ("random reset", {"to": "uniform(-0.5, 1.5)"}, lambda x, u: 2 * u - 0.5),
    )
    return f"{law} jumps, {pace}", {"rate": rate} | move, chains.Jump(_curve(rate), lands)


def _diffusion(rng: Generator) -> tuple[str, float]:
    return f"({uniform(rng, -0.6, 0.6)} - {uniform(rng, 0, 1.5)}*x)", uniform(rng, 0.4, 1.1)


def _on_interval(
    rng: Generator, question: str, regimes: list[chains.Regime]
) -> tuple[float, dict[str, Any], tuple[float, float, float]]:
    """A start, the question's keys, and the truth with its error and the mean time."""
    start = uniform(rng, -0.6, 0.6)
    timed = chains.JumpDiffusion(start, (-1, 1), regimes, running_cost=1)
    time, _ = chains.diffusion_value(timed, 50)
    asked = _ask(question, "x <= -1", "x >= 1", 1, uniform(rng, 0.5 * time, 1.5 * time))
    found = chains.diffusion_value(chains.JumpDiffusion(start, (-1, 1), regimes, **asked.fields))
    return start, asked.keys, (*found, time)


def _jump_diffusion(rng: Generator, question: str) -> _Problem:
    drift, sigma = _diffusion(rng)
    kinds, entries, jumps = zip(*(_jump(rng) for _ in range(pick(rng, 1, 1, 2))), strict=True)
    regime = chains.Regime(_curve(drift), _curve(sigma), jumps)
    start, asked, found = _on_interval(rng, question, [regime])
    keys = {"variables": ["x"], "drift": drift, "sigma": sigma, "jumps": list(entries)}
    return _Problem(list(kinds), keys | asked | {"x0": start}, *found)


def _two_regimes(rng: Generator, question: str) -> _Problem:
    drifts, sigmas = zip(_diffusion(rng), _diffusion(rng), strict=True)
    varies = rng.random() < 0.5
    switches = [f"{uniform(rng, 0.3, 5)}{f'*exp({side}*x)' * varies}" for side in (1, -1)]
    regimes = [
        chains.Regime(_curve(drift), _curve(sigma), switch=_curve(switch))
        for drift, sigma, switch in zip(drifts, sigmas, switches, strict=True)
    ]
    start, asked, found = _on_interval(rng, question, regimes)

    def either(pair: Any) -> str:
        return f"(1 - mode)*{pair[0]} + mode*{pair[1]}"

    keys = {
        "variables": ["x", "mode"],
        "drift": [either(drifts), 0],
        "sigma": [either(sigmas), 0],
        "jumps": {"rate": either(switches), "to": {"mode": "1 - mode"}},
    }
    kinds = [f"two regimes with {'varying' if varies else 'constant'} rates"]
    return _Problem(kinds, keys | asked | {"x0": [start, 0]}, *found)


def draw(number: int, seed: int = 0, plain: bool = False) -> Draw:
    rng = np.random.default_rng([seed, number])
    family = (_chain, _jump_diffusion, _two_regimes)[number % 3]
    while True:
        # Only a jump of the variable itself can overshoot.
        question = pick(rng, *_QUESTIONS[: -1 if family is _two_regimes else None])
        problem = family(rng, question)
        if problem.truth > _LEAST_VALUE and 0 < problem.mean_time < _LONGEST_MEAN_TIME:
            break
    label = f"{question}: {'; '.join(problem.kinds)}"
    asked = Question(RTOL, _SECONDS, 0 if plain else None)
    return Draw(label, file_text(problem.keys), asked, problem.truth, problem.error)


def main() -> None:
    parser = runner.parser_for(__doc__, count=100)
    parser.add_argument("--plain", action="store_true", help="estimate without training")
    options = parser.parse_args()
    runner.run(lambda n: draw(n, options.seed, options.plain), options, LEAST_SHARE_OK)
