"""Find a number's place among sorted points, in torch and in lanes."""

import numpy as np
import torch
from torch import Tensor

from deepbsde.lanes.builder import Lane

# With this many buckets for each point, evenly spaced points never share one.
_BUCKETS_PER_POINT = 4


class Search:
    """Counts the `points` that are x or less.

    Lanes go straight to one of many equal buckets, and bisect only among the points inside it.
    So the number of points does not matter, unless they crowd together.
    """

    def __init__(self, points: np.ndarray) -> None:
        self.points, buckets = points, _BUCKETS_PER_POINT * len(points)
        span = points[-1] - points[0]
        scale = buckets / span if span > 1e-290 else 0.0
        homes = ((points - points[0]) * scale).astype(np.int64)
        self._grid = np.array([points[0], scale, buckets])
        self._before = np.searchsorted(homes, np.arange(buckets + 1))
        self._bisections = int(np.bincount(homes).max()).bit_length()
        self._padded = np.append(points, np.full(2**self._bisections, np.nan))

    def torch(self, x: Tensor) -> Tensor:
        points = torch.from_numpy(self.points).to(x.device)
        return torch.searchsorted(points, x.detach().contiguous(), right=True)

    def lanes(self, x: Lane) -> Lane:
        b = x.builder
        grid, points = b.shared(self._grid), b.shared(self._padded)
        # Written so that a NaN lands in the first bucket.
        place = (x - grid[0]) * grid[1]
        place = b.where(place > 0, b.where(place < grid[2], place, grid[2]), 0.0)
        count = b.shared(self._before)[place.to("i32")]
        for power in reversed(range(self._bisections)):
            count = b.where(points[count + (2**power - 1)] <= x, count + 2**power, count)
        return count
