import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sqlgp
from sqlgp import Summary, SummaryGP, summarize

FIELDS = ("locations", "values", "count", "variance")


@pytest.fixture
def summary():
    return Summary([[0.5, 1], [1.5, 3]], [3, 4], [2, 1], [0.5, np.nan], cell_size=(1, 2))


def test_the_fields_are_float64_arrays_in_input_order(summary):
    assert len(summary) == 2
    assert summary.locations.tolist() == [[0.5, 1], [1.5, 3]]
    assert (summary.values.tolist(), summary.count.tolist()) == ([3, 4], [2, 1])
    assert_array_equal(summary.variance, [0.5, np.nan])
    assert summary.cell_size.tolist() == [1, 2]
    assert all(getattr(summary, field).dtype == np.float64 for field in FIELDS)


def test_optional_fields_default_to_none_and_a_scalar_cell_size_stays_one():
    plain = Summary([0, 1], [3, 4], 5)
    assert (plain.variance, plain.cell_size) == (None, None)
    assert type(Summary([0, 1], [3, 4], 5, cell_size=1).cell_size) is float


@pytest.mark.parametrize("count", [2.5, np.float32(2.5), np.array(2.5), [[2.5], [2.5]]])
def test_count_may_be_one_number_or_a_column(count):
    assert Summary([0, 1], [3, 4], count).count.tolist() == [2.5, 2.5]


@pytest.mark.parametrize(
    "clone", [lambda s: s, copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_summary_and_its_copies_are_immutable(summary, clone):
    other = clone(summary)
    for field in (*FIELDS, "cell_size"):
        assert_array_equal(getattr(other, field), getattr(summary, field))
        with pytest.raises(AttributeError):
            setattr(other, field, None)
        with pytest.raises(ValueError, match="read-only"):
            getattr(other, field)[0] = 0


def test_repr_describes_the_table(summary):
    expected = "Summary(2 groups, 2 axes, total count 3, with variances, cell_size=[1.0, 2.0])"
    assert repr(summary) == expected
    assert repr(Summary([0], [1], 2.5)) == "Summary(1 group, 1 axis, total count 2.5)"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"locations": np.zeros((2, 2, 2))}, r"locations must be a 2D array.*\(2, 2, 2\)"),
        ({"locations": [[0, 1], [2]]}, "locations must have the same number of entries"),
        ({"locations": []}, "locations has no rows"),
        ({"values": [1, 2, 3]}, r"values must have one entry for each of the 2 rows.*\(3,\)"),
        ({"values": np.eye(2)}, "values must have one entry for each of the 2 rows"),
        ({"count": [5]}, "count must have one entry for each of the 2 rows"),
        ({"count": "population"}, "count must hold numbers, not 'population'"),
        ({"count": None}, "count is missing"),
        ({"variance": [1]}, "variance must have one entry for each of the 2 rows"),
        ({"variance": [1, np.nan]}, r"variance is missing \(NaN\) in row 1.*where count is 1"),
        ({"cell_size": 0}, "cell_size must be positive and finite"),
        ({"cell_size": np.nan}, "cell_size must be positive and finite"),
        ({"cell_size": (1, 1)}, "cell_size must be one number or one for each of the 1 axes"),
    ],
)
def test_a_malformed_field_is_an_error_that_names_it(change, message):
    with pytest.raises(ValueError, match=message):
        Summary(**{"locations": [0, 1], "values": [3, 4], "count": 5, **change})


def test_fit_takes_a_summary_or_columns_but_not_both(summary):
    with pytest.raises(ValueError, match="pass it alone"):
        SummaryGP().fit(summary, count=3)
    with pytest.raises(ValueError, match="Pass X and y, or a Summary"):
        SummaryGP().fit([[0], [1]])


def test_merge_pools_equal_locations_and_keeps_the_rest():
    a = Summary([5, 0], [2, 9], [2, 1], [2, np.nan])  # rows 1 and 3 at 5, and 9 at 0
    b = Summary([7, 5], [4, 8], [1, 1], [np.nan, np.nan])
    for merged in (a.merge(b), b.merge(a)):
        assert merged.locations.ravel().tolist() == [0, 5, 7]
        assert (merged.values.tolist(), merged.count.tolist()) == ([9, 4, 4], [1, 3, 1])
        assert_allclose(merged.variance, [np.nan, np.var([1, 3, 8], ddof=1), np.nan])


def test_merge_has_variances_only_if_both_tables_do():
    assert Summary([0], [1], 3, [2]).merge(Summary([0], [5], 3)).variance is None


def test_merge_ignores_the_values_of_rows_with_count_zero():
    a = Summary([0, 1], [np.nan, np.inf], 0, [np.nan, -1])
    merged = a.merge(Summary([0], [5], 3, [2]))
    assert_array_equal([merged.values, merged.count], [[5, np.nan], [3, 0]])
    assert merged.variance[0] == 2


def test_merge_keeps_a_tiny_rate_accurate_beside_a_large_one():
    tiny, large = Summary([0], [1e-15], 1e15), Summary([0], [1], 1)
    for merged in (tiny.merge(large), large.merge(tiny)):
        assert_allclose(merged.values, 2 / (1e15 + 1), rtol=1e-14)


def test_merge_matches_cells_whose_centres_were_rounded_differently():
    a = Summary([0.167, 0.5], [1, 2], 1, cell_size=1 / 3)
    merged = a.merge(Summary([0.16667, 0.83333], [3, 4], 1, cell_size=[1 / 3]))
    assert merged.values.tolist() == [2, 2, 4]


@pytest.mark.parametrize(
    ("ours", "theirs", "count"),
    [
        (["a", "b"], ["b", "ccc"], [1, 2, 1]),
        ([1, 2], [2.0, 3.0], [1, 2, 1]),
        ([1, 2], ["1", "2"], [1] * 4),
    ],
)
def test_merge_matches_labels_and_moves_the_centroids(ours, theirs, count):
    a = summarize([0, 10], [0, 0], groups=np.array(ours))
    merged = a.merge(summarize([20, 30], [0, 0], groups=np.array(theirs)))
    assert merged.count.tolist() == count
    assert merged.locations.ravel() @ merged.count == 60


def cells(X=(0.2, 0.4, 1.3), **arguments):
    return summarize(X, [1, 2, 3], **{"cell_size": 1, **arguments})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (cells(statistic="median"), "medians"),
        (cells(min_count=2), "min_count has dropped rows"),
        (cells(cell_size=2), "cell_size is"),
        (cells(origin=0.25), "not aligned"),
        (cells(np.eye(3)), "axes"),
        (cells(pd.DataFrame({"north": [0, 1, 2]})), "location columns"),
        (Summary([0.5], [1], 1), "cell_size is"),
    ],
)
def test_merge_refuses_what_it_cannot_do_exactly(other, message):
    ours = cells(pd.DataFrame({"east": [0, 1, 2]}))
    for a, b in ((ours, other), (other, ours)):
        with pytest.raises(ValueError, match=f"Cannot merge: .*{message}"):
            a.merge(b)


def test_merge_refuses_a_mix_of_labels_and_locations_and_other_types():
    plain = Summary([0], [1], 1)
    with pytest.raises(ValueError, match="only one of the two was grouped by label"):
        plain.merge(summarize([0], [1], groups=["a"]))
    with pytest.raises(TypeError, match="another Summary, not list"):
        plain.merge([plain])


def test_exact_grids_a_hair_apart_refuse_to_merge():
    x = np.arange(0.3, 5, 0.5)
    first, second = (sqlgp.summarize(x, x, cell_size=1, origin=at) for at in (0, 0.015))
    with pytest.raises(ValueError, match="not aligned"):
        first.merge(second)


def test_a_cell_size_far_too_large_on_one_axis_is_an_error():
    centres = np.indices((4, 4)).reshape(2, -1).T
    with pytest.raises(ValueError, match="cell_size 1000 does not fit"):
        sqlgp.Summary(centres, centres[:, 1], 100, cell_size=(1, 1000))
