"""Standard normals that depend only on (key, path, position), made in SIMD lanes.

The bits are Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011), with the path and the position
as its counter. So no state is kept, and threads, ranks and engines all see the same noise.
Box–Muller turns the bits into float32 normals, whose tails reach 6.66.

The arithmetic is written as portable LLVM vector code, because numba does not vectorise it.
"""

import enum
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from deepbsde.paths.compiling import intrinsic, jit, pointer

LANES = 8
BLOCK = 4 * LANES

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_ROUNDS = 10
_LOW = 0xFFFFFFFF
_SQRT_HALF_BITS = 0x3F3504F3

_I64 = ir.VectorType(ir.IntType(64), LANES)
_I32 = ir.VectorType(ir.IntType(32), LANES)
_F32 = ir.VectorType(ir.FloatType(), LANES)


class Stream(enum.IntEnum):
    """The uses of one seed. Each has noise of its own."""

    PILOT = 0
    TRAINING = 1
    VALIDATION = 2
    TUNING = 3
    EVALUATION = 4
    PICTURES = 5


def stream_key(seed: int, stream: Stream, *branch: int) -> int:
    """The 64-bit Philox key of a stream, or of a numbered branch of it."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *branch))
    return int(sequence.generate_state(1, np.uint64).view(np.int64)[0])


def _all(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _splat(b: Any, scalar: Any) -> Any:
    first = b.insert_element(_all(_I64, 0), scalar, ir.Constant(ir.IntType(32), 0))
    return b.shuffle_vector(first, first, _all(_I32, 0))


def _llvm(b: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_F32, [_F32] * len(args))
    return b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}.v{LANES}f32"), args)


def _polynomial(b: Any, x: Any, coefficients: list[float]) -> Any:
    total = _all(_F32, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = _llvm(b, "fmuladd", total, x, _all(_F32, coefficient))
    return total


def _philox(b: Any, key: Any, path: Any, first: Any) -> list[Any]:
    """Four words for each of the counters (first + lane, path)."""

    def halves(word: Any) -> list[Any]:
        return [word, b.lshr(word, _all(_I64, 32))]

    # Each word sits in the low half of a 64-bit lane, where the widening multiply wants it.
    position = b.add(_splat(b, first), ir.Constant(_I64, list(range(LANES))))
    c = halves(position) + halves(_splat(b, path))
    k = halves(_splat(b, key))
    for _ in range(_ROUNDS):
        (low0, high0), (low1, high1) = (
            halves(b.mul(b.and_(word, _all(_I64, _LOW)), _all(_I64, multiplier)))
            for word, multiplier in zip((c[0], c[2]), _MULTIPLIERS, strict=True)
        )
        c = [b.xor(high1, b.xor(c[1], k[0])), low1, b.xor(high0, b.xor(c[3], k[1])), low0]
        k = [b.add(word, _all(_I64, step)) for word, step in zip(k, _KEY_STEPS, strict=True)]
    return [b.trunc(word, _I32) for word in c]


def _minus_two_log(b: Any, u: Any) -> Any:
    # u = m 2^e with m in [√½, √2), and log m = 2 artanh((m − 1) / (m + 1)).
    bits = b.sub(b.bitcast(u, _I32), _all(_I32, _SQRT_HALF_BITS))
    exponent = b.sitofp(b.ashr(bits, _all(_I32, 23)), _F32)
    m = b.bitcast(b.add(b.and_(bits, _all(_I32, 0x7FFFFF)), _all(_I32, _SQRT_HALF_BITS)), _F32)
    s = b.fdiv(b.fsub(m, _all(_F32, 1.0)), b.fadd(m, _all(_F32, 1.0)))
    series = _polynomial(b, b.fmul(s, s), [-4 / n for n in (1, 3, 5, 7)])
    return _llvm(b, "fmuladd", s, series, b.fmul(exponent, _all(_F32, -2 * math.log(2))))


def _box_muller(b: Any, radial: Any, angular: Any) -> list[Any]:
    whole = b.sitofp(b.lshr(radial, _all(_I32, 1)), _F32)
    u = _llvm(b, "fmuladd", whole, _all(_F32, 2.0**-31), _all(_F32, 2.0**-32))
    radius = _llvm(b, "sqrt", _minus_two_log(b, u))
    # The angle covers a half circle, and its lowest bit mirrors it onto the other half.
    angle = b.fmul(b.sitofp(angular, _F32), _all(_F32, math.pi * 2.0**-32))
    square = b.fmul(angle, angle)
    sine, cosine = (
        _polynomial(b, square, [(-1) ** n / math.factorial(2 * n + odd) for n in range(7 - odd)])
        for odd in (1, 0)
    )
    mirrored = b.xor(b.bitcast(radius, _I32), b.shl(angular, _all(_I32, 31)))
    return [b.fmul(b.bitcast(mirrored, _F32), cosine), b.fmul(b.fmul(radius, angle), sine)]


def _store(b: Any, vectors: list[Any], out: Any, offset: Any) -> None:
    target = b.bitcast(b.gep(out, [offset]), vectors[0].type.as_pointer())
    for i, vector in enumerate(vectors):
        b.store(vector, b.gep(target, [ir.Constant(ir.IntType(64), i)]), align=4)


@intrinsic
def _store_words(_: Any, key: Any, path: Any, first: Any, out: Any, offset: Any) -> Any:
    def build(context: Any, b: Any, signature: Any, args: Any) -> Any:
        _store(b, _philox(b, *args[:3]), *args[3:])
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64, out, types.int64), build


@intrinsic
def _words_to_normals(_: Any, out: Any, offset: Any) -> Any:
    def build(context: Any, b: Any, signature: Any, args: Any) -> Any:
        source = b.bitcast(b.gep(args[0], [args[1]]), _I32.as_pointer())
        words = [b.load(b.gep(source, [ir.Constant(ir.IntType(64), i)]), align=4) for i in range(4)]
        _store(b, _box_muller(b, *words[:2]) + _box_muller(b, *words[2:]), *args)
        return context.get_dummy_value()

    return types.void(out, types.int64), build


@jit
def philox_words(key: int, path: int, first: int) -> np.ndarray:
    """The raw words (4, LANES) of the counters (first + lane, path)."""
    words = np.empty((4, LANES), np.uint32)
    _store_words(key, path, first, pointer(words, 0), 0)
    return words


@jit
def fill(key: int, path: int, start: int, count: int, out: Any) -> int:
    """Write a path's normals from position `start` on, and return where in `out` they begin.

    Whole blocks are written, so `out` needs room for count + 2 BLOCK numbers.
    """
    first, skip = divmod(start, BLOCK)
    blocks = (skip + count + BLOCK - 1) // BLOCK
    # Two short loops overlap their iterations better than one long one.
    for j in range(blocks):
        _store_words(key, path, (first + j) * LANES, out, j * BLOCK)
    for j in range(blocks):
        _words_to_normals(out, j * BLOCK)
    return skip


@jit
def normals(key: int, paths: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """`count` normals for each of `paths`, from its position in `starts` on."""
    result = np.empty((len(paths), count), np.float32)
    buffer = np.empty(count + 2 * BLOCK, np.float32)
    for n in range(len(paths)):
        drawn = pointer(buffer, fill(key, paths[n], starts[n], count, pointer(buffer, 0)))
        for i in range(count):
            result[n, i] = drawn[i]
    return result
