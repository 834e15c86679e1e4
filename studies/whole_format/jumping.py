"""Problems with jumps or a driver, which come as finished files and get no disguise."""

import math

from studies import drivers, jumps
from studies.random_draws.draw import Draw, Question, file_text, log_uniform, pick, uniform
from studies.whole_format.menu import Menu

_QUESTION = Question(rtol=0.02, seconds=20)


def with_jumps(menu: Menu) -> Draw:
    menu.one_of("jumps")
    return jumps.draw(int(menu.rng.integers(1 << 30)), 0, pick(menu.rng, True, False))


def with_a_driver(menu: Menu) -> Draw:
    menu.one_of("driver")
    return drivers.draw(int(menu.rng.integers(1 << 30)), 0, None)


def rare_stroke(menu: Menu) -> Draw:
    """An unlikely jump whose cost makes a good part of the mean."""
    menu.one_of("jumps")
    rate, share = log_uniform(menu.rng, 1e-9, 1e-5), uniform(menu.rng, 0.3, 3)
    keys = {"variables": ["x", "hit"], "sigma": [1, 0], "running_cost": 1, "x0": 0}
    keys["jumps"] = {"rate": rate, "to": {"hit": 1}}
    keys["stop"] = [{"where": "hit >= 1", "cost": share / rate}, "abs(x) >= 1"]
    return Draw("rare_stroke, dim 2: jumps", file_text(keys), _QUESTION, 1 + share, 1e-4)


def shrinking(menu: Menu) -> Draw:
    """A stick that breaks until it is many orders of magnitude shorter."""
    menu.one_of("jumps")
    least = log_uniform(menu.rng, 1e-30, 1e-3)
    keys = {"variables": ["x"], "jumps": {"rate": 1, "to": "x*uniform(0, 1)"}, "x0": [1]}
    keys |= {"running_cost": 1, "stop": f"x <= {least}"}
    return Draw("shrinking, dim 1: jumps", file_text(keys), _QUESTION, 1 - math.log(least))


def overflow(menu: Menu) -> Draw:
    """A queue that fills against the odds. A grid's control for it is all but exact."""
    menu.one_of("jumps")
    service, room = uniform(menu.rng, 1.5, 4), int(menu.rng.integers(6, 16))
    keys = {"variables": ["n"], "jumps": [{"rate": 1, "by": 1}, {"rate": service, "by": -1}]}
    keys |= {"stop": [{"where": f"n >= {room}", "cost": 1}, "n <= 0"], "x0": [1]}
    truth = (service - 1) / (service**room - 1)
    return Draw("overflow, dim 1: jumps", file_text(keys), _QUESTION, truth)
