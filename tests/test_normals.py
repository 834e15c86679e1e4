"""The generator: known answers, the normal law, and independence."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats
from known_answers import DEVIATIONS, assert_mean

from deepbsde.integrators.normals import BLOCK, Stream, normals, philox, stream_key
from deepbsde.lanes.builder import WIDTH, Builder
from deepbsde.lanes.machine import Routine

KEY = stream_key(0, Stream.EVALUATION)


def draw(key, count, path=0):
    """One path's normals, a block for each step."""
    steps = np.arange(count // BLOCK)
    return normals(key, np.full(len(steps), path), steps, BLOCK).ravel()


def philox_words(key, counters):
    """The words (4, n) of the counters (4, n), where n is a multiple of the lanes."""
    b = Builder()
    whole, groups = b.argument("whole", "i64"), counters.shape[1] // WIDTH
    given, out = b.argument("given", "i64").in_lanes(), b.argument("out", "i32").in_lanes()
    for group in b.range(0, whole[1]):
        for k, word in enumerate(philox([given[whole[1] * k + group] for k in range(4)], whole[0])):
            out[whole[1] * k + group] = word
    words = np.empty(counters.shape, np.uint32)
    Routine(b)(whole=np.array([key, groups]), given=np.ascontiguousarray(counters), out=words)
    return words


def joined(low, high):
    return int(np.array([low, high], "<u4").view("<i8")[0])


@pytest.fixture(scope="module")
def sample():
    return draw(KEY, 4_000_000)


# The philox4x32 lines with 7 rounds in Random123's kat_vectors: counter, key, answer.
@pytest.mark.parametrize(
    "line",
    [
        "0 0 0 0  0 0  5f6fb709 0d893f64 4f121f81 4f730a48",
        "ffffffff " * 6 + "5207ddc2 45165e59 4d8ee751 8c52f662",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 4dfccaba 190a87f0 c47362ba b6b5242a",
    ],
)
@pytest.mark.parametrize("lane", [0, WIDTH - 1])
def test_philox_gives_its_known_answers(line, lane):
    words = [int(word, 16) for word in line.split()]
    counters = np.zeros((4, WIDTH), np.int64)
    counters[:, lane] = words[:4]
    assert philox_words(joined(*words[4:6]), counters)[:, lane].tolist() == words[6:]


def test_the_polynomials_match_box_muller_in_float64():
    counters = np.zeros((4, 16_000), np.int64)
    counters[1] = np.arange(16_000)
    words = philox_words(KEY, counters).T
    radial, angular = words[:, ::2], words[:, 1::2]
    u = ((radial >> 1) + 0.5) / 2**31
    angle = angular.astype(np.int32) * (math.pi / 2**32)
    found = draw(KEY, 16_000 * BLOCK).reshape(-1, 2, 2)
    # Near u = 1 rounding to float32 moves the radius far more than its square.
    squares = (found**2).sum(axis=2)
    np.testing.assert_allclose(squares, -2 * np.log(u), rtol=3e-6, atol=3e-7)
    direction = np.stack([np.where(angular & 1, -1, 1) * np.cos(angle), np.sin(angle)], axis=2)
    np.testing.assert_allclose(found, direction * np.sqrt(squares)[:, :, None], atol=5e-6)


# The moments of a standard normal: (n − 1)!! for even n.
@pytest.mark.parametrize(("power", "moment"), [(1, 0), (2, 1), (3, 0), (4, 3), (6, 15)])
def test_moments(sample, power, moment):
    assert_mean(math.prod([sample] * power), moment)


@pytest.mark.parametrize("threshold", [1, 2, 3, 4])
@pytest.mark.parametrize("side", [-1, 1])
def test_tails(sample, threshold, side):
    expected = len(sample) * scipy.stats.norm.sf(threshold)
    assert abs((side * sample > threshold).sum() - expected) < DEVIATIONS * math.sqrt(expected)


def test_distribution(sample):
    assert scipy.stats.kstest(sample[:500_000], "norm").pvalue > 1e-4


def assert_independent(a, b):
    assert_mean(a * b, 0)
    # Two normals that share a radius are uncorrelated, but their squares would show a fault.
    assert_mean((a * a - 1) * (b * b - 1), 0)


@pytest.mark.parametrize("lag", [1, 2, 3, BLOCK, 2 * BLOCK])
def test_numbers_of_one_path_are_independent(sample, lag):
    assert_independent(sample[:1_000_000], sample[lag : 1_000_000 + lag])


def test_streams_seeds_branches_and_paths_are_independent():
    keys = [stream_key(0, stream) for stream in Stream]
    keys += [stream_key(1, Stream.EVALUATION), stream_key(0, Stream.EVALUATION, 0)]
    rows = [draw(key, 50_000) for key in keys] + [draw(KEY, 50_000, path=p) for p in (1, 2**32)]
    for a, b in itertools.combinations(rows, 2):
        assert_independent(a, b)


def test_blocks_and_far_steps_are_independent():
    paths, steps = np.arange(50_000), np.zeros(50_000, np.int64)
    wide, late = normals(KEY, paths, steps, 3 * BLOCK), normals(KEY, paths, steps + 2**32, 1)
    for a, b in itertools.combinations([*wide[:, ::BLOCK].T, late[:, 0]], 2):
        assert_independent(a, b)


@pytest.mark.parametrize(("first", "count"), [(0, 1), (1, 2), (2, BLOCK), (7, 30)])
def test_a_number_depends_only_on_its_position(first, count):
    paths, steps = np.arange(37), np.arange(37) % 5
    whole = normals(KEY, paths, steps, 20 * BLOCK)[::-2, first * BLOCK :][:, :count]
    np.testing.assert_array_equal(normals(KEY, paths[::-2], steps[::-2], count, first), whole)
