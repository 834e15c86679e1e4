"""How good a model is on held-out paths, which are the same at every look and on every rank."""

import math
from dataclasses import dataclass

import numpy as np

from deepbsde.networks.model import Model
from deepbsde.networks.rollout import free_energy, roll_out
from deepbsde.paths.segments import RUNNING
from deepbsde.training.walkers import Setting

# After this many segments, V stands in for the rest of a path.
_LONGEST = 600


@dataclass(frozen=True)
class Look:
    """`error` is the mean square by which a whole path's sample misses Y₀."""

    error: float
    variance_reduction: float
    path_length: float


@np.errstate(all="ignore")
def look(model: Model, setting: Setting, key: int, count: int, y0: float) -> Look:
    paths = roll_out(
        setting.engine,
        key,
        range(count),
        model,
        setting.refresh,
        controlled=setting.controlled,
        most_segments=_LONGEST,
    )
    cut, risk = paths.stop == RUNNING, model.risk
    cost = (np.where(cut, 0.0, -np.log(paths.cost)) if model.rare else paths.cost) + paths.rest
    # The Y₀ that each path would need in order to end on its terminal cost.
    needed = cost - paths.log_weight_over_risk(risk if setting.controlled else -risk)
    plain, center = float(np.var(cost)), free_energy(needed, risk * setting.controlled)
    miss = needed - center
    if setting.controlled:
        # Controlled costs vary as plain ones do only while the control is weak.
        if not risk**2 * (plain + paths.energy.mean()) < 0.01:
            plain = (np.mean(np.exp(-risk * (miss + cost - center))) - 1) / risk**2
        miss = -np.expm1(-risk * miss) / risk
    variance = min(np.var(miss - paths.second_order), np.var(miss))
    # A path that was cut has gathered only a part of its error.
    error = float(variance + (center - y0) ** 2) / max(1 - cut.mean(), 0.01)
    return Look(
        float(error) if math.isfinite(error) else 1e300,
        float(plain / variance) if plain > 0 else math.nan,
        float(paths.time.mean()),
    )
