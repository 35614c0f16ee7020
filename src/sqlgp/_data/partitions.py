"""Cutting Dask collections, and columns in memory, at the same rows. Needs Dask.

Dask itself pairs frames by index, which is wrong without a word where the index repeats, as it does
in each partition of a CSV file. So it is trusted only with columns of one frame.
"""

from collections.abc import Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np

_Layout = dict[str, list[Any] | None]  # for each argument, its columns, or None for a series


class IndexMismatchError(ValueError):
    """Two frames that were paired by position have different indexes."""


def is_frame(data: Any) -> bool:
    return dask.is_dask_collection(data) and hasattr(data, "map_partitions")


def whole_rows(array: Any) -> Any:
    return array.rechunk({1: -1}) if array.ndim == 2 else array


def are_of_one_frame(columns: Mapping[str, Any]) -> bool:
    """Whether Dask knows that these have the same partitions."""
    if not all(map(is_frame, columns.values())):
        return False
    try:
        from dask.dataframe.dask_expr._expr import are_co_aligned
    except ImportError:  # it is not public; pairing by position is slower, but also right
        return len(columns) == 1
    return bool(are_co_aligned(*(column.expr for column in columns.values())))


def as_one_frame(columns: Mapping[str, Any]) -> tuple[Any, _Layout]:
    """One collection, since Dask may partition two projections of a file differently."""
    layout = {name: list(x.columns) if x.ndim == 2 else None for name, x in columns.items()}
    series = {
        f"{name} {at}": x if layout[name] is None else x[column]
        for name, x in columns.items()
        for at, column in enumerate(layout[name] or [None])
    }
    first, *others = series
    return series[first].to_frame(first).assign(**{name: series[name] for name in others}), layout


def taken_apart(frame: Any, layout: _Layout) -> dict[str, Any]:
    """The arguments in a partition of that frame."""
    return {
        name: frame[f"{name} 0"].rename(None)
        if names is None
        else frame[[f"{name} {at}" for at in range(len(names))]].set_axis(names, axis=1)
        for name, names in layout.items()
    }


def _parts(data: Any) -> tuple[list[Any], list[Any]]:
    """The delayed blocks of a collection, and their lengths, which may be delayed too."""
    if is_frame(data):
        blocks, lengths = data.to_delayed(), [np.nan]
    else:
        data = whole_rows(data)
        blocks, lengths = list(data.to_delayed().ravel()), list(data.chunks[0])
    return blocks, [dask.delayed(len)(x) for x in blocks] if np.isnan(lengths).any() else lengths


def _rows(block: Any, begin: int, end: int) -> Any:
    return block.iloc[begin:end] if hasattr(block, "iloc") else block[begin:end]


def _join(name: str, leader: Any, *pieces: tuple[Any, int, int]) -> Any:
    parts = [_rows(*piece) for piece in pieces]
    if not hasattr(parts[0], "iloc"):
        return (np.ma if np.ma.isMaskedArray(parts[0]) else np).concatenate(parts)
    import pandas as pd

    joined = pd.concat(parts)
    if hasattr(leader, "iloc") and len(leader) and not joined.index.equals(leader.index):
        raise IndexMismatchError(
            f"X and {name} are not columns of one frame, and their indexes differ. Take both from "
            f"one frame or, if their rows are in the same order, pass {name}.values."
        )
    return joined


def by_position(columns: Mapping[str, Any]) -> tuple[list[dict[str, Any]], list[int]]:
    """Delayed blocks of each argument for each block of X, and their lengths.

    Unknown lengths are computed now.
    """
    lazy = {name: _parts(x) for name, x in columns.items() if dask.is_dask_collection(x)}
    (lengths,) = dask.compute({name: parts[1] for name, parts in lazy.items()})
    edges = {name: np.cumsum([0, *each]).tolist() for name, each in lengths.items()}
    cuts, n = list(zip(edges["X"], edges["X"][1:], strict=False)), edges["X"][-1]
    blocks = [{"X": block} for block in lazy["X"][0]]
    for name, data in columns.items():
        size = edges[name][-1] if name in lazy else len(data) if hasattr(data, "__len__") else 1
        if size != n:
            raise ValueError(f"{name} must have one entry for each of the {n} rows, not {size}.")
        for block, (begin, end) in zip(blocks, cuts if name != "X" else (), strict=False):
            if name not in lazy:
                block[name] = dask.delayed(_rows(data, begin, end), traverse=False)
                continue
            ends, parts = edges[name], lazy[name][0]
            first = min(int(np.searchsorted(ends, begin, "right")), len(parts)) - 1
            pieces = [
                (parts[i], max(begin - ends[i], 0), end - ends[i])
                for i in range(first, max(int(np.searchsorted(ends, end)), first + 1))
            ]
            block[name] = dask.delayed(_join)(name, block["X"], *pieces)
    return blocks, lengths["X"]


def no_rows(data: Any) -> Any:
    """Something of the same kind and columns, to check without computing."""
    if is_frame(data):
        return data._meta
    return (
        np.empty((0, *data.shape[1:]), data.dtype)
        if isinstance(data, da.Array)
        else _rows(data, 0, 0)
    )
