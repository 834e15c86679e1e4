"""Each branch that serves one kind of problem, on and then off, to show what needs it."""

import math

import numpy as np
import pytest

import deepbsde
from deepbsde.engines.simulation import Simulation
from deepbsde.integrators import transition
from deepbsde.integrators.segments import Paths
from deepbsde.networks import inputs
from deepbsde.pilot.pilot import run_pilot
from deepbsde.rollouts.single import Refresh
from deepbsde.training import assembly, losses
from studies import ROOT


def _gain(problem, steps):
    return deepbsde.solve(problem, max_steps=steps).history[-1]["variance_reduction"]


def _touch():
    return deepbsde.Problem(
        sigma=1.0, stop=deepbsde.Stop(lambda x: 1 - x[:, 0], 1.0), horizon=1.0, x0=[0.0]
    )


def _window():
    return deepbsde.load_problem(ROOT / "cases/narrow_escape.yaml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "name", "off", "problem", "steps", "loss"),
    [
        (assembly, "_STIFF", math.inf, lambda: deepbsde.built_in("ou_chain"), 500, 2.0),
        (
            losses,
            "_MANY_DIMENSIONS",
            math.inf,
            lambda: deepbsde.built_in("brownian_ball", dim=600),
            400,
            2.0,
        ),
        (Refresh, "uncontrolled", Refresh.default, _touch, 500, 1.2),
        (inputs, "corners", lambda problem: [], _window, 500, 1.2),
    ],
    ids=["slow fast modes", "longer records", "short segments at a horizon", "corner features"],
)
def test_the_control_variate_is_worse_without(monkeypatch, owner, name, off, problem, steps, loss):
    with_it = _gain(problem(), steps)
    monkeypatch.setattr(owner, name, off)
    without = _gain(problem(), steps)
    assert with_it > loss * without


def test_steps_cross_a_repelling_pole_without_their_guard(monkeypatch):
    def crossings():
        problem = deepbsde.Problem(
            drift=lambda x: 0.5 / x,
            sigma=1.0,
            running_cost=1.0,
            stop=deepbsde.OutsideBall(1.0),
            x0=[0.01],
        )
        simulation = Simulation()
        scheme = simulation.scheme(problem, run_pilot(problem, simulation, 0).scales, 2e-2)
        engine = simulation.build(problem, scheme.scaled(16))
        ends = engine.advance(Paths.start(problem.x0, np.arange(2000)), 0, 10**6).end
        return int((ends.x < 0).sum())

    guarded = crossings()
    monkeypatch.setattr(transition, "_POLE", math.inf)
    without = crossings()
    assert guarded == 0 < without
