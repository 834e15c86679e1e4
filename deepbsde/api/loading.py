"""Open `solution.pt`, in any format that was released."""

import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from deepbsde.api.solution import Solution, with_model, without_training
from deepbsde.api.storage import SOLUTION_FILE, SOLUTION_FORMAT, Learned
from deepbsde.engines.simulation import Simulation
from deepbsde.errors import InputError
from deepbsde.files import load_tensors
from deepbsde.graphs.packing import unpack
from deepbsde.networks.model import Model, UserNetwork
from deepbsde.networks.targets import target_from
from deepbsde.networks.value import shaped_for, upgraded
from deepbsde.problems.catalogue import rebuild
from deepbsde.problems.functions import Formula, Function
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem
from deepbsde.problems.snapshots import restored


def load(
    folder: str | Path, *, problem: Problem | None = None, network: nn.Module | None = None
) -> Solution:
    """Open a run's folder, or one that `Solution.save` wrote.

    A problem comes back whole if it is built in, has formulas, or has Python functions that could
    be traced. Otherwise V and Z work as they are, and estimates need `problem` again. To use your
    own `network` in estimates, pass it again too.
    """
    path = Path(folder)
    path = path if path.is_file() else path / SOLUTION_FILE
    content = load_tensors(path, SOLUTION_FORMAT)
    try:
        return _restore(_upgraded(content), problem, network)
    except KeyError as error:
        raise InputError(f"{path} is not a saved solution: it has no {error}") from None


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] > 1:
        return content
    if (saved := content["model"]) is not None:
        name = "rare_event" if saved["rare"] else "free_energy"
        saved |= {"target": {"name": name, "alpha": content["alpha"]}, "formula": None}
        saved["weights"] = upgraded(saved["weights"])
    return content | {"snapshot": None, "random_start": False, "varying_sigma": False}


def _restore(
    content: dict[str, Any], problem: Problem | None, module: nn.Module | None
) -> Solution:
    alpha, seed, saved = content["alpha"], content["seed"], content["model"]
    simulation = Simulation(**content["simulation"])
    if problem is None and content["snapshot"] is not None:
        problem = restored(content["snapshot"])
    elif problem is None and content["recipe"] is not None:
        problem = rebuild(content["recipe"])
        problem = problem if content["random_start"] else problem.starting_at(content["x0"])
    if problem is None:
        blank = Solution(None, alpha, seed, simulation)
    else:
        blank = without_training(problem, alpha, seed=seed, simulation=simulation)
    if saved is None:
        return blank
    if problem is None or (saved["shape"] is None and module is None):
        dim = len(content["x0"])
        noise = None if content["varying_sigma"] else Noise(content["sigma"].numpy())
        noise = noise if problem is None else problem.noise
        value = _stored_value(saved, dim)
        return replace(blank, _learned=Learned(value, dim, noise, saved["y0"], saved["history"]))

    target = target_from(saved["target"])
    if (cause := target.misfit(problem)) is not None:
        raise InputError(f"This solution {cause}. Train again.")
    network: nn.Module
    if module is not None:
        network = UserNetwork(module, problem.is_timed)
    else:
        network = shaped_for(saved["weights"], problem, target, *saved["shape"])
    try:
        network.load_state_dict(saved["weights"])
    except RuntimeError:
        raise InputError(
            "The saved weights do not fit: the dimension, the stop sets, the horizon or the "
            "network differ from those that were trained"
        ) from None
    y0 = saved["y0"] if problem.x0.tolist() == content["x0"].tolist() else None
    return with_model(blank, Model(problem, network, target), saved["history"], y0)


def _stored_value(saved: dict[str, Any], dim: int) -> Function:
    if saved["formula"] is not None:
        return Formula(unpack(saved["formula"], dim)[0])
    if saved["graph"] is None:
        raise InputError("This solution holds no graph of V: pass its problem and network")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return torch.export.load(io.BytesIO(saved["graph"].numpy().tobytes())).module()
    except Exception as error:  # torch promises nothing about another version's exports.
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"torch {torch.__version__} cannot open this solution's graph of V ({cause}). Its "
            "weights are stored too: use load(folder, problem=...), with network=... if you "
            "trained your own."
        ) from None
