"""From raw rows to a Summary."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sqlgp._core import rows
from sqlgp._data import checks, frames
from sqlgp._data.covariates import Coded, read_covariates, require_finite_covariates
from sqlgp._data.geometry import read_points
from sqlgp._data.grid import Grid, check_resolution
from sqlgp._data.labels import read_labels
from sqlgp._data.periods import read_periods
from sqlgp._data.pooling import Pooled, number_rows, pool, sample_variance
from sqlgp._data.summary import Provenance, Summary, coded_covariates, with_provenance
from sqlgp._runtime.limits import LARGEST_NUMBER, SMALLEST_NUMBER
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Integers

_BLOCK = 1 << 18


class _Unset(int):
    """The default of `min_count`, which must not drop a group whose exposure is under 1."""


KEEP_ALL = _Unset(1)


class NothingCountedError(ValueError):
    """Every row has count 0."""


def summarize(
    X: ArrayLike,
    y: ArrayLike,
    *,
    cell_size: ArrayLike | None = None,
    origin: ArrayLike = 0,
    groups: ArrayLike | None = None,
    statistic: str = "mean",
    min_count: float = KEEP_ALL,
    covariates: ArrayLike | None = None,
    count: ArrayLike | None = None,
    period: ArrayLike | None = None,
) -> Summary:
    """Summarize raw rows by the cells of a grid, or by labels.

    Parameters
    ----------
    X : array-like of shape (n, d) or (n,)
        The location of each row.
    y : array-like of shape (n,)
        The observations.
    cell_size : float or array-like of shape (d,), optional
        Group by cells of this size; the locations are the cell centres. Cells are half-open,
        and a point on an edge, up to rounding, belongs to the upper cell.
    origin : float or array-like of shape (d,), default 0
        A corner of one cell.
    groups : array-like of shape (n,), optional
        Group by these labels (numbers, texts, dates or tuples) instead; the locations are the
        centroids.
    statistic : {"mean", "median"}, default "mean"
    min_count : float, optional
        Drop groups with fewer rows, or with a smaller sum of `count`. By default all are kept.
    covariates : array-like of shape (n, p), optional
        The summary keeps each group's means of these. Text or categories split a group into a row
        for each class.
    count : array-like of shape (n,), or one number for all, optional
        For rows that are themselves means or rates: the observations or the exposure behind each.
        A group's count is their sum, and its value, centroid and covariates are weighted by them.
        A row of count 0 is left out, and its y and covariates may be missing.
    period : array-like of shape (n,), or one for all, optional
        As in `Summary`. A group has a row for each of its periods.

    Returns
    -------
    Summary
        One row for each occupied cell or label, in sorted order. It has variances unless a row's
        count is other than 0 or 1: means do not show the scatter of the observations behind them.

    Examples
    --------
    >>> from sqlgp import summarize
    >>> summary = summarize([0.1, 0.3, 1.2], [1.0, 3.0, 7.0], cell_size=1)
    >>> summary.locations.ravel(), summary.values, summary.count
    (array([0.5, 1.5]), array([2., 7.]), array([2., 1.]))
    >>> summarize([0.1, 0.3], [1.0, 3.0], cell_size=1, count=[1.5, 0.5]).values
    array([1.5])
    """
    if (cell_size is None) == (groups is None):
        raise ValueError("Pass either cell_size or groups, and not both.")
    checks.choice(statistic, "statistic", ("mean", "median"))
    if statistic == "median" and count is not None:
        raise ValueError(
            "Rows with a count do not determine the median of the observations behind them. Use "
            "statistic='mean', or pass the rows themselves to Summary."
        )
    min_count = checked_min_count(min_count)
    X, crs = read_points(frames.computed(X, "X"), "X")
    points = checks.as_float64(checks.matrix(X, "X", vector_is_column=True))
    n, dim = points.shape
    if n == 0:
        raise ValueError("X has no rows; there is nothing to summarize.")
    weights = None if count is None else _weights(count, n)
    unused = None if weights is None else weights == 0
    observed = checks.vector(y, "y", n, ignored=unused)
    checks.require_finite(observed if unused is None else np.where(unused, 0, observed), "y")
    bounds = _bounds(points)

    labels = None
    if groups is None:
        grid = Grid(
            checks.per_axis(origin, "origin", dim, positive=False),
            checks.per_axis(cell_size, "cell_size", dim, positive=True),
        )
        number, cells = _number_cells(points, grid, bounds)
        locations = grid.centres(cells)
    else:
        labels, number = read_labels(groups, "groups", n)
        locations = _means(number, points, len(labels), weights)

    coded, periods, kinds = None, None, []
    if period is not None:
        periods = read_periods(period, n)
        kinds.append(np.unique(periods.time, return_inverse=True)[1])
    if covariates is not None:
        coded = read_covariates(covariates, n)
        table = checks.as_float64(coded.table)
        used = table if unused is None else np.where(unused[:, None], 0, table)
        require_finite_covariates(used, coded.legend)
        kinds += [used[:, factor.column].astype(np.int64) for factor in coded.legend.factors]
    if kinds:
        first, apart = number_rows(np.column_stack([number, *kinds]))
        locations, labels = (
            locations[number[first]],
            None if labels is None else labels[number[first]],
        )
        number, periods = apart, periods and periods.take(first)

    values, total, variance = _pooled(number, observed, len(locations), weights)
    if statistic == "median":
        values = _medians(number, observed, total.astype(np.int64))
    kept = total > 0
    labels = None if labels is None else labels[kept]
    provenance = Provenance(checks.column_names(X), labels, statistic, crs=crs)
    if not kept.any():
        raise NothingCountedError("count is 0 in every row; there is nothing to summarize.")
    if coded is not None:
        coded = Coded(_means(number, table, len(kept), weights)[kept], coded.legend)
        provenance = provenance._replace(legend=coded.legend, has_mean_covariates=True)
    variance = None if variance is None else variance[kept]
    summary = Summary(
        locations[kept],
        values[kept],
        total[kept],
        variance,
        cell_size,
        covariates=coded,
        period=periods and periods.take(kept),
    )
    return without_small_groups(with_provenance(summary, provenance), min_count)


def checked_min_count(min_count: object) -> float:
    return 0.0 if isinstance(min_count, _Unset) else checks.real(min_count, "min_count")


def without_small_groups(summary: Summary, min_count: float) -> Summary:
    kept, provenance = summary.count >= min_count, summary._provenance
    if kept.all():
        return summary
    if not kept.any():
        largest = summary.count.max()
        raise ValueError(f"min_count is {min_count:g}, but the largest group has {largest:g}.")
    variance = None if summary.variance is None else summary.variance[kept]
    columns = summary.locations[kept], summary.values[kept], summary.count[kept], variance
    labels = None if provenance.labels is None else provenance.labels[kept]
    provenance = provenance._replace(labels=labels, has_all_rows=False)
    coded = coded_covariates(summary)
    periods = summary._periods and summary._periods.take(kept)
    means = None if coded is None else Coded(coded.table[kept], coded.legend)
    return with_provenance(
        Summary(*columns, summary.cell_size, covariates=means, period=periods), provenance
    )


def _weights(count: ArrayLike, n: int) -> Floats:
    weights = checks.scalar_or_vector(count, "count", n)
    checks.require(weights >= 0, weights, "count", "it cannot be negative. " + checks.DROP_ROW)
    rule = f"it must be 0 or at least {SMALLEST_NUMBER:g}."
    checks.require((weights == 0) | (weights >= SMALLEST_NUMBER), weights, "count", rule)
    return weights


def _bounds(points: Floats) -> Floats:
    """The least and greatest coordinates, as two rows; an error unless all are finite."""
    parts = run_blocks(
        lambda begin, end: [rows.extremes(x) for x in points[begin:end].T],
        len(points),
        _BLOCK // 4,
    )
    ranges = np.array(parts)
    if not (np.abs(ranges) <= LARGEST_NUMBER).all():
        checks.require_finite(points, "X")
    return np.array([ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)])


def _number_cells(points: Floats, grid: Grid, bounds: Floats) -> tuple[Integers, Integers]:
    """Number cells in sorted order: each row's number, and the cell of each number."""
    check_resolution(np.abs(np.vstack([bounds, grid.origin])).max(axis=0), grid.size)
    first, last = grid.cells(bounds)
    shape = last - first + 1
    size = math.prod(shape.tolist())
    if size >= 2**63:
        cells = grid.cells(points)
        member, number = number_rows(cells)
        return number, cells[member]

    number = np.empty(len(points), dtype=np.int64)
    run_blocks(
        lambda begin, end: rows.cell_numbers(
            points[begin:end], grid.origin, grid.size, first, shape, number[begin:end]
        ),
        len(points),
        _BLOCK,
    )
    # A bin for every cell of the bounding box needs no sorting, but pays only if they are few.
    if size <= len(points) + 4096:
        places = np.arange(size)
    else:
        places, number = np.unique(number, return_inverse=True)
    cells = np.empty((len(places), len(shape)), dtype=np.int64)
    for axis in reversed(range(len(shape))):
        places, cells[:, axis] = np.divmod(places, shape[axis])
    return number, first + cells


def _moments(number: Integers, y: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """The count, mean and sum of squared deviations of each numbered group."""
    state = np.zeros((size, 4))
    rows.moments(number, y, state)
    return state[:, 0], state[:, 1] + state[:, 2], state[:, 3]


def _pooled(number: Integers, y: Floats, size: int, weights: Floats | None) -> Pooled:
    """The mean, count and any variance of each numbered group."""
    if weights is None:
        count, values, squares = _moments(number, y, size)
        return Pooled(values, count, sample_variance(squares, count))
    # The scatter of k means has k - 1 degrees of freedom, and a Summary's variance has count - 1.
    are_single = ((weights == 0) | (weights == 1)).all()
    values, count, variance = pool(number, y, weights, np.zeros(len(y)) if are_single else None)
    rest = 0, size - len(count)
    variance = None if variance is None else np.pad(variance, rest)
    return Pooled(np.pad(values, rest), np.pad(count, rest), variance)


def _means(number: Integers, table: Floats, size: int, weights: Floats | None) -> Floats:
    if weights is None:
        return np.column_stack([_moments(number, x, size)[1] for x in table.T])
    return np.column_stack([_pooled(number, x, size, weights).values for x in table.T])


def _medians(number: Integers, y: Floats, count: Integers) -> Floats:
    ordered = y[np.lexsort((y, number))]
    start = np.cumsum(count) - count
    low = ordered.take(start + (count - 1) // 2, mode="clip")
    high = ordered.take(start + count // 2, mode="clip")
    return (low + high) / 2
