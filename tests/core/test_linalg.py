import numpy as np
import pytest

from sqlgp import reference
from sqlgp._core import kernels, linalg
from tests.dense import KERNELS, covariance_of, places
from tests.tolerance import assert_close

both_routes = pytest.mark.parametrize("careful", [False, True], ids=["fast", "careful"])


def workspace(m):
    return np.zeros((m, -(-m // kernels.PAD) * kernels.PAD))


def stored(matrix):
    A = workspace(len(matrix))
    A[:, : len(matrix)] = np.triu(matrix)
    return A


def triangle(A):
    return np.triu(A[:, : len(A)])


@both_routes
@pytest.mark.parametrize("m", [1, 2, 16, 17, 24, 33, 39, 40, 41, 80, 81, 129, 300])
def test_factor_solve_and_inverse_equal_numpys(rng, m, careful):
    X, r = rng.random((m, 2)), rng.normal(size=(3, m))
    matrix = reference.gram(X, X, "matern32", 0.3) + 0.05 * np.eye(m)
    inverse, A, alpha, diagonal = np.linalg.inv(matrix), stored(matrix), r.copy(), np.empty(m)

    assert linalg.invert_factor(A, alpha, 1e-13, careful)
    assert_close(alpha, r @ inverse)
    assert_close(triangle(A).T, np.linalg.inv(np.linalg.cholesky(matrix)))
    linalg.inverse_diagonal(A, diagonal)
    assert_close(diagonal, np.diag(inverse))
    linalg.inverse_from_factor(A)
    assert_close(triangle(A), np.triu(inverse))
    linalg.subtract_squares(A, r)
    assert_close(triangle(A), np.triu(inverse - r.T @ r))


@both_routes
@pytest.mark.parametrize("row", [0, 55, 56, 99])
@pytest.mark.parametrize("pivot", [-1.0, 0.0, 1e-14, np.nan])
def test_a_bad_pivot_is_reported_wherever_it_is(row, pivot, careful):
    matrix = np.eye(100)
    matrix[row, row] = pivot
    assert not linalg.invert_factor(stored(matrix), np.ones((1, 100)), 1e-13, careful)


def test_the_careful_route_is_backward_stable_when_nearly_singular(rng):
    X, r = rng.random((150, 2)), rng.normal(size=150)
    matrix, alpha = reference.gram(X, X, "gaussian", 1.0) + 1e-11 * np.eye(150), r.copy()
    assert linalg.invert_factor(stored(matrix), alpha[None], 1e-13, True)
    assert np.abs(matrix @ alpha - r).max() < 1e-15 * 150 * np.abs(alpha).max()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("length_scale", [1e-4, 0.02, 0.1, 0.5])
def test_short_length_scales_breed_no_subnormal_numbers(rng, instruction_set, kernel, length_scale):
    m = 300
    locations = np.sort(places(rng, m, "point", dim=1)[0], axis=0)
    A = workspace(m)
    covariance_of(locations, None, kernel, length_scale).fill(A, 0, m)
    A[np.arange(m), np.arange(m)] += 0.1

    def smallest():
        # The Laplacian kernel's inverse is nearly banded, so rounding may cancel an entry exactly.
        entries = np.abs(A[np.triu_indices(m)])
        return entries[entries > 0].min()

    # Above the root of the least normal number, no product of two entries is subnormal either.
    least = np.sqrt(np.finfo(float).tiny)
    assert A[np.triu_indices(m)].min() > least
    assert linalg.invert_factor(A, np.ones((1, m)), 1e-13, False)
    assert smallest() > least
    linalg.inverse_from_factor(A)
    assert smallest() > least
