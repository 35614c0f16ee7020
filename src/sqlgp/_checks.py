"""Turning what users pass into arrays, with errors that name the argument, row and remedy."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._core import rows
from sqlgp._limits import LARGEST_NUMBER
from sqlgp._types import Flags, Floats

DROP_ROW = "Drop the row or fill it in."


def column_names(table: object) -> tuple[str, ...] | None:
    """The column names of a data frame, if they are all text."""
    columns = getattr(table, "columns", None)
    if columns is None or not all(isinstance(name, str) for name in columns):
        return None
    return tuple(columns)


def is_missing(item: object) -> bool:
    """True for None, NaN, and the NA, NaT and masked values of other libraries."""
    if item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(item, float | np.floating) and item != item


def numeric(data: Any, name: str, ignored: Flags | None = None) -> NDArray[Any]:
    """`data` as an array of any real dtype, with NaN where it is missing, uncopied if possible.

    Rows marked in `ignored` may hold anything.
    """
    if hasattr(data, "toarray"):
        raise ValueError(f"{name} is sparse, which is not supported; pass {name}.toarray().")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must have the same number of entries in every row.") from error
    if np.ma.is_masked(data):
        array = np.where(data.mask, np.nan if array.dtype.kind in "fiub" else None, array)  # type: ignore[arg-type]
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if array.dtype.kind not in "OUST":
        raise ValueError(f"{name} has dtype {array.dtype}; convert it to numbers first.")
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        return _parse_each(np.atleast_1d(array), data, name, ignored).reshape(array.shape)


def _parse_each(array: NDArray[Any], data: object, name: str, ignored: Flags | None) -> Floats:
    parsed = np.full(array.shape, np.nan)
    for at, item in np.ndenumerate(array):
        if is_missing(item) or (ignored is not None and ignored[at[0] : at[0] + 1].any()):
            continue
        try:
            parsed[at] = float(item)
        except (TypeError, ValueError) as error:
            names = column_names(data)
            column = getattr(data, "name", None) or None
            if array.ndim == 2:
                column = names[at[1]] if names else at[1]
            place = f"row {at[0]}" if column is None else f"column {column!r}, row {at[0]}"
            raise ValueError(
                f"{name} holds {str(item)!r} in {place}, which is not a number. Remove thousands "
                "separators; if the entry is suppressed, drop the row."
            ) from error
    return parsed


def require(valid: Flags, array: NDArray[Any], name: str, rule: str) -> None:
    """Raise for the first row that is not `valid`."""
    if not valid.all():
        row = int(np.argmin(valid))
        raise ValueError(f"{name} is {array[row]:g} in row {row}, but {rule}")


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
            "one point."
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
    if isinstance(data, numbers.Real):
        data = np.broadcast_to(float(data), n)
    array = vector(data, name, n)
    require_finite(array, name)
    return array


def per_axis(data: Any, name: str, dim: int, *, positive: bool) -> Floats:
    """A new array of one finite value an axis, from those values or from one for all."""
    array = numeric(data, name)
    if array.shape not in ((), (1,), (dim,)):
        raise ValueError(f"{name} must be one number or one for each of the {dim} axes: {data!r}.")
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
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not np.isfinite(float(value))
    ):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)
