"""The fused loop: noise, step rule, step and stop test of one path at a time, in one pass.

`TorchEngine` does the same arithmetic on batches, and the tests hold the two together.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from deepbsde.paths.compiling import call, jit, pointer
from deepbsde.paths.normals import BLOCK, fill
from deepbsde.paths.scheme import (
    BOUNDARY_SHIFT,
    DRIFT_SHARE,
    FULL_SEGMENT,
    RUNGS_PER_OCTAVE,
    safe_step,
)
from deepbsde.paths.segments import BLOWN_UP, RUNNING

# Rows of the tables of functions and their constants; the levels follow.
DRIFT, RUNNING_COST, FIRST_LEVEL = 0, 1, 2
_MOST_BUFFERED = 2048

_inline: Any = njit(inline="always")
_safe_step = _inline(safe_step)


@_inline
def _multiply(columns: Any, vector: Any, out: Any, dim: int) -> None:
    """Add a matrix, stored by columns, times a vector to `out`."""
    for j in range(dim):
        factor = vector[j]
        for i in range(dim):
            out[i] += columns[j * dim + i] * factor


@_inline
def _dot(a: Any, b: Any, dim: int) -> float:
    total = 0.0
    for i in range(dim):
        total += a[i] * b[i]
    return total


@_inline
def _noise_across(sigma: Any, full: bool, gradient: Any, dim: int) -> float:
    """|σᵀ∇ℓ|."""
    total = 0.0
    if full:
        for j in range(dim):
            column = 0.0
            for i in range(dim):
                column += sigma[j * dim + i] * gradient[i]
            total += column * column
    else:
        for i in range(dim):
            total += (sigma[i] * gradient[i]) ** 2
    return math.sqrt(total)


@jit
def run(work: Any, key: int, most_steps: int, functions: Any, rule: Any, exact: Any) -> None:
    """Advance the rows of `work` in place. `FusedEngine` says what the tuples hold."""
    xs, times, numbers, counts, us, durations, elapseds, costs, dws, stops = work
    addresses, constants, offsets, sigmas, horizon = functions
    adaptive, cuts, largest, smallest, margin, curvatures = rule
    ladder, tables = exact

    dim, levels = xs.shape[1], len(addresses) - FIRST_LEVEL
    controlled, full = us.shape[1] > 0, sigmas.size > dim
    drift_at, cost_at = addresses[DRIFT], addresses[RUNNING_COST]
    drift_constants = pointer(constants, offsets[DRIFT])
    cost_constants = pointer(constants, offsets[RUNNING_COST])
    sigma = pointer(sigmas, 0)
    isotropic = not full and sigmas.min() == sigmas.max()
    shift = BOUNDARY_SHIFT * math.sqrt(smallest)

    # Vectors start on cache lines, so that no SIMD load straddles two.
    row = (dim + 7) // 8 * 8
    scratch = np.zeros(8 * row + 16)
    at = -(np.int64(scratch.ctypes.data) // 8) % 8
    x, b, b_next = pointer(scratch, at), pointer(scratch, at + row), pointer(scratch, at + 2 * row)
    push, kick = pointer(scratch, at + 3 * row), pointer(scratch, at + 4 * row)
    old, f = pointer(scratch, at + 5 * row), pointer(scratch, at + 6 * row)
    level, gradient = pointer(scratch, at + 7 * row - 1), pointer(scratch, at + 7 * row)
    most_drawn = max(1, _MOST_BUFFERED // dim)
    buffer = np.empty(most_drawn * dim + 2 * BLOCK, np.float32)

    for n in range(len(xs)):
        dw, u = pointer(dws, n * dim), pointer(us, n * us.shape[1])
        for i in range(dim):
            x[i] = xs[n, i]
        time, duration = times[n], durations[n]
        elapsed = cost = h = f_before = 0.0
        taken = position = buffered = 0
        stop = RUNNING
        if controlled:
            for i in range(dim):
                push[i] = 0.0 if full else sigma[i] * u[i]
            if full:
                _multiply(sigma, u, push, dim)

        while True:
            f_now = cost_constants[0]
            if cost_at:
                call(cost_at, x, cost_constants, f)
                f_now = f[0]
            if taken:
                cost += h * (0.5 * (f_before + f_now) if adaptive else f_before)
            f_before = f_now
            if drift_at:
                call(drift_at, x, drift_constants, b)

            h = largest
            for m in range(FIRST_LEVEL, FIRST_LEVEL + levels):
                gradient[dim] = -1.0
                call(addresses[m], x, pointer(constants, offsets[m]), level)
                if isotropic:
                    square = gradient[dim] if gradient[dim] >= 0 else _dot(gradient, gradient, dim)
                    spread = abs(sigma[0]) * math.sqrt(square)
                else:
                    spread = _noise_across(sigma, full, gradient, dim)
                if taken and not level[0] > shift * spread:
                    if level[0] <= 0 or level[0] <= shift * spread:
                        stop = m - FIRST_LEVEL
                        break
                    if math.isnan(level[0]):
                        stop = BLOWN_UP
                        break
                if not adaptive:
                    continue
                if not spread > 0 and not _dot(gradient, gradient, dim) > 0:
                    h = smallest  # On a kink of the level, its gradient says nothing.
                    continue
                rise = _dot(gradient, b, dim) if drift_at else 0.0
                if controlled:
                    rise += _dot(gradient, push, dim)
                approach = curvatures[m - FIRST_LEVEL] + max(-rise, 0.0) / DRIFT_SHARE
                if level[0] < margin * spread * math.sqrt(h) + approach * h:
                    h = _safe_step(max(level[0], 0.0), margin * spread, approach)
            if stop == RUNNING and time >= horizon:
                stop = levels
            if stop != RUNNING or taken == most_steps or elapsed >= FULL_SEGMENT * duration:
                break

            remaining = horizon - time
            h = min(h, duration - elapsed if cuts else h, remaining)
            h = h if h > smallest else smallest
            rung = -1
            if len(ladder):
                rung = math.ceil(RUNGS_PER_OCTAVE * math.log2(largest / h) - 1e-6)
                rung = min(rung, len(ladder) - 1)
                h = ladder[rung]
            if h * (1 + 1e-6) >= remaining:
                if h * (1 - 1e-6) > remaining:
                    rung = -1
                h, time = remaining, horizon
            else:
                time += h

            if not buffered:
                # Draw more at a time as the segment goes on: short ones waste little.
                buffered = min(max(taken, BLOCK // dim, 1), most_drawn, most_steps - taken)
                start = (counts[n] + taken) * dim
                position = fill(key, numbers[n], start, buffered * dim, pointer(buffer, 0))
            noise = pointer(buffer, position)
            position, buffered = position + dim, buffered - 1
            root = math.sqrt(h)
            root32 = np.float32(root)
            for i in range(dim):
                dw[i] += root32 * noise[i]

            if rung >= 0:
                table = pointer(tables, rung * tables.shape[1] * dim)
                if controlled:
                    for i in range(dim):
                        noise[i] += root32 * u[i]
                if tables.shape[1] == 3:
                    for i in range(dim):
                        x[i] = table[i] * x[i] + table[dim + i] * noise[i] + table[2 * dim + i]
                else:
                    for i in range(dim):
                        old[i], x[i] = x[i], table[2 * dim * dim + i]
                    _multiply(table, old, x, dim)
                    _multiply(pointer(tables, (rung * tables.shape[1] + dim) * dim), noise, x, dim)
            else:
                if full:
                    for i in range(dim):
                        kick[i] = root * noise[i]
                        x[i] += h * b[i]
                    _multiply(sigma, kick, x, dim)
                elif isotropic:
                    size = root * sigma[0]
                    for i in range(dim):
                        x[i] += h * b[i] + size * noise[i]
                else:
                    for i in range(dim):
                        x[i] += h * b[i] + root * sigma[i] * noise[i]
                if controlled:
                    for i in range(dim):
                        x[i] += h * push[i]
                if adaptive and drift_at:
                    call(drift_at, x, drift_constants, b_next)
                    for i in range(dim):
                        x[i] += 0.5 * h * (b_next[i] - b[i])
            elapsed += h
            taken += 1

        # Not math.isfinite: it tests x − x, which the compiler folds to 0 when it may reorder sums.
        if not _dot(x, x, dim) < math.inf:
            stop = BLOWN_UP
        for i in range(dim):
            xs[n, i] = x[i]
        times[n], elapseds[n], costs[n], stops[n] = time, elapsed, cost, stop
        counts[n] += taken
    # numba frees an array after its last use by name, which would leave the pointers dangling.
    scratch[0] = buffer[0]


@jit
def run_on(
    work: Any, rounds: int, key: int, most_steps: int, functions: Any, rule: Any, exact: Any
) -> np.ndarray:
    """Each path has `rounds` rows, and each row goes on from the last. Return the rows used."""
    xs, times, numbers, counts, us, durations, elapseds, costs, dws, stops = work
    used = np.zeros(len(xs), np.bool_)
    for first in range(0, len(xs), rounds):
        for n in range(first, first + rounds):
            if n > first:
                for i in range(xs.shape[1]):
                    xs[n, i] = xs[n - 1, i]
                times[n], counts[n] = times[n - 1], counts[n - 1]
            m = n + 1
            state = (xs[n:m], times[n:m], numbers[n:m], counts[n:m], us[n:m], durations[n:m])
            sums = (elapseds[n:m], costs[n:m], dws[n:m], stops[n:m])
            run(state + sums, key, most_steps, functions, rule, exact)
            used[n] = True
            if stops[n] != RUNNING or not abs(costs[n]) < math.inf:
                break
    return used
