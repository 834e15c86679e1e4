"""When there is no sound number, the status says so and the advice says why."""

import time

import pytest
from known_answers import assert_agrees, interval, interval_z

import deepbsde
from deepbsde import Estimate, InputError, OutsideBall, Problem, Simulation, without_training
from deepbsde.integrators.segments import RUNNING
from deepbsde.problems.formulas import problem_from_mapping
from deepbsde.reports.exact import exact_value
from deepbsde.results import recommended
from deepbsde.statistics import sequential


@pytest.mark.parametrize("x0", [1.0, -3.0])
def test_a_start_on_or_beyond_the_boundary_gives_the_terminal_cost(x0):
    stop = OutsideBall(1.0, cost=lambda x: 10 + x[:, 0])
    with pytest.warns(UserWarning, match="on or beyond a boundary"):
        solution = deepbsde.solve(Problem(x0=[x0], sigma=1.0, stop=stop, running_cost=1.0), 0.5)
    result = solution.evaluate()
    for found in (result.mean, result.free_energy):
        assert (found.status, found.value, found.half_width, found.paths) == ("ok", 10 + x0, 0, 0)
        assert "boundary" in found.advice


def test_paths_that_never_stop_are_censored(monkeypatch):
    monkeypatch.setattr(sequential, "GRACE", 0.3)
    # Most paths stop soon, so their mean would look plausible. The others drift away for good.
    keys = {"variables": ["x"], "drift": [-1], "sigma": 1, "running_cost": 1, "x0": [0.9]}
    problem = problem_from_mapping(keys | {"stop": [{"where": "x >= 1", "cost": 0}]})
    found = without_training(problem).estimate_mean(max_seconds=0.5)
    assert (found.status, found.value, found.ci95) == ("censored", None, None)
    assert "had not stopped" in found.advice


def test_paths_that_blow_up_late_are_censored():
    # The drift is undefined in a tail that the pilot's few paths are unlikely to reach.
    keys = {"variables": ["x"], "drift": ["sqrt(3.8 - x) / 100"], "sigma": 1, "x0": [0]}
    problem = problem_from_mapping(keys | {"horizon": {"time": 1, "cost": "x^2"}})
    found = without_training(problem).estimate_mean(1e-2, paths=100_000)
    assert (found.status, found.value) == ("censored", None)
    assert "met a NaN" in found.advice


def test_running_out_of_time_gives_a_sound_wide_interval():
    found = without_training(interval()).estimate_mean(1e-6, max_seconds=0.5)
    assert found.status == "budget"
    assert "max_seconds" in found.advice
    assert found.half_width > 1e-6
    assert_agrees(found, 1.0)


def test_a_slow_machine_gives_a_wider_interval(monkeypatch):
    solution, clock = without_training(interval(), control_variate=interval_z), time.monotonic
    usual = solution.estimate_mean(5e-3, max_seconds=20)
    monkeypatch.setattr(time, "monotonic", lambda: 1e5 * clock())
    slow = solution.estimate_mean(5e-3, max_seconds=20)
    assert (usual.status, slow.status) == ("ok", "budget")
    assert slow.half_width > usual.half_width
    assert_agrees(slow, 1.0)


def test_too_few_paths_for_the_accuracy_is_a_budget():
    found = without_training(interval()).estimate_mean(1e-3, paths=500)
    assert (found.status, found.paths) == ("budget", 500)
    assert "evaluate.paths" in found.advice


def test_a_given_step_that_is_too_long_is_blamed():
    keys = {"variables": ["x"], "drift": ["-x"], "sigma": 0.01, "x0": [1]}
    problem = problem_from_mapping(keys | {"horizon": {"time": 1, "cost": "x"}})
    simulation = Simulation(integrator="euler", dt=0.1)
    found = without_training(problem, simulation=simulation).estimate_mean(1e-3)
    assert (found.status, found.dt) == ("budget", 0.1)
    assert "Lower dt" in found.advice


def test_an_event_that_was_never_seen_is_not_zero():
    solution = without_training(deepbsde.built_in("ou_exit_probability"))
    found = solution.estimate_mean(paths=2000, method="mc")
    assert (found.status, found.value, found.ci95) == ("unreliable", None, None)
    assert "importance sampling" in found.advice


def test_a_cost_that_is_certain_needs_no_spread():
    problem = Problem(x0=[0.0], sigma=1.0, horizon=2.0, running_cost=3.0)
    found = without_training(problem).estimate_mean()
    assert found.status == "ok"
    assert found.value == pytest.approx(6.0)


def test_a_narrow_unreliable_estimate_is_not_recommended():
    sound = Estimate("mean", "mc", "budget", 1.0, ci95=(0.5, 1.5))
    doubtful = Estimate("mean", "is", "unreliable", 0.2, ci95=(0.19, 0.21))
    assert recommended([Estimate("mean", "cv", "censored"), doubtful, sound]) is sound


def test_questions_that_do_not_apply_are_refused():
    solution = without_training(interval())
    with pytest.raises(InputError, match="method=cv does not apply"):
        solution.estimate_mean(method="cv")
    with pytest.raises(InputError, match="alpha, for a free energy"):
        solution.estimate_free_energy()
    with pytest.raises(InputError, match="No network was trained"):
        solution.value([0.0])


def test_a_path_that_the_coarse_scheme_loses_does_not_cost_the_answer(monkeypatch):
    simulate, tolerances = sequential.simulate, []

    def losing(engine, *arguments, **options):
        paths = simulate(engine, *arguments, **options)
        tolerances.append(engine.scheme.tolerance)
        if engine.scheme.tolerance > 0.1:
            assert arguments[-1].most_work < 10
            paths.stop[0] = RUNNING
        return paths

    monkeypatch.setattr(sequential, "simulate", losing)
    found = without_training(deepbsde.built_in("double_well", eps=0.5)).estimate_mean(0.05)
    assert max(tolerances) > 0.1 and found.status == "ok"
    assert_agrees(found, exact_value(deepbsde.built_in("double_well", eps=0.5)))
