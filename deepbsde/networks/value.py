"""The default network for V: a small perceptron between problem-made features and boundary terms.

`ValueNetwork.described` is its one description. It is written in `Operations`, which `_Eager` runs
on tensors and `compiled.py` records for lanes.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor, nn

from deepbsde.graphs.graph import Assembly, Node
from deepbsde.graphs.tensors import Program
from deepbsde.networks import inputs
from deepbsde.networks.boundary_terms import BoundaryTerms, Layout
from deepbsde.networks.payoffs import payoff_features
from deepbsde.networks.targets import Target
from deepbsde.problems.functions import Constant, Formula, Function
from deepbsde.problems.problem import Problem

_MODES = 16
_MIXTURES = 6
# Every weight of a sum over all coordinates moves at the same rate, so wider sums are damped.
_WIDEST_SUM = 100

V = TypeVar("V")


class Dense(nn.Module):
    """An affine layer whose bias is its matrix's last column, and is preconditioned with it."""

    def __init__(self, inputs: int, outputs: int, gain: float, rng: torch.Generator) -> None:
        super().__init__()
        drawn = torch.randn(outputs, inputs + 1, generator=rng, dtype=torch.float32)
        self.matrix = nn.Parameter(drawn * gain / math.sqrt(inputs + 1))


class Operations(Protocol[V]):
    """Operations on a vector for each state. Layers work in float32, and graphs in float64."""

    def scaled(self, x: V) -> V:
        """(x − center) / unit."""

    def projected(self, scaled: V) -> V:
        """Its components along the network's axes."""

    def read(self, functions: Sequence[Function], x: V) -> V: ...
    def evaluate(self, nodes: Sequence[Node], z: V) -> V:
        """Graphs of the vector `z`, the time and the network's scales."""

    def dense(self, layer: Dense, h: V) -> V: ...
    def excess_square(self, h: V) -> V:
        """h² − 1."""

    def times(self, h: V, factor: float) -> V: ...
    def mean(self, h: V) -> V: ...
    def silu(self, h: V) -> V: ...
    def joined(self, parts: Sequence[V], *, is_exact: bool = False) -> V: ...
    def saturation(self) -> V: ...


class ValueNetwork(nn.Module):
    """Maps states (n, dim) and times (n,) to V (n,) and to the coefficients of Γ (see `Model`)."""

    center: Tensor
    unit: Tensor
    axes: Tensor
    directions: Tensor
    level_sizes: Tensor
    level_noises: Tensor
    level_unevenness: Tensor
    cost_means: Tensor
    cost_spreads: Tensor
    size: Tensor
    gamma_size: Tensor
    hint_means: Tensor
    hint_spreads: Tensor
    wall_sizes: Tensor
    corner_sizes: Tensor
    # The time scale without a horizon, and the scaled distance beyond which nothing was learned.
    duration: Tensor
    range: Tensor
    # 0 in a network of format 1, which read each level as it was spelled.
    plain_levels: Tensor

    def __init__(
        self,
        problem: Problem,
        target: Target,
        width: int,
        depth: int,
        *,
        seed: int = 0,
        reads_payoff: bool = True,
    ) -> None:
        super().__init__()
        geometry, self.target, self.shape = problem.geometry, target, (width, depth)
        self.spellings = problem.levels, inputs.levels(problem)
        self.walls = [geometry.level(wall) for wall in geometry.walls]
        self.hints, self.corners = inputs.hints(problem), inputs.corners(problem)
        payoffs = payoff_features(problem) if reads_payoff else []
        self.hints += [Formula(Assembly.of(payoffs))] if payoffs else []
        costs, dim, modes = target.costs(problem), problem.dim, min(problem.dim, _MODES)
        stops, hints = len(problem.levels), inputs.hint_count(problem, self.hints)

        shapes = {"level_sizes": [stops], "level_noises": [stops], "level_unevenness": [stops]}
        shapes |= {"cost_means": [len(costs)], "cost_spreads": [len(costs)], "size": []}
        shapes |= {"hint_means": [hints], "hint_spreads": [hints], "wall_sizes": [len(self.walls)]}
        shapes |= {"corner_sizes": [len(self.corners), 2], "duration": []}
        self.layout = Layout(
            stops,
            len(self.walls),
            len(self.corners),
            hints,
            problem.is_timed,
            problem.horizon,
            tuple(cost.value if isinstance(cost, Constant) else None for cost in costs),
            tuple(i for i, cost in enumerate(costs) if target.pins(cost)),
            {name: math.prod(shape) for name, shape in shapes.items()},
        )
        shapes |= {"center": [dim], "unit": [dim], "gamma_size": [], "plain_levels": []}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.register_buffer("range", torch.tensor(math.inf, dtype=torch.float64))
        for name, rows in (("axes", dim), ("directions", problem.noise.sources)):
            self.register_buffer(name, torch.zeros(rows, modes, dtype=torch.float32))
        self.follow_buffers()
        self.register_load_state_dict_post_hook(_follow_buffers)

        rng = torch.Generator().manual_seed(seed % 2**63)
        self.squares = Dense(modes, _MIXTURES, 0.3, rng) if dim > 2 else None
        # What the leading axes miss: learned directions, and learned sums of all squares.
        self.rest: Any = nn.ModuleList(
            Dense(dim, _MIXTURES, 0.01, rng) for _ in range(2 * (dim > modes))
        )
        features = modes + len(self.terms.features)
        features += _MIXTURES * ((dim > 2) + len(self.rest)) + (dim > modes)
        self.hidden: Any = nn.ModuleList(
            Dense(width if i else features, width, 1.0, rng) for i in range(depth)
        )
        with torch.no_grad():
            # Of many axes few matter, and the network is slow to forget the others.
            self.hidden[0].matrix[:, :modes] /= modes  # type: ignore[operator, index]
        self.head = Dense(width, self.terms.outputs, 0.0, rng)
        self.gamma = Dense(width, modes + 3 + bool(payoffs), 0.0, rng)
        self.saturation = nn.Parameter(torch.zeros((), dtype=torch.float32))

    def follow_buffers(self) -> None:
        """Set what depends on the buffers' values, once those are calibrated or loaded."""
        self.levels = self.spellings[int(self.plain_levels)]
        self.has_range = bool(self.range.isfinite())
        self.terms: BoundaryTerms = BoundaryTerms(self.layout, self.target, self.has_range)
        self.programs: dict[tuple[Node, ...], Program] = {}

    @property
    def functions(self) -> list[Function]:
        """What gives the readings of `BoundaryTerms`."""
        return [*self.levels, *self.walls, *sum(self.corners, ()), *self.hints]

    @property
    def scales(self) -> list[Tensor]:
        return [getattr(self, name) for name in self.layout.scales]

    def described(self, ops: Operations[V], x: V) -> tuple[V, V]:
        """V, and the last hidden layer, from which `gamma` makes Γ."""
        scaled = ops.scaled(x)
        parts = [y := ops.projected(scaled)]
        if self.squares is not None:
            parts.append(ops.dense(self.squares, ops.excess_square(y)))
        if len(self.rest):
            squares, damping = ops.excess_square(scaled), min(1, _WIDEST_SUM / len(self.unit)) ** 2
            for layer, h in zip(self.rest, (scaled, squares), strict=True):
                parts.append(ops.times(ops.dense(layer, h), damping))
            parts.append(ops.mean(squares))
        readings = ops.read(self.functions, x)
        h = ops.joined([*parts, ops.evaluate(self.terms.features, readings)])
        for layer in self.hidden:
            h = ops.silu(ops.dense(layer, h))
        z = ops.joined([readings, ops.dense(self.head, h), ops.saturation()], is_exact=True)
        return ops.evaluate([self.terms.value], z), h

    def forward(self, x: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        ops = _Eager(self, time)
        value, last = self.described(ops, x)
        return value[:, 0], ops.dense(self.gamma, last.detach())

    def is_beyond_range(self, x: Tensor) -> Tensor:
        return ((x - self.center) / self.unit).abs().amax(dim=1) > self.range


class _Eager:
    """`Operations` on tensors (n, size)."""

    def __init__(self, network: ValueNetwork, time: Tensor) -> None:
        self.network, self.time = network, time
        self.scales = torch.cat([scale.reshape(-1) for scale in network.scales])[None]

    def scaled(self, x: Tensor) -> Tensor:
        return ((x - self.network.center) / self.network.unit).float()

    def projected(self, scaled: Tensor) -> Tensor:
        return scaled @ self.network.axes

    def read(self, functions: Sequence[Function], x: Tensor) -> Tensor:
        each = (function(x, self.time) for function in functions)
        values = (value if value.ndim == 2 else value[:, None] for value in each)
        return torch.cat([x[:, :0], *values], dim=1)

    def evaluate(self, nodes: Sequence[Node], z: Tensor) -> Tensor:
        if (key := tuple(nodes)) not in self.network.programs:
            self.network.programs[key] = Program([Assembly.of(nodes)])
        return self.network.programs[key](z, time=self.time, scales=self.scales)[0]

    def dense(self, layer: Dense, h: Tensor) -> Tensor:
        return torch.addmm(layer.matrix[:, -1], h, layer.matrix[:, :-1].T)

    def excess_square(self, h: Tensor) -> Tensor:
        return h * h - 1

    def times(self, h: Tensor, factor: float) -> Tensor:
        return h * factor

    def mean(self, h: Tensor) -> Tensor:
        return h.mean(dim=1, keepdim=True)

    def silu(self, h: Tensor) -> Tensor:
        return nn.functional.silu(h)

    def joined(self, parts: Sequence[Tensor], *, is_exact: bool = False) -> Tensor:
        return torch.cat([part.double() if is_exact else part.float() for part in parts], dim=1)

    def saturation(self) -> Tensor:
        return self.network.saturation.expand(self.time.shape[0], 1)


def shaped_for(
    weights: dict[str, Tensor], problem: Problem, target: Target, width: int, depth: int
) -> ValueNetwork:
    """A network with the inputs of stored `weights`. Up to format 2 it did not read the payoff."""
    without = inputs.hint_count(problem, inputs.hints(problem))
    reads_payoff = len(weights.get("hint_means", ())) != without
    return ValueNetwork(problem, target, width, depth, reads_payoff=reads_payoff)


def _follow_buffers(network: ValueNetwork, *_: Any) -> None:
    network.follow_buffers()


def upgraded(weights: dict[str, Tensor], prefix: str = "") -> dict[str, Tensor]:
    """Weights of format 1, with the buffers that were added since. Others stay as they are."""
    if prefix + "level_sizes" not in weights or prefix + "plain_levels" in weights:
        return weights
    added = dict.fromkeys(("hint_means", "hint_spreads", "wall_sizes"), torch.ones(0))
    added |= {"corner_sizes": torch.ones(0, 2), "duration": torch.tensor(1.0)}
    added |= {"range": torch.tensor(math.inf), "plain_levels": torch.tensor(0.0)}
    return weights | {prefix + name: value.double() for name, value in added.items()}
