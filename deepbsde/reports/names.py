"""What the console and the figures call things, in the user's own words where there are any."""

import math

import numpy as np

from deepbsde.problems.formulas import document
from deepbsde.problems.functions import Sphere
from deepbsde.problems.problem import Problem
from deepbsde.results import Estimate, Result

_COMPARISON = "A short run for comparison"


def is_sound(estimate: Estimate) -> bool:
    return estimate.status in ("ok", "budget")


def is_comparison(estimate: Estimate, best: Estimate) -> bool:
    """Whether `estimate` only stands beside the answer, so that its status is no news."""
    is_short = (estimate.advice or "").startswith(_COMPARISON)
    is_plain = estimate.method == "mc" and is_sound(best)
    return estimate.method != best.method and (is_short or is_plain)


def has_choice(result: Result, problem: Problem) -> bool:
    """Whether paths can end in more than one way, and the result tells how often they do."""
    is_known = any(outcome.probability.value is not None for outcome in result.outcomes)
    return is_known and (len(result.outcomes) > 1 or problem.can_escape)


def number(value: float | None, digits: int = 3) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"


def in_brief(estimate: Estimate) -> str:
    """The value and the half-width, and the status only if they cannot be trusted."""
    if estimate.value is None or estimate.ci95 is None:
        return "-"
    text = f"{number(estimate.value, estimate.digits)} ± {estimate.half_width:.2g}"
    if not estimate.half_width:
        text = f"{estimate.value:g}"
    elif not estimate.value:
        text = f"below {estimate.ci95[1]:.2g}"
    return text if is_sound(estimate) else f"{text} ({estimate.status})"


def shortened(text: str, length: int = 44) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def outcome_names(problem: Problem) -> list[str]:
    """Each stop's name, or else its condition as it was written, and then the horizon."""
    stops = range(len(set(problem.origins)))
    names = _written_conditions(problem) or [_described(problem, k) for k in stops]
    return names + ([] if problem.horizon is None else [f"horizon, t = {problem.horizon:g}"])


def quantity_name(problem: Problem, estimate: Estimate, alpha: float) -> str:
    if estimate.quantity == "free_energy":
        return f"Free energy at alpha {alpha:g}"
    if problem.functional.driver is not None:
        return "V at the start"
    if problem.functional.discount is not None:
        return "Mean discounted cost"
    if problem.functional.is_time:
        return "Mean stopping time"
    costs = problem.functional.payoffs or []
    if not set(costs) <= {0.0, 1.0} or not any(costs):
        return "Mean cost"
    names = outcome_names(problem)
    outcomes = zip([*problem.origins, len(names) - 1], costs, strict=False)
    sought = dict.fromkeys(names[k] for k, cost in outcomes if cost)
    return f"Probability of ending at ({shortened(' or '.join(sought))})"


def _written_conditions(problem: Problem) -> list[str]:
    recipe = problem.recipe or {}
    if "text" not in recipe or not problem.levels:
        return []
    stop = dict(document.from_yaml(recipe["text"], recipe["file"]).mapping("keys"))["stop"]
    items = stop.value if isinstance(stop.value, list) else [stop]
    keys = ({"where": i} if isinstance(i.value, str) else dict(i.mapping("keys")) for i in items)
    return [" ".join(each.get("name", each["where"]).text().split()) for each in keys]


def _described(problem: Problem, outcome: int) -> str:
    level = problem.levels[problem.origins.index(outcome)]
    if problem.origins.count(outcome) > 1 or not isinstance(level, Sphere):
        return f"stop[{outcome}]"
    distance = "|x - center|" if np.any(level.center) else "|x|"
    return f"{distance} {'>=' if level.sign > 0 else '<='} {level.radius:g}"
