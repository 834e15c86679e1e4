"""Tables as functions: a polynomial between each two rows, and a constant beyond each end."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deepbsde.graphs.search import Search
from deepbsde.lanes import maths
from deepbsde.lanes.builder import Lane

# Stands for "no peak here". An infinity would turn into NaN in a product with 0.
_NONE = -1e300


@dataclass(frozen=True)
class Piecewise:
    """n `knots` and n + 1 `pieces`, of which the first and the last lie beyond the ends.

    A piece holds the coefficients of rising powers of the distance from its left knot. A knot
    belongs to the piece on its right, except that the last belongs to the table. The numbers are
    held as bytes, so that equal tables make one node of a graph.
    """

    knot_bytes: bytes
    piece_bytes: bytes

    @classmethod
    def of(cls, knots: np.ndarray, pieces: np.ndarray) -> "Piecewise":
        return cls(np.asarray(knots, float).tobytes(), np.asarray(pieces, float).tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return Piecewise, (self.knot_bytes, self.piece_bytes)

    @functools.cached_property
    def knots(self) -> np.ndarray:
        return np.frombuffer(self.knot_bytes).copy()

    @functools.cached_property
    def pieces(self) -> np.ndarray:
        return np.frombuffer(self.piece_bytes).reshape(len(self.knots) + 1, -1).copy()

    @property
    def degree(self) -> int:
        return self.pieces.shape[1] - 1

    @functools.cached_property
    def slope(self) -> "Piecewise | None":
        """The derivative, or None if that is 0 between all knots."""
        pieces = self.pieces[:, 1:] * np.arange(1, self.degree + 1)
        return Piecewise.of(self.knots, pieces) if pieces.any() else None

    @functools.cached_property
    def _search(self) -> Search:
        return Search(np.append(self.knots[:-1], np.nextafter(self.knots[-1], np.inf)))

    @functools.cached_property
    def _origins(self) -> np.ndarray:
        return np.append(self.knots[0], self.knots)

    def torch(self, x: Tensor) -> Tensor:
        wide = x.double()
        piece = self._search.torch(wide)
        *lower, value = torch.from_numpy(self.pieces).to(x.device)[piece].unbind(-1)
        origin = torch.from_numpy(self._origins).to(x.device)[piece]
        distance = wide.clamp(self.knots[0], self.knots[-1]) - origin
        # The factor 0 hands a NaN on, and keeps even a step function differentiable.
        for coefficient in reversed(lower):
            value = coefficient + value * distance
        return (value if lower else value + 0 * distance).to(x.dtype)

    def lanes(self, x: Lane) -> Lane:
        b, x = x.builder, x.to("double")
        piece, pieces = self._search.lanes(x), b.shared(self.pieces)
        first = piece * (self.degree + 1)
        coefficients = [pieces[first + power] for power in range(self.degree + 1)]
        if not self.degree:
            return b.where(x != x, x, coefficients[0])
        origins, ends = b.shared(self._origins), b.shared(self._ends)
        inside = maths.at_most(maths.at_least(x, ends[0]), ends[1])
        return maths.polynomial(inside - origins[piece], coefficients)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return self.knots[[0, -1]]

    @functools.cached_property
    def peaks(self) -> "Peaks":
        return Peaks(*self._outline())

    @functools.cached_property
    def troughs(self) -> "Peaks":
        """The peaks of the table's negative."""
        places, values = self._outline()
        return Peaks(places, -values)

    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in rising order, and the values there. Between them the table is monotone."""
        inner, widths = self.pieces[1:-1], np.diff(self.knots)[:, None]
        _, c, b, a = (np.pad(inner, ((0, 0), (0, 3 - self.degree))) * np.arange(4)).T
        with np.errstate(all="ignore"):
            # The roots of the slope a s² + b s + c, in the form that allows a = 0.
            q = -0.5 * (b + np.copysign(np.sqrt(b * b - 4 * a * c), b))
            turns = np.nan_to_num(np.column_stack([q / a, c / q])).clip(0, widths)
        distances = np.column_stack([0 * widths, np.sort(turns), widths])
        values = sum(inner[:, [k]] * distances**k for k in range(self.degree + 1))
        places = np.minimum(self.knots[:-1, None] + distances, self.knots[1:, None])
        places = np.where(distances == widths, self.knots[1:, None], places)
        return (
            np.concatenate([self.knots[:1], places.ravel(), self._search.points[-1:]]),
            np.concatenate([self.pieces[0, :1], np.ravel(values), self.pieces[-1, :1]]),
        )


class Peaks:
    """The highest local maximum between two numbers, in a time that ignores how many there are.

    Row k of a table holds the highest of each 2^k neighbouring peaks, and two of its entries cover
    any range.
    """

    def __init__(self, places: np.ndarray, values: np.ndarray) -> None:
        # Of a run of equal values, only the first point matters: a range that begins inside the
        # run has that value at its own end.
        is_new = np.append(True, np.diff(values) != 0)
        places, values = places[is_new], values[is_new]
        padded = np.pad(values, 1, constant_values=-np.inf)
        is_peak = (values > padded[:-2]) & (values > padded[2:])
        self._search, count = Search(places[is_peak]), int(is_peak.sum())
        # An empty range may point one entry beyond the last peak.
        rows = [np.append(values[is_peak], _NONE)]
        for level in range(count.bit_length() - 1):
            rows.append(np.maximum(rows[-1], np.roll(rows[-1], -(2**level))))
        self._highest = np.concatenate(rows)
        # For each number of peaks, where the two entries lie relative to the range's ends.
        levels = np.log2(np.arange(count + 1).clip(min=1)).astype(np.int64)
        self._from_first = levels * (count + 1)
        self._from_last = self._from_first - 2**levels
        self._from_last[0] = 0

    def torch(self, low: Tensor, high: Tensor) -> Tensor:
        highest, from_first, from_last = (
            torch.from_numpy(array).to(low.device)
            for array in (self._highest, self._from_first, self._from_last)
        )
        first, stop = (self._search.torch(end.double()) for end in (low, high))
        count = (stop - first).clamp(min=0)
        found = torch.maximum(highest[first + from_first[count]], highest[stop + from_last[count]])
        return torch.where(count > 0, found, _NONE).to(low.dtype)

    def lanes(self, low: Lane, high: Lane) -> Lane:
        b = low.builder
        first, stop = (self._search.lanes(end.to("double")) for end in (low, high))
        count, highest = maths.at_least(stop - first, 0), b.shared(self._highest)
        left = highest[first + b.shared(self._from_first)[count]]
        right = highest[stop + b.shared(self._from_last)[count]]
        return b.where(count > 0, maths.at_least(left, right), _NONE)
