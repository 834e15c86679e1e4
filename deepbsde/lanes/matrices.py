"""Many rows times one small matrix.

numpy's BLAS would start threads of its own, and torch's is several times slower on some processors.
"""

import functools

import numpy as np

from deepbsde.lanes.builder import WIDTH, Builder
from deepbsde.lanes.machine import Routine

# Rows that share each load of the matrix.
_ROW_BITS = 3
_ROWS = 1 << _ROW_BITS


def times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """rows @ matrix, in the rows' type. Each row's result is the same whatever the others are."""
    (n, inner), columns = rows.shape, matrix.shape[1]
    out = np.empty((n, columns), rows.dtype)
    padded = np.zeros((inner, -(-columns // WIDTH) * WIDTH), rows.dtype)
    padded[:, :columns] = matrix
    sizes = np.array([n, inner, columns, padded.shape[1] // WIDTH])
    routine = _routine("float" if rows.dtype == np.float32 else "double")
    routine(sizes=sizes, rows=np.ascontiguousarray(rows), matrix=padded, out=out)
    return out


@functools.cache
def _routine(kind: str) -> Routine:
    b = Builder()
    n, inner, columns, groups = (b.argument("sizes", "i64")[k] for k in range(4))
    rows, out = b.argument("rows", kind), b.argument("out", kind)
    matrix, sums = b.argument("matrix", kind).in_lanes(), b.array(_ROWS, kind)
    for block in b.range(0, (n + (_ROWS - 1)) >> _ROW_BITS):
        # The last block repeats its last row.
        numbers = [block * _ROWS + k for k in range(_ROWS)]
        numbers = [b.where(each < n, each, n - 1) for each in numbers]
        for group in b.range(0, groups):
            totals = [b.array(1, kind) for _ in numbers]
            for total in totals:
                total[0] = 0.0
            for i in b.range(0, inner):
                entries = matrix[i * groups + group]
                for number, total in zip(numbers, totals, strict=True):
                    total[0] = total[0] + entries * rows[number * inner + i]
            first = group * WIDTH
            for k, (number, total) in enumerate(zip(numbers, totals, strict=True)):
                sums[k], start = total[0], number * columns + first
                with b.branch(first + WIDTH <= columns):
                    for lane in b.range(0, WIDTH, unrolled=WIDTH):
                        out[start + lane] = sums.singly()[k * WIDTH + lane]
                with b.branch(first + WIDTH > columns):
                    for lane in b.range(0, columns - first):
                        out[start + lane] = sums.singly()[lane + k * WIDTH]
    return Routine(b)
