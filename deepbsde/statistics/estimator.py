"""What the statistics ask of a strategy: paths, a sample from each, and their answer."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from deepbsde.engines.engine import Engine
from deepbsde.problems.problem import Problem
from deepbsde.rollouts.single import Limit, Outcomes
from deepbsde.statistics.tally import Tally

if TYPE_CHECKING:
    from deepbsde.statistics.distribution import Distribution
    from deepbsde.statistics.sequential import Finding

# Paths that one thread takes at a time, where it must wait for the longest of them.
BATCHED_BLOCK = 16384


@dataclass(frozen=True)
class Estimator(ABC):
    """A sample is `raw` less β times martingales, whose mean is zero whatever Z and β are."""

    quantity: str
    method: str
    beta: tuple[float, ...] = (0.0, 0.0, 0.0)

    # Whether its paths have weights, and whether those speak for the stops that have a cost.
    controlled: ClassVar[bool] = False
    seeks_event: ClassVar[bool] = False
    # Whether the terms that `weights` gives are weights.
    is_weighted: ClassVar[bool] = True
    # Whether its rows are single paths, whose stops and times mean something.
    has_endings: ClassVar[bool] = True
    # The order of its bias, as a share of the scheme's: taken where none shows, and at most.
    usual_order: ClassVar[float] = 1.0
    highest_order: ClassVar[float] = 1.0

    @abstractmethod
    def run(self, engine: Engine, key: int, numbers: range, limit: Limit, spot_check: bool) -> Any:
        """The paths `numbers`, as the rows that this estimator's tally takes."""

    @abstractmethod
    def work(self, engine: Engine, steps: float, segments: float) -> float:
        """The modelled seconds of a path with so many steps and segments."""

    def raw(self, paths: Outcomes) -> np.ndarray:
        """The unbiased sample with no control variate."""
        return paths.cost

    def plain_square(self, paths: Outcomes, mean: float) -> np.ndarray:
        """Terms that average to the variance of plain Monte Carlo's sample, given its mean."""
        return (paths.cost - mean) ** 2

    def tally(self, problem: Problem, far: float) -> Tally:
        return Tally(self, problem, far)

    def blocks(self, engine: Engine, paths: int) -> int:
        """Into how many blocks so many paths are split. It must not depend on the threads."""
        # So few paths spend their time in Python, where threads get in each other's way.
        return 1 if 8 * paths <= BATCHED_BLOCK else even_blocks(paths, BATCHED_BLOCK)

    def with_segments(self, factor: float) -> Self | None:
        """With segments that are `factor` times as long, or None if it has none."""
        return None

    def answer(self, mean: float) -> float:
        """The quantity, as a rising function of the samples' mean."""
        return mean

    def size(self, value: float) -> float:
        """What the accuracy of an answer with this value is relative to."""
        return abs(value)

    def moved(self, engine: Engine) -> Self:
        """This estimator for the problem of `engine`, which differs from its own by a little."""
        return self

    def uses(self, guide: object) -> bool:
        """Whether its paths read `guide`."""
        readers = (self, getattr(self, "steering", None))
        return guide is not None and any(getattr(r, "guide", None) is guide for r in readers)

    def weights(self, paths: Outcomes) -> np.ndarray:
        """The terms whose spread decides whether the estimate can be trusted."""
        return self.raw(paths)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        """What to do if `tally` has a doubt."""
        return "Allow more paths or time."

    def law(self, finding: "Finding") -> "Distribution | None":
        """The outcomes and quantiles, if this estimator has a way of its own to get them."""
        return None

    def centred(self, paths: Outcomes) -> Self:
        """With the reference that keeps exponentials of these paths near 1."""
        return self

    def path_weights(self, paths: Outcomes) -> np.ndarray | None:
        """The likelihood ratios w, or None without control."""
        return np.exp(paths.log_weight) if self.controlled else None

    def martingales(self, paths: Outcomes) -> list[np.ndarray]:
        # Under control the weight has already spent ∫ Z·dW.
        return [paths.martingale * (not self.controlled), paths.second_order, paths.start_term]

    def samples(self, paths: Outcomes) -> np.ndarray:
        terms = zip(self.beta, self.martingales(paths), strict=False)
        return self.raw(paths) - sum(beta * term for beta, term in terms if beta)

    def fitted(self, paths: Outcomes) -> Self:
        """With the reference and β fitted to `paths`, for use on other paths."""
        centred = self.centred(paths)
        beta = regression(centred.raw(paths), np.stack(self.martingales(paths), axis=1))
        return replace(centred, beta=beta) if beta else centred


def regression(samples: np.ndarray, columns: np.ndarray) -> tuple[float, ...]:
    """The multiples of the `columns` that take most variance out of `samples`, if there are any."""
    sizes = columns.std(axis=0)
    if not (np.isfinite(samples).all() and np.isfinite(sizes).all() and sizes.any()):
        return ()
    sizes[sizes == 0] = 1.0
    scaled = (columns - columns.mean(axis=0)) / sizes
    return tuple((np.linalg.lstsq(scaled, samples - samples.mean())[0] / sizes).tolist())


def even_blocks(paths: int, size: int) -> int:
    """An even number of blocks, which have `size` paths or more if there are enough."""
    return 2 * min(max(paths // (2 * size), 1), 16)
