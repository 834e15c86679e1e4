"""Running moments and the upper tail of a sample, in bounded memory."""

import copy
import math

import numpy as np

_KEPT_EXTREMES = 1000


class Moments:
    """Sums of powers about the first batch's mean, which keeps them free of cancellation."""

    def __init__(self) -> None:
        self.count = 0
        self._origin, self._unit = 0.0, 1.0
        self._sums = np.zeros(4)
        self._extremes = np.zeros(0)

    def add(self, values: np.ndarray) -> None:
        if not self.count:
            self._origin = float(np.median(values) if np.ptp(values) == 0 else values.mean())
            self._unit = float(np.abs(values - self._origin).max()) or 1.0
        d = (values - self._origin) / self._unit
        square = d * d
        self._sums += [d.sum(), square.sum(), (square * d).sum(), (square * square).sum()]
        self.count += len(values)
        both = np.concatenate([self._extremes, np.abs(values)])
        dropped = max(0, len(both) - _KEPT_EXTREMES)
        self._extremes = np.partition(both, dropped)[dropped:]

    def about(self, mean: float) -> "Moments":
        """The same values, all shifted so that they have this mean."""
        shifted = copy.copy(self)
        shifted._origin += mean - self.mean
        return shifted

    def _central(self) -> tuple[np.float64, np.float64, np.float64]:
        m, s2, s3, s4 = self._sums / self.count
        return s2 - m**2, s3 - 3 * m * s2 + 2 * m**3, s4 - 4 * m * s3 + 6 * m**2 * s2 - 3 * m**4

    @property
    def mean(self) -> float:
        return float(self._origin + self._unit * self._sums[0] / self.count)

    @property
    def variance(self) -> float:
        second = np.maximum(self._central()[0], 0.0)
        return float(second * self._unit * self._unit * self.count / max(1, self.count - 1))

    @property
    def stderr(self) -> float:
        return math.sqrt(self.variance / self.count)

    @property
    def skewness(self) -> float:
        second, third, _ = self._central()
        return float(third / second**1.5) if second > 0 else 0.0

    @property
    def carriers(self) -> float:
        """How many values carry the variance: for a rare event, the times that it was seen."""
        second, _, fourth = self._central()
        return float(self.count * second**2 / fourth) if fourth > 0 else 0.0

    @property
    def effective_size(self) -> float:
        """(Σw)² / Σw², when the values are weights."""
        square = self.mean * self.mean
        return self.count * square / (square + self.variance) if square > 0 else 0.0

    @property
    def heavy_tailed(self) -> bool:
        """Whether Hill's tail estimate clearly exceeds ½, past which variance is infinite."""
        k = min(self.count // 5, int(3 * math.sqrt(self.count)), _KEPT_EXTREMES - 1)
        top = np.sort(self._extremes)[-k - 1 :]
        if k < 10 or not top[0] > 0:
            return False
        # Values that differ by a large factor but are bounded are no tail, so the very top must
        # be heavy too.
        return all(np.log(top[-j:] / top[-j - 1]).mean() > 0.5 + 0.5 / j**0.5 for j in (k, k // 4))
