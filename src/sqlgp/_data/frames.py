"""The one way in for the frames and columns of pandas, polars and Arrow.

`numpy.asarray` alone loses their types and their nulls: a polars date becomes an integer, and a
null in a dictionary-encoded column becomes another row's entry. narwhals knows both.
"""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import arrow
from sqlgp._data.shuffles import is_lazy, shuffles_of
from sqlgp._runtime.lazy import imported, importing


def require_eager(data: Any, name: str = "An argument") -> None:
    """Two queries need not give their rows in one order, so they are not run one by one."""
    if hasattr(type(data), "collect_schema") and hasattr(type(data), "collect"):
        raise TypeError(
            f"{name} must hold its rows, which a {type(data).__name__} does not. Call collect() "
            "on the query once, and take all the columns from the result."
        )


def computed(data: Any, name: str = "An argument") -> Any:
    """A Dask collection in memory, with its mask and its types; anything else as it is."""
    if type(data) is np.ndarray:
        return data
    require_eager(data, name)
    if not is_lazy(data):
        return data
    if shuffles_of(data):
        raise ValueError(
            f"{name} comes from a Dask shuffle, such as a merge, a sort or set_index, so its rows "
            "have no fixed order. Call compute() on the frame once and take all the columns from "
            "the result, or use sqlgp.dask."
        )
    return data.compute()


def _plain_dtype(data: Any) -> np.dtype[Any] | None:
    """The common type of a pandas frame whose columns are all numpy's real numbers."""
    pandas = sys.modules.get("pandas")
    if pandas is None or not isinstance(data, pandas.DataFrame):
        return None
    dtypes = set(data.dtypes.array)
    are_plain = all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes)
    return np.result_type(*dtypes) if dtypes and are_plain else None


def _wrapped(data: Any) -> Any:
    """A narwhals frame or series, or None."""
    if isinstance(data, np.ndarray | np.generic | list | tuple | float | int | range):
        return None
    require_eager(data)
    nw = imported("narwhals.stable.v2")
    data = arrow.plain(getattr(data, "_meta", None) if is_lazy(data) else data)
    if (pandas := sys.modules.get("pandas")) is not None:
        if isinstance(data, pandas.DataFrame) and not data.columns.is_unique:
            data = data.set_axis(range(data.shape[1]), axis=1)
        elif isinstance(data, pandas.Categorical | pandas.CategoricalIndex):
            data = pandas.Series(data)
    with importing:  # as narwhals does for each library that it meets
        wrapped = nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _kind(dtype: Any) -> str:
    if dtype.is_numeric() or type(dtype).__name__ == "Boolean":
        return "number"
    if dtype.is_temporal():
        return "time"
    return "text" if type(dtype).__name__ in ("String", "Categorical", "Enum") else "other"


def columns_of_kind(data: Any, kind: str) -> list[Any]:
    """The names of the columns that hold "time" or "text", which includes categories."""
    if _plain_dtype(data) is not None or (wrapped := _wrapped(data)) is None:
        return []
    schema = wrapped.schema if hasattr(wrapped, "schema") else {wrapped.name: wrapped.dtype}
    return [name for name, dtype in schema.items() if _kind(dtype) == kind]


def _column(series: Any) -> NDArray[Any]:
    kind = _kind(series.dtype)
    if kind == "other" or not series.null_count():
        return np.asarray(series.to_native()) if kind == "other" else series.to_numpy()
    if kind == "time":
        return series.to_numpy()
    missing = series.is_null().to_numpy()
    filled = np.full(len(missing), np.nan if kind == "number" else None)
    filled[~missing] = series.drop_nulls().to_numpy()
    return filled


def each_column(data: Any) -> list[tuple[NDArray[Any], bool]] | None:
    """Those of a frame or a series, each with whether it is categorical; None for anything else."""
    if (wrapped := _wrapped(data)) is None:
        return None
    columns = wrapped.iter_columns() if hasattr(wrapped, "schema") else [wrapped]
    return [(_column(x), type(x.dtype).__name__ in ("Categorical", "Enum")) for x in columns]


def as_array(data: Any) -> NDArray[Any]:
    """Like `numpy.asarray`, with NaN, NaT or None for each null, and uncopied if possible."""
    if is_lazy(data) and np.ma.is_masked(data := computed(data)):
        gap: Any = np.nan if data.dtype.kind in "fiub" else None
        return np.where(data.mask, gap, data.data)
    if (dtype := _plain_dtype(data)) is not None:
        return np.asarray(data, dtype)
    if (wrapped := _wrapped(data)) is None:
        array = np.asarray(data)
        return array.astype(object) if array.dtype.kind == "T" else array
    if not hasattr(wrapped, "schema"):
        return _column(wrapped)
    if not wrapped.columns:
        return np.empty(wrapped.shape)
    columns = [_column(wrapped.get_column(name)) for name in wrapped.columns]
    are_numbers = all(column.dtype.kind in "fiubc" for column in columns)
    return np.array(columns if are_numbers else [x.astype(object) for x in columns]).T
