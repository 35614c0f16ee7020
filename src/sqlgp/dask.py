"""Summarizing and scoring Dask arrays and data frames. Needs the extra ``sqlgp[dask]``."""

import copy
import uuid
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sqlgp
from sqlgp._data.covariates import is_for_all
from sqlgp._data.geometry import as_geometries
from sqlgp._data.shuffles import is_lazy
from sqlgp._data.summarize import (
    KEEP_ALL,
    NothingCountedError,
    checked_min_count,
    without_small_groups,
)
from sqlgp._data.summary import coded_covariates

try:
    import dask
    import dask.array as da

    from sqlgp._data import partitions
    from sqlgp._data.partitions import Columns, is_frame, no_rows
except ImportError as error:
    raise ImportError("sqlgp.dask needs Dask: pip install 'sqlgp[dask]'.") from error

__all__ = ["predict", "summarize"]

_FAN_IN = 8  # partial summaries that one task merges
_RESULTS = ["mean", "std"]


def summarize(
    X: Any,
    y: Any,
    *,
    cell_size: ArrayLike | None = None,
    origin: ArrayLike = 0,
    groups: Any = None,
    statistic: str = "mean",
    min_count: float = KEEP_ALL,
    covariates: Any = None,
    count: Any = None,
    period: Any = None,
) -> sqlgp.Summary:
    """`sqlgp.summarize` for rows in Dask collections, computed at once on the current scheduler.

    Each partition is summarized where it lies, and the summaries are merged in a fixed order.
    The result is that of `sqlgp.summarize` on all the rows, up to rounding.

    Parameters
    ----------
    X : Dask array, data frame or series, also of dask-geopandas, or a chunked DataArray
    y, groups, covariates, count, period : the same, or array-like
        Best are columns of X's frame. Others are paired with X by position if their order is
        fixed, or by an index that names the rows, and are otherwise refused. `count` and `period`
        may be one for all.
    cell_size, origin
        As for `sqlgp.summarize`.
    statistic : {"mean"}
        Medians cannot be merged.
    min_count : float, optional
        Applies to a group's count over all the partitions.

    Examples
    --------
    >>> import dask.array as da
    >>> import sqlgp
    >>> x = da.arange(1000, chunks=300) / 100
    >>> sqlgp.dask.summarize(x, 2 * x, cell_size=5).values.round(2)
    array([ 4.99, 14.99])
    """
    X = _collection(X, "summarize")
    if isinstance(statistic, str) and statistic == "median":
        raise ValueError(
            "The medians of partitions do not determine a group's median. Use statistic='mean', "
            "or sqlgp.summarize on rows that fit in memory."
        )
    options: dict[str, Any] = {"cell_size": cell_size, "origin": origin, "statistic": statistic}
    min_count = checked_min_count(min_count)
    given = _given(X=X, y=y, groups=groups, covariates=covariates, count=count, period=period)
    columns, constants = partitions.split_off_constants(given)
    # One made-up row finds bad arguments here, before any worker starts.
    empty = no_rows(X)
    dim = 2 if as_geometries(empty) else empty.shape[1] if X.ndim == 2 else 1
    sqlgp.summarize(np.zeros((1, dim)), [0], groups=None if groups is None else [0], **options)
    options |= constants
    try:
        frame = partitions.of_one_frame(columns, _paired, meta=empty)
        blocks = partitions.by_position(columns)[0] if frame is None else frame.to_delayed()
        merged = _summarize_blocks(blocks, options)
    except partitions.UnpairedError:
        if (labelled := partitions.by_label(columns)) is None:
            raise
        merged = _summarize_blocks(labelled, options)
    if merged is None:
        rows = "rows" if count is None else "rows whose count is above 0"
        raise ValueError(f"X has no {rows}; there is nothing to summarize.")
    return without_small_groups(merged, min_count)


def predict(
    model: sqlgp.SummaryGP,
    X: Any,
    return_std: bool = False,
    *,
    covariates: Any = None,
    area: Any = None,
    period: Any = None,
) -> Any:
    """`SummaryGP.predict` on each partition of a Dask collection, lazily.

    The model, as it is now, is one node of the graph, so each worker receives it once. A task
    uses one thread unless the model's `n_threads` is set.

    Parameters
    ----------
    model : SummaryGP
    X : Dask array or chunked DataArray of shape (n, d), or Dask data frame, also of points
    return_std : bool, default False
    covariates, area, period : Dask array, series or data frame, or array-like, optional
        Best are columns of X's frame. Others are paired with X by position if their order is
        fixed, and are otherwise refused; unknown lengths are then computed at once.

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
    X = _collection(X, "SummaryGP.predict")
    snapshot = copy.copy(model).set_params(n_threads=model.n_threads or 1, verbose=False)
    # A given name spares Dask from hashing the factor.
    shared = dask.delayed(snapshot, name=f"sqlgp-model-{uuid.uuid4().hex}", traverse=False)
    with_std = bool(return_std)
    if is_frame(X) and X.ndim == 1 and not as_geometries(no_rows(X)):
        X = X.to_frame()
    columns, constants = partitions.split_off_constants(
        _given(X=X, covariates=covariates, area=area, period=period)
    )
    fitted = coded_covariates(model._scorer().predictor.summary)
    width = 0 if fitted is None else fitted.legend.n_given(fitted.table.shape[1])
    if "covariates" in columns and not is_lazy(covariates) and is_for_all(covariates, width):
        constants["covariates"] = columns.pop("covariates")
    # This also checks the columns.
    empty = {name: no_rows(x) for name, x in columns.items()}
    meta = _predict_block(empty, snapshot, with_std, constants)
    rest = shared, with_std, dask.delayed(constants, traverse=False)
    if is_frame(X):
        both = partitions.of_one_frame(columns, _predict_block, *rest, meta=meta)
        if both is None:
            both = partitions.beside_frame(columns, _predict_block, *rest, meta=meta)
        both = partitions.in_step(both, X)
    elif len(columns) == 1:
        array = partitions.whole_rows(X)
        chunks = array.chunks[0], (1 + with_std,)
        both = array.map_blocks(_predict_array, *rest, chunks=chunks, meta=meta)
    else:
        blocks, lengths = partitions.by_position(columns)
        parts = [dask.delayed(_predict_block)(block, *rest) for block in blocks]
        shapes = ((n, 1 + with_std) for n in lengths)
        both = da.concatenate(list(map(partial(da.from_delayed, meta=meta), parts, shapes)))
    results = [
        both[name] if is_frame(X) else both[:, at]
        for at, name in enumerate(_RESULTS[: 1 + with_std])
    ]
    return tuple(results) if with_std else results[0]


def _given(**columns: Any) -> dict[str, Any]:
    return {name: data for name, data in columns.items() if data is not None or name == "y"}


def _collection(X: Any, in_memory: str) -> Any:
    X = partitions.as_array(X)
    if not (isinstance(X, da.Array) or is_frame(X)):
        raise TypeError(
            f"X must be a Dask array or data frame, not {type(X).__name__}. For rows in memory, "
            f"use sqlgp.{in_memory}."
        )
    if X.ndim not in (1, 2):
        raise ValueError(f"X must have one row a point, but its shape is {X.shape}.")
    return X


def _paired(columns: Columns) -> Columns:
    return columns


def _summarize_blocks(blocks: list[Any], options: dict[str, Any]) -> sqlgp.Summary | None:
    parts = [dask.delayed(_summarize_block)(i, options, block) for i, block in enumerate(blocks)]
    while len(parts) > 1:
        merge = dask.delayed(_merge)
        parts = [merge(*parts[i : i + _FAN_IN]) for i in range(0, len(parts), _FAN_IN)]
    return parts[0].compute()


def _summarize_block(
    partition: int, options: dict[str, Any], columns: dict[str, Any]
) -> sqlgp.Summary | None:
    try:
        return sqlgp.summarize(**columns, **options) if len(columns["X"]) else None
    except NothingCountedError:
        return None
    except ValueError as error:
        raise ValueError(f"In partition {partition}: {error}") from error


def _merge(*parts: sqlgp.Summary | None) -> sqlgp.Summary | None:
    merged = None
    for part in parts:
        if part is not None:
            merged = part if merged is None else merged.merge(part)
    return merged


def _predict_block(
    columns: Columns, model: sqlgp.SummaryGP, with_std: bool, constants: Columns
) -> Any:
    X = columns["X"]
    results = model.predict(**columns, **constants, return_std=with_std)
    table = np.column_stack(results if with_std else [results])
    if not hasattr(X, "iloc"):
        return table
    import pandas as pd

    return pd.DataFrame(table, index=X.index, columns=_RESULTS[: 1 + with_std])


def _predict_array(X: Any, *rest: Any) -> Any:
    return _predict_block({"X": X}, *rest)
