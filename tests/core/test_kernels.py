from decimal import Decimal

import numpy as np
import pytest

from sqlgp import reference
from sqlgp._core import kernels
from tests.dense import KERNELS, covariance_of, with_every_group
from tests.tolerance import assert_close

pytestmark = pytest.mark.usefixtures("instruction_set")


def correlations(X, Z, kernel, length_scale):
    return with_every_group(covariance_of(Z, None, kernel, length_scale), X)


def test_exp_is_within_two_ulp(rng):
    seams = np.log(2) * (np.arange(99) + 0.5)  # where the range reduction changes its power of 2
    x = np.concatenate(
        [[0, 69], np.geomspace(1e-300, 1, 200), seams, seams - 1e-13, rng.uniform(0, 69, 4000)]
    )
    found = x.copy()
    kernels.decay(found)
    errors = [abs(Decimal(y) - Decimal(-t).exp()) for t, y in zip(x, found, strict=True)]
    assert (np.array(errors, dtype=float) <= 2 * np.spacing(found)).all()


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("dim", [1, 2, 3, 4, 5])
def test_every_correlation_equals_the_reference(rng, kernel, dim):
    for m in [1, 7, 8, 9, 33, 64, 65, 129, 256, 257, 520]:
        X, Z = rng.uniform(0, 2, (3, dim)), rng.uniform(0, 2, (m, dim))
        X[0] = Z[-1]
        for length_scale in (0.8, np.linspace(0.5, 2, dim)):
            expected = reference.gram(X, Z, kernel, length_scale)
            assert_close(correlations(X, Z, kernel, length_scale), expected, 1e-13, entrywise=True)


@pytest.mark.parametrize("kernel", KERNELS)
def test_correlations_hold_from_tiny_distances_down_to_a_floor(kernel):
    X, Z = np.geomspace(1e-200, 1e100, 3001)[:, None], np.zeros((1, 1))
    found, expected = correlations(X, Z, kernel, 1.0), reference.gram(X, Z, kernel, 1.0)
    above = expected > 1e-26
    assert_close(found[above], expected[above], 1e-13, entrywise=True)
    assert ((found[~above] > 1e-31) & (found[~above] < 1.1e-26)).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_large_coordinates_lose_no_digits(rng, kernel):
    X, Z = rng.integers(0, 500, (2, 20, 2)).astype(float)
    expected = reference.gram(X, Z, kernel, 130.0)
    assert_close(correlations(X + 1e13, Z + 1e13, kernel, 130.0), expected, 1e-13, entrywise=True)
