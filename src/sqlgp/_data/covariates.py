"""Reading covariates, whose text and categories are classes."""

import contextlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks, frames
from sqlgp._data.classes import NO_CLASS, Legend, Names
from sqlgp._data.pooling import number_labels
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._runtime.warnings import SqlgpWarning, warn

_DUMMIES = (
    " In place of pandas.get_dummies, fit and predict with the column of classes itself, or else "
    "give each factor all of its categories first."
)


@dataclass(frozen=True, eq=False)
class Coded:
    """Covariates that have been read: (n, p) real numbers, and what they mean."""

    table: NDArray[Any]
    legend: Legend

    def labelled(self) -> NDArray[Any]:
        """With each class in place of its number."""
        if not self.legend.classes or self.legend.is_spread:
            return self.table
        table = self.table.astype(object)
        for _, labels, column, _ in self.legend.factors:
            known = np.fromiter((*labels, None), dtype=object)
            table[:, column] = known[_whole(self.table[:, column])]
        return table


def _whole(codes: Floats) -> Integers:
    return np.where(np.isnan(codes), NO_CLASS, codes).astype(np.int64)


class _Column(NamedTuple):
    entries: NDArray[Any]
    is_categorical: bool = False


@dataclass(frozen=True)
class _Frame:
    """The columns of a mapping, each of its own type."""

    columns: list[_Column]

    def __len__(self) -> int:
        return len(self.columns[0].entries)


def _frame_of(data: Mapping[Any, Any]) -> _Frame:
    """A single entry serves for all rows."""
    columns = []
    for name, x in data.items():
        if isinstance(x, str | float | int):
            own = [_Column(np.array([x], dtype=object if isinstance(x, str) else None))]
        elif found := frames.each_column(x := frames.computed(x, "covariates")):
            own = [_Column(*column) for column in found]
        else:
            own = [_Column(np.atleast_1d(_entries(x)))]
        if len(own) != 1 or own[0].entries.ndim != 1:
            raise ValueError(f"Column {name!r} of covariates must have one entry a row.")
        columns += own
    if not columns:
        raise ValueError("covariates has no columns. Pass None for a model without any.")
    if len(lengths := {len(x.entries) for x in columns} - {1} or {1}) > 1:
        raise ValueError(
            f"The columns of covariates must have the same length, but they have {sorted(lengths)}."
        )
    if (shape := tuple(lengths)) == (1,):
        return _Frame(columns)
    return _Frame([x._replace(entries=np.broadcast_to(x.entries, shape)) for x in columns])


def _entries(data: Any) -> NDArray[Any]:
    """With None for what is masked."""
    if isinstance(data, list | tuple):  # of which numpy would make all text
        return np.array(data, dtype=object)
    array = frames.as_array(data)
    if np.ma.is_masked(data) and array.dtype.kind not in "Mm":
        array = np.where(np.ma.getmaskarray(data), None, array)  # type: ignore[call-overload]
    return array


def _is_text(item: object) -> bool:
    return isinstance(item, str | bytes)


def _columns(data: Any, is_forced: bool) -> list[_Column] | None:
    """Each one by itself, if it `is_forced` or any may hold classes."""
    if isinstance(data, _Frame):
        return data.columns
    if not (is_forced or frames.columns_of_kind(data, "text")):
        if frames.columns_of_kind(data, "time"):
            return None
        with contextlib.suppress(ValueError):
            array = frames.as_array(data)
            is_forced = array.dtype.kind in "OUS" and any(map(_is_text, array.flat))
        if not is_forced:
            return None
    if (found := frames.each_column(data)) is not None:
        return [_Column(*column) for column in found]
    array, is_list = _entries(data), isinstance(data, list | tuple)
    if array.ndim not in (1, 2) or (is_list and array.size and np.ndim(array.flat[0])):
        raise ValueError("covariates must have the same number of entries in every row.")
    return [_Column(x) for x in (array.T if array.ndim == 2 else [array])]


def _plain(label: Any) -> Any:
    """As a model file can hold it: anything but text or a finite number is known by its text."""
    if checks.is_missing(label):
        return None
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Real) and np.isfinite(number := float(label)):
        return int(label) if number.is_integer() else number  # type: ignore[call-overload]
    return str(label)


def _distinct(entries: NDArray[Any]) -> tuple[list[Any], Integers]:
    """The labels, with None for what is missing, and the place of each row's among them."""
    if len(entries) == 1:
        return [_plain(entries[0])], np.zeros(1, dtype=np.int64)
    distinct, number = number_labels(
        entries if entries.dtype.kind in "fiub" else entries.astype(object)
    )
    return [_plain(label) for label in distinct], number


def sorted_classes(labels: Any) -> tuple[Any, ...]:
    return tuple(number_labels(np.fromiter(set(labels) - {None}, dtype=object))[0])


def _classes_of(column: _Column, name: str) -> tuple[Any, ...] | None:
    """None if it holds numbers."""
    if not column.is_categorical and column.entries.dtype.kind not in "OUS":
        return None
    labels, number = _distinct(column.entries)
    if column.is_categorical or not (texts := [x for x in labels if isinstance(x, str)]):
        return sorted_classes(labels) or None if column.is_categorical else None
    if not any(map(_is_text, column.entries)):
        return None
    is_number = np.array([isinstance(label, int | float) for label in labels])[number]
    if is_number.any():
        is_text = np.array([isinstance(label, str) for label in labels])[number]
        row = int(np.argmax(is_text if is_text.sum() <= is_number.sum() else is_number))
        raise ValueError(
            f"Column {name} of covariates holds both text and numbers, such as "
            f"{column.entries[row]!r} in row {row}. Make it all numbers, or all text for classes."
        )
    figures = [
        x for x in texts if x.strip("<>=+- ").replace(",", "").replace(".", "", 1).isdecimal()
    ]
    if len(figures) > len(texts) / 2 and (odd := [x for x in figures if set(x) & set(".,<>")]):
        warn(
            f"Column {name} of covariates is text, so each entry is a class, but entries such as "
            f"{odd[0]!r} look like numbers. Convert it to numbers, or else to a categorical.",
            SqlgpWarning,
        )
    return sorted_classes(labels)


def _codes(labels: list[Any], number: Integers, classes: tuple[Any, ...], name: str) -> Floats:
    """NaN where the label is missing."""
    known: dict[Any, float] = {label: at for at, label in enumerate(classes)} | {None: np.nan}
    codes = np.array([known.get(label, -np.inf) for label in labels], dtype=np.float64)[number]
    for row in np.flatnonzero(codes == -np.inf)[:1]:
        listed = ", ".join(map(repr, classes[:5])) + ", ..." * (len(classes) > 5)
        raise ValueError(
            f"Column {name} of covariates has the class {labels[number[row]]!r} in row {row}, but "
            f"the model knows only {listed}. Map it to one of those, or fit again with a row of "
            "count 0 for it."
        )
    return codes


def _quoted(names: Names, at: int) -> str:
    return repr(names[at]) if names else str(at)


def _joined(columns: list[Floats], legend: Legend) -> Floats:
    """The table, from a column of numbers or of codes for each of the user's."""
    if legend.is_spread:
        columns = [
            x if labels is None else (x[:, None] == np.arange(len(labels))) + 0 * x[:, None]
            for x, labels in zip(columns, legend.classes, strict=True)
        ]
    return np.column_stack(columns)


def _encoded(columns: list[_Column], legend: Legend) -> Floats:
    parts = []
    for at, (column, classes) in enumerate(
        zip(columns, legend.classes or [None] * len(columns), strict=True)
    ):
        name, entries = _quoted(legend.names, at), column.entries
        if classes is not None:
            parts.append(_codes(*_distinct(entries), classes, name))
        elif entries.dtype.kind in "OUS" and any(map(_is_text, entries)):
            raise ValueError(
                f"Column {name} of covariates holds text, but was fitted as numbers. Convert it."
            )
        else:
            parts.append(checks.vector(entries, f"Column {name} of covariates", len(entries)))
    return _joined(parts, legend)


def recoded(coded: Coded, legend: Legend) -> Floats:
    """The table under another legend, which must have all the classes that occur."""
    own, table = coded.legend, coded.table
    if own.classes == legend.classes and own.is_spread == legend.is_spread:
        return table
    if [x is None for x in own.classes] != [x is None for x in legend.classes]:
        raise ValueError("The covariates have classes in other columns than the fitted ones.")
    parts, column = [], 0
    for at, (labels, classes) in enumerate(zip(own.classes, legend.classes, strict=True)):
        part = table[:, column : column + (len(labels) if labels and own.is_spread else 1)]
        column += part.shape[1]
        if labels is None or classes is None:
            parts.append(part[:, 0])
            continue
        codes = part[:, 0]
        if own.is_spread:
            if ((part > 0) & (part < 1)).any():
                raise ValueError("Areas whose members differ in class have no class of their own.")
            codes = part @ np.arange(1.0, len(labels) + 1) - 1
        found = _codes(
            [*labels, None], _whole(codes) % (len(labels) + 1), classes, _quoted(own.names, at)
        )
        parts.append(np.where(codes == NO_CLASS, NO_CLASS, found))
    return _joined(parts, legend)


def _with_names(data: Any, order: Names = None) -> tuple[Any, Names]:
    """A mapping with just the names of `order` is put in that order."""
    data = frames.computed(data, "covariates")
    if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        raise TypeError("covariates is a list of records. Pass a dict of columns, or a data frame.")
    if isinstance(data, Mapping):
        if order and len(data) == len(order) and all(name in data for name in order):
            data = {name: data[name] for name in order}
        return _frame_of(data), tuple(map(str, data))
    names = checks.column_names(data)
    if names is None and isinstance(single := getattr(data, "name", None), str) and single:
        names = (single,)
    return data, names


def _require_rows(table: NDArray[Any], n: int) -> None:
    if len(table) != n:
        raise ValueError(
            f"covariates needs a row for each of the {n} rows, but its shape is {table.shape}."
        )


def read_covariates(data: Any, n: int, is_spread: bool = False) -> Coded:
    """Uncopied if possible. What is missing is NaN."""
    if not isinstance(data, Coded):
        data, names = _with_names(data)
        if (columns := _columns(data, False)) is None:
            data = Coded(checks.matrix(data, "covariates", vector_is_column=True), Legend(names))
        else:
            classes = tuple(_classes_of(x, _quoted(names, at)) for at, x in enumerate(columns))
            legend = Legend(names, classes, is_spread) if any(classes) else Legend(names)
            data = Coded(_encoded(columns, legend), legend)
    _require_rows(data.table, n)
    return data


def covariates_like(data: Any, n: int, legend: Legend, p: int) -> Coded:
    """For a model that was fitted with this legend and p columns. One row serves for all."""
    width, table = legend.n_given(p), None
    is_table = type(data) is np.ndarray and data.ndim == 2 and data.dtype.kind == "f"
    if is_table and legend.classes and _has_shares(data, legend, p):
        data = Coded(data, legend)
    if is_table and not legend.classes:
        names, table = None, data
    elif isinstance(data, Coded):
        names = data.legend.names
    else:
        data, names = _with_names(data, legend.names)
        if not hasattr(data, "__len__") or _is_text(data):
            data = [data]
        elif width > 1 and _is_one_row(data, width):
            index = list(getattr(data, "index", ()) if hasattr(data, "iloc") else ())
            names = tuple(index) if index and all(map(_is_text, index)) else None
            data = [list(data)]
    checks.require_same_columns(
        names, legend.names, "covariates", "" if legend.classes else _DUMMIES
    )
    columns = None
    if isinstance(data, Coded):
        found = data.legend.n_given(data.table.shape[1])
    elif table is None and not n and not len(data):
        found, table = width, np.empty((0, p))
    elif table is None and (columns := _columns(data, bool(legend.classes))) is not None:
        found = len(columns)
    else:
        table = checks.matrix(data, "covariates", vector_is_column=True) if table is None else table
        found = table.shape[1]
    if found != width:
        raise ValueError(f"covariates has {found} columns, but the model was fitted with {width}.")
    legend = legend._replace(names=names or legend.names)
    if table is None:
        table = recoded(data, legend) if columns is None else _encoded(columns, legend)
    if len(table) == 1 and n != 1:
        require_finite_covariates(table := checks.as_float64(table), legend)
        table = np.broadcast_to(table, (n, p))
    _require_rows(table, n)
    return Coded(table, legend)


def _has_shares(table: Floats, legend: Legend, p: int) -> bool:
    """Whether it has each class's share, as the `covariates` of a summary of members' areas do."""
    if not legend.is_spread or not table.shape[1] == p != len(legend.classes):
        return False
    parts = (table[:, factor.columns] for factor in legend.factors)
    return not any((x < 0).any() or (np.abs(x.sum(axis=1) - 1) > 1e-6).any() for x in parts)


def _is_one_row(data: Any, width: int) -> bool:
    if isinstance(data, list | tuple):
        return len(data) == width and all(_is_text(x) or np.ndim(x) == 0 for x in data)
    return getattr(data, "shape", None) == (width,)


def is_for_all(data: Any, width: int) -> bool:
    """Whether these covariates are one row, for a model with so many columns."""
    if isinstance(data, Mapping):
        return all(np.size(entry) == 1 for entry in data.values())
    return len(data) == 1 or (width > 1 and _is_one_row(data, width))


def require_finite_covariates(table: Floats, legend: Legend, first_row: int = 0) -> None:
    try:
        checks.require_finite(table, "covariates")
    except ValueError:
        for at, column in enumerate(table.T):
            name = f"Column {_quoted(legend.column_names, at)} of covariates"
            checks.require_finite(column, name, first_row=first_row)


def own_copy(coded: Coded, unused: Flags) -> Coded:
    """A private float64 one, which is finite except in `unused` rows; there it may be NaN."""
    table = np.array(coded.table, dtype=np.float64, order="C")
    used = np.where(unused[:, None] & np.isnan(table), 0, table) if unused.any() else table
    require_finite_covariates(used, coded.legend)
    return Coded(table, coded.legend)
