"""Hazards that lie in Brownian motion's own questions, whose truths are formulas or integrals."""

import cmath
import math

import numpy as np
import sympy
from scipy.integrate import quad
from scipy.special import logsumexp, ndtr
from sympy import Max, Min

from studies.random_draws.draw import log_uniform, pick, rounded, signed, uniform
from studies.sketches import notation
from studies.sketches.notation import TIME, X1, X2, Least, Total, Y, numeric
from studies.sketches.sketch import WINDOW, Sketch, Stop
from studies.whole_format.menu import DATE_FORMS, Menu


def far_minimum(menu: Menu) -> Sketch:
    """A free energy that comes from a minimum of the cost over four deviations away."""
    menu.one_of("far_minimum")
    menu.one_of("alpha")
    alpha, far = uniform(menu.rng, 20, 40), signed(menu.rng, 4.1, 4.8)
    # The near minimum lies a little above what it costs to reach the far one.
    floor = rounded(uniform(menu.rng, 1.1, 1.5) * far**2 / 2 / alpha)
    cost = Min((X1 - uniform(menu.rng, -1, 1)) ** 2 + floor, (X1 - far) ** 2)
    x, width = np.linspace(-9, 9, 36_001, retstep=True)
    log_mean = logsumexp(-(x**2) / 2 - alpha * numeric(cost, X1)(x), b=width / math.sqrt(math.tau))
    truth = float(-log_mean / alpha)
    return Sketch(
        {X1: 0.0}, truth, horizon=1.0, horizon_cost=cost, alpha=alpha, needs_training=True
    )


def many_walls(menu: Menu) -> Sketch:
    """Walkers that are each reflected at 0, and all start near their walls."""
    menu.one_of("many_walls")
    menu.one_of("reflect")
    size, start = pick(menu.rng, 3, 10, 25, 50), pick(menu.rng, 0.0, uniform(menu.rng, 0.02, 0.3))
    shared = {"size": size, "walls": (Least(Y),)}
    if menu.maybe(0.5, "horizon"):
        # The mean of |start + W₁|.
        each = start * (2 * ndtr(start) - 1) + math.sqrt(2 / math.pi) * math.exp(-(start**2) / 2)
        return Sketch({Y: start}, float(size * each), horizon=1.0, horizon_cost=Total(Y), **shared)
    # The walls do not change |y|² − size t, which is a martingale.
    ball = Stop((1 - Total(Y**2) / size,))
    return Sketch({Y: start}, 1 - start**2, running_cost=1, stops=(ball,), **shared)


def slit(menu: Menu) -> Sketch:
    """A disc with a slit along the negative axis, on which the harmonic Re √z is 0."""
    menu.one_of("slit")
    start = cmath.rect(uniform(menu.rng, 0.15, 0.5), uniform(menu.rng, -1.5, 1.5))
    radius = sympy.sqrt(X1**2 + X2**2)
    rim = Stop((1 - X1**2 - X2**2,), sympy.sqrt(Max(0, (radius + X1) / 2)))
    stops = (Stop((X1, abs(X2))), rim)
    return Sketch({X1: start.real, X2: start.imag}, cmath.sqrt(start).real, stops=stops)


def silent_start(menu: Menu) -> Sketch:
    """The variable that stops has no noise at the start. The cost is its quadratic variation."""
    menu.one_of("silent_start")
    noise = pick(menu.rng, 2 * X1, 2 * sympy.sin(X1), 2 * sympy.tanh(3 * X1))
    start, matrix = uniform(menu.rng, -0.5, 0.5), sympy.diag(1, noise)
    return Sketch(
        {X1: 0.0, X2: start},
        1 - start**2,
        noise=matrix if menu.maybe(0.5, "matrix") else {X1: sympy.S.One, X2: noise},
        running_cost=noise**2,
        stops=(Stop((1 - abs(X2),)),),
    )


def certain_cost(menu: Menu) -> Sketch:
    """A cost that is the same on every path, and in step with grids of 2ⁿ times."""
    menu.one_of("certain_cost")
    turn = math.tau * pick(menu.rng, 1, 8, 64, uniform(menu.rng, 1, 50))
    truth = 0.5 + math.sin(2 * turn) / (4 * turn)
    return Sketch({X1: 0.0}, truth, running_cost=sympy.cos(turn * TIME) ** 2, horizon=1.0)


def dates(menu: Menu) -> Sketch:
    """Is a level seen on one of a few dates? One at the horizon is looked at first."""
    rng, form = menu.rng, DATE_FORMS[menu.one_of(*DATE_FORMS)]
    count, gap = pick(rng, 1, 2, 4), pick(rng, 0.25, 0.5, 0.3)
    drift, level = uniform(rng, -0.2, 0.6), uniform(rng, 0.0, 0.5)
    rate = uniform(rng, 0.2, 1) if menu.maybe(0.3, "discount") else None
    days = tuple(round(k * gap, 9) for k in range(1, count + 1))
    horizon = round(days[-1] + pick(rng, 0, 0.4) * gap, 9)
    # A window looks at its highest point, which on average lies this far above its end.
    seen = level - (math.sqrt(2 * WINDOW * gap / math.pi) if form == "window" else 0)
    return Sketch(
        {X1: 0.0},
        seen_on_dates(seen, drift, gap, count, rate or 0),
        drift={X1: sympy.Float(drift)},
        discount=rate,
        stops=(Stop((level - X1,), 1, days, form),),
        horizon=horizon,
    )


def seen_on_dates(level: float, drift: float, gap: float, count: int, rate: float) -> float:
    """E[exp(−rate τ)], for the first of `count` dates on which drift t + W is `level` or more."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    below, widths = level - 5 * (nodes + 1), 5 * weights
    points, masses, total = np.zeros(1), np.ones(1), 0.0
    for date in gap * np.arange(1, count + 1):
        centres = points + drift * gap
        total += math.exp(-rate * date) * masses @ ndtr((centres - level) / math.sqrt(gap))
        kernel = np.exp(-((below[:, None] - centres) ** 2) / (2 * gap)) / math.sqrt(math.tau * gap)
        points, masses = below, widths * (kernel @ masses)
    return float(total)


def running_extreme(menu: Menu) -> Sketch:
    """The mean of a path's extreme, which steps that only look at their ends fall short of."""
    sign = 1 if menu.one_of("running_max", "running_min") == "running_max" else -1
    extreme = (notation.RunningMax if sign > 0 else notation.RunningMin)(X1)
    drift = uniform(menu.rng, -1, 1)

    def passes(level: float) -> float:
        return ndtr(drift - level) + math.exp(2 * drift * level) * ndtr(-drift - level)

    return Sketch(
        {X1: 0.0},
        quad(passes, 0, 12)[0],
        drift={X1: sympy.Float(sign * drift)},
        horizon=1.0,
        horizon_cost=sign * extreme,
    )


def endless_wait(menu: Menu) -> Sketch:
    """A queue that drains toward a wall, with a discount in place of any stop."""
    for kind in ("endless_wait", "discount", "reflect"):
        menu.one_of(kind)
    drift, rate, start = (uniform(menu.rng, *ends) for ends in ((0.3, 2), (0.3, 2), (0, 1)))
    decay = math.sqrt(drift**2 + 2 * rate) - drift
    truth = start / rate - drift / rate**2 + math.exp(-decay * start) / (rate * decay)
    keys = {"drift": {X1: sympy.Float(-drift)}, "discount": rate, "running_cost": X1}
    return Sketch({X1: start}, truth, walls=(X1,), **keys)  # type: ignore[arg-type]


def dying_noise(menu: Menu) -> Sketch:
    """A variance that reverts to its mean, and on the way may rest at 0."""
    menu.one_of("dying_noise")
    level, start, size = (uniform(menu.rng, *ends) for ends in ((0.2, 1), (0.2, 1), (0.5, 2)))
    truth = level + (start - level) / math.e
    noise, drift = size * sympy.sqrt(Max(X1, 0)), {X1: level - X1}
    return Sketch({X1: start}, truth, noise=noise, drift=drift, horizon=1.0, horizon_cost=X1)


def brief_cost(menu: Menu) -> Sketch:
    """A cost that is paid within an instant, by the paths that have not left an interval yet."""
    menu.one_of("brief_cost")
    date, width = uniform(menu.rng, 1, 2), pick(menu.rng, 1e-3, 1e-4, 1e-5)
    cost = sympy.exp(-(((TIME - date) / width) ** 2)) / (width * math.sqrt(math.pi))
    truth, stops = 4 / math.pi * math.exp(-(math.pi**2) * date / 8), (Stop((1 - abs(X1),)),)
    return Sketch({X1: 0.0}, truth, 1e-5, running_cost=cost, stops=stops)


def tiny_target(menu: Menu) -> Sketch:
    """The chance to meet a point-like disc in a plane, which falls only with its logarithm."""
    menu.one_of("tiny_target")
    radius, start = log_uniform(menu.rng, 1e-10, 1e-3), uniform(menu.rng, 0.02, 0.2)
    distance = sympy.sqrt(X1**2 + X2**2)
    stops = (Stop((distance - radius,), 1), Stop((1 - distance,)))
    return Sketch({X1: start, X2: 0.0}, math.log(start) / math.log(radius), stops=stops)


def hidden_prize(menu: Menu) -> Sketch:
    """A large cost at the horizon, on a narrow band or far out, beside an ordinary one."""
    menu.one_of("hidden_prize")
    low = uniform(menu.rng, -1.5, 1.5) if (is_narrow := pick(menu.rng, True, False)) else 4.5
    high = low + (1e-4 if is_narrow else 10)
    prize = rounded(0.5 / (chance := float(ndtr(high) - ndtr(low))))
    cost = X1**2 + prize * notation.step(X2 - low) * notation.step(high - X2)
    return Sketch({X1: 0.0, X2: 0.0}, 1 + prize * chance, horizon=1.0, horizon_cost=cost)


def idle_coordinate(menu: Menu) -> Sketch:
    """An exit from an interval, beside a coordinate that never moves."""
    menu.one_of("idle_coordinate")
    start, noise = uniform(menu.rng, -0.5, 0.5), {X1: sympy.S.One, X2: sympy.S.Zero}
    starts, stops = {X1: start, X2: pick(menu.rng, 0.0, 1.0)}, (Stop((1 - abs(X1),)),)
    return Sketch(starts, 1 - start**2, noise=noise, running_cost=1, stops=stops)
