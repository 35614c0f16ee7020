import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sqlgp


def bounds_of(bounds, values=(np.nan, np.nan)):
    return sqlgp.Summary([0, 1], values, 1, bounds=bounds).bounds


@pytest.mark.parametrize(("low", "high"), [([1, 1], [9, 9]), ([5, 1], [9, 2]), ([0, 2], [2, 4])])
def test_an_array_for_two_rows_is_read_the_one_way_that_makes_sense(low, high):
    for bounds in np.array([low, high]), np.c_[low, high]:
        assert_array_equal(bounds_of(bounds), [low, high])


def test_an_array_for_two_rows_that_reads_both_ways_is_refused():
    columns = np.array([[0, 1], [2, 3]])
    with pytest.raises(ValueError, match=r"shape \(2, 2\).*data frame"):
        bounds_of(columns, [np.nan, 2.5])
    assert_array_equal(bounds_of(pd.DataFrame(columns)), columns.T)
    assert_array_equal(bounds_of(tuple(columns)), columns)


def test_the_bounds_of_two_rows_are_loaded_as_they_were_saved(tmp_path):
    gp = sqlgp.SummaryGP().fit([[0], [1]], [np.nan, 2.5], bounds=([0, 2], [1, 3]))
    gp.save(tmp_path / "model")
    assert_array_equal(sqlgp.load(tmp_path / "model").summary_.bounds, gp.summary_.bounds)
