"""`summarize` of rows that are themselves means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import summarize


@pytest.mark.parametrize("by_label", [False, True])
def test_means_with_their_counts_give_the_summary_of_the_observations(rng, by_label):
    x, y, c, count = rng.uniform(0, 9, 60), *rng.normal(size=(2, 60)), rng.integers(0, 5, 60)
    count[(x < 1) | (x > 8)] = 0
    y[count == 0] = c[count == 0] = np.nan

    def table(at, **more):
        grouping = {"groups": x[at].astype(int)} if by_label else {"cell_size": 1}
        return summarize(x[at], y[at], covariates=c[at], **grouping, **more)

    found, expected = table(slice(None), count=count), table(np.arange(60).repeat(count))
    merged = table(slice(25), count=count[:25]).merge(table(slice(25, None), count=count[25:]))
    for summary in found, merged:
        for field in "locations", "values", "count", "covariates":
            assert_allclose(getattr(summary, field), getattr(expected, field), rtol=1e-12)
        np.testing.assert_equal(summary._provenance, expected._provenance)
        assert summary.variance is None


def test_rows_of_count_1_are_observations_and_have_a_variance():
    table = summarize([0, 0, 0, 1], [1, None, 3, 5], cell_size=1, count=[1, 0, 1, 1])
    assert_array_equal(table.variance, [2, np.nan])


def test_a_small_exposure_is_dropped_only_on_request():
    rows = {"X": [0, 0, 1], "y": [1, 2, 3], "cell_size": 1, "count": 0.5}
    assert_array_equal(summarize(**rows).count, [1, 0.5])
    assert_array_equal(summarize(**rows, min_count=1).count, [1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"count": [1, -1]}, "count is -1 in row 1"),
        ({"count": [1, np.nan]}, "count is missing.*row 1"),
        ({"count": [1, 2, 3]}, "count must have one entry for each of the 2"),
        ({"count": 0}, "count is 0 in every row"),
        ({"y": [1, np.nan]}, "y is missing.*row 1"),
        ({"statistic": "median"}, "do not determine the median"),
    ],
)
def test_a_fault_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        summarize(**{"X": [0, 1], "y": [1, 2], "cell_size": 1, "count": 2} | changes)
