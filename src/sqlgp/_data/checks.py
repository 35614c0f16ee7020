"""Turning what users pass into arrays, with errors that name the argument, row and remedy."""

import math
import numbers
import reprlib
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._core import rows
from sqlgp._data import frames
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Flags, Floats

DROP_ROW = "Drop the row or fill it in."


class _DatesError(TypeError, ValueError):
    """Dates alone have always been a ValueError, and among numbers a TypeError."""


def column_names(table: object) -> tuple[str, ...] | None:
    """The column names of a data frame, or of a list of its rows, if they are all text."""
    if isinstance(table, list) and table and hasattr(table[0], "iloc") and table[0].ndim == 1:
        table = table[0].to_frame().T
    frames.require_eager(table)
    is_arrow = hasattr(type(table), "column_names")  # whose `columns` are the data
    columns = getattr(table, "column_names" if is_arrow else "columns", None)
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    return tuple(columns)


def require_same_columns(
    names: tuple[str, ...] | None, fitted: tuple[str, ...] | None, name: str, hint: str = ""
) -> None:
    if names is not None and fitted is not None and names != fitted:
        raise ValueError(
            f"{name} has columns {list(names)}, but the model was fitted on {list(fitted)}. "
            f"The feature names should match those that were passed during fit, in order.{hint}"
        )


def is_missing(item: object) -> bool:
    """True for None, NaN, and the NA, NaT and masked values of other libraries."""
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, numbers.Number | np.generic) and bool(item != item)


def numeric(data: Any, name: str, ignored: Flags | None = None) -> NDArray[Any]:
    """`data` as an array of any real dtype, with NaN where it is missing, uncopied if possible.

    Rows marked in `ignored` may hold anything.
    """
    data = frames.computed(data, name)
    if hasattr(data, "toarray"):
        raise ValueError(f"{name} is sparse, which is not supported; pass {name}.toarray().")
    if dated := frames.columns_of_kind(data, "time"):
        which = f" in column {dated[0]!r}" if dated[0] not in (None, "") else ""
        raise _DatesError(
            f"{name} has dates or durations{which}; convert it to numbers first, such as days."
        )
    try:
        array = frames.as_array(data)
    except ValueError as error:
        raise ValueError(f"{name} must have the same number of entries in every row.") from error
    kind = array.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind not in "fiubOUS":
        raise ValueError(f"{name} has dtype {array.dtype}; convert it to numbers first.")
    if isinstance(data, list | tuple) and array.ndim == 2 and np.ma.MaskedArray in map(type, data):
        data = np.ma.array(data)  # asarray has dropped the masks of the rows
    if np.ma.isMaskedArray(data) and data.mask.any():
        array = np.where(data.mask, np.nan if kind in "fiub" else None, array)  # type: ignore[arg-type]
    if kind in "fiub":
        return array
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        if array.ndim == 0:
            raise ValueError(f"{name} must hold numbers, not {reprlib.repr(data)}.") from error
    return _parse_each(array, data, name, ignored)


def _parse_each(array: NDArray[Any], data: object, name: str, ignored: Flags | None) -> Floats:
    parsed = np.full(array.shape, np.nan)
    for at, item in np.ndenumerate(array):
        if is_missing(item) or (ignored is not None and ignored[at[0] : at[0] + 1].any()):
            continue
        try:
            parsed[at] = float(item)
        except OverflowError:
            parsed[at] = np.inf
        except (TypeError, ValueError) as error:
            column: object
            if array.ndim == 1:
                column = getattr(data, "name", None) or None
            else:
                column = names[at[1]] if (names := column_names(data)) else at[1]
            place = f"row {at[0]}" if column is None else f"column {column!r}, row {at[0]}"
            if isinstance(error, TypeError):
                raise TypeError(f"{name} holds {item!r} in {place}: {error}.") from error
            raise ValueError(
                f"{name} holds {str(item)!r} in {place}, which is not a number. Remove thousands "
                "separators; if the entry is suppressed, make it NaN and pass bounds."
            ) from error
    return parsed


def require(valid: Flags, array: NDArray[Any], name: str, rule: str) -> None:
    """Raise for the first row that is not `valid`."""
    if not valid.all():
        row = int(np.argmin(valid))
        entry = repr(float(array[row])).removesuffix(".0")  # 1.0000001 must not read as 1
        raise ValueError(f"{name} is {entry} in row {row}, but {rule}")


def require_finite(array: Floats, name: str, remedy: str = DROP_ROW, first_row: int = 0) -> None:
    """Raise for the first row of a vector or matrix with a missing, infinite or huge entry."""
    row = rows.first_beyond(array if array.ndim == 2 else array[:, None], LARGEST_NUMBER)
    if row < 0:
        return
    if np.isnan(array[row]).any():
        fault = "is missing (NaN)"
    elif np.isinf(array[row]).any():
        fault = "is infinite (inf)"
    else:
        fault, remedy = f"exceeds {LARGEST_NUMBER:g} in size", "Use larger units."
    raise ValueError(f"{name} {fault} in row {first_row + row}. {remedy}")


def as_float64(array: NDArray[Any]) -> Floats:
    """The array as aligned, native float64; strides are kept where no copy is needed."""
    if array.dtype == np.float64 and array.flags.aligned:
        return array
    return array.astype(np.float64)


def matrix(data: Any, name: str, *, vector_is_column: bool) -> NDArray[Any]:
    """`data` as a two-dimensional array of any real dtype, with at least one column."""
    array = numeric(data, name)
    if array.ndim == 1 and vector_is_column:
        return array[:, None]
    if array.ndim != 2:
        raise ValueError(
            f"{name} must be a 2D array with one row a point, but its shape is {array.shape}. "
            f"Reshape your data: {name}.reshape(-1, 1) for one axis, {name}.reshape(1, -1) for "
            "one point, or frame.iloc[[0]] for one row of a frame."
        )
    if array.shape[1] == 0:
        raise ValueError(
            f"{name} has 0 feature(s) (shape={array.shape}) while a minimum of 1 is required."
        )
    return array


def vector(data: Any, name: str, n: int, *, ignored: Flags | None = None) -> Floats:
    """`data` as n float64 values, which may be missing. A single column is accepted."""
    array = numeric(data, name, ignored)
    if array.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"{name} must have one entry for each of the {n} rows, but its shape is {array.shape}."
        )
    return as_float64(array.reshape(n))


def scalar_or_vector(data: Any, name: str, n: int) -> Floats:
    """One finite value for each of n rows, from those values or from one for all."""
    array = numeric(data, name)
    array = vector(array if array.ndim else np.broadcast_to(array, n), name, n)
    require_finite(array, name)
    return array


def per_axis(data: Any, name: str, dim: int, *, positive: bool) -> Floats:
    """A new array of one finite value an axis, from those values or from one for all."""
    array = numeric(data, name)
    if array.shape not in ((), (1,), (dim,)):
        raise ValueError(
            f"{name} must be one number or one for each of the {dim} axes: {reprlib.repr(data)}."
        )
    if not (np.isfinite(array).all() and (not positive or (array > 0).all())):
        raise ValueError(f"{name} must be {'positive and ' * positive}finite, not {data!r}.")
    return np.full(dim, array, dtype=np.float64)


def choice(value: object, name: str, choices: Collection[str], other: str = "") -> str:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{other}, not {value!r}.")
    return value


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    return int(value)


def real(value: object, name: str) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise ValueError(f"{name} must be a finite number, not {reprlib.repr(value)}.")
