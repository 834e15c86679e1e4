"""Graphs as the functions that the engines run."""

from collections.abc import Sequence

import torch
from torch import Tensor

from deepbsde.problems.formulas import codegen, tensors
from deepbsde.problems.formulas.graph import Node, Term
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
    """A drift, as a sum of terms with distinct targets."""

    def __init__(self, terms: Sequence[Term], dim: int) -> None:
        singles = [term for term in terms if not term.target.indices]
        singles.sort(key=lambda term: term.target.data)
        vectors = [term for term in terms if term.target.indices]
        self._program = tensors.Program([term.value for term in singles + vectors])
        self._columns = [term.target.data for term in singles]
        self._runs = [term.target.data for term in vectors]
        self._source = codegen.source(None, terms, dim)
        # The most numbers that one intermediate value holds for each state.
        self.width = max(dim, self._program.widest)

    def __call__(self, x: Tensor) -> Tensor:
        values, count = self._program(x), len(self._columns)
        if count == x.shape[1]:
            out = tensors.stacked(values[:count], x)
        else:
            out = x.new_zeros(x.shape)
            if count:
                columns = torch.tensor(self._columns, device=x.device)
                out = out.index_add(1, columns, tensors.stacked(values[:count], x))
        for runs, value in zip(self._runs, values[count:], strict=True):
            tensors.accumulate(out, runs, value)
        return out

    def source(self, dim: int) -> Source:
        return self._source
