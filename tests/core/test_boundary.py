"""The compiled modules refuse arrays that they would misread or overrun."""

import numpy as np
import pytest

from sqlgp._core import kernels, linalg, neighbors, rows

M, N = 5, 3


def read_only(array):
    array.flags.writeable = False
    return array


def correlations(**changes):
    arguments = {"kernel": 0, "support": kernels.POINT, "slopes": 1, "m": M}
    arguments |= {"features": np.zeros((2, 8)), "centre": np.zeros(2), "scale": np.ones(2)}
    return kernels.Correlations(**(arguments | changes))


def targets(rows=None, member_of=None):
    return kernels.POINT, np.zeros((N, 2)) if rows is None else rows, member_of, np.ones(M)


def predict(**changes):
    arguments = {"targets": targets(), "alpha": np.ones((1, 8)), "means": np.empty((1, N))}
    correlations().predict(**(arguments | changes))


def regress(**changes):
    arguments = {"neighbors": np.zeros((N, 1), np.int32), "responses": targets(), "min_pivot": 0}
    arguments |= {"diagonal": np.ones(M), "columns": np.ones((1, M))}
    return correlations().regress(**(arguments | changes))


def tree():
    return neighbors.Tree(np.arange(10.0).reshape(M, 2))


def test_the_calls_that_the_cases_below_spoil_are_valid():
    means = np.empty((1, N))
    predict(means=means, alpha=np.eye(1, 8))
    assert means.tolist() == [[1, 1, 1]]
    assert regress()


@pytest.mark.parametrize(
    "call",
    [
        lambda: rows.rescale(np.arange(3), 2, 1),
        lambda: rows.rescale(np.ones(3, ">f8"), 2, 1),
        lambda: rows.first_beyond(np.ones((2, 2), np.int64), 1),
        lambda: predict(alpha=np.ones((1, 8), np.int64)),
        lambda: predict(means=None),
        lambda: predict(targets=targets(np.zeros((N, 2), np.float32))),
        lambda: predict(targets=targets(member_of=np.zeros(N, np.float32))),
        lambda: regress(neighbors=np.zeros((N, 1), np.int64)),
        lambda: linalg.inverse_from_factor(None),
    ],
)
def test_a_wrong_dtype_is_refused(call):
    with pytest.raises(TypeError):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rows.rescale(read_only(np.ones(3)), 2, 1), "read-only"),
        (lambda: rows.rescale(np.ones(6)[::2], 2, 1), "contiguous"),
        (lambda: predict(means=read_only(np.empty((1, N)))), "read-only"),
        (lambda: predict(means=np.empty((1, N - 1))), "expected 3 entries, not 2"),
        (lambda: predict(alpha=np.ones((1, M))), "expected 8 entries"),
        (lambda: predict(packed=np.ones(9), explained=np.empty(N)), "expected 576 entries"),
        (lambda: predict(targets=targets(np.zeros((N, 3)))), "expected 6 entries"),
        (lambda: predict(targets=targets(member_of=np.full(N, M, np.int32))), "out of range"),
        (lambda: regress(neighbors=np.full((N, 1), M, np.int32)), "out of range"),
        (lambda: regress(responses=np.full(N, -1, np.int32)), "out of range"),
        (lambda: regress(diagonal=np.ones(M - 1)), "expected 5 entries"),
        (lambda: regress(responses=np.ones(N, np.int32), sums=np.zeros(1)), "expected 2 entries"),
        (lambda: correlations(kernel=99), "no such kernel"),
        (lambda: correlations(m=9), "expected 32 entries"),
        (lambda: correlations().fill(np.empty((M, M)), 0, M), "does not fit"),
        (lambda: correlations().fill(np.empty((M, 8)), 0, M + 1), "out of range"),
        (lambda: correlations().tabulate(0, np.empty((2, 1, 16))), "too few places"),
        (lambda: kernels.decay(np.ones(7)), "padded"),
        (lambda: linalg.invert_factor(np.eye(4), np.ones((1, 3)), 0, False), "too short"),
        (lambda: linalg.pack(np.eye(4), 24, np.empty(16)), "expected 576 entries"),
        (lambda: rows.moments(np.array([2]), np.ones(1), np.zeros((2, 4))), "out of range"),
        (lambda: tree().max_min(M), "out of range"),
        (lambda: tree().surrounding(np.ones((1, 2)), np.empty((1, 2), np.int32)), "has not run"),
        (lambda: tree().around(np.ones(1, np.int32), True, np.ones((1, 2), "i4")), "has not run"),
    ],
)
def test_a_wrong_size_index_or_order_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
