"""The default network for V: a small perceptron between problem-made features and boundary terms.

Outside rare events, V = G + D N. G interpolates the terminal costs and D vanishes at every stop,
so the boundary condition holds whatever the perceptron N is. For a rare event, V = −log ψ is
−log G + D N, where G is what ψ would be without drift: it steers paths to the event from the start.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from deepbsde.networks import inputs
from deepbsde.networks.targets import Target
from deepbsde.problems.functions import Constant
from deepbsde.problems.problem import Problem

_MODES = 16
_MIXTURES = 6
# Widths, as shares of a typical level, of the boundary layers that the features resolve.
LAYERS = (0.3, 0.08)
# Every weight of a sum over all coordinates moves at the same rate, so wider sums are damped.
WIDEST_SUM = 100
TINY = 1e-12
# The scales, as shares of a typical level, down to which a corner is resolved.
CORNER = 1e-3
# The typical levels by which a drift of one output carries a path within the horizon.
CARRY = 2.0


class Dense(nn.Module):
    """An affine layer whose bias is its matrix's last column, and is preconditioned with it."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.randn(outputs, inputs + 1) * gain / math.sqrt(inputs + 1))

    def forward(self, h: Tensor) -> Tensor:
        return torch.addmm(self.matrix[:, -1], h, self.matrix[:, :-1].T)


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

    def __init__(self, problem: Problem, target: Target, width: int, depth: int) -> None:
        super().__init__()
        geometry = problem.geometry
        self.spellings = problem.levels, [geometry.level(stop) for stop in geometry.stops]
        self.levels, self.horizon, self.shape = self.spellings[1], problem.horizon, (width, depth)
        self.walls = [geometry.level(wall) for wall in geometry.walls]
        self.hints, self.corners = inputs.hints(problem), inputs.corners(problem)
        self.is_logarithm, self.is_timed = target.is_logarithm, problem.is_timed
        self.costs = [c.value if isinstance(c, Constant) else None for c in target.costs(problem)]
        self.pinned = [i for i, cost in enumerate(target.costs(problem)) if target.pins(cost)]
        dim, modes, stops = problem.dim, min(problem.dim, _MODES), len(problem.levels)
        hints = inputs.hint_count(problem, self.hints)
        shapes = {"center": [dim], "unit": [dim], "size": [], "gamma_size": []}
        shapes |= {"level_sizes": [stops], "level_noises": [stops], "level_unevenness": [stops]}
        shapes |= {"cost_means": [len(self.costs)], "cost_spreads": [len(self.costs)]}
        shapes |= {"hint_means": [hints], "hint_spreads": [hints], "wall_sizes": [len(self.walls)]}
        shapes |= {"corner_sizes": [len(self.corners), 2], "duration": [], "plain_levels": []}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.register_buffer("range", torch.tensor(math.inf, dtype=torch.float64))
        self.register_buffer("axes", torch.zeros(dim, modes))
        self.register_buffer("directions", torch.zeros(problem.noise.sources, modes))
        self.is_open = False
        self.register_load_state_dict_post_hook(_follow_buffers)

        features = modes + (stops + len(self.walls)) * (1 + len(LAYERS)) + 2 * self.is_timed
        features += hints + 4 * len(self.corners)
        self.squares = Dense(modes, _MIXTURES, 0.3) if dim > 2 else None
        # What the leading axes miss: learned directions, and learned sums of all squares.
        self.rest = nn.ModuleList(Dense(dim, _MIXTURES, 0.01) for _ in range(2 * (dim > modes)))
        features += _MIXTURES * ((dim > 2) + len(self.rest)) + (dim > modes)
        self.hidden = nn.ModuleList(Dense(width if i else features, width) for i in range(depth))
        with torch.no_grad():
            # Of many axes few matter, and the network is slow to forget the others.
            self.hidden[0].matrix[:, :modes] /= modes  # type: ignore[operator, index]
        # Outputs: N, a stretch of the distance to the boundary, and each cost that is a function.
        self.head = Dense(width, 2 + len(self.costs), 0.0)
        self.gamma = Dense(width, modes + 3, 0.0)
        self.saturation = nn.Parameter(torch.zeros(()))

    def forward(self, x: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        scaled = ((x - self.center) / self.unit).float()
        y = scaled @ self.axes
        features = [y]
        if self.squares is not None:
            features.append(self.squares(y * y - 1))
        if len(self.rest):
            squares = scaled * scaled - 1
            norm = squares.mean(dim=1, keepdim=True)
            damping = self.damping
            features += [self.rest[0](scaled) * damping, self.rest[1](squares) * damping, norm]
        levels, left = x[:, :0], None
        if self.levels:
            levels = torch.stack([level(x, time) for level in self.levels], dim=1)
            levels = (levels / self.level_sizes).clamp(min=TINY)
            features += _nearness(levels.float())
        if self.is_timed:
            share = time / self.horizon if self.horizon else time / (time + self.duration)
            left = (1 - share).clamp(min=TINY)[:, None]
            features += [2 * left.float() - 1, 2 * left.float().sqrt() - 1]
        if self.walls:
            walls = torch.stack([wall(x, time) for wall in self.walls], dim=1) / self.wall_sizes
            features += _nearness(walls.clamp(min=TINY).float())
        for pair, sizes in zip(self.corners, self.corner_sizes, strict=True):
            a, b = (face(x, time) / size for face, size in zip(pair, sizes, strict=True))
            away = (a * a + b * b + CORNER**2).sqrt()
            features.append(
                torch.stack([away.sqrt(), a / away, b / away, away.log() / 3], 1).float()
            )
        if self.hints:
            hints = torch.cat([hint(x, time).reshape(len(x), -1) for hint in self.hints], dim=1)
            features.append(((hints - self.hint_means) / self.hint_spreads).float())
        h = torch.cat(features, dim=1)
        for layer in self.hidden:
            h = silu(layer(h))
        value = self._meet_boundary(self.head(h).double(), levels, left if self.horizon else None)
        return value, self.gamma(h.detach())

    @property
    def damping(self) -> float:
        return min(1.0, WIDEST_SUM / len(self.center)) ** 2

    @property
    def has_one_cost(self) -> bool:
        alike = None not in self.costs and len(set(self.costs)) == 1
        return alike and not self.is_logarithm and not self.is_open

    @property
    def is_carried(self) -> bool:
        """Whether the horizon's output, which a rare event leaves free, stands for a drift.

        One that sweeps paths into the stop gives ψ a sharp front, far from the boundary.
        """
        return self.is_logarithm and len(self.costs) - 1 not in self.pinned

    def _meet_boundary(self, outputs: Tensor, levels: Tensor, left: Tensor | None) -> Tensor:
        nearness, pinned = (
            1 / (levels if left is None else torch.cat([levels, left], 1)),
            self.pinned,
        )
        total = nearness[:, pinned].sum(dim=1)
        saturation = self.saturation.exp()
        value = outputs[:, 0] * self.size * (1 + saturation) / (total + saturation)
        if self.has_one_cost:
            return value + self.cost_means[0]
        costs = self.cost_means + self.cost_spreads * outputs[:, 2:]
        if not self.levels:
            return value + costs[:, 0]

        # The log of the chance of ending at each stop, if there were no drift.
        stops = len(self.levels)
        # In an open space, infinity is one more stop, with the level 1 and the cost 0.
        every = nearness[:, :stops].sum(dim=1, keepdim=True) + self.is_open
        log_share = (nearness[:, :stops] / every).log()
        if left is not None and self.horizon:
            # Level over noise is the distance itself where the level is small and the noise even.
            # There it must not be stretched: too strong a control would lose the late exits.
            stretch = outputs[:, 1:2].tanh() * (levels + self.level_unevenness).clamp(max=1)
            distance = levels * (self.level_sizes / self.level_noises) * stretch.exp()
            deviations = distance / (left * self.horizon).sqrt()
            survive = (log_share.exp() * torch.erf(deviations / math.sqrt(2))).sum(1, keepdim=True)
            if self.is_carried:
                deviations = deviations * (
                    1 - CARRY * outputs[:, -1:] * left / (levels + LAYERS[1])
                )
            reach = log_share + math.log(2) + torch.special.log_ndtr(-deviations)
            log_share = torch.cat([reach, survive.log()], dim=1)
        if self.is_logarithm:
            return value - (log_share - costs)[:, pinned].logsumexp(dim=1)
        return value + (log_share.exp() * costs).sum(dim=1)


def _nearness(levels: Tensor) -> list[Tensor]:
    return [levels.log1p() * 2 - 1, *((levels * (-1 / width)).exp() for width in LAYERS)]


def _follow_buffers(network: ValueNetwork, *_: Any) -> None:
    network.levels = network.spellings[int(network.plain_levels)]
    network.is_open = bool(network.range.isfinite())


def upgraded(weights: dict[str, Tensor], prefix: str = "") -> dict[str, Tensor]:
    """Weights of format 1, with the buffers that were added since. Others stay as they are."""
    if prefix + "level_sizes" not in weights or prefix + "plain_levels" in weights:
        return weights
    added = dict.fromkeys(("hint_means", "hint_spreads", "wall_sizes"), torch.ones(0))
    added |= {"corner_sizes": torch.ones(0, 2), "duration": torch.tensor(1.0)}
    added |= {"range": torch.tensor(math.inf), "plain_levels": torch.tensor(0.0)}
    return weights | {prefix + name: value.double() for name, value in added.items()}
