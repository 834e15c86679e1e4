"""Write `solution.pt`: a solution as tensors and plain data."""

import dataclasses
import io
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from deepbsde.files import write_atomically
from deepbsde.graphs.packing import pack
from deepbsde.networks.model import Model
from deepbsde.networks.value import ValueNetwork
from deepbsde.problems.functions import Function
from deepbsde.problems.noise import Noise
from deepbsde.problems.problem import Problem
from deepbsde.problems.snapshots import snapshot
from deepbsde.problems.tracing import Untraceable, trace
from deepbsde.strategies.experiment import Experiment

SOLUTION_FILE, SOLUTION_FORMAT = "solution.pt", 3


@dataclass(frozen=True)
class Learned:
    """V(x, t), the noise for Z if it is known, the network's V(x0), and the training curves."""

    value: Function
    dim: int
    noise: Noise | None
    y0: float
    history: list[dict[str, float]] = field(default_factory=list)


def save(experiment: Experiment, learned: Learned | None, folder: Path) -> None:
    problem, model = experiment.problem, experiment.guide
    problem.refresh()
    content: dict[str, Any] = {
        "format": SOLUTION_FORMAT,
        "alpha": experiment.alpha,
        "seed": experiment.seed,
        "simulation": dataclasses.asdict(replace(experiment.simulation, device="cpu")),
        "recipe": problem.recipe,
        "snapshot": None if problem.recipe else snapshot(problem),
        "x0": torch.from_numpy(problem.x0),
        "random_start": problem.start is not None,
        "sigma": torch.from_numpy(problem.sigma),
        "varying_sigma": problem.noise.function is not None,
        "model": None,
    }
    if isinstance(model, Model) and learned is not None:
        network = model.network
        default = isinstance(network, ValueNetwork)
        is_whole = default and (problem.recipe or content["snapshot"])
        formula = None if is_whole or default else _as_formula(learned, problem)
        content["model"] = {
            "target": {"name": model.target.name, **dataclasses.asdict(model.target)},
            "shape": network.shape if default else None,
            "weights": {name: value.cpu() for name, value in network.state_dict().items()},
            "y0": learned.y0,
            "history": learned.history,
            "formula": formula,
            "graph": None if is_whole or formula else _exported(learned, problem),
        }
    write_atomically(folder / SOLUTION_FILE, lambda file: torch.save(content, file))


def _as_formula(learned: Learned, problem: Problem) -> list[Any] | None:
    """V as an expression graph, which unlike an export opens in any version of torch."""
    x = torch.from_numpy(problem.x0).repeat(8, 1)
    try:
        return pack([trace(learned.value, x, x.new_zeros(len(x))).item()])
    except Untraceable:
        return None


def _exported(learned: Learned, problem: Problem) -> Tensor | None:
    """V as a `torch.export` graph, which runs without the Python functions inside it."""
    assert isinstance(learned.value, nn.Module)
    x, buffer = torch.from_numpy(problem.x0).repeat(5, 1), io.BytesIO()
    rows = {0: torch.export.Dim.DYNAMIC}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            inputs = (x, x.new_zeros(len(x)))
            program = torch.export.export(learned.value, inputs, dynamic_shapes=(rows, rows))
            # torch writes an operation that has no results, but cannot read it back.
            program.graph.eliminate_dead_code()
            torch.export.save(program, buffer)
    except Exception as error:  # A user's function can defeat tracing in any way.
        cause = str(error).partition("\n")[0]
        warnings.warn(
            f"V could not be traced, so load() will need the problem: {cause}", stacklevel=4
        )
        return None
    return torch.frombuffer(bytearray(buffer.getvalue()), dtype=torch.uint8)
