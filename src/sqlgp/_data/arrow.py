"""Arrow's layouts that hide their nulls, or that Arrow itself cannot filter, as plain ones."""

import sys
from typing import Any

import numpy as np

_VIEWS = {"string_view": "large_string", "binary_view": "large_binary"}


def _plain_chunk(chunk: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    if arrow.types.is_run_end_encoded(chunk.type):
        rows = np.arange(chunk.offset, chunk.offset + len(chunk))
        return _plain_chunk(chunk.values).take(np.searchsorted(chunk.run_ends, rows, "right"))
    if arrow.types.is_dictionary(chunk.type):
        entries = _plain_chunk(chunk.dictionary)
        if entries.null_count or entries.type != chunk.type.value_type:
            # The indices alone say which rows are null.
            rows = entries.is_valid().take(chunk.indices)
            indices = sys.modules["pyarrow.compute"].if_else(rows, chunk.indices, None)
            return arrow.DictionaryArray.from_arrays(indices, entries, ordered=chunk.type.ordered)
    return chunk.cast(_VIEWS[str(chunk.type)]) if str(chunk.type) in _VIEWS else chunk


def _plain_column(column: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    chunks = column.chunks or [arrow.nulls(0, column.type)]
    return arrow.chunked_array([_plain_chunk(chunk) for chunk in chunks])


def _plain_series(series: Any) -> Any:
    if not hasattr(series.dtype, "pyarrow_dtype"):
        return series
    pandas = sys.modules["pandas"]
    column = pandas.arrays.ArrowExtensionArray(_plain_column(series.array.__arrow_array__()))
    return pandas.Series(column, series.index, name=series.name)


def plain(data: Any) -> Any:
    """Arrow's data as a table or a chunked array, pandas's as it came, in plain layouts."""
    if (arrow := sys.modules.get("pyarrow")) is None:
        return data
    if isinstance(data, arrow.RecordBatch):
        data = arrow.Table.from_batches([data])
    if isinstance(data, arrow.Table) and data.num_columns:
        return arrow.table(list(map(_plain_column, data.columns)), data.column_names)
    if isinstance(data, arrow.Array):
        data = arrow.chunked_array([data])
    if isinstance(data, arrow.ChunkedArray):
        return _plain_column(data)
    if (pandas := sys.modules.get("pandas")) is None:
        return data
    if isinstance(data, pandas.Series):
        return _plain_series(data)
    if isinstance(data, pandas.DataFrame):
        backed = [at for at, dtype in enumerate(data.dtypes) if hasattr(dtype, "pyarrow_dtype")]
        data = data.copy(deep=False) if backed else data
        for at in backed:
            data.isetitem(at, _plain_series(data.iloc[:, at]).array)
    return data
