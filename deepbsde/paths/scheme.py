"""How long a step is, and how it is taken."""

import math
from dataclasses import dataclass, replace
from typing import Any

# −ζ(½) / √(2π). Stopping this many step deviations inside the boundary removes the O(√dt) bias
# of looking only at the steps (Gobet and Menozzi, 2010).
BOUNDARY_SHIFT = 0.5825971579390107
# Exact transitions are tabulated, for step lengths on a ladder.
RUNGS_PER_OCTAVE = 4
# A segment ends once it has used this much of its duration, so that no sliver is left over.
FULL_SEGMENT = 0.8
# A step may use this share of the distance that the drift alone would need to reach a boundary.
DRIFT_SHARE = 0.5


@dataclass(frozen=True)
class Scheme:
    """A discretisation.

    `euler` takes fixed steps of `largest`, with weak order 1. `heun` (weak order 2) and `exact`
    (linear drift) take the longest step up to `largest` that stays `margin` standard deviations
    from every boundary, and at least `smallest`, in which the boundary's error has order 1.
    `curvatures` bound how fast noise alone uses up each level, in level per time.
    """

    method: str
    largest: float
    smallest: float
    margin: float = 0.0
    curvatures: tuple[float, ...] = ()

    @property
    def is_adaptive(self) -> bool:
        return self.method != "euler"

    @property
    def rungs(self) -> int:
        return 1 + round(RUNGS_PER_OCTAVE * math.log2(self.largest / self.smallest))

    def scaled(self, ratio: float) -> "Scheme":
        """The scheme whose leading errors are all `ratio` times as large."""
        if not self.is_adaptive:
            return replace(self, largest=self.largest * ratio, smallest=self.smallest * ratio)
        largest = self.largest * math.sqrt(ratio)
        return replace(
            self,
            largest=largest,
            smallest=min(self.smallest * ratio, largest),
            # A boundary is crossed unseen with a probability near exp(−margin² / 2).
            margin=math.sqrt(max(self.margin**2 - 2 * math.log(ratio), 4.0)),
        )


def safe_step(level: Any, spread: Any, approach: Any) -> Any:
    """The h that solves level = spread √h + approach h, for numbers, arrays or tensors."""
    root = 2 * level / (spread + (spread * spread + 4 * approach * level) ** 0.5)
    return root * root
