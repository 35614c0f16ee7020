"""The table that every model is fitted on."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqlgp._data import checks
from sqlgp._data.grid import Grid
from sqlgp._data.pooling import join_labels, number_labels, number_rows, pool
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Floats, Integers

_SUPPRESSED = "If it is suppressed, drop the row or set its count to 0; do not write 0 for it."


class Provenance(NamedTuple):
    """What is known of a summary beyond its five fields."""

    names: tuple[str, ...] | None = None  # of the location columns
    labels: NDArray[Any] | None = None  # of the groups, when rows were grouped by label
    statistic: str = "mean"
    has_all_rows: bool = True  # False once small groups have been dropped


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Summary:
    """An immutable table with a location, a statistic and a count for each group.

    Parameters
    ----------
    locations : array-like of shape (m, d) or (m,)
        A representative point of each group. A data frame's column names are kept.
    values : array-like of shape (m,)
        The statistic on the data's own scale: a mean, a rate (events / exposure), a proportion
        or a median.
    count : array-like of shape (m,), or one number for all
        Observations, trials or exposure. A row with count 0 carries no information.
    variance : array-like of shape (m,), optional
        The sample variance within each group, with ``ddof=1``. May be NaN where count <= 1.
    cell_size : float or array-like of shape (d,), optional
        Says that the locations are the centres of cells of one regular grid.

    Examples
    --------
    >>> from sqlgp import Summary
    >>> Summary([[0.5, 0.5], [1.5, 0.5]], values=[3.1, 4.2], count=[12, 40], cell_size=1)
    Summary(2 groups, 2 axes, total count 52, cell_size=1.0)
    """

    locations: Floats
    values: Floats
    count: Floats
    variance: Floats | None
    cell_size: float | Floats | None
    _provenance = Provenance()

    def __init__(
        self,
        locations: ArrayLike,
        values: ArrayLike,
        count: ArrayLike,
        variance: ArrayLike | None = None,
        cell_size: ArrayLike | None = None,
    ) -> None:
        self.__setstate__(_checked(locations, values, count, variance, cell_size))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for field in fields.values():
            if isinstance(field, np.ndarray):
                field.flags.writeable = False
        self.__dict__.update(fields)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        dim = self.locations.shape[1]
        parts = [f"{len(self)} {'group' if len(self) == 1 else 'groups'}"]
        parts.append(f"{dim} {'axis' if dim == 1 else 'axes'}")
        parts.append(f"total count {self.count.sum():.10g}")
        if self.variance is not None:
            parts.append("with variances")
        if self.cell_size is not None:
            parts.append(f"cell_size={np.asarray(self.cell_size).tolist()}")
        return f"Summary({', '.join(parts)})"

    def merge(self, other: "Summary") -> "Summary":
        """The summary of the rows behind both tables.

        Groups are matched by cell, by label if both tables came from
        ``summarize(..., groups=...)``, and otherwise by location. The result has variances if
        both tables do.

        Examples
        --------
        >>> from sqlgp import summarize
        >>> first = summarize([0.1, 0.2], [1.0, 3.0], cell_size=1)
        >>> first.merge(summarize([0.7], [8.0], cell_size=1)).values
        array([4.])
        """
        _check_mergeable(self, other)
        locations = np.concatenate([self.locations, other.locations])
        count = np.concatenate([self.count, other.count])
        variance = None
        if self.variance is not None and other.variance is not None:
            variance = np.concatenate([self.variance, other.variance])

        ours, theirs = self._provenance, other._provenance
        labels = None
        if ours.labels is not None and theirs.labels is not None:
            labels, number = number_labels(join_labels(ours.labels, theirs.labels))
            locations = np.column_stack([pool(number, x, count).values for x in locations.T])
        else:
            size = cell_sizes(self)
            keys = (
                locations if size is None else _common_cells(self.locations, other.locations, size)
            )
            first, number = number_rows(keys)
            locations = locations[first]
        pooled = pool(number, np.concatenate([self.values, other.values]), count, variance)
        merged = Summary(locations, pooled.values, pooled.count, pooled.variance, self.cell_size)
        return with_provenance(merged, Provenance(ours.names or theirs.names, labels))


def _common_cells(a: Floats, b: Floats, size: Floats) -> Integers:
    """The cells of both tables' centres. Only centres that were rounded may be a little apart."""
    both = np.concatenate([a, b])
    try:
        grid = Grid.through(both, size)
    except ValueError:
        grid = None
    if grid is None or (
        grid.misfit(both) and not any(Grid.through(x, size).misfit(x) for x in (a, b))
    ):
        raise ValueError(
            "Cannot merge: the two grids are not aligned. Summarize both with one origin."
        )
    return grid.cells(both)


def with_provenance(fresh: Summary, provenance: Provenance) -> Summary:
    """Complete a summary that nobody else holds yet."""
    fresh.__dict__["_provenance"] = provenance
    return fresh


def as_summary(X: Any, y: Any, count: Any, variance: Any, cell_size: Any) -> Summary:
    """The summary that the arguments of ``fit`` describe, with errors that use their names."""
    if isinstance(X, Summary):
        if any(column is not None for column in (y, count, variance, cell_size)):
            raise ValueError(
                "A Summary holds its own y, count, variance and cell_size; pass it alone."
            )
        return X
    if y is None:
        raise ValueError(
            "fit requires y to be passed, but the target y is None. Pass X and y, or a Summary."
        )
    summary = Summary.__new__(Summary)
    count = 1 if count is None else count
    summary.__setstate__(_checked(X, y, count, variance, cell_size, ("X", "y")))
    return summary


def cell_sizes(summary: Summary) -> Floats | None:
    """The cell size on each axis."""
    if summary.cell_size is None:
        return None
    return np.full(summary.locations.shape[1], summary.cell_size, dtype=np.float64)


def _checked(
    locations: Any,
    values: Any,
    count: Any,
    variance: Any,
    cell_size: Any,
    names: tuple[str, str] = ("locations", "values"),
) -> dict[str, Any]:
    """Private copies of the fields of a valid summary."""
    points = checks.matrix(locations, names[0], vector_is_column=names[0] == "locations")
    points = np.array(points, dtype=np.float64, order="C")
    m, dim = points.shape
    if m == 0:
        raise ValueError(f"{names[0]} has no rows; at least one group is needed.")
    checks.require_finite(points, names[0])

    count = checks.scalar_or_vector(count, "count", m).copy()
    checks.require(count >= 0, count, "count", "it cannot be negative. " + checks.DROP_ROW)
    rule = f"it must be 0 or at least {SMALLEST_NUMBER:g}."
    checks.require((count == 0) | (count >= SMALLEST_NUMBER), count, "count", rule)
    values = checks.vector(values, names[1], m, ignored=count == 0).copy()
    checks.require_finite(np.where(count > 0, values, 0), names[1], _SUPPRESSED)
    if variance is not None:
        variance = checks.vector(variance, "variance", m, ignored=count == 0).copy()
        used = np.where((count == 0) | ((count <= 1) & np.isnan(variance)), 0, variance)
        remedy = "It may be NaN only where count is 1. Fill it in, or pass no variance at all."
        checks.require_finite(used, "variance", remedy)
        checks.require(used >= 0, used, "variance", "it cannot be negative.")
    if cell_size is not None:
        size = checks.per_axis(cell_size, "cell_size", dim, positive=True)
        Grid.through(points, size)
        cell_size = size if np.ndim(cell_size) else float(size[0])
    return {
        "locations": points,
        "values": values,
        "count": count,
        "variance": variance,
        "cell_size": cell_size,
        "_provenance": Provenance(checks.column_names(locations)),
    }


def _check_mergeable(a: Summary, b: Summary) -> None:
    if not isinstance(b, Summary):
        raise TypeError(f"merge needs another Summary, not {type(b).__name__}.")
    ours, theirs = a._provenance, b._provenance
    if "median" in (ours.statistic, theirs.statistic):
        fault = "medians do not determine the median of the pooled rows. Summarize those instead"
    elif not (ours.has_all_rows and theirs.has_all_rows):
        fault = "min_count has dropped rows. Merge first, and drop small groups afterwards"
    elif a.locations.shape[1] != b.locations.shape[1]:
        fault = f"the locations have {a.locations.shape[1]} and {b.locations.shape[1]} axes"
    elif ours.names and theirs.names and ours.names != theirs.names:
        fault = f"the location columns are {list(ours.names)} and {list(theirs.names)}"
    elif not np.array_equal(np.asarray(cell_sizes(a)), np.asarray(cell_sizes(b))):
        fault = f"cell_size is {a.cell_size} in one and {b.cell_size} in the other"
    elif (ours.labels is None) != (theirs.labels is None):
        fault = "only one of the two was grouped by label"
    else:
        return
    raise ValueError(f"Cannot merge: {fault}.")
