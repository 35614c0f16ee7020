"""Cutting Dask collections, and columns in memory, at the same rows. Needs Dask.

There are three ways, and what fits none is refused:

- `of_one_frame`: one task gets every column from one evaluation of a partition.
- `by_position`: every column has its rows in a fixed order.
- `by_label`: the index names the rows.

Each block is a dict of the arguments, whose types, names, dtypes and masks are as they were given.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np

from sqlgp._data import frames
from sqlgp._data.shuffles import is_lazy, shuffles_of

Columns = dict[str, Any]

_ONE_FRAME = (
    "Make them columns of one Dask frame, filter, merge or sort that as a whole, and pass its "
    "columns as they are."
)


class UnpairedError(ValueError):
    """Position does not show which rows belong together."""


def is_frame(data: Any) -> bool:
    return is_lazy(data) and hasattr(data, "map_partitions")


def as_array(data: Any) -> Any:
    """The Dask array in a chunked DataArray; anything else as it is."""
    is_wrapped = is_lazy(data) and hasattr(type(data), "dims") and hasattr(type(data), "data")
    return data.data if is_wrapped else data


def whole_rows(array: Any) -> Any:
    return array.rechunk({1: -1}) if array.ndim == 2 else array


def split_off_constants(arguments: Mapping[str, Any]) -> tuple[Columns, Columns]:
    """The arguments that have rows, and those that are one value for all rows."""
    columns, constants = {}, {}
    for name, data in arguments.items():
        frames.require_eager(data, name)
        if is_lazy(data):
            lazy = as_array(data)
            if not (isinstance(lazy, da.Array) or hasattr(type(lazy), "expr")) or lazy.ndim > 2:
                raise TypeError(
                    f"{name} must be a Dask array, series or data frame with one or two "
                    f"dimensions, which this {type(data).__name__} is not. Convert or compute it."
                )
            if lazy.ndim:
                columns[name] = data
            else:
                constants[name] = lazy.compute()
        elif isinstance(data, str | bytes | Mapping) or getattr(data, "shape", None) == ():
            constants[name] = data
        else:
            (columns if hasattr(data, "__len__") else constants)[name] = data
    return columns, constants


def _require_same_index(name: str, leader: Any, part: Any) -> None:
    are_indexed = hasattr(leader, "iloc") and hasattr(part, "iloc")
    if are_indexed and len(leader) and not part.index.equals(leader.index):
        raise UnpairedError(
            f"X and {name} may not hold the same rows, since their indexes differ. {_ONE_FRAME}"
        )


def _together(names: list[str], work: Callable[..., Any], *parts: Any) -> Any:
    block = dict(zip(names, parts, strict=False))
    for name, part in block.items():
        if len(part) != (n := len(block["X"])):
            raise ValueError(
                f"{name} must have one entry for each of the {n} rows in a partition of X, not "
                f"{len(part)}. {_ONE_FRAME}"
            )
        _require_same_index(name, block["X"], part)
    return work(block, *parts[len(names) :])


def of_one_frame(columns: Columns, work: Callable[..., Any], *shared: Any, meta: Any) -> Any:
    """A Dask frame of `work(block, *shared)`, or None unless the columns are of one frame."""
    if not all(map(is_frame, columns.values())):
        return None
    from sqlgp._data.lineage import from_one_frame

    given = list(columns.values())
    if (pinned := given if len(given) == 1 else from_one_frame(given)) is None:
        return None
    task, token = partial(_together, list(columns), work), work.__name__.strip("_")
    return pinned[0].map_partitions(
        task, *pinned[1:], *shared, meta=meta, enforce_metadata=False, token=token
    )


def _first(result: Any, anchor: Any) -> Any:
    return result


def in_step(result: Any, X: Any) -> Any:
    """The result of X's partitions, which shares any shuffle with what is computed beside it."""
    from sqlgp._data.lineage import anchor_of

    if (anchor := anchor_of(X)) is None:
        return result
    return result.map_partitions(_first, anchor, meta=result._meta, enforce_metadata=False)


def _require_fixed_order(columns: Columns) -> bool:
    """Whether the columns are arrays behind one and the same shuffle; no other may have any."""
    found = {name: shuffles_of(x) if is_lazy(x) else frozenset() for name, x in columns.items()}
    if not (shuffled := [name for name in found if found[name]]):
        return False
    if len(set(found.values())) == 1 and not any(map(is_frame, columns.values())):
        return True
    other = next(name for name in columns if name != shuffled[0])
    raise UnpairedError(
        f"{shuffled[0]} comes from a shuffle, such as a merge, a sort or set_index, so its rows "
        f"have no fixed order in which to pair them with {other}. {_ONE_FRAME} Or persist() that "
        "frame before you take anything from it."
    )


def _parts(data: Any, may_fuse: bool) -> tuple[list[Any], list[Any]]:
    """The delayed blocks of a collection, and their lengths, which may be delayed too."""
    if is_frame(data):
        blocks, lengths = data.to_delayed(), [np.nan]
    else:
        data = whole_rows(as_array(data))
        blocks, lengths = list(data.to_delayed(may_fuse).ravel()), list(data.chunks[0])
    return blocks, [dask.delayed(len)(x) for x in blocks] if np.isnan(lengths).any() else lengths


def _rows(block: Any, begin: int, end: int) -> Any:
    return block.iloc[begin:end] if hasattr(block, "iloc") else block[begin:end]


def _end_to_end(parts: list[Any]) -> Any:
    if len(parts) == 1:
        return parts[0]
    if hasattr(parts[0], "dims"):
        import xarray

        return xarray.concat(parts, parts[0].dims[0])
    if hasattr(parts[0], "iloc"):
        from dask.dataframe.dispatch import concat  # which unites categories

        return concat(parts)
    return (np.ma if any(map(np.ma.isMaskedArray, parts)) else np).concatenate(parts)


def _join(name: str, title: str | None, leader: Any, *pieces: tuple[Any, int, int]) -> Any:
    joined = _end_to_end([_rows(*piece) for piece in pieces])
    _require_same_index(name, leader, joined)
    if title is None:
        return joined
    import xarray

    return xarray.DataArray(joined, name=title)


def by_position(columns: Columns) -> tuple[list[Columns], list[int]]:
    """Delayed blocks of each argument for each block of X, and their lengths.

    Unknown lengths are computed now.
    """
    may_fuse = not _require_fixed_order(columns)  # or each column would get tasks of its own
    lazy = {name: _parts(x, may_fuse) for name, x in columns.items() if is_lazy(x)}
    (lengths,) = dask.compute({name: parts[1] for name, parts in lazy.items()})
    edges = {name: np.cumsum([0, *each]).tolist() for name, each in lengths.items()}
    cuts, n = list(zip(edges["X"], edges["X"][1:], strict=False)), edges["X"][-1]
    blocks = [{"X": block} for block in lazy["X"][0]]
    for name, data in columns.items():
        if (size := edges[name][-1] if name in lazy else len(data)) != n:
            raise ValueError(f"{name} must have one entry for each of the {n} rows, not {size}.")
        title = None if as_array(data) is data else data.name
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
            block[name] = dask.delayed(_join)(name, title, block["X"], *pieces)
    return blocks, lengths["X"]


def _length(partition: Any) -> Any:
    import pandas as pd

    return pd.Series([len(partition)])


def _cut(work: Callable[..., Any], X: Any, ends: Any, others: Columns, *shared: Any) -> Any:
    end = int(ends.iloc[0])
    block = {name: _rows(data, end - len(X), end) for name, data in others.items()}
    return work({"X": X} | block, *shared)


def beside_frame(columns: Columns, work: Callable[..., Any], *shared: Any, meta: Any) -> Any:
    """A Dask frame of `work(block, *shared)`, by position, that can be assigned to X's frame."""
    import dask.dataframe as dd

    X, blocks = columns["X"], by_position(columns)[0]
    if X.known_divisions and len(blocks) == X.npartitions:
        parts = [dask.delayed(work)(block, *shared) for block in blocks]
        return dd.from_delayed(parts, meta, X.divisions)
    # Dask would assign such a frame by its index, which may repeat. So the result must derive from
    # X alone, with all else shared among its partitions, however Dask comes to cut those.
    others = {
        name: dask.delayed(_end_to_end)([block[name] for block in blocks])
        if is_lazy(data)
        else dask.delayed(data, traverse=False)
        for name, data in columns.items()
        if name != "X"
    }
    ends = X.map_partitions(_length, meta=(None, "int64")).cumsum()
    arguments = ends, dask.delayed(others), *shared
    return X.map_partitions(partial(_cut, work), *arguments, meta=meta, enforce_metadata=False)


def _matched(block: Columns) -> Columns:
    index = block["X"].index
    for name, part in block.items():
        if not (part.index.is_unique and len(part) == len(index) and index.isin(part.index).all()):
            raise UnpairedError(
                f"X and {name} cannot be paired: their rows may be in another order, and their "
                f"indexes differ or repeat. {name} must have one entry for each row. {_ONE_FRAME}"
            )
    return {name: part.iloc[part.index.get_indexer(index)] for name, part in block.items()}


def by_label(columns: Columns) -> list[Any] | None:
    """Delayed blocks of the rows that share their index, or None if that would show nothing."""
    given = list(columns.values())
    if not all(is_frame(x) and hasattr(x._meta, "iloc") for x in given):
        return None
    from sqlgp._data.lineage import share_labels

    if not share_labels(given, any(map(shuffles_of, given))):
        return None
    n = columns["X"].npartitions
    parts = [x.shuffle(on_index=True, npartitions=n).to_delayed() for x in given]
    blocks = (dict(zip(columns, each, strict=True)) for each in zip(*parts, strict=True))
    return list(map(dask.delayed(_matched), blocks))


def no_rows(data: Any) -> Any:
    """Something of the same kind and columns, to check without computing."""
    if is_frame(data):
        return data._meta
    return np.empty((0, *data.shape[1:]), data.dtype) if is_lazy(data) else _rows(data, 0, 0)
