import datetime
import statistics

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sqlgp import summarize


def assert_matches_pandas(summary, y, keys, statistic="mean"):
    expected = pd.Series(y).groupby(keys).agg([statistic, "count", "var"])
    assert_array_equal(summary.count, expected["count"])
    assert_allclose(summary.values, expected[statistic], rtol=1e-12, atol=1e-14)
    assert_allclose(summary.variance, expected["var"], rtol=1e-10)
    return expected.index.to_frame().to_numpy()


@pytest.mark.parametrize("statistic", ["mean", "median"])
@pytest.mark.parametrize(
    ("dim", "cell_size", "origin"),
    [
        (1, 0.3, 0),
        (2, 0.4, (32.54, -124.35)),
        (3, (0.5, 2, 1), 0.1),
        (2, 1e-3, 0),  # far more cells than rows
        (5, 1e-5, 0),  # more cells than an int64 can number
    ],
)
def test_cells_match_a_pandas_groupby(rng, statistic, dim, cell_size, origin):
    X, y = rng.normal(size=(400, dim))[rng.integers(400, size=1500)], rng.normal(size=1500)
    summary = summarize(X, y, cell_size=cell_size, origin=origin, statistic=statistic)
    cells = assert_matches_pandas(summary, y, list(np.floor((X - origin) / cell_size).T), statistic)
    assert_allclose(summary.locations, origin + (cells + 0.5) * cell_size, rtol=1e-14)
    assert_array_equal(summary.cell_size, cell_size)


def test_rows_in_many_blocks_match_a_pandas_groupby(rng):
    X, y = rng.uniform(-5, 5, (600_000, 2)), rng.normal(size=600_000)
    X[-1] = 40.5, -40.5
    assert_matches_pandas(summarize(X, y, cell_size=1), y, list(np.floor(X).T))
    X[[300_000, 599_000], 1] = np.nan
    with pytest.raises(ValueError, match=r"X is missing \(NaN\) in row 300000\."):
        summarize(X, y, cell_size=1)


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_labels_match_a_pandas_groupby_and_give_centroids(rng, statistic):
    X, y, labels = rng.normal(size=(500, 2)), rng.normal(size=500), rng.integers(-90, 90, 500)
    summary = summarize(X, y, groups=labels, statistic=statistic)
    assert_matches_pandas(summary, y, labels, statistic)
    assert_allclose(summary.locations, pd.DataFrame(X).groupby(labels).mean(), atol=1e-14)
    assert summary.cell_size is None


TEXTS = ["b", "a", "c", "a"]
DAYS = ["2020-01-02", "2020-01-01", "2020-01-03", "2020-01-01"]
LABELS = {
    "texts": TEXTS,
    "text array": np.array(TEXTS),
    "bytes": np.array(TEXTS, dtype="S"),
    "floats": np.array([0.5, -0.0, 2.5, 0.0]),
    "beyond float64": [2**63 + 1, 2**63, 2**63 + 2, 2**63],
    "huge and negative": [2**63 + 1, -1, 2**63 + 2, -1],
    "tuples": [("NC", 2), ("NC", 1), ("SC", 1), ("NC", 1)],
    "mixed": [1, "1", 2.5, "1"],
    "datetime64": np.array(DAYS, dtype="datetime64[D]"),
    "dates": list(map(datetime.date.fromisoformat, DAYS)),
    "pandas texts": pd.Series(TEXTS, index=[9, 8, 7, 6]),
    "categories": pd.Categorical(TEXTS, categories=["unused", "c", "b", "a"]),
    "intervals": pd.cut([1.5, 0.5, 2.5, 0.7], [0, 1, 2, 3]),
    "nullable": pd.array([2, 1, 3, 1], dtype="Int64"),
    "MultiIndex": pd.MultiIndex.from_arrays([TEXTS, [0] * 4]),
    "one column": pd.DataFrame({"county": TEXTS}),
    "polars": pl.Series(TEXTS, dtype=pl.Categorical),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_of_any_kind_give_groups_in_sorted_order(labels):
    summary = summarize([0, 1, 2, 3], [10, 20, 30, 60], groups=labels)
    assert (summary.values.tolist(), summary.count.tolist()) == ([40, 10, 30], [2, 1, 1])


@pytest.mark.parametrize(
    "labels",
    [
        ["a", None, "b"],
        ["a", np.nan, "b"],
        [("a", 1), ("a", None), ("b", 1)],
        np.array([1, np.nan, np.nan]),
        np.array(["2020", "NaT", "2021"], dtype="datetime64[Y]"),
        np.ma.masked_equal([1, -9, 2], -9),
        pd.array(["a", None, "b"], dtype="string"),
        pd.Categorical(["a", None, "b"]),
        pl.Series(["a", None, "b"]),
    ],
)
def test_a_missing_label_is_an_error_that_names_the_row(labels):
    with pytest.raises(ValueError, match=r"groups is missing in row 1\."):
        summarize([0, 1, 2], [0, 1, 2], groups=labels)


def test_cells_are_half_open():
    summary = summarize([-1, -1e-6, 0, 1 - 1e-6, 1], [1, 1, 2, 2, 3], cell_size=1)
    assert summary.locations.ravel().tolist() == [-0.5, 0.5, 1.5]
    assert (summary.values.tolist(), summary.count.tolist()) == ([1, 2, 3], [2, 2, 1])


def test_a_point_on_an_edge_up_to_rounding_is_in_the_upper_cell():
    assert (32.94 - 32.54) / 0.4 < 1
    summary = summarize([32.94], [0], cell_size=0.4, origin=32.54)
    assert_allclose(summary.locations, 33.14)


def test_any_corner_of_the_grid_serves_as_its_origin(rng):
    X, y = rng.uniform(0, 3, (200, 2)).round(1), rng.normal(size=200)
    a, b = (summarize(X, y, cell_size=0.4, origin=corner) for corner in (0.1, (-39.9, 400.1)))
    assert_allclose(a.locations, b.locations, atol=1e-12)
    assert_array_equal(a.values, b.values)


@pytest.mark.parametrize("grouping", [{"cell_size": 1}, {"groups": [0, 0, 0, 2, 2, 5]}])
def test_min_count_drops_smaller_groups(grouping):
    def values(min_count):
        x = [0, 0, 0, 2, 2, 5]
        return summarize(x, x, min_count=min_count, **grouping).values.tolist()

    assert [values(n) for n in (0, 1, 2, 2.5)] == [[0, 2, 5], [0, 2, 5], [0, 2], [0]]
    with pytest.raises(ValueError, match="min_count is 4, but the largest group has 3"):
        values(4)


@pytest.mark.parametrize("offset", [1e9, -1e14])
def test_variances_lose_nothing_to_a_large_offset(rng, offset):
    y = offset + rng.normal(size=1000)
    summary = summarize(np.zeros(1000), y, cell_size=1)
    # The standard library works in exact fractions.
    assert_allclose(summary.variance, statistics.variance(y.tolist()), rtol=1e-13)
    assert_allclose(summary.values, statistics.mean(y.tolist()), rtol=3e-16)


def test_equal_values_have_exactly_that_mean_and_no_variance():
    summary = summarize(np.zeros(1000), np.full(1000, 0.1), cell_size=1)
    assert (summary.values[0], summary.variance[0]) == (0.1, 0)


def test_true_and_false_give_proportions():
    assert summarize([0, 0, 0, 0], [True, False, True, True], cell_size=1).values == 0.75


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell_size": None}, "either cell_size or groups"),
        ({"groups": [1, 2]}, "either cell_size or groups, and not both"),
        ({"cell_size": -1}, "cell_size must be positive"),
        ({"cell_size": 1e-17}, "too small for float64"),
        ({"origin": np.inf}, "origin must be finite"),
        ({"origin": (0, 0)}, "origin must be one number or one for each of the 1 axes"),
        ({"statistic": "mode"}, "statistic must be one of 'mean', 'median'"),
        ({"min_count": None}, "min_count must be a finite number"),
        ({"X": [], "y": []}, "X has no rows"),
        ({"X": [0, np.inf]}, r"X is infinite \(inf\) in row 1"),
        ({"y": [1]}, "y must have one entry for each of the 2 rows"),
        ({"cell_size": None, "groups": [1]}, "groups must have one label for each of the 2 rows"),
        ({"cell_size": None, "groups": "county"}, "groups must have one label for each"),
        ({"cell_size": None, "groups": [[1], [2]]}, "groups must hold numbers, texts or tuples"),
    ],
)
def test_a_bad_argument_is_an_error_that_names_it(change, message):
    with pytest.raises(ValueError, match=message):
        summarize(**{"X": [0, 1], "y": [3, 4], "cell_size": 1, **change})
