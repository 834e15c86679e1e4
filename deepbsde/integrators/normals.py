"""Standard normals that depend only on (key, path, step, position), made in SIMD lanes.

The bits are Philox4x32-7, the fewest rounds that pass BigCrush (Salmon, Moraes, Dror and Shaw,
2011), with the path, the step and the position as its counter. So no state is kept, and threads,
ranks and engines all see the same noise. Box–Muller turns the bits into float32 normals, whose
tails reach 6.66.
"""

import enum
import functools
import math
from typing import Any

import numpy as np

from deepbsde.lanes import maths
from deepbsde.lanes.builder import WIDTH, Builder, Lane
from deepbsde.lanes.machine import Routine
from deepbsde.lanes.vectors import Vector

# Normals from one counter.
BLOCK = 4
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 7
_LOW = 0xFFFFFFFF


class Use(enum.IntEnum):
    """The first blocks of a step's random numbers, besides those of ΔW and of the transition."""

    SPOT_CHECK = 1 << 20
    JUMP_TIME = 2 << 20
    JUMP_SIZE = 3 << 20
    INTERFACE = 4 << 20
    RECORD = 5 << 20
    JUMP_CHOICE = 6 << 20


class Stream(enum.IntEnum):
    """The uses of one seed. Each has noise of its own."""

    PILOT = 0
    TRAINING = 1
    VALIDATION = 2
    TUNING = 3
    EVALUATION = 4
    PICTURES = 5
    EXPLORATION = 6
    SEARCH = 7


def stream_key(seed: int, stream: Stream, *branch: int) -> int:
    """The 64-bit Philox key of a stream, or of a numbered branch of it."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *branch))
    return int(sequence.generate_state(1, np.uint64).view(np.int64)[0])


def philox(counter: list[Lane], key: Lane) -> list[Lane]:
    """Four random words from four words of a counter."""
    # Each word sits in the low half of a 64-bit lane, where the widening multiply wants it.
    c, k = counter, [key, key >> 32]
    for _ in range(_ROUNDS):
        first, second = ((c[2 * i] & _LOW) * _MULTIPLIERS[i] for i in range(2))
        c = [(second >> 32) ^ c[1] ^ k[0], second, (first >> 32) ^ c[3] ^ k[1], first]
        k = [word + step for word, step in zip(k, _KEY_STEPS, strict=True)]
    return [word.to("i32") for word in c]


def box_muller(radial: Lane, angular: Lane) -> tuple[Lane, Lane]:
    u = (radial >> 1).to("float") * 2.0**-31 + 2.0**-32
    radius = maths.sqrt(abs(-2 * maths.log_of_positive(u)))
    # The angle covers a half circle, and its lowest bit mirrors it onto the other half.
    angle = angular.to("float") * (math.pi * 2.0**-32)
    sine, cosine = (
        maths.polynomial(
            angle * angle, [(-1) ** n / math.factorial(2 * n + odd) for n in range(7 - odd)]
        )
        for odd in (1, 0)
    )
    mirrored = (radius.cast("bitcast", "i32") ^ (angular << 31)).cast("bitcast", "float")
    return mirrored * cosine, radius * angle * sine


def _words(key: Lane, path: Lane, step: Lane, block: Any) -> list[Lane]:
    high = (path >> 32) ^ ((step >> 32) << 16)
    return philox([key.builder.lane(block, "i64"), step, path, high], key)


def draw(key: Lane, path: Lane, step: Lane, first: int, count: int) -> Vector:
    """`count` normals of one step, from the block `first` on."""
    b, blocks = key.builder, -(-count // BLOCK)
    out = b.array(blocks * BLOCK, "float")
    for block in b.range(0, blocks, unrolled=1):
        words = _words(key, path, step, block + first)
        for k, normal in enumerate([*box_muller(*words[:2]), *box_muller(*words[2:])]):
            out[block * BLOCK + k] = normal
    return Vector(b, count, lambda i: out[i].to("double"))


def draw_uniforms(key: Lane, path: Lane, step: Lane, first: int, count: int = 2) -> Vector:
    """Up to two uniforms of 51 bits, from the block `first` of one step."""
    words, out = _words(key, path, step, first), key.builder.array(2)
    for k in range(2):
        high, low = (words[2 * k] >> 1).to("double"), (words[2 * k + 1] >> 12).to("double")
        out[k] = high * 2.0**-31 + (low + 0.5) * 2.0**-51
    return Vector.of(out, count)


def normals(
    key: int, paths: np.ndarray, steps: np.ndarray, count: int, first: int = 0, by: Any = draw
) -> np.ndarray:
    """What `by` gives each of `paths` at its entry of `steps`, as an array (n, count)."""
    rows = -(-len(paths) // WIDTH) * WIDTH
    counters, out = np.zeros((2, rows), np.int64), np.empty((rows, count))
    counters[:, : len(paths)] = paths, steps
    whole = np.array([key, rows // WIDTH], np.int64)
    _drawing(first, count, by)(whole=whole, paths=counters[0], steps=counters[1], out=out)
    return out[: len(paths)]


@functools.cache
def _drawing(first: int, count: int, by: Any) -> Routine:
    b = Builder()
    whole, out = b.argument("whole", "i64"), b.argument("out", "double")
    paths, steps = (b.argument(name, "i64").in_lanes() for name in ("paths", "steps"))
    for group in b.range(0, whole[1]):
        by(whole[0], paths[group], steps[group], first, count).to_rows(out, group * WIDTH)
    return Routine(b)
