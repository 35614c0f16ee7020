"""Summarizing and scoring Dask arrays and data frames. Needs the extra ``sqlgp[dask]``."""

import copy
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sqlgp
from sqlgp._data import checks
from sqlgp._data.summarize import without_small_groups
from sqlgp._data.summary import with_provenance
from sqlgp._runtime.types import Floats

try:
    import dask
    import dask.array as da
except ImportError as error:
    raise ImportError("sqlgp.dask needs Dask: pip install 'sqlgp[dask]'.") from error

__all__ = ["predict", "summarize"]

_FAN_IN = 8  # partial summaries that one task merges
_Y, _GROUPS = "__sqlgp_y__", "__sqlgp_groups__"


def summarize(
    X: Any,
    y: Any,
    *,
    cell_size: ArrayLike | None = None,
    origin: ArrayLike = 0,
    groups: Any = None,
    statistic: str = "mean",
    min_count: float = 1,
) -> sqlgp.Summary:
    """`sqlgp.summarize` for rows in Dask collections, computed at once on the current scheduler.

    Each partition is summarized where it lies, and the summaries are merged in a fixed order.
    The result is that of `sqlgp.summarize` on all the rows, up to rounding.

    Parameters
    ----------
    X : Dask array, data frame or series
    y, groups : Dask array or series, or array-like
        Dask series beside a frame are aligned with it by index; anything else by position.
    cell_size, origin
        As for `sqlgp.summarize`.
    statistic : {"mean"}
        Medians cannot be merged.
    min_count : float, default 1
        Applies to a group's count over all the partitions.

    Examples
    --------
    >>> import dask.array as da
    >>> import sqlgp
    >>> x = da.arange(1000, chunks=300) / 100
    >>> sqlgp.dask.summarize(x, 2 * x, cell_size=5).values.round(2)
    array([ 4.99, 14.99])
    """
    _require_collection(X, "summarize")
    if isinstance(statistic, str) and statistic == "median":
        raise ValueError(
            "The medians of partitions do not determine a group's median. Use statistic='mean', "
            "or sqlgp.summarize on rows that fit in memory."
        )
    options: dict[str, Any] = {"cell_size": cell_size, "origin": origin, "statistic": statistic}
    min_count = checks.real(min_count, "min_count")
    columns = {_Y: y} if groups is None else {_Y: y, _GROUPS: groups}
    work: Callable[..., sqlgp.Summary | None]
    if all(map(_is_frame, [X, *columns.values()])):
        # One collection, since Dask may partition two projections of a file differently.
        frame = (X.to_frame() if X.ndim == 1 else X).assign(**columns)
        dim = len(frame.columns) - len(columns)
        blocks, work = [frame.to_delayed()], _summarize_frame
    else:
        arrays = _aligned_arrays(X, y, groups)
        dim = arrays[0].shape[1] if X.ndim == 2 else 1
        blocks, work = [array.to_delayed().ravel() for array in arrays], _summarize_arrays
    # One made-up row finds bad arguments here, before any worker starts.
    sqlgp.summarize(np.zeros((1, dim)), [0], groups=None if groups is None else [0], **options)

    parts = [_task(work, i, options, *block) for i, block in enumerate(zip(*blocks, strict=True))]
    while len(parts) > 1:
        parts = [_task(_merge, *parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    merged = parts[0].compute()
    if merged is None:
        raise ValueError("X has no rows; there is nothing to summarize.")
    return _finish(merged, min_count, checks.column_names(X) if X.ndim == 2 else None)


def predict(model: sqlgp.SummaryGP, X: Any, return_std: bool = False) -> Any:
    """`SummaryGP.predict` on each partition of a Dask collection, lazily.

    The model, as it is now, is one node of the graph, so each worker receives it once. A task
    uses one thread unless the model's `n_threads` is set.

    Parameters
    ----------
    model : SummaryGP
    X : Dask array of shape (n, d), or Dask data frame
    return_std : bool, default False

    Returns
    -------
    mean, or (mean, std)
        Dask arrays for an array; Dask series with the index of X for a frame. Pass both to one
        ``dask.compute`` so that they share the work.

    Examples
    --------
    >>> import dask.array as da
    >>> import sqlgp
    >>> gp = sqlgp.SummaryGP().fit([[0], [1], [2]], [1.0, 3.0, 2.0], count=[5, 9, 7])
    >>> sqlgp.dask.predict(gp, da.ones((1000, 1), chunks=300)).compute().shape
    (1000,)
    """
    if not isinstance(model, sqlgp.SummaryGP):
        raise TypeError(f"model must be a fitted SummaryGP, not {type(model).__name__}.")
    _require_collection(X, "SummaryGP.predict")
    snapshot = copy.copy(model).set_params(n_threads=model.n_threads or 1, verbose=False)
    # A given name spares Dask from hashing the factor.
    shared = dask.delayed(snapshot, name=f"sqlgp-model-{uuid.uuid4().hex}", traverse=False)
    with_std = bool(return_std)
    if _is_frame(X):
        frame = X.to_frame() if X.ndim == 1 else X
        meta = _predict_frame(frame._meta, snapshot, with_std)  # also checks the columns
        both = frame.map_partitions(_predict_frame, shared, with_std, meta=meta)
        return (both["mean"], both["std"]) if with_std else both["mean"]
    array = _whole_rows(X)
    meta = _predict_array(np.empty((0, *array.shape[1:])), snapshot, with_std)
    chunks = array.chunks[0], (1 + with_std,)
    both = array.map_blocks(_predict_array, shared, with_std, chunks=chunks, meta=meta)
    return (both[:, 0], both[:, 1]) if with_std else both[:, 0]


def _is_frame(data: Any) -> bool:
    return dask.is_dask_collection(data) and hasattr(data, "map_partitions")


def _require_collection(X: Any, in_memory: str) -> None:
    if not (isinstance(X, da.Array) or _is_frame(X)):
        raise TypeError(
            f"X must be a Dask array or data frame, not {type(X).__name__}. For rows in memory, "
            f"use sqlgp.{in_memory}."
        )
    if X.ndim not in (1, 2):
        raise ValueError(f"X must have one row a point, but its shape is {X.shape}.")


def _task(function: Any, *arguments: Any) -> Any:
    return dask.delayed(function)(*arguments)


def _whole_rows(array: Any) -> Any:
    return array.rechunk({1: -1}) if array.ndim == 2 else array


def _aligned_arrays(X: Any, y: Any, groups: Any) -> list[Any]:
    """The arguments as Dask arrays that are cut at the same rows."""

    def sized(data: Any) -> Any:
        if _is_frame(data):
            return data.to_dask_array(lengths=True)
        if not isinstance(data, da.Array):
            return da.from_array(np.asanyarray(data), chunks=-1, name=False)
        return data.copy().compute_chunk_sizes() if np.isnan(data.size) else data

    arrays = [_whole_rows(sized(X))]
    for name, data in [("y", y)] + [("groups", groups)] * (groups is not None):
        column, n = sized(data), len(arrays[0])
        if column.shape not in ((n,), (n, 1)):
            raise ValueError(
                f"{name} must have one entry for each of the {n} rows, but its shape is "
                f"{column.shape}."
            )
        arrays.append(column.rechunk({0: arrays[0].chunks[0]}))
    return arrays


def _summarize_arrays(
    partition: int, options: dict[str, Any], X: Any, y: Any, groups: Any = None
) -> sqlgp.Summary | None:
    try:
        return sqlgp.summarize(X, y, groups=groups, **options) if len(X) else None
    except ValueError as error:
        raise ValueError(f"In partition {partition}: {error}") from error


def _summarize_frame(partition: int, options: dict[str, Any], frame: Any) -> sqlgp.Summary | None:
    added = [name for name in (_Y, _GROUPS) if name in frame.columns]
    columns = (frame[name].rename(None) for name in added)
    return _summarize_arrays(partition, options, frame.drop(columns=added), *columns)


def _merge(*parts: sqlgp.Summary | None) -> sqlgp.Summary | None:
    merged = None
    for part in parts:
        if part is not None:
            merged = part if merged is None else merged.merge(part)
    return merged


def _finish(
    merged: sqlgp.Summary, min_count: float, names: tuple[str, ...] | None
) -> sqlgp.Summary:
    """The groups that are large enough, under the column names that arrays have lost."""
    named = with_provenance(copy.copy(merged), merged._provenance._replace(names=names))
    return without_small_groups(named, min_count)


def _predict_array(X: Any, model: sqlgp.SummaryGP, with_std: bool) -> Floats:
    results = model.predict(X, with_std)
    return np.column_stack(results if with_std else [results])


def _predict_frame(X: Any, model: sqlgp.SummaryGP, with_std: bool) -> Any:
    import pandas as pd

    names = ["mean", "std"][: 1 + with_std]
    return pd.DataFrame(_predict_array(X, model, with_std), index=X.index, columns=names)
