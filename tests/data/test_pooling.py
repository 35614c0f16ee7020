import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp._data.pooling import number_rows, pool


@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("scale", [1, 2**60, 0.5], ids=["small", "too wide to pack", "floats"])
def test_rows_are_numbered_as_numpy_unique_numbers_them(rng, dim, scale):
    table = rng.integers(-3, 4, (500, dim)) * scale
    _, first, number = np.unique(table, axis=0, return_index=True, return_inverse=True)
    assert [part.tolist() for part in number_rows(table)] == [
        first.tolist(),
        number.ravel().tolist(),
    ]


def test_pooling_groups_gives_the_moments_of_their_observations(rng):
    parts, number = [rng.normal(5, 2, n) for n in (1, 4, 9, 1, 2)], np.array([0, 1, 0, 0, 1])
    variance = [part.var(ddof=1) if len(part) > 1 else np.nan for part in parts]
    columns = np.array([[part.mean() for part in parts], list(map(len, parts)), variance])
    wholes = [np.concatenate([parts[i] for i in np.flatnonzero(number == j)]) for j in (0, 1)]
    expected = [[whole.mean(), len(whole), whole.var(ddof=1)] for whole in wholes]
    assert_allclose(np.transpose(pool(number, *columns)), expected, rtol=1e-13)


def test_a_lone_row_keeps_its_value_exactly(rng):
    values = rng.normal(size=100)
    assert_array_equal(pool(np.arange(100), values, rng.uniform(0.1, 9, 100)).values, values)
