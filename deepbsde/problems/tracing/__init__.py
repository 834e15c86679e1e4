"""Turn a torch function into an expression graph, or say why that cannot be done.

The function runs on real tensors, and each entry that depends on the state has a symbolic twin:

    tracer → recorder (each torch operation) → pointwise, reductions, moves → values → graph

`symbolic` keeps the twins, and `escapes` stops numbers from leaving torch unseen.
"""

from deepbsde.problems.tracing.tracer import trace
from deepbsde.problems.tracing.values import Untraceable

__all__ = ["Untraceable", "trace"]
