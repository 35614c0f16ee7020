"""Reading periods, and tables by period from raw rows."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from sqlgp import Summary, summarize
from tests.tolerance import assert_close

DAYS = np.array(["2020-01-01", "2021-01-01", "2023-01-01"], "datetime64[D]")
DATES = pd.Series(pd.to_datetime(DAYS))
ZONED = DATES.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
MONTHS = DATES.dt.to_period("M")


def read(period):
    return Summary([1, 2, 3], [1, 2, 3], 1, period=period).period


@pytest.mark.parametrize(
    "given",
    [
        *(DAYS.astype(f"datetime64[{unit}]") for unit in ("Y", "M", "D", "s", "ns")),
        *(kind(x) for kind in (pd.Series, list, pa.array) for x in (DATES, ZONED, MONTHS)),
        DAYS.tolist(),
        pa.array(DAYS),
        pa.chunked_array([pa.array(MONTHS)]),
        pl.Series(DAYS),
        pl.from_pandas(ZONED),
        MONTHS.astype("category"),
        np.ma.array(DAYS.astype("datetime64[ns]")),
    ],
)
def test_every_kind_of_date_is_the_same_moment(given):
    assert_array_equal(read(given), DAYS)


@pytest.mark.parametrize(
    "given", [DAYS[0], DAYS[0].item(), DATES[0], ZONED[0], MONTHS[0], pa.array(DAYS)[0]]
)
def test_one_date_serves_for_all(given):
    assert_array_equal(read(given), DAYS[[0, 0, 0]])


def test_the_periods_that_a_table_shows_are_its_own():
    table = Summary([1, 2, 3], [1, 2, 3], 1, period=MONTHS.dt.end_time)
    assert_array_equal(table.period.astype("datetime64[M]"), DAYS.astype("datetime64[M]"))
    assert len(table.merge(Summary([1, 2, 3], [1, 2, 3], 1, period=table.period))) == 3


def test_numbers_are_copied_and_cannot_be_written():
    found = read(given := np.array([1.5, 2, 9]))
    given[0] = 0
    assert_array_equal(found, [1.5, 2, 9])
    assert not found.flags.writeable
    assert read(None) is None


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, None, 2], "missing.*row 1"),
        (pd.array([1, None, 2]), "missing.*row 1"),
        (pa.array([1, None, 2]), "missing.*row 1"),
        (MONTHS.where(MONTHS[1] != MONTHS), "missing.*row 1"),
        (pl.Series([DAYS[0].item(), None, None]), "missing.*row 1"),
        (np.ma.array(DAYS, mask=[0, 1, 0]), "missing.*row 1"),
        (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "missing.*row 1"),
        ("2020", "text '2020'.*to_datetime"),
        (DATES.astype(str), "text '2020-01-01'.*to_datetime"),
        ([DATES[0], 2021, DATES[2]], "both dates and others, as in row 1"),
        (DAYS - DAYS[0], "durations"),
        (datetime.timedelta(1), "durations"),
        (np.array([584_554_049, 1, 2], "datetime64[Y]"), "no date is so many days off"),
        ([1, 2], "each of the 3 rows"),
    ],
)
def test_bad_periods_are_refused_by_cause(given, message):
    with pytest.raises(ValueError, match=message):
        read(given)


@pytest.mark.parametrize("by_label", [False, True])
def test_summaries_and_their_merger_keep_periods_apart(rng, by_label):
    rows = pd.DataFrame({"x": rng.uniform(0, 3, 200), "y": rng.normal(size=200)})
    rows = rows.assign(cell=rows.x // 1, day=rng.choice(DAYS, 200))
    expected = rows.groupby(["cell", "day"]).y.agg(["mean", "size", "var"])

    def table(some, **more):
        how = {"groups": some.cell} if by_label else {"cell_size": 1, "origin": 0}
        return summarize(some.x, some.y, period=some.day, **how, **more)

    for found in table(rows), table(rows[:15]).merge(table(rows[15:])):
        order = np.lexsort((found.period, found.locations[:, 0] // 1))
        assert_array_equal(found.period[order], expected.index.get_level_values("day"))
        assert_close(np.c_[found.values, found.count, found.variance][order], expected.to_numpy())
    large = expected[expected["size"] >= 23].index.get_level_values("day")
    assert 0 < len(large) < 9
    assert_array_equal(np.sort(table(rows, min_count=23).period), np.sort(large))


@pytest.mark.parametrize(("period", "kind"), [(None, "none"), (2020, "numbers")])
def test_only_periods_of_one_kind_merge(period, kind):
    with pytest.raises(ValueError, match=f"periods are dates and {kind}"):
        Summary([1], [1], 1, period=DAYS[0]).merge(Summary([1], [1], 1, period=period))
