"""Numbering rows that belong together, and pooling their statistics."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from sqlgp._runtime.types import Flags, Floats, Integers

_Array = TypeVar("_Array", Floats, Integers)


def number_rows(table: Floats | Integers) -> tuple[Integers, Integers]:
    """Number the distinct rows in sorted order: a first row of each, and every row's number."""
    keys = _sort_keys(table)
    order = np.lexsort(keys[::-1]) if len(keys) > 1 else np.argsort(keys[0])
    is_new = np.zeros(len(table), dtype=bool)
    is_new[:1] = True
    for key in keys:
        ordered = key[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    number = np.empty(len(table), dtype=np.int64)
    number[order] = np.cumsum(is_new) - 1
    return np.minimum.reduceat(order, np.flatnonzero(is_new)), number


def _sort_keys(table: Floats | Integers) -> list[NDArray[Any]]:
    """The columns, packed into one where they fit, since one key sorts many times faster."""
    columns = list(table.T)
    if table.dtype.kind != "i" or not len(table):
        return columns
    spans = [int(column.max()) - int(column.min()) + 1 for column in columns]
    if math.prod(spans) >= 2**63:
        return columns
    packed = np.zeros(len(table), dtype=np.int64)
    for column, span in zip(columns, spans, strict=True):
        packed = packed * span + (column - column.min())
    return [packed]


def number_labels(labels: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """The distinct labels in sorted order, and the place of each row's label among them."""
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)
    # Hashing every row and sorting the few labels beats sorting Python objects.
    distinct = list(dict.fromkeys(labels))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=repr)
    place = {label: i for i, label in enumerate(distinct)}
    number = np.fromiter(map(place.__getitem__, labels), dtype=np.int64, count=len(labels))
    return np.fromiter(distinct, dtype=object, count=len(distinct)), number


def join_labels(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Both arrays end to end, without turning the number 1 into the text "1"."""
    return np.concatenate([a, b], dtype=None if a.dtype.kind == b.dtype.kind else object)


def hash_rows(columns: Iterable[Floats]) -> NDArray[np.uint64]:
    """A key that is equal for equal rows, and sorts far quicker than many columns do."""
    key: Any = np.uint64(0)
    for column in columns:
        key = (key ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(29)
    return key


class Runs:
    """Items that are sorted by their number, from 0, with at least one of each number."""

    def __init__(self, number: Integers, starts: Integers | None = None) -> None:
        self.number = number
        self.starts = np.flatnonzero(np.diff(number, prepend=-1)) if starts is None else starts
        self.sizes = np.diff(self.starts, append=len(number))
        self.are_single = len(self.starts) == len(number)

    @classmethod
    def of_sizes(cls, sizes: Integers) -> Self:
        return cls(np.arange(len(sizes)).repeat(sizes), np.cumsum(sizes) - sizes)

    @property
    def edges(self) -> Integers:
        """The starts, and then the end."""
        return np.append(self.starts, len(self.number))

    def items_of(self, runs: Integers) -> tuple[Integers, "Runs"]:
        """The items of some runs, one run after another, and the runs that they then make."""
        chosen = Runs.of_sizes(self.sizes[runs])
        return np.arange(len(chosen.number)) + chosen.spread(
            self.starts[runs] - chosen.starts
        ), chosen

    def sums(self, terms: _Array) -> _Array:
        """Over each run, along the last axis."""
        return terms if self.are_single else np.add.reduceat(terms, self.starts, axis=-1)

    def means(self, terms: Floats, weights: Floats) -> Floats:
        """The same, weighted. A run of one item keeps its value to the last bit."""
        return terms if self.are_single else self.sums(terms * self.shares(weights))

    def shares(self, weights: Floats) -> Floats:
        return weights / self.spread(self.sums(weights))

    def spread(self, values: _Array) -> _Array:
        """Each run's value for each of its items, along the last axis."""
        return values if self.are_single else values.repeat(self.sizes, axis=-1)


class Pooled(NamedTuple):
    values: Floats
    count: Floats  # type: ignore[assignment]  # hides tuple.count
    variance: Floats | None


class Scatter(NamedTuple):
    """What is known of the scatter within each of m groups."""

    dof: Floats  # its degrees of freedom
    squares: Floats  # the sum of squared deviations, each times its count
    log_counts: float  # the term of E that relates the rows' density to that of the means
    residuals: Floats | None = None  # of pooled rows, summed without their weights

    @property
    def is_given(self) -> bool:
        """By variances, rather than by the rows that were pooled."""
        return self.residuals is None


def sample_variance(squares: Floats, count: Floats) -> Floats:
    """The variance with ddof=1 from sums of squared deviations; NaN where count <= 1."""
    return np.divide(squares, count - 1, out=np.full(len(count), np.nan), where=count > 1)


def sum_of_squares(variance: Floats, count: Floats) -> Floats:
    """The inverse of `sample_variance`."""
    return np.where(count > 1, variance, 0) * np.maximum(count - 1, 0)


def sums_by(number: Integers, terms: Floats | Flags, n: int = 0) -> Floats:
    """Over the entries of each number, for at least n numbers."""
    return np.asarray(np.bincount(number, terms, n), dtype=np.float64)


def pool(number: Integers, values: Floats, count: Floats, variance: Floats | None = None) -> Pooled:
    """The mean, count and variance of all the observations behind the rows of each number."""
    total = sums_by(number, count)
    live = count > 0
    # Work from the heaviest member's value, so that a lone row is unchanged, an offset costs
    # nothing, and rounding cannot take the mean outside the range of the values.
    most, anchor = np.zeros(len(total)), np.full(len(total), np.nan)
    np.maximum.at(most, number, count)
    heaviest = live & (count == most[number])
    anchor[number[heaviest]] = values[heaviest]
    shifted = np.where(live, values, anchor[number]) - anchor[number]
    mean = sums_by(number, count * shifted) / np.where(total > 0, total, 1)
    if variance is not None:
        squares = sum_of_squares(variance, count) + count * (shifted - mean[number]) ** 2
        variance = sample_variance(sums_by(number, squares), total)
    return Pooled(anchor + mean, total, variance)


def pool_columns(number: Integers, table: Floats, count: Floats) -> Floats:
    """The count-weighted means of each column."""
    return np.column_stack([pool(number, column, count).values for column in table.T])


def scatter_of_variances(data: Pooled, hidden: Flags | None = None) -> Scatter | None:
    """A group whose value is `hidden` shows none."""
    if data.variance is None:
        return None
    count = data.count if hidden is None else np.where(hidden, 1, data.count)
    dof, squares = np.maximum(count - 1, 0), sum_of_squares(data.variance, count)
    return Scatter(dof, squares, float(np.log(count).sum()))


def scatter_among_rows(
    number: Integers, rows: Pooled, pooled: Pooled, has_ties: bool
) -> Scatter | None:
    """The scatter of rows, all of positive count, about the pooled values of their numbers.

    Rows that are all equal are more likely copies than perfect measurements, and do not count.
    With `has_ties` they may be equal by chance, and count unless no rows differ at all.
    """
    if len(rows.values) == len(pooled.values):
        return None
    residuals = rows.values - pooled.values[number]
    if not (squares := sums_by(number, rows.count * residuals**2)).any():
        return None
    dof = np.where(has_ties | (squares > 0), np.bincount(number) - 1.0, 0)
    log_counts = np.log(pooled.count) - sums_by(number, np.log(rows.count))
    return Scatter(dof, squares, float(log_counts[dof > 0].sum()), sums_by(number, residuals))
