"""The studies' reference solvers, against the values in cases/, which other solvers made."""

import json
import math

import numpy as np
import pytest
import yaml

from studies import ROOT, drivers, jumps, landscapes
from studies.random_draws.answering import problem_of
from studies.truths import chains, plane, quadrature, semilinear
from studies.whole_format.closed_forms import seen_on_dates

KNOWN = {
    entry["overrides"].removeprefix("problem_file=cases/").removesuffix(".yaml"): entry["value"]
    for entry in json.loads((ROOT / "cases/expected.json").read_bytes())
}


def constant(value):
    return lambda x: np.full_like(x, value)


def assert_gives(found, name, rel):
    """The value is right, and the error that the solver claims is small and no understatement."""
    value, error = found
    assert value == pytest.approx(KNOWN[name], rel=rel)
    assert abs(value - KNOWN[name]) < 3 * error + rel / 10 * KNOWN[name]
    assert error < 0.01 * value


def test_a_kinked_driver_gives_the_call_spread():
    equation = semilinear.Semilinear(
        100,
        (50, 190),
        lambda s: 0.05 * s,
        lambda s: 0.2 * s,
        lambda s, v, z: -0.01 * v - 0.2 * z + 0.05 * np.maximum(z / 0.2 - v, 0),
        lambda s: np.maximum(s - 95, 0) - 2 * np.maximum(s - 105, 0),
        horizon=0.25,
    )
    assert_gives(semilinear.value(equation), "call_spread", 2e-4)


def test_a_driver_in_v_and_z_gives_burgers():
    # The mean of the 50 coordinates has σ = √50, and sum(Z) is √50 times its Z.
    equation = semilinear.Semilinear(
        0.7,
        (-25, 25),
        np.zeros_like,
        constant(math.sqrt(50)),
        lambda x, v, z: (v - 52 / 100) * math.sqrt(50) * z,
        lambda x: 1 / (1 + np.exp(-0.2 - x)),
        horizon=0.2,
    )
    assert_gives(semilinear.value(equation), "burgers", 1e-4)


def test_a_stationary_driver_gives_the_saturating_source():
    # The radius in 20 dimensions. V is flat near the centre, so a wall there changes little.
    equation = semilinear.Semilinear(
        0.02,
        (0.02, 1.5),
        lambda r: 1.9 / r - r,
        constant(math.sqrt(0.2)),
        lambda r, v, z: 1 - 4 * v**2,
        np.zeros_like,
        horizon=None,
        stops=(False, True),
    )
    assert_gives(semilinear.value(equation), "saturating_source", 2e-4)


def test_the_master_equation_gives_the_time_to_extinction():
    moves = {1: lambda ill: 2 * ill * (100 - ill) / 100, -1: lambda ill: ill}
    chain = chains.Chain(50, range(1, 101), moves, running_cost=1)
    assert chains.chain_value(chain) == pytest.approx(KNOWN["endemic_extinction"], rel=1e-5)


def test_the_master_equation_pays_where_a_jump_lands():
    # From 1 in steps of 2, the second jump lands on 5. Two come by t = 1 with the chance 1 − 2/e.
    chain = chains.Chain(1, range(1, 4), {2: np.ones_like}, cost=lambda n: n, horizon=1.0)
    assert chains.chain_value(chain) == pytest.approx(5 * (1 - 2 / math.e))


def test_two_regimes_give_the_switching_well():
    lit = chains.Regime(lambda x: -4 * x, constant(0.7), switch=constant(1))
    dark = chains.Regime(np.zeros_like, constant(0.7), switch=constant(3))
    process = chains.JumpDiffusion(0, (-1, 1), [lit, dark], running_cost=1)
    assert_gives(chains.diffusion_value(process), "switching_well", 1e-4)


def test_jumps_of_random_size_give_kou_and_wang():
    up = chains.Jump(constant(1.5), lambda x, u: x - 0.02 * np.log(u))
    down = chains.Jump(constant(1.5), lambda x, u: x + 0.03 * np.log(u))
    regime = chains.Regime(constant(0.1), constant(0.2), [up, down])
    process = chains.JumpDiffusion(0, (-0.7, 0.3), [regime], lambda x: 1.0 * (x > 0), horizon=1)
    assert_gives(chains.diffusion_value(process), "kou_wang", 5e-4)


def test_the_plane_gives_the_hidden_detour():
    def potential(u, v):
        valley = 4 * (u - v**2 + 1.2 * v) ** 2 + 2 * np.maximum(-v, 0) ** 2
        return 0.6 * (1 - np.cos(2 * np.pi * v)) + v**4 / 40 + valley

    detour = plane.in_potential(potential, 0.1, ((-1.6, 1.6), (-1.2, 2.8)), (0, 0))
    assert_gives(plane.mean_cost(detour, 96), "hidden_detour", 3e-3)


def test_the_plane_gives_the_washboard():
    def potential(x, y):
        return -np.cos(x) - 0.3 * x

    washboard = plane.in_potential(potential, 0.1, ((-3 * np.pi, 6 * np.pi), (-1, 1)), (0, 0))
    assert_gives(plane.mean_cost(washboard, 128), "washboard", 1e-3)


def test_the_plane_keeps_the_leak_of_a_very_deep_well():
    def potential(x, y=0):
        return (x**2 - 1) ** 2 + 2 * y**2

    line = quadrature.Line(-1, -2, 1, lambda x: potential(x) / 0.042, reflects=True)
    well = plane.in_potential(potential, 0.042, ((-2, 1), (-1, 1)), (-1, 0))
    assert plane.mean_cost(well, 64)[0] == pytest.approx(quadrature.mean_cost(line) / 0.042, 1e-4)


def test_the_plane_and_the_line_agree_on_a_jump():
    def noise(x, y=None):
        return 1 + 2.0 * (x > 0.5)

    line = quadrature.Line(0.3, noise=noise, stratonovich=True)
    box, ends = ((0, 1), (0, 1)), ((0, 0), (0, -1))
    strip = plane.Plane(box, (0.3, 0.5), noise, lambda x, y: 1 / noise(x), ends)
    assert plane.mean_cost(strip, 32)[0] == pytest.approx(quadrature.mean_cost(line), 2e-3)


def test_the_line_gives_the_membrane_under_ficks_law():
    def table(values):
        return lambda z: np.interp(z, range(9), values)

    energy = table([0, -0.5, 1, 4, 6, 4, 1, -0.5, 0])
    diffusivity = table([1, 0.8, 0.4, 0.2, 0.3, 0.2, 0.4, 0.8, 1])
    line = quadrature.Line(
        *(0.5, 0, 8),
        noise=lambda z: np.sqrt(diffusivity(z)),
        shell_area=lambda z: diffusivity(z) * np.exp(-energy(z)),
        reflects=True,
    )
    found = quadrature.discounted_cost(line, 0, (0, 0), 2**13)
    assert found == pytest.approx(KNOWN["membrane"], rel=1e-4)


def test_the_line_discounts():
    line = quadrature.Line(0.3, running_cost=np.zeros_like)
    found = quadrature.discounted_cost(line, 4, (0, 1), 2**12)
    assert found == pytest.approx(math.sinh(0.6) / math.sinh(2), rel=1e-6)


def test_dates_give_the_monthly_barrier():
    found = seen_on_dates(0.25 / 0.3, -0.05 / 0.3, 1 / 12, 12, rate=0)
    assert found == pytest.approx(KNOWN["monthly_barrier"], rel=1e-4)


@pytest.mark.parametrize(("study", "key"), [(drivers, "driver"), (jumps, "jumps")])
@pytest.mark.parametrize("number", range(3))
def test_a_draw_has_its_key_and_a_sure_truth(study, key, number):
    draw = study.draw(number)
    assert key in yaml.safe_load(draw.text)
    assert draw.truth_error < draw.question.rtol / 10 * abs(draw.truth)


def test_a_landscape_is_a_problem_in_many_dimensions():
    assert 20 <= problem_of(landscapes.draw(1)).dim <= 50
