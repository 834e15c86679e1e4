"""Solve problems that were invented to get a wrong answer, each against a formula of its own.

    python -m studies invented --set 1

A set is a YAML file beside this one. Each entry has the keys of a problem file, its `truth` as a
Python formula, and in `ask` what differs from an untrained estimate to 2% in 20 s.
"""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import integrate, special, stats

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question, file_text

_SETS = Path(__file__).parent
_USUAL = {"rtol": 0.02, "seconds": 20}


def passage(energy: Callable[..., Any], wall: float, start: float, stop: float) -> float:
    """The mean time from `start` up to `stop`, for a diffusivity of 1 and the law exp(−energy)."""
    edges = np.linspace(wall, stop, 400_001)
    x, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    mass = np.exp(-energy(x)) * width
    return float(((np.cumsum(mass) - mass / 2) * np.exp(energy(x)) * width)[x > start].sum())


_NAMES = vars(math) | {"np": np, "special": special, "passage": passage, "N": stats.norm.cdf}
_NAMES["quad"] = lambda *arguments: integrate.quad(*arguments, epsabs=0, limit=200)[0]


@functools.cache
def entries(number: int) -> list[tuple[str, dict[str, Any]]]:
    return list(yaml.safe_load((_SETS / f"set{number}.yaml").read_text("utf-8")).items())


def draw(number: int, of_set: int) -> Draw:
    name, entry = entries(of_set)[number]
    keys = {key: value for key, value in entry.items() if key not in ("truth", "error", "ask")}
    truth = float(eval(str(entry["truth"]), dict(_NAMES)))
    question = Question(**_USUAL | entry.get("ask", {}))
    return Draw(name, file_text(keys), question, truth, float(entry.get("error", 0)))


def main() -> None:
    parser = runner.parser_for(__doc__, count=50)
    known = sorted(int(path.stem.removeprefix("set")) for path in _SETS.glob("set*.yaml"))
    parser.add_argument("--set", type=int, choices=known, default=known[-1])
    options = parser.parse_args()
    options.count = min(options.count, len(entries(options.set)) - options.first)
    runner.run(lambda number: draw(number, options.set), options, least_share_ok=0)
