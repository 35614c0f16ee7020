"""The types and the nulls of other libraries' columns."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import sqlgp
from sqlgp._data import checks

DAYS = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
MOMENTS = [datetime.datetime(2020, 1, day) for day in (1, 2, 3)]
SPANS = [datetime.timedelta(day) for day in (1, 2, 3)]
CLOCK = [datetime.time(hour) for hour in (1, 2, 3)]


def string_dtype(items, null):
    if not hasattr(np.dtypes, "StringDType"):
        pytest.skip("StringDType came with numpy 2")
    return np.array(
        [null if x is None else str(x) for x in items], np.dtypes.StringDType(na_object=null)
    )


COLUMNS = {
    "arrow": pa.array,
    "arrow dictionary": lambda x: pa.array(x).dictionary_encode(),
    "arrow chunks": lambda x: pa.chunked_array([pa.array(x).dictionary_encode()]),
    "arrow table": lambda x: pa.table({"a": pa.array(x).dictionary_encode()}),
    "arrow batch": lambda x: pa.record_batch([pa.array(x).dictionary_encode()], ["a"]),
    "pandas": lambda x: pd.Series(x).convert_dtypes(),
    "pandas array": lambda x: pd.Series(x).convert_dtypes().array,
    "pandas category": pd.Categorical,
    "pandas on arrow": lambda x: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(x).dictionary_encode())
    ),
    "pandas array on arrow": lambda x: pd.arrays.ArrowExtensionArray(
        pa.array(x).dictionary_encode()
    ),
    "polars": pl.Series,
    "polars category": lambda x: pl.Series(x).cast(pl.String).cast(pl.Categorical),
    "StringDType NaN": lambda x: string_dtype(x, np.nan),
    "StringDType None": lambda x: string_dtype(x, None),
}


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("items", [["a", None, "b"], [7, None, 8]])
def test_a_null_label_is_an_error_that_names_its_row(kind, items):
    with pytest.raises(ValueError, match="groups is missing in row 1"):
        sqlgp.summarize([0, 1, 2], [1, 100, 3], groups=COLUMNS[kind](items))
    with pytest.raises(ValueError, match="labels is missing in row 1"):
        sqlgp.Areas.from_points([0, 1, 2], COLUMNS[kind](items))
    whole = COLUMNS[kind]([items[0], *items[::2]])
    assert sqlgp.summarize([0, 1, 2], [1, 5, 9], groups=whole).values.tolist() == [3, 9]


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_null_value_is_missing(kind):
    column = COLUMNS[kind]([7, None, 8])
    assert_array_equal(checks.vector(column, "y", 3), [7, np.nan, 8])
    with pytest.raises(ValueError, match=r"values is missing .* row 1"):
        sqlgp.Summary([0, 1, 2], column, 1)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pd.DataFrame])
@pytest.mark.parametrize("times", [DAYS, MOMENTS, SPANS, CLOCK])
def test_dates_and_durations_are_never_read_as_numbers(make, times):
    frame = make({"x": [0.0, 1, 2], "t": times})
    gp = sqlgp.SummaryGP().fit(np.eye(3, 2), [1, 2, 3])
    for call in (
        lambda: gp.predict(frame),
        lambda: sqlgp.Summary(frame, [1, 2, 3], 1),
        lambda: sqlgp.Summary([1, 2, 3], frame["t"], 1),
        lambda: sqlgp.Summary([1, 2, 3], [1, 2, 3], 1, covariates=frame),
    ):
        with pytest.raises((TypeError, ValueError), match=r"date|time"):
            call()


def test_dates_still_serve_as_labels():
    for column in pl.Series(DAYS[:2] * 2), pa.array(MOMENTS[:2] * 2), pd.Series(SPANS[:2] * 2):
        assert sqlgp.summarize(range(4), [1, 2, 3, 6], groups=column).values.tolist() == [2, 4]


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pd.DataFrame])
def test_mixed_numeric_columns_keep_their_values(make):
    frame = make({"a": [True, False], "b": [2**40 + 1, -3], "c": [Decimal("1.5"), Decimal("2.5")]})
    assert checks.numeric(frame, "X").tolist() == [[1, 2**40 + 1, 1.5], [0, -3, 2.5]]


def test_repeated_column_names_are_read_by_position():
    assert checks.numeric(pd.DataFrame([[1, 2.5]], columns=["a", "a"]), "X").tolist() == [[1, 2.5]]
