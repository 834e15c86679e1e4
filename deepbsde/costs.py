"""The one model of what work costs, in rough seconds of one core.

Every choice goes by this model and not by a clock, so that a seed fixes it on any machine. The
figures were fitted to profiles, and only their ratios matter.
"""

# One call of an engine from Python, with the bookkeeping of single paths or of a population.
CALL, POPULATION_CALL = 3e-4, 5e-4
# Starting and ending one path.
PATH = 1e-7
# One step of the optimiser and of Lightning.
OPTIMISER_STEP = 2e-3
# Reading a Z that the user wrote down.
GIVEN_READING = 2e-7
# An elementary function or a division, in multiplications.
DEAR_OPERATION = 12
# How many times faster threads make an evaluation than training, which has one.
THREAD_GAIN = 1.5


def fused_step(dim: int, passes: float, operations: float, dense: float) -> float:
    """`passes` over the state, `operations` of formulas, and `dense` entries of matrices."""
    return 1e-9 * (5 + passes * dim + 0.025 * (operations + 3 * dense))


def torch_step(dim: int, has_enclosures: bool) -> float:
    return 1e-9 * (300 + 10 * dim) * (3 if has_enclosures else 1)


def network_reading(dim: int, is_compiled: bool) -> float:
    return 1e-9 * (250 + 6 * dim if is_compiled else 1500 + 25 * dim)


def grid_reading(corners: int, columns: int) -> float:
    return 1e-9 * (280 + corners * (10 + 4 * columns))


def guided_segment(dim: int, is_rotated: bool) -> float:
    """The bookkeeping of one segment of a path whose guide is read."""
    return 2e-7 + 2e-8 * dim + 2.5e-10 * dim**2 * is_rotated


def resampled_segment(dim: int) -> float:
    """The bookkeeping of one segment of a path that may be copied or dropped."""
    return 3e-7 + 1e-8 * dim


def sparse_solution(cells: int, axes: int) -> float:
    """Factoring the matrix of moves between neighbouring cells."""
    return 2e-6 * cells + 1e-8 * cells ** (1 + (axes - 1) / 2)


def slopes_reading(terms: int) -> float:
    """The slopes of a drift at one state, which have so many terms in all."""
    return 8e-7 + 1e-8 * terms


def adjoint_segment(dim: int, is_linear: bool, batch: int) -> float:
    """Keeping one segment and going back over it, in a `batch` of paths of unequal lengths."""
    calls = 6 * CALL * (0.1 if is_linear else 2) / max(batch, 1)
    return calls + guided_segment(dim, True) * (1 if is_linear else 2)
