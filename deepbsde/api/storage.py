"""`solution.pt`: a solution as tensors and plain data."""

import dataclasses
import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from deepbsde.api.solution import Learned, Solution, with_model, without_training
from deepbsde.errors import InputError
from deepbsde.files import load_tensors, write_atomically
from deepbsde.networks.model import Model, UserNetwork
from deepbsde.networks.value import ValueNetwork
from deepbsde.paths.settings import Simulation
from deepbsde.problems.catalogue import rebuild
from deepbsde.problems.problem import Problem

SOLUTION_FILE, SOLUTION_FORMAT = "solution.pt", 1


def save(solution: Solution, folder: Path) -> None:
    problem, model, learned = solution.problem, solution._guide, solution._learned
    content: dict[str, Any] = {
        "format": SOLUTION_FORMAT,
        "alpha": solution.alpha,
        "seed": solution.seed,
        "simulation": dataclasses.asdict(replace(solution.simulation, device="cpu")),
        "recipe": problem.recipe,
        "x0": torch.from_numpy(problem.x0),
        "sigma": torch.from_numpy(problem.sigma),
        "model": None,
    }
    if isinstance(model, Model) and learned is not None:
        network = model.network
        default = isinstance(network, ValueNetwork)
        content["model"] = {
            "rare": model.rare,
            "shape": network.shape if default else None,
            "weights": {name: value.cpu() for name, value in network.state_dict().items()},
            "y0": learned.y0,
            "history": learned.history,
            "graph": None if default and problem.recipe else _trace(learned, problem),
        }
    write_atomically(folder / SOLUTION_FILE, lambda file: torch.save(content, file))


def _trace(learned: Learned, problem: Problem) -> Tensor | None:
    """V as a `torch.export` graph, which runs without the Python functions inside it."""
    assert isinstance(learned.value, nn.Module)
    x, buffer = torch.from_numpy(problem.x0).repeat(5, 1), io.BytesIO()
    rows = {0: torch.export.Dim.DYNAMIC}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inputs = (x, x.new_zeros(len(x)))
            program = torch.export.export(learned.value, inputs, dynamic_shapes=(rows, rows))
            torch.export.save(program, buffer)
    except Exception as error:  # A user's function can defeat tracing in any way.
        cause = str(error).partition("\n")[0]
        warnings.warn(
            f"V could not be traced, so load() will need the problem: {cause}", stacklevel=4
        )
        return None
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)


def load(
    folder: str | Path, *, problem: Problem | None = None, network: nn.Module | None = None
) -> Solution:
    """Open a run's folder, or one that `Solution.save` wrote.

    A built-in or formula problem comes back whole. Python functions are not stored: V and Z work
    without them, and estimates need `problem`, and your `network` if you trained one, again.
    """
    path = Path(folder)
    path = path if path.is_file() else path / SOLUTION_FILE
    content = load_tensors(path, SOLUTION_FORMAT)
    try:
        return _restore(content, problem, network)
    except KeyError as error:
        raise InputError(f"{path} is not a saved solution: it has no {error}") from None


def _restore(
    content: dict[str, Any], problem: Problem | None, module: nn.Module | None
) -> Solution:
    alpha, seed, saved = content["alpha"], content["seed"], content["model"]
    simulation = Simulation(**content["simulation"])
    if problem is None and content["recipe"] is not None:
        problem = rebuild(content["recipe"]).starting_at(content["x0"])
    if problem is None:
        blank = Solution(None, alpha, seed, simulation)
    else:
        blank = without_training(problem, alpha, seed=seed, simulation=simulation)
    if saved is None:
        return blank
    if problem is None or (saved["shape"] is None and module is None):
        if saved["graph"] is None:
            raise InputError("This solution holds no graph of V: pass its problem and network")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            graph = torch.export.load(io.BytesIO(saved["graph"].numpy().tobytes())).module()
        learned = Learned(graph, content["sigma"].numpy(), saved["y0"], saved["history"])
        return replace(blank, _learned=learned)

    network: nn.Module
    if module is not None:
        network = UserNetwork(module, problem.horizon is not None)
    else:
        network = ValueNetwork(problem, saved["rare"], *saved["shape"])
    try:
        network.load_state_dict(saved["weights"])
    except RuntimeError:
        raise InputError(
            "The saved weights do not fit: the dimension, the stop sets, the horizon or the "
            "network differ from those that were trained"
        ) from None
    solution = with_model(blank, Model(problem, network, alpha, saved["rare"]), saved["history"])
    if solution._learned is None or problem.x0.tolist() != content["x0"].tolist():
        return solution
    return replace(solution, _learned=replace(solution._learned, y0=saved["y0"]))
