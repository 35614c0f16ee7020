"""The compiled helpers for series in time, against numpy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sqlgp._core import series
from tests.tolerance import assert_close


def in_time(t, smooth):
    gaps = np.abs(t[:, None] - t)
    return (1 + smooth * gaps) * np.exp(-gaps)


@pytest.mark.parametrize("smooth", [0, 0.6, 0.9999])
@pytest.mark.parametrize("shape", [(1, 3), (7,), (7, 5)])
def test_products_with_a_correlation_in_time_and_its_root(rng, shape, smooth):
    t, X = np.sort(rng.uniform(0, 5, shape[0])), rng.normal(size=shape)
    R = in_time(t, smooth)
    assert_close(series.times_memory(X, np.diff(t), smooth, False), R @ X)
    assert_close(series.times_memory(X, np.diff(t), smooth, True), np.linalg.cholesky(R) @ X, 1e-8)


@pytest.mark.parametrize("smooth", [0, 0.9999, 1])
@pytest.mark.parametrize("steps", [(-16, 2), (-16, -10), (-7, -6), (-3, -3)])
def test_the_root_holds_where_times_are_too_close_to_tell_apart(rng, smooth, steps):
    t = np.cumsum(10 ** rng.uniform(*steps, 300))
    root = series.times_memory(np.eye(len(t)), np.diff(t), smooth, True)
    assert_close(root @ root.T, in_time(t, smooth), 1e-10)


def test_products_with_weights_in_repeated_bins(rng):
    bins, weights = rng.integers(6, size=(20, 9), dtype=np.int32), rng.normal(size=(20, 9))
    U, matrix = np.einsum("ik,ikt->it", weights, np.eye(6)[bins]), rng.normal(size=(6, 6))
    matrix += matrix.T
    series.add_gram(bins, weights, gram := matrix.copy())
    assert_close(gram, matrix + U.T @ U)
    expected = np.take_along_axis(U @ matrix, bins, axis=1)
    assert_close(series.times_matrix(bins, weights, matrix), expected)
    with pytest.raises(ValueError, match="range"):
        series.times_matrix(bins + 1, weights, matrix)


@pytest.mark.parametrize("k", [1, 4, 20])
def test_neighbours_follow_the_template_from_the_nearest_period(rng, k):
    runs = [np.sort(rng.permutation(12)[:size]) * 1.0 for size in (1, 5, 2, 8, 3)]
    starts = np.cumsum([0, *map(len, runs)], dtype=np.int32)
    around = rng.integers(-1, 5, (5, 3), dtype=np.int32)
    template = rng.permutation([(j, step) for j in range(3) for step in range(-2, 3)])
    place, when = rng.integers(5, size=60, dtype=np.int32), rng.integers(-4, 28, 60) / 2
    found = np.empty((60, k), np.int32)
    arguments = starts, np.concatenate(runs), around, template.astype(np.int32), place, when
    series.neighbors(*arguments, found)
    for row, others, time in zip(found, around[place], when, strict=True):
        expected = []
        for other, step in zip(others[template[:, 0]], template[:, 1], strict=True):
            at = np.argmin(np.abs(runs[other] - time)) + step
            expected += [starts[other] + at] if other >= 0 and 0 <= at < len(runs[other]) else []
        assert_array_equal(row, (expected + [-1] * k)[:k])
    with pytest.raises(ValueError, match="beyond the places around"):
        series.neighbors(*arguments[:3], arguments[3] + np.int32([1, 0]), place, when, found)
