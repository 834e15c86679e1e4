"""Solve random problems from the whole format to 2%, against truths that owe deepbsde nothing.

    python -m studies format --count 500 --seed 7 --jobs 2
    python -m studies format --without discount diffusivity
    python -m studies format --family interval --show 3

A draw takes a problem from a family, and may disguise it in ways that cannot change its answer. It
has 1 to 50 dimensions, is a file or Python functions, and is solved with or without training.
85% must be ok.
"""

import textwrap
from collections.abc import Callable, Collection

import numpy as np

from studies.random_draws import runner
from studies.random_draws.draw import Draw, Question, pick
from studies.sketches import disguises
from studies.sketches.as_file import as_file
from studies.sketches.as_python import as_python
from studies.sketches.sketch import Sketch
from studies.whole_format import closed_forms, interfaces, jumping
from studies.whole_format.manufactured import manufactured
from studies.whole_format.menu import ALL_KINDS, KINDS, ONLY_IN_FILES, Menu, Unavailable

RTOL, LEAST_SHARE_OK = 0.02, 0.85
_SECONDS, _SECONDS_IF_HARD = 20, 60
_ATTEMPTS = 1000
# Each family, with its share of the draws.
_SHARES: dict[Callable[[Menu], Sketch | Draw], int] = {
    manufactured: 22,
    interfaces.interval: 6,
    interfaces.patch: 2,
    interfaces.deep_trap: 1,
    closed_forms.far_minimum: 1,
    closed_forms.many_walls: 2,
    closed_forms.slit: 1,
    closed_forms.silent_start: 1,
    closed_forms.certain_cost: 1,
    closed_forms.dates: 2,
    closed_forms.running_extreme: 1,
    closed_forms.endless_wait: 1,
    closed_forms.dying_noise: 1,
    closed_forms.idle_coordinate: 1,
    closed_forms.brief_cost: 1,
    closed_forms.tiny_target: 1,
    closed_forms.hidden_prize: 1,
    jumping.shrinking: 1,
    jumping.with_jumps: 2,
    jumping.with_a_driver: 1,
    jumping.rare_stroke: 1,
    jumping.overflow: 1,
}
FAMILIES = {family.__name__: family for family in _SHARES}
_LOTS = [family.__name__ for family, share in _SHARES.items() for _ in range(share)]


def draw(number: int, seed: int = 0, without: Collection[str] = (), family: str = "") -> Draw:
    rng = np.random.default_rng([seed, number])
    for _ in range(_ATTEMPTS):
        try:
            return _draw(Menu(rng, frozenset(without)), family or pick(rng, *_LOTS))
        except Unavailable:
            continue
    raise SystemExit("No such problem can be drawn without those kinds.")


def _draw(menu: Menu, family: str) -> Draw:
    if isinstance(drawn := FAMILIES[family](menu), Draw):
        return drawn
    sketch = _disguised(drawn, menu)
    for key in _keys_of(sketch):
        menu.one_of(key)
    is_python = set(menu.kinds).isdisjoint(ONLY_IN_FILES) and bool(menu.maybe(0.35, "python"))
    if sketch.needs_training:
        menu.one_of("trained")
        question = Question(RTOL, _SECONDS_IF_HARD, None, sketch.alpha)
    else:
        steps = pick(menu.rng, 5, 30, 100) if menu.maybe(0.2, "trained") else 0
        question = Question(RTOL, _SECONDS, steps, sketch.alpha)
    label = f"{family}, dim {sketch.dim}: {' '.join(menu.kinds)}"
    text = as_python(sketch) if is_python else as_file(sketch)
    return Draw(label, text, question, sketch.truth, sketch.truth_error, is_python)


def _keys_of(sketch: Sketch) -> list[str]:
    """Keys that a family may use without asking the menu."""
    values = {"drift": sketch.drift, "potential": sketch.potential, "horizon": sketch.horizon}
    return [sketch.noise_key, *(key for key, value in values.items() if value is not None)]


def _disguised(sketch: Sketch, menu: Menu) -> Sketch:
    rng = menu.rng
    dim = len(sketch.scalars) + pick(rng, 1, 2, 4, 10, 20, 47)
    if disguises.can_stretch(sketch) and menu.maybe(0.2, "stretch"):
        sketch = disguises.stretched(sketch)
    if disguises.can_correlate(sketch) and menu.maybe(0.15, "correlation"):
        sketch = disguises.as_correlated_sum(sketch, rng, dim)
    if disguises.can_rotate(sketch) and menu.maybe(0.3, "rotation"):
        sketch = disguises.rotated(sketch, rng, dim)
    if (sketch.stops or sketch.walls) and menu.maybe(0.25, "spelling"):
        sketch = disguises.respelled(sketch, rng)
    return disguises.in_other_units(sketch, rng) if menu.maybe(0.4, "units") else sketch


def main() -> None:
    kinds = (textwrap.fill(f"{name}: {' '.join(each)}", 100) for name, each in KINDS.items())
    parser = runner.parser_for("\n".join([f"{__doc__}\nThe kinds are these.", *kinds]), count=500)
    add = parser.add_argument
    add("--without", nargs="+", default=(), choices=ALL_KINDS, metavar="KIND", help="leave out")
    add("--family", choices=FAMILIES, help="draw from this family alone")
    options = parser.parse_args()
    runner.run(
        lambda n: draw(n, options.seed, options.without, options.family), options, LEAST_SHARE_OK
    )
