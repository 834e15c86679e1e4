"""The fixed-step job that every simulator is timed on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workload:
    """`steps` Euler steps of `dt` for each path, timed for `seconds` at each batch size.

    The paths are too short to reach the boundary, so the stop test is paid for at every step,
    and no batched simulator loses time to paths that have finished.
    """

    batches: tuple[int, ...]
    steps: int
    seconds: float
    dt: float = 1e-3


QUICK = Workload((32,), 10, 0.05)
