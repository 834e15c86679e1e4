"""Graphs as the functions that the engines run."""

from collections.abc import Sequence

from torch import Tensor

from deepbsde.problems.formulas import codegen, tensors
from deepbsde.problems.formulas.graph import Node, Run, Term
from deepbsde.problems.functions import Native, Source


class ScalarFormula(Native):
    """A cost, or a level when the terms of its `gradient` are given."""

    def __init__(self, node: Node, dim: int, gradient: Sequence[Term] | None = None) -> None:
        self._program = tensors.Program([node])
        self._source = codegen.source(node, gradient, dim)
        self._is_view = node.op == "coordinate"

    def __call__(self, x: Tensor) -> Tensor:
        (value,) = self._program(x)
        # The engines move x in place, which must not change a value already returned.
        return value.clone() if self._is_view else value

    def source(self, dim: int) -> Source:
        return self._source


class VectorFormula(Native):
    """A drift, as a sum of terms."""

    def __init__(self, terms: Sequence[Term], dim: int) -> None:
        self._program = tensors.Program([term.value for term in terms])
        self._targets = [
            target.data if target.indices else (Run(0, 1, target.data),) for target, _ in terms
        ]
        self._source = codegen.source(None, terms, dim)
        # The most numbers that one intermediate value holds for each state.
        self.width = max(dim, self._program.widest)

    def __call__(self, x: Tensor) -> Tensor:
        out = x.new_zeros(x.shape)
        for runs, value in zip(self._targets, self._program(x), strict=True):
            tensors.accumulate(out, runs, value)
        return out

    def source(self, dim: int) -> Source:
        return self._source
