"""The default network for V: a small perceptron between problem-made features and boundary terms.

Outside rare events, V = G + D N. G interpolates the terminal costs and D vanishes at every stop,
so the boundary condition holds whatever the perceptron N is. For a rare event, V = −log ψ is
−log G + D N, where G is what ψ would be without drift: it steers paths to the event from the start.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from deepbsde.paths import probes
from deepbsde.paths.pilot import Pilot
from deepbsde.problems.functions import Constant, value_and_gradient
from deepbsde.problems.problem import Problem, apply_sigma_transposed

_MODES = 16
_MIXTURES = 6
# Widths, as shares of a typical level, of the boundary layers that the features resolve.
_LAYERS = (0.3, 0.08)
# Every weight of a sum over all coordinates moves at the same rate, so wider sums are damped.
_WIDEST_SUM = 100
_TINY = 1e-12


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

    def __init__(self, problem: Problem, rare: bool, width: int, depth: int) -> None:
        super().__init__()
        self.levels, self.horizon, self.rare = problem.levels, problem.horizon, rare
        self.shape = (width, depth)
        self.costs = [c.value if isinstance(c, Constant) else None for c in problem.costs]
        dim, modes, stops = problem.dim, min(problem.dim, _MODES), len(problem.levels)
        shapes = {"center": [dim], "unit": [dim], "size": [], "gamma_size": []}
        shapes |= {"level_sizes": [stops], "level_noises": [stops], "level_unevenness": [stops]}
        shapes |= {"cost_means": [len(self.costs)], "cost_spreads": [len(self.costs)]}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.register_buffer("axes", torch.zeros(dim, modes))
        self.register_buffer("directions", torch.zeros(dim, modes))

        features = modes + stops * (1 + len(_LAYERS)) + (2 if self.horizon else 0)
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
            damping = min(1.0, _WIDEST_SUM / x.shape[1]) ** 2
            features += [self.rest[0](scaled) * damping, self.rest[1](squares) * damping, norm]
        levels = x[:, :0]
        if self.levels:
            levels = torch.stack([level(x) for level in self.levels], dim=1) / self.level_sizes
            levels = levels.clamp(min=_TINY)
            near = levels.float()
            features += [near.log1p() * 2 - 1, *((near * (-1 / w)).exp() for w in _LAYERS)]
        left = None
        if self.horizon:
            left = (1 - time / self.horizon).clamp(min=_TINY)[:, None]
            features += [2 * left.float() - 1, 2 * left.float().sqrt() - 1]
        h = torch.cat(features, dim=1)
        for layer in self.hidden:
            h = silu(layer(h))
        value = self._meet_boundary(self.head(h).double(), levels, left)
        return value, self.gamma(h.detach())

    def _meet_boundary(self, outputs: Tensor, levels: Tensor, left: Tensor | None) -> Tensor:
        nearness = 1 / (levels if left is None else torch.cat([levels, left], dim=1))
        pinned = [i for i, cost in enumerate(self.costs) if not (self.rare and cost == 0)]
        total = (nearness[:, pinned] if self.rare else nearness).sum(dim=1)
        saturation = self.saturation.exp()
        value = outputs[:, 0] * self.size * (1 + saturation) / (total + saturation)
        if not self.rare and None not in self.costs and len(set(self.costs)) == 1:
            return value + self.cost_means[0]
        costs = self.cost_means + self.cost_spreads * outputs[:, 2:]
        if not self.levels:
            return value + costs[:, 0]

        # The log of the chance of ending at each stop, if there were no drift.
        stops = len(self.levels)
        log_share = (nearness[:, :stops] / nearness[:, :stops].sum(dim=1, keepdim=True)).log()
        if left is not None and self.horizon:
            # Level over noise is the distance itself where the level is small and the noise even.
            # There it must not be stretched: too strong a control would lose the late exits.
            stretch = outputs[:, 1:2].tanh() * (levels + self.level_unevenness).clamp(max=1)
            distance = levels * (self.level_sizes / self.level_noises) * stretch.exp()
            deviations = distance / (left * self.horizon).sqrt()
            survive = (log_share.exp() * torch.erf(deviations / math.sqrt(2))).sum(1, keepdim=True)
            reach = log_share + math.log(2) + torch.special.log_ndtr(-deviations)
            log_share = torch.cat([reach, survive.log()], dim=1)
        if self.rare:
            return value - (log_share - costs)[:, pinned].logsumexp(dim=1)
        return value + (log_share.exp() * costs).sum(dim=1)

    @torch.no_grad()
    def calibrate(self, problem: Problem, pilot: Pilot, alpha: float) -> None:
        """Take every scale of the inputs and outputs from the pilot."""
        x = torch.from_numpy(pilot.draw(pilot.elapsed, 4096, np.random.default_rng(0)).x)
        center, modes = torch.from_numpy(pilot.center), self.axes.shape[1]
        axes = torch.from_numpy(pilot.axes[:, :modes].copy())
        spreads = torch.from_numpy(pilot.spreads[:modes])
        # A control leads paths far from the pilot's, so leave room as far as the boundaries.
        far = torch.cat([x[:64], *pilot.boundaries]) - center
        spreads = spreads.maximum((far @ axes).square().mean(dim=0).sqrt() / 2)
        unit = x.std(dim=0).maximum(far.square().mean(dim=0).sqrt() / 2)
        self.center.copy_(center)
        self.unit.copy_(torch.where(unit > 0, unit, 1.0))
        self.axes.copy_(self.unit[:, None] * axes / spreads)
        directions = apply_sigma_transposed(torch.from_numpy(problem.sigma), axes.T).T
        self.directions.copy_(nn.functional.normalize(directions, dim=0))
        for i, (level, points) in enumerate(zip(self.levels, pilot.boundaries, strict=True)):
            self.level_sizes[i] = level(torch.cat([x, *pilot.boundaries])).quantile(0.8).abs()
            noises = probes.noise_across(problem, value_and_gradient(level, points)[1])
            noise = noises.median()
            self.level_unevenness[i] = (2 * (noises.max() / noises.min()).log()).nan_to_num(1, 1)
            fallback = self.level_sizes[i] / math.sqrt(pilot.reach)
            self.level_noises[i] = noise if noise > 0 else fallback
        self._calibrate_costs(problem, pilot, alpha, x)
        self.gamma_size.copy_(self.size / pilot.motion_time)

    def _calibrate_costs(self, problem: Problem, pilot: Pilot, alpha: float, x: Tensor) -> None:
        ends = [*pilot.boundaries, x[-512:]]
        for i, cost in enumerate(problem.costs):
            seen = cost(ends[i]).nan_to_num(0.0, 0.0, 0.0)
            if not problem.has_running_cost and (pilot.stop == i).sum() > 8:
                seen = torch.from_numpy(pilot.cost[pilot.stop == i])
            varies = self.costs[i] is None
            if self.rare:
                self.cost_means[i] = -math.log(float(seen.max()) or 1.0)
                self.cost_spreads[i] = 5.0 * varies
            else:
                self.cost_means[i] = seen.mean()
                self.cost_spreads[i] = (float(seen.std(correction=0)) or 1.0) * varies
        if self.rare:
            self.size.fill_(5.0)
            return
        f = problem.running_cost(x)
        running = float(f.abs().mean()) * pilot.scales.duration
        if alpha > 0:
            # A control cuts a long wait short, at a price of a few times 1 / α.
            running = min(running, max(10 / alpha, float(f.abs().mean()) * pilot.reach))
        gaps = float(self.cost_means.max() - self.cost_means.min() + self.cost_spreads.max())
        self.size.fill_(running + gaps or 1.0)
        self.head.matrix[0, -1] = 0.5 * float(f.mean().sign()) * running / float(self.size)
