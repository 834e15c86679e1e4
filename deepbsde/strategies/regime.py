"""What kind of question the pilot shows a problem to be. Only strategies and the plan ask this."""

from deepbsde.integrators.segments import BLOWN_UP
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.functions import Constant
from deepbsde.problems.problem import Problem
from deepbsde.results import SECONDS_IF_SLOW, USUAL_SECONDS

# Below this share of paths with a reward, a probability is learned as a rare event. Above it the
# control variate does better: its training is steadier, and its paths are shorter.
_RARE = 0.03
# An ordinary payoff counts as at least one in this many of the paths that earn it.
_UNEVEN = 2.0
# The default accuracy, and a looser one for an event that is less likely than _SMALL.
_RTOL, _RTOL_IF_SMALL, _SMALL = 1e-3, 5e-3, 0.15
# An event is unseen below this share of the paths. A mean is long, and has a default accuracy of
# its own, if paths that did not stop took this share of the pilot's steps.
_UNSEEN, _LONG, _RTOL_IF_LONG = 0.005, 0.85, 1e-2
# Paths wait if they last this many of the drift's times.
_RELAXATIONS = 200.0


def can_be_rare(problem: Problem, pilot: Pilot) -> bool:
    """Whether S = g(X_τ) ≥ 0, so that E[S] has a logarithm to learn."""
    values = [cost.value for cost in problem.costs if isinstance(cost, Constant)]
    rewarded = len(values) < len(problem.costs) or any(values)
    is_mean = problem.functional.driver is None
    return (
        is_mean
        and not problem.has_running_cost
        and rewarded
        and min([float(pilot.cost.min()), *values]) >= 0
    )


def is_rare(problem: Problem, pilot: Pilot, share: float = _RARE) -> bool:
    """Whether E[S] comes from an event that less than `share` of the pilot's paths showed."""
    finished = pilot.cost[pilot.stop >= 0]
    if not can_be_rare(problem, pilot) or not len(finished):
        return False
    # Rewards that are all positive may still be carried by a few paths, as under a high discount.
    sizes = finished / (finished.max() or 1.0)
    effective = _UNEVEN * sizes.mean() ** 2 / (float((sizes**2).mean()) or 1.0)
    return bool(min((finished > 0).mean(), effective) < share)


def is_unseen(problem: Problem, pilot: Pilot) -> bool:
    """Whether the event is so rare that the pilot says nothing of the routes to it."""
    return is_rare(problem, pilot, _UNSEEN)


def is_steady(problem: Problem, pilot: Pilot) -> bool:
    """Whether a path runs up a cost at a rate that neither its age nor the date changes."""
    functional = problem.functional
    is_mean = problem.has_running_cost and not (functional.discount or functional.driver)
    return is_mean and not problem.is_timed and not (pilot.stop == BLOWN_UP).any()


def sees_the_cost(problem: Problem, pilot: Pilot) -> bool:
    """Whether a long wait's cost is what the pilot's paths ran up, with none waiting far out."""
    return isinstance(problem.running_cost, Constant) and not pilot.has_dear_stop(problem)


def hides_a_dear_stop(problem: Problem, pilot: Pilot) -> bool:
    """Whether paths wait in a basin for so long that they might stray to a stop that is dear."""
    is_waiting = pilot.scales.duration * pilot.scales.rate > _RELAXATIONS
    return is_waiting and pilot.has_dear_stop(problem)


def is_long(problem: Problem, pilot: Pilot) -> bool:
    """Whether the pilot's paths ran up a cost in one region, which few of them left."""
    is_running = pilot.stop[pilot.states.number] < 0
    # Paths that leave at once, from a start near a stop, do not make the others' wait short.
    is_slow = pilot.steps[is_running].sum() > _LONG * pilot.steps.sum()
    return is_steady(problem, pilot) and bool(is_slow) and not pilot.scales.growth


def default_rtol(problem: Problem, pilot: Pilot) -> float:
    if is_long(problem, pilot):
        return _RTOL_IF_LONG
    return _RTOL_IF_SMALL if is_rare(problem, pilot, _SMALL) else _RTOL


def default_seconds(problem: Problem, pilot: Pilot) -> float:
    is_slow = is_long(problem, pilot) or is_unseen(problem, pilot)
    return SECONDS_IF_SLOW if is_slow else USUAL_SECONDS
