"""The engine that runs native problems in one compiled kernel, on all cores of a CPU."""

import itertools

import numpy as np

from deepbsde.paths import kernel
from deepbsde.paths.compiling import address_of
from deepbsde.paths.engine import Engine, Work
from deepbsde.paths.scheme import Scheme
from deepbsde.paths.segments import Paths, Segment
from deepbsde.paths.threads import parallel_map, thread_count
from deepbsde.problems.functions import Constant, Native
from deepbsde.problems.problem import Problem

# Coordinate updates below which starting threads costs more than it saves.
_LEAST_SHARED_WORK = 5e6


class FusedEngine(Engine):
    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        super().__init__(problem, scheme)
        addresses, constants = [], []
        for function in (self.frame.drift, problem.running_cost, *self.frame.levels):
            source = function.source(problem.dim) if isinstance(function, Native) else None
            # The address 0 stands for no drift, or for a running cost that is its one constant.
            skip = source is None or isinstance(function, Constant)
            addresses.append(0 if source is None or skip else address_of(source.body))
            constants.append(np.zeros(1) if source is None else source.constants)
        self._functions = (
            np.array(addresses, np.int64),
            np.concatenate([*constants, [0.0]]),
            np.cumsum([0, *map(len, constants)], dtype=np.int64),
            problem.sigma.T.flatten(),
            self.horizon,
        )
        curvatures = np.array(scheme.curvatures, np.float64)
        sizes = map(float, (scheme.largest, self.smallest, scheme.margin))
        self._rule = (scheme.is_adaptive, self.cuts, *sizes, curvatures)

    def stride(self, paths: int) -> int:
        return max(64, int(5e7 / (paths * (self.problem.dim + 20))))

    def trail(self, paths: Paths, key: int, steps: int, duration: float, rounds: int) -> Segment:
        starts = paths[np.repeat(np.arange(len(paths)), rounds)]
        work, tables = self._load(starts, duration, None), (self.ladder, self.tables)
        arrays = tuple(vars(work).values())
        used = kernel.run_on(arrays, rounds, key, steps, self._functions, self._rule, tables)
        segment = self._unload(starts[used], work[used])
        later = np.flatnonzero(np.flatnonzero(used) % rounds)
        for name, column in vars(segment.start).items():
            column[later] = getattr(segment.end, name)[later - 1]
        return segment

    def _run(self, work: Work, key: int, steps: int) -> None:
        def run(part: Work) -> None:
            arrays = tuple(vars(part).values())
            kernel.run(arrays, key, steps, self._functions, self._rule, (self.ladder, self.tables))

        if work.x.size * steps < _LEAST_SHARED_WORK or thread_count() == 1:
            run(work)
            return
        edges = np.linspace(0, len(work), 1 + 8 * thread_count()).astype(int)
        parallel_map(run, [work[a:b] for a, b in itertools.pairwise(edges) if b > a])
