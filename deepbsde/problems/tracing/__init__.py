"""Turn a torch function into an expression graph, or say why that cannot be done.

The function runs on real tensors, and each entry that depends on the state has a symbolic twin:

    tracer → recorder (each torch operation) → pointwise, reductions, moves → values → graph

`symbolic` keeps the twins, `escapes` stops numbers from leaving torch unseen, and `slopes` checks
the gradient.
"""

from deepbsde.problems.tracing.slopes import check_slopes
from deepbsde.problems.tracing.tracer import trace
from deepbsde.problems.tracing.values import Untraceable

__all__ = ["Untraceable", "check_slopes", "trace"]
