"""The kinds that a draw can have, and the choice among those that a study allows."""

from dataclasses import dataclass, field

from numpy.random import Generator

from studies.random_draws.draw import pick

# Python functions have no spelling for these.
ONLY_IN_FILES = ("interp", "spline", "prod", "running_max", "running_min", "drawn")
KINDS = {
    "keys": (
        *("sigma", "eps", "diffusivity", "correlation", "stratonovich", "drift", "potential"),
        *("discount", "horizon", "reflect", "wrap", "features", "random_start", "alpha"),
        *("at", "every", "equal_time", "jumps", "driver", *ONLY_IN_FILES),
    ),
    "shapes": (
        *("vector", "diagonal", "matrix", "varying_noise", "time", "slab", "box", "ball"),
        *("drawdown", "committor"),
    ),
    "hazards": (
        *("deep_trap", "far_minimum", "many_walls", "potential_jump", "ito_jump"),
        *("stratonovich_jump", "diffusivity_jump", "slit", "point_stop", "instant", "window"),
        *("silent_start", "singular_cost", "certain_cost"),
        *(
            "endless_wait",
            "dying_noise",
            "idle_coordinate",
            "brief_cost",
            "tiny_target",
            "hidden_prize",
        ),
    ),
    "forms": ("units", "rotation", "stretch", "spelling", "python", "trained"),
}
ALL_KINDS = tuple(kind for kinds in KINDS.values() for kind in kinds)
# Kinds that cannot be written without a key of another name.
_NEEDS = {"diffusivity_jump": "diffusivity", "every": "at"}
_NEEDS |= dict.fromkeys(["stratonovich_jump", "stretch"], "stratonovich")
# The ways to give a stop's dates, as `Stop.date_form` names them.
DATE_FORMS = {form: form for form in ("at", "every", "instant", "window")} | {"equal_time": "equal"}


class Unavailable(Exception):
    """A draw must be made anew: it needs a kind that the study leaves out, or is too large."""


@dataclass
class Menu:
    """One draw's random choices. `kinds` records them, for its label."""

    rng: Generator
    without: frozenset[str]
    kinds: list[str] = field(default_factory=list)

    def allowed(self, *kinds: str) -> list[str]:
        if unknown := set(kinds) - set(ALL_KINDS):
            raise ValueError(f"{unknown} must be listed in KINDS, so that --without knows it")
        return [kind for kind in kinds if self.without.isdisjoint([kind, _NEEDS.get(kind)])]

    def one_of(self, *kinds: str) -> str:
        if not (allowed := self.allowed(*kinds)):
            raise Unavailable
        kind = pick(self.rng, *allowed)
        self.kinds += [] if kind in self.kinds else [kind]
        return kind

    def maybe(self, chance: float, *kinds: str) -> str | None:
        """One of `kinds` with this `chance`, if any is allowed."""
        return self.one_of(*kinds) if self.rng.random() < chance and self.allowed(*kinds) else None
