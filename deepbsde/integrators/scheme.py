"""The numbers that set a discretisation."""

import math
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

# Exact transitions of a coupled drift are tabulated, for step lengths on a ladder.
RUNGS_PER_OCTAVE = 4
# A step keeps at least this many deviations from a feature of the coefficients. Jumping one does
# more harm than an unseen touch of a boundary.
_FEATURE_MARGIN = 4.7
# No estimate rests on a looser tolerance than this, whatever is asked.
LOOSEST = 2e-2


Number = TypeVar("Number")


class Rule(NamedTuple, Generic[Number]):
    """A scheme as the step reads it. `StepController` and `BoundaryRule` say what each means."""

    largest: Number
    smallest: Number
    finest: Number
    in_corner: Number
    floor: Number
    growth: Number
    margin: Number
    feature_margin: Number
    smooth: Number
    rough: Number
    bent: Number
    corner: Number
    phase: Number
    noise_smooth: Number
    noise_rough: Number
    noise_feature: Number
    horizon: Number
    far: Number


@dataclass(frozen=True)
class Scheme:
    """A discretisation.

    `euler` takes fixed steps of `largest`, with weak order 1. `heun` (weak order 2) and `exact`
    (linear drift) take steps up to `largest` that stay `margin` standard deviations from every
    boundary, down to `smallest`, in which the boundary's error has order 1.

    Attributes:
        curvatures: For each face, how fast noise alone uses up its level, in level per time.
        tolerance: The relative error that local step control aims well below.
        floor: The shortest step that a singular coefficient can ask for.
        growth: Steps may also be this share of the time so far, on the way to infinity.
        quiet: For each coordinate, the noise that it is measured against besides its own.
        integrand_noises: The same for each of the functional's integrals.
        far: A path has escaped when every stop's level is this many of its `units`.
        fade: Paths whose log Λ has fallen this far play roulette, since they may never stop.
        is_even: Whether `largest` resolves the drift everywhere, so that it needs no enclosure.
    """

    method: str
    largest: float
    smallest: float
    margin: float = 0.0
    curvatures: tuple[float, ...] = ()
    tolerance: float = 1e-2
    floor: float = 0.0
    growth: float = 0.0
    quiet: tuple[float, ...] = ()
    integrand_noises: tuple[float, ...] = ()
    far: float = math.inf
    units: tuple[float, ...] = ()
    is_even: bool = False
    fade: float = math.inf

    @property
    def is_adaptive(self) -> bool:
        return self.method != "euler"

    @property
    def step_lengths(self) -> np.ndarray:
        rungs = 1 + round(RUNGS_PER_OCTAVE * math.log2(self.largest / self.smallest))
        return self.largest * 2 ** (-np.arange(rungs) / RUNGS_PER_OCTAVE)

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
            tolerance=self.tolerance * ratio,
            floor=self.floor * ratio**2,
            growth=self.growth * math.sqrt(ratio),
        )

    def within(self, duration: float) -> "Scheme":
        """With steps that fit into segments of this `duration`."""
        largest = min(self.largest, duration)
        if not self.is_adaptive:
            return replace(self, largest=largest, smallest=largest)
        return replace(self, largest=largest, smallest=min(self.smallest, largest / 4))

    def rule(self, horizon: float | None, noise_order: int, slack: float | None) -> Rule[float]:
        """Every threshold is such that its error is proportional to `tolerance`.

        A step that is held within its reach jumps nothing, and needs only `slack` on the margin.
        """
        root, reach = math.sqrt(self.tolerance), max(self.margin + 0.7, _FEATURE_MARGIN)
        reach = reach if slack is None or not self.margin else self.margin + slack
        finest = self.smallest * min(self.tolerance, LOOSEST) ** 2
        return Rule(
            largest=self.largest,
            smallest=self.smallest,
            finest=finest,
            # Unlike `finest`, this leaves an error, which a coarse scheme must show in full.
            in_corner=self.smallest * min(self.tolerance, 1.0) ** 2,
            floor=min(self.floor or 1e-6 * finest, self.smallest),
            growth=self.growth,
            margin=self.margin,
            feature_margin=reach,
            smooth=2 * root,
            rough=2.5 * root / reach,
            bent=min(5 * root, 1.0),
            corner=self.tolerance / 2,
            phase=4 * root,
            noise_smooth=reach * (0.4 * math.sqrt(root) if noise_order == 2 else 0.6 * root),
            noise_rough=2.5 * root,
            noise_feature=0.4 * math.sqrt(self.largest) * root**1.5,
            horizon=horizon or math.inf,
            far=self.far,
        )
