import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from sqlgp._data import checks


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8, ">f8", bool])
def test_real_arrays_are_not_copied(dtype):
    array = np.ones((4, 6), dtype)[::2, ::3]
    assert np.shares_memory(checks.matrix(array, "X", vector_is_column=False), array)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.array([1 + 2j]), "Complex data not supported: x must hold real numbers"),
        (np.ma.masked_equal([1j, 2], 2), "Complex data not supported"),
        (np.array(["2020"], dtype="datetime64[ns]"), r"x has dtype datetime64\[ns\]; convert it"),
        (np.ma.array([1, 2], mask=[0, 1], dtype="timedelta64[ns]"), "x has dtype timedelta64"),
        (np.zeros(2, dtype=[("a", float)]), "x has dtype"),
        (scipy.sparse.eye(2), r"x is sparse.*x\.toarray\(\)"),
        ([[1, 2], [3]], "x must have the same number of entries in every row"),
        ({"a": 1}, "x must hold numbers, not {'a': 1}"),
        (iter([1, 2]), "x must hold numbers, not <list_iter"),
        ([1, "two", "three"], "x holds 'two' in row 1, which is not a number"),
        ([[1, 2], [3, "n/a"]], "x holds 'n/a' in column 1, row 1,"),
    ],
)
def test_what_is_not_real_numbers_is_refused(data, message):
    with pytest.raises(ValueError, match=message):
        checks.numeric(data, "x")


def test_an_entry_that_is_neither_number_nor_text_is_a_type_error():
    frame = pd.DataFrame({"x": 1.0, "when": [{}]})
    with pytest.raises(TypeError, match=r"X holds \{\} in column 'when', row 0"):
        checks.numeric(frame, "X")


def test_masks_become_nan_even_in_a_list_of_rows():
    masked = np.ma.masked_equal([[1, 2], [-9, 4]], -9)
    for data in (masked, list(masked)):
        assert_array_equal(checks.numeric(data, "X"), [[1, 2], [np.nan, 4]])
    assert masked.data[1, 0] == -9


def test_an_integer_beyond_float64_is_reported_by_row():
    with pytest.raises(ValueError, match=r"count is infinite .* in row 1"):
        checks.scalar_or_vector([1, 10**400], "count", 2)


def test_only_ignored_rows_may_hold_text():
    ignored = np.array([False, True, False])
    assert_array_equal(checks.vector([1, "<5", 3], "y", 3, ignored=ignored), [1, np.nan, 3])
    with pytest.raises(ValueError, match="row 2"):
        checks.vector([1, "<5", "<5"], "y", 3, ignored=ignored)


def test_column_names_are_found_only_where_all_are_text():
    columns = {"x": [1], "column_names": [2]}
    for frame in (pd.DataFrame(columns), pl.DataFrame(columns)):
        assert checks.column_names(frame) == ("x", "column_names")
    for table in (pd.DataFrame({"x": [1], 0: [2]}), pd.Series([1], name="x"), np.eye(2), [[1]]):
        assert checks.column_names(table) is None


def test_an_arrow_table_has_column_names():
    arrow = pytest.importorskip("pyarrow")
    assert checks.column_names(arrow.table({"x": [1], "y": [2]})) == ("x", "y")


def test_the_first_bad_row_is_counted_from_the_start_of_the_whole_table():
    block = np.array([[0, 0], [0, np.inf], [np.nan, 0]])
    with pytest.raises(ValueError, match=r"X is infinite \(inf\) in row 101\. Drop the row"):
        checks.require_finite(block, "X", first_row=100)


@pytest.mark.parametrize("value", [0, -1, 2.0, True, "3", None])
def test_a_positive_integer_is_nothing_else(value):
    assert checks.positive_integer(np.int16(3), "n") == 3
    with pytest.raises(ValueError, match="n must be a positive integer"):
        checks.positive_integer(value, "n")


@pytest.mark.parametrize(
    "value", [np.nan, np.inf, 10**400, True, "1", [1.0], 1j], ids=lambda v: str(v)[:5]
)
def test_a_finite_number_is_nothing_else(value):
    assert checks.real(np.float32(0.5), "x") == 0.5
    with pytest.raises(ValueError, match="x must be a finite number"):
        checks.real(value, "x")
