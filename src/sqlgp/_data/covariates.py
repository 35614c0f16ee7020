"""Reading covariates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks, frames
from sqlgp._runtime.types import Flags, Floats

Names = tuple[str, ...] | None


def covariate_table(data: Any, n: int) -> tuple[NDArray[Any], Names]:
    """(n, p) entries of any real dtype, uncopied if possible, and the names of their columns."""
    if type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind == "f" and data.size:
        table, names = data, None
    else:
        names = checks.column_names(data)
        if names is None and isinstance(single := getattr(data, "name", None), str) and single:
            names = (single,)
        if text := frames.columns_of_kind(data, "text"):
            _refuse_text(repr(text[0]))
        table = checks.matrix(_numbers(data, names), "covariates", vector_is_column=True)
    if len(table) != n:
        raise ValueError(
            f"covariates needs a row for each of the {n} rows, but its shape is {table.shape}."
            + " One row must be two-dimensional too, as from frame.iloc[[0]]." * (n == 1)
        )
    return table, names


def _numbers(data: Any, names: Names) -> Any:
    """The data, unless an entry is text, even text that reads as a number."""
    if np.ma.isMaskedArray(data) or frames.columns_of_kind(data, "time"):
        return data
    try:
        array = frames.as_array(data)
    except ValueError:
        return data
    if array.dtype.kind in "OUS" and array.ndim in (1, 2):
        entries = np.array(data, dtype=object) if isinstance(data, list | tuple) else array
        for at, column in enumerate(entries.T if array.ndim == 2 else [entries]):
            if any(isinstance(item, str | bytes) for item in column):
                _refuse_text(repr(names[at]) if names else str(at))
    return array if array.dtype.kind in "fiub" and array.ndim else data


def _refuse_text(column: str) -> None:
    raise ValueError(
        f"Column {column} of covariates holds text or categories. Make a 0/1 column of each "
        "category but one, as with pandas.get_dummies(..., drop_first=True), or convert it to "
        "numbers."
    )


def require_finite_covariates(table: Floats, names: Names, first_row: int = 0) -> None:
    try:
        checks.require_finite(table, "covariates")
    except ValueError:
        for at, column in enumerate(table.T):
            name = f"Column {names[at] if names else at!r} of covariates"
            checks.require_finite(column, name, first_row=first_row)


def own_covariates(data: Any, n: int, unused: Flags | None = None) -> tuple[Floats, Names]:
    """A private float64 copy, which is finite except in `unused` rows; there it may be NaN."""
    table, names = covariate_table(data, n)
    table = np.array(table, dtype=np.float64, order="C")
    if unused is None or not unused.any():
        require_finite_covariates(table, names)
    else:
        require_finite_covariates(np.where(unused[:, None] & np.isnan(table), 0, table), names)
    return table, names
