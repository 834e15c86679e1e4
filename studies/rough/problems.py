"""Seeded random problems, each with the text of its problem file and its true value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.random import Generator

from studies.random_draws.draw import file_text, rounded
from studies.rough import features
from studies.rough.features import Feature, Noise
from studies.rough.spaces import Space, draw_space
from studies.truths import quadrature

LEAST_PROBABILITY = 0.05
# A hundred diffusion times: a free path leaves the middle of the domain in a mean time of 1/8.
LONGEST_MEAN_TIME = 100 / 8


@dataclass(frozen=True)
class RandomProblem:
    """The mean cost until a stop, or the committor, of a diffusion that varies along s alone."""

    space: Space
    parts: tuple[Feature, ...]
    start: float
    asks_committor: bool
    written_as_drift: bool
    noise: Noise | None
    stratonovich: bool
    reflects: bool

    @property
    def label(self) -> str:
        words = [f"{p.name} {p.width:.1%}" if p.width else p.name for p in self.parts]
        words += [self.noise.name] if self.noise else []
        words += ["Stratonovich"] * self.stratonovich + ["reflection"] * self.reflects
        question = "committor" if self.asks_committor else "mean"
        return f"{self.space.form} {question}: {', '.join(words)}"

    @property
    def line(self) -> quadrature.Line:
        wall_ends = [part.wall_end for part in self.parts if part.wall_end is not None]
        return quadrature.Line(
            self.start,
            lower=max(wall_ends, default=0.0),
            potential=lambda s: np.sum([part.potential_curve(s) for part in self.parts], 0),
            noise=self.noise.curve if self.noise else np.ones_like,
            running_cost=lambda s: 1 + np.sum([part.cost_curve(s) for part in self.parts], 0),
            shell_area=self.space.shell_area,
            reflects=self.reflects or bool(wall_ends),
            stratonovich=self.stratonovich,
        )

    def truth(self, cells: int = quadrature.CELLS) -> float:
        if self.asks_committor:
            return quadrature.committor(self.line, cells)
        return self.space.time * quadrature.mean_cost(self.line, cells)

    def text(self) -> str:
        keys = self.space.declarations() | self._motion() | self._question()
        keys["x0"] = self.space.point(self.start)
        return file_text(keys)

    def _motion(self) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        if moving := [part for part in self.parts if part.force]:
            if self.written_as_drift or any(part.potential is None for part in moving):
                keys["drift"] = self.space.drift(" + ".join(part.force for part in moving))
            else:
                total = " + ".join(str(part.potential) for part in moving)
                keys["potential"] = f"D*({total.format(s=self.space.coordinate())})"
        keys |= {"sigma": self.space.sigma(self.noise.formula)} if self.noise else {"eps": "D"}
        return keys | ({"calculus": "stratonovich"} if self.stratonovich else {})

    def _question(self) -> dict[str, Any]:
        s = self.space.coordinate()
        lower, upper = f"{s} <= 0", f"{s} >= 1"
        keys: dict[str, Any] = {"reflect": lower} if self.reflects else {}
        if spelling := next((part.stop for part in self.parts if part.stop), None):
            lower, upper = spelling.format(d=f"(-{s})"), spelling.format(d=f"({s} - 1)")
        keys["stop"] = [] if self.line.reflects else [{"where": lower, "cost": 0}]
        keys["stop"].append({"where": upper, "cost": int(self.asks_committor)})
        if not self.asks_committor:
            costs = [part.cost.format(s=s) for part in self.parts if part.cost]
            keys["running_cost"] = " + ".join(["1", *costs])
        return keys


def draw_problem(number: int, seed: int = 0, general: bool = False) -> RandomProblem:
    """Problem `number` of a study, whatever other problems are drawn.

    The kinds take turns as the first feature, and every third problem has many dimensions.
    `general` adds noise that varies, a reflecting end, or both.
    """
    rng = np.random.default_rng([seed, int(general), number])
    space = draw_space(rng, high=number % 3 == 2)
    while not _is_ordinary(problem := _draw(rng, number, space, general)):
        pass
    return problem


def _draw(rng: Generator, number: int, space: Space, general: bool) -> RandomProblem:
    kinds = [features.KINDS[number % len(features.KINDS)]]
    if rng.random() < 0.5:
        only_once = {features.wall, features.odd_stop}.intersection(kinds)
        others = [kind for kind in features.KINDS if kind not in only_once]
        kinds.append(others[rng.integers(len(others))])
    if rng.random() < 0.5:
        kinds.append(features.tilt)
    walled = features.wall in kinds
    reflects = general and not walled and rng.random() < 0.5
    varies = general and (not reflects or rng.random() < 0.5)
    timed = walled or reflects or features.cost_bump in kinds
    return RandomProblem(
        space,
        parts=tuple(kind(rng) for kind in kinds),
        start=rounded(rng.uniform(0.15, 0.85)),
        asks_committor=not timed and rng.random() < 0.5,
        written_as_drift=rng.random() < 0.3,
        noise=features.varying_noise(rng, bounded=walled) if varies else None,
        stratonovich=varies and rng.random() < 0.5,
        reflects=reflects,
    )


def _is_ordinary(problem: RandomProblem) -> bool:
    """Whether plain Monte Carlo can do it: no outcome is rare, and paths are not very long."""
    line, cells = replace(problem.line, running_cost=np.ones_like), 2**14
    if quadrature.mean_cost(line, cells) > LONGEST_MEAN_TIME:
        return False
    chance = quadrature.committor(line, cells)
    return not problem.asks_committor or min(chance, 1 - chance) >= LEAST_PROBABILITY
