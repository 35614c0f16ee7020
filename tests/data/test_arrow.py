import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sqlgp

TYPES = [pa.string(), pa.large_string(), pa.binary(), pa.large_binary()]
TYPES += [getattr(pa, name)() for name in ("string_view", "binary_view") if hasattr(pa, name)]
LAYOUTS = {
    "plain": lambda entries: entries,
    "dictionary": lambda entries: pa.DictionaryArray.from_arrays([0, 1, 2, 3], entries),
    "runs": lambda entries: pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], entries),
}
HOLDERS = {
    "array": lambda array: array,
    "chunks": lambda array: pa.chunked_array([array[:1], array[1:]]),
    "table": lambda array: pa.table({"a": array}),
    "series": lambda array: pd.Series(pd.arrays.ArrowExtensionArray(array)),
    "frame": lambda array: pd.DataFrame({"a": pd.arrays.ArrowExtensionArray(array)}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", TYPES, ids=str)
def test_labels_are_read_and_a_null_is_named_in_every_layout(kind, layout):
    labels = LAYOUTS[layout](pa.array(["b", "a", "b", None], kind))
    for hold in HOLDERS.values():
        assert list(sqlgp.summarize([0, 1, 2], [1, 2, 5], groups=hold(labels[:3])).values) == [2, 3]
        with pytest.raises(ValueError, match="groups is missing in row 2"):
            sqlgp.summarize([0, 1, 2], [1, 2, 5], groups=hold(labels[1:]))


def test_runs_of_numbers_are_read():
    runs = pa.RunEndEncodedArray.from_arrays([2, 4, 5], [1.0, 7.0, None])
    assert list(sqlgp.Summary(np.arange(3), runs[1:4], 1).values) == [1, 7, 7]
    with pytest.raises(ValueError, match=r"missing.*row 4"):
        sqlgp.Summary(np.arange(5), runs, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["X", "y", "groups", "covariates", "count"])
def test_a_lazy_frame_is_refused_with_the_remedy(name):
    columns = {"X": [0, 1], "y": [1, 2], "groups": [1, 1], name: pl.LazyFrame({"a": [1, 2]})}
    with pytest.raises(TypeError, match=rf"{name} must hold its rows.*collect\(\)"):
        sqlgp.summarize(**columns)
