"""Plain Monte Carlo: no network, no control and no weights."""

from collections.abc import Sequence
from dataclasses import dataclass

from deepbsde.engines.engine import Engine
from deepbsde.engines.fused import FusedEngine
from deepbsde.statistics.estimator import BATCHED_BLOCK, even_blocks
from deepbsde.statistics.interval import WIDTH_IN_STDERRS
from deepbsde.statistics.tally import Tally
from deepbsde.statistics.tuning import Tuned, least_paths
from deepbsde.strategies.single_paths import FreeEnergy, SinglePaths, is_endless
from deepbsde.strategies.strategy import Candidate, Question, Strategy

# A compiled block does not wait for its longest path, so it can be small.
FUSED_BLOCK = 1024


@dataclass(frozen=True, kw_only=True)
class Mean(SinglePaths):
    """E[S] from S − β M_τ."""

    is_weighted = False

    def blocks(self, engine: Engine, paths: int) -> int:
        return _plain_blocks(engine, paths) if self.guide is None else super().blocks(engine, paths)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        if tally.weights.heavy_tailed:
            return "Add a horizon, read the quantiles, or ask for the free energy with alpha > 0."
        return _plain_cure(is_trained or tally.problem.has_running_cost)


@dataclass(frozen=True, kw_only=True)
class PlainFreeEnergy(FreeEnergy):
    def blocks(self, engine: Engine, paths: int) -> int:
        return _plain_blocks(engine, paths)

    def cure(self, tally: Tally, is_trained: bool) -> str:
        return _plain_cure(is_trained)


def _plain_blocks(engine: Engine, paths: int) -> int:
    return even_blocks(paths, FUSED_BLOCK if isinstance(engine, FusedEngine) else BATCHED_BLOCK)


def _plain_cure(is_beyond_training: bool) -> str:
    if is_beyond_training:
        return "Allow more paths or time."
    return "Train a network, so that importance sampling applies, or allow more paths."


class Plain(Strategy):
    name = "plain Monte Carlo"

    def methods(self, question: Question) -> set[str]:
        return {"mc"}

    def candidates(self, question: Question, rivals: Sequence[Candidate]) -> list[Candidate]:
        quantity, alpha, rtol = question.quantity, question.alpha, question.rtol
        estimator = PlainFreeEnergy(quantity, "mc", alpha=alpha) if alpha else Mean(quantity, "mc")
        measured = [rival.plain_work for rival in rivals if rival.plain_work is not None]
        path_work = min(measured, default=estimator.guessed_work(question))
        is_outrun = any(rival.tuned.estimator.controlled for rival in rivals)
        if is_outrun and is_endless(question, path_work):
            return []
        if alpha or len(measured) < len(rivals):
            tuned = estimator.tuned(question, path_work)
        else:
            # With nothing to fit, and no close rival, the variance of a waiting time will do.
            tuned = Tuned(estimator, path_work, (WIDTH_IN_STDERRS / rtol) ** 2, least_paths(rtol))
        reason = "no network was trained" if question.guide is None else "paths are cheap enough"
        return [question.candidate(self, tuned, question.scheme, reason)]
