"""Every scale of the default network's inputs and outputs, from the pilot."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from deepbsde.integrators import probes
from deepbsde.integrators.segments import Paths
from deepbsde.networks.value import ValueNetwork
from deepbsde.pilot.pilot import Pilot
from deepbsde.problems.drivers import GivenDriver
from deepbsde.problems.functions import Constant, Function, is_timed, value_and_gradient
from deepbsde.problems.problem import Problem

# The weight that gives the square of a standard normal the variance 1.
_SQUARE = math.sqrt(0.5)
# Steps in which the driver alone moves V, and the growth beyond which that counts as a blow-up.
_ODE_STEPS, _MOST_GROWTH = 32, 1e3


@torch.no_grad()
def calibrate(
    network: ValueNetwork,
    problem: Problem,
    pilot: Pilot,
) -> None:
    states = pilot.draw(pilot.elapsed, 4096, np.random.default_rng(0))
    x, t = torch.from_numpy(states.x), torch.from_numpy(states.time)
    _coordinates(network, problem, pilot, x, t)
    # A control leads paths far from the pilot's, so the boundaries count as visited.
    seen = torch.cat([x, *pilot.boundaries])
    when = torch.cat([t, t.new_zeros(len(seen) - len(t))])

    def size_of(level: Function) -> Tensor:
        return level(seen, when).abs().quantile(0.8).clamp(min=1e-300)

    for i, (level, points) in enumerate(zip(network.levels, pilot.boundaries, strict=True)):
        network.level_sizes[i] = size_of(level)
        noises = probes.noise_across(problem, points, None, value_and_gradient(level, points)[1])
        network.level_unevenness[i] = (2 * (noises.max() / noises.min()).log()).nan_to_num(1, 1)
        noise, fallback = noises.median(), network.level_sizes[i] / math.sqrt(pilot.reach)
        if problem.noise.function is not None or is_timed(level):
            network.level_unevenness[i], noise = 1.0, noise.clamp(min=0.3 * fallback)
        network.level_noises[i] = noise if noise > 0 else fallback
    for i, wall in enumerate(network.walls):
        network.wall_sizes[i] = size_of(wall)
    for i, pair in enumerate(network.corners):
        network.corner_sizes[i] = torch.stack([size_of(face) for face in pair])
    if network.hints:
        hints = torch.cat([h(seen, when).reshape(len(seen), -1) for h in network.hints], dim=1)
        low, high = hints.nan_to_num().amin(dim=0), hints.nan_to_num().amax(dim=0)
        network.hint_means.copy_((low + high) / 2)
        network.hint_spreads.copy_(torch.where(high > low, (high - low) / 4, 1.0))
    network.duration.fill_(pilot.scales.duration)
    network.range.fill_(pilot.range)
    network.follow_buffers()
    _costs(network, problem, pilot, x, t)
    network.gamma_size.copy_(network.size / pilot.motion_time)


def _coordinates(
    network: ValueNetwork, problem: Problem, pilot: Pilot, x: Tensor, t: Tensor
) -> None:
    center, modes = torch.from_numpy(pilot.center), network.axes.shape[1]
    axes = torch.from_numpy(pilot.axes[:, :modes].copy())
    far = torch.cat([x[:64], *pilot.boundaries]) - center
    spreads = torch.from_numpy(pilot.spreads[:modes])
    spreads = spreads.maximum((far @ axes).square().mean(dim=0).sqrt() / 2)
    unit = x.std(dim=0).maximum(far.square().mean(dim=0).sqrt() / 2)
    network.center.copy_(center)
    network.unit.copy_(torch.where(unit > 0, unit, 1.0))
    network.axes.copy_(network.unit[:, None] * axes / spreads)
    if network.squares is not None:
        _start_squares(network.squares.matrix, spreads.float() ** 2)
    # A periodic coordinate enters by its sine and cosine alone.
    network.unit[list(problem.periods)] = math.inf
    sigma = problem.noise.at(x[:256], t[:256]).nanmean(dim=0)
    directions = sigma[:, None] * axes if problem.noise.is_diagonal else sigma.T @ axes
    network.directions.copy_(nn.functional.normalize(directions, dim=0))


def _start_squares(matrix: Tensor, variances: Tensor) -> None:
    """V follows the slow modes, so the sums start as the two slowest and as tails of the rest."""
    # Among modes that are all alike, the slowest is only the pilot's noise.
    if variances[0] < 2 * variances[-1]:
        return
    matrix *= 0.1
    matrix[0, 0], matrix[1, 1] = _SQUARE, _SQUARE
    for row, power in enumerate((2.0, 1.5, 1.0, 0.5), 2):
        weights = (variances / variances[0]) ** power * (torch.arange(len(variances)) >= row - 1)
        matrix[row, :-1] += _SQUARE * nn.functional.normalize(weights, dim=0)


def _costs(network: ValueNetwork, problem: Problem, pilot: Pilot, x: Tensor, t: Tensor) -> None:
    target, alpha = network.target, network.target.risk
    ends = [*pilot.boundaries, x[-512:]]
    for i, cost in enumerate(problem.costs):
        seen = cost(ends[i]).nan_to_num(0.0, 0.0, 0.0)
        is_bare = problem.functional.integrands == [Constant(0.0)]
        if is_bare and (pilot.stop == i).sum() > 8:
            seen = torch.from_numpy(pilot.cost[pilot.stop == i])
        scale = target.cost_scale(network.layout.costs[i], seen)
        network.cost_means[i], network.cost_spreads[i] = scale
    if target.own_size is not None:
        network.size.fill_(target.own_size)
        return
    f = problem.running_cost(x, t)
    running = float(f.abs().mean()) * pilot.scales.duration
    if alpha > 0:
        # A control cuts a long wait short, at a price of a few times 1 / α.
        running = min(running, max(10 / alpha, float(f.abs().mean()) * pilot.reach))
    # What is left of a cost that fades, or of one that is never reached, is 0.
    may_vanish = network.has_range or problem.functional.discount is not None
    means = torch.cat([network.cost_means, x.new_zeros(int(may_vanish))])
    spread = max(network.cost_spreads.tolist(), default=0.0)
    if problem.functional.discount is not None and len(network.cost_means):
        means[-1] = float(pilot.cost.mean())
    size = running + spread + (float(means.max() - means.min()) if len(means) else 0.0)
    if (driver := problem.functional.driver) is not None:
        states = Paths.start(x.numpy(), np.arange(len(x)), t.numpy())
        value = float(means.sum()) / max(len(means), 1)
        size += _driven_change(driver, states, value, pilot.scales.duration, problem.noise.sources)
    network.size.fill_(size or 1)
    network.head.matrix[0, -1] = 0.5 * float(f.mean().sign()) * running / float(network.size)


def _driven_change(
    driver: GivenDriver, states: Paths, value: float, duration: float, sources: int
) -> float:
    """About how far the driver moves V from `value`. It may grow on the way, if it also settles."""

    def rates(v: float) -> Tensor:
        z = torch.zeros(len(states), sources, dtype=torch.float64)
        return driver.rate(states, z.new_full((len(states),), v), z).nan_to_num(0.0, 0.0)

    straight, states, v = float(rates(value).abs().mean()) * duration, states[:256], value
    for _ in range(_ODE_STEPS):
        v += float(rates(v).mean()) * duration / _ODE_STEPS
    return max(straight, abs(v - value)) if abs(v - value) < _MOST_GROWTH * straight else straight
