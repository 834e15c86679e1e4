"""The generator: known answers, the normal law, and independence."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats
from known_answers import DEVIATIONS, assert_mean

from deepbsde.paths.normals import BLOCK, LANES, Stream, normals, philox_words, stream_key

KEY = stream_key(0, Stream.EVALUATION)


def draw(key, count, path=0, start=0):
    return normals(key, np.array([path]), np.array([start]), count)[0].astype(float)


def joined(low, high):
    return int(np.array([low, high], "<u4").view("<i8")[0])


@pytest.fixture(scope="module")
def sample():
    return draw(KEY, 4_000_000)


# The philox4x32 lines with 10 rounds in Random123's kat_vectors: counter, key, answer.
@pytest.mark.parametrize(
    "line",
    [
        "0 0 0 0  0 0  6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
    ],
)
@pytest.mark.parametrize("lane", [0, LANES - 1])
def test_philox_gives_its_known_answers(line, lane):
    words = [int(word, 16) for word in line.split()]
    position, path, key = (joined(*words[i : i + 2]) for i in (0, 2, 4))
    assert philox_words(key, path, position - lane)[:, lane].tolist() == words[6:]


def test_the_polynomials_match_box_muller_in_float64():
    words = np.stack([philox_words(KEY, 0, LANES * block) for block in range(2000)])
    radial, angular = words[:, ::2], words[:, 1::2]
    u = ((radial >> 1) + 0.5) / 2**31
    angle = angular.view(np.int32) * (math.pi / 2**32)
    found = draw(KEY, 2000 * BLOCK).reshape(2000, 2, 2, LANES)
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


@pytest.mark.parametrize("lag", [1, LANES, 2 * LANES, BLOCK])
def test_numbers_of_one_path_are_independent(sample, lag):
    assert_independent(sample[:1_000_000], sample[lag : 1_000_000 + lag])


def test_streams_seeds_branches_and_paths_are_independent():
    keys = [stream_key(0, stream) for stream in Stream]
    keys += [stream_key(1, Stream.EVALUATION), stream_key(0, Stream.EVALUATION, 0)]
    rows = [draw(key, 50_000) for key in keys] + [draw(KEY, 50_000, path=p) for p in (1, 2**32)]
    for a, b in itertools.combinations(rows, 2):
        assert_independent(a, b)


@pytest.mark.parametrize(("start", "count"), [(1, 1), (BLOCK - 1, 2), (BLOCK, BLOCK), (77, 300)])
def test_a_number_depends_only_on_its_position(sample, start, count):
    np.testing.assert_array_equal(draw(KEY, count, start=start), sample[start : start + count])
