"""The table that every model is fitted on."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqlgp._data import checks
from sqlgp._data.areas import Areas, covariates_of
from sqlgp._data.bounds import own_bounds
from sqlgp._data.classes import Legend
from sqlgp._data.covariates import Coded, covariates_like, own_copy, read_covariates
from sqlgp._data.geometry import Crs, read_points
from sqlgp._data.grid import Grid
from sqlgp._data.periods import Periods, read_periods
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.limits import SMALLEST_NUMBER
from sqlgp._runtime.types import Flags, Floats

_SUPPRESSED = (
    "If it is suppressed, pass its bounds on the scale of the values, as in (1 / count, 9 / count) "
    "for a rate of 1 to 9 events. If nothing is known of it, set its count to 0. Do not write 0."
)


class Provenance(NamedTuple):
    """What is known of a summary beyond its fields."""

    names: tuple[str, ...] | None = None  # of the location columns
    labels: NDArray[Any] | None = None  # of the groups, when rows were grouped by label
    statistic: str = "mean"
    has_all_rows: bool = True  # False once small groups have been dropped
    legend: Legend = Legend()  # of the covariates
    has_mean_covariates: bool = False  # whether they are means over each group's raw rows
    crs: Crs | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Summary:
    """An immutable table with a location, a statistic and a count for each group.

    Parameters
    ----------
    locations : array-like of shape (m, d) or (m,), GeoSeries of points, or Areas
        A representative point of each group. A data frame's column names are kept. Areas become
        the attribute `areas`, and `locations` is then their centroids.
    values : array-like of shape (m,)
        The statistic on the data's own scale: a mean, a rate (events / exposure), a proportion
        or a median.
    count : array-like of shape (m,), or one number for all
        Observations, trials or exposure. A row with count 0 carries no information.
    variance : array-like of shape (m,), optional
        The sample variance within each group, with ``ddof=1``. May be NaN where count <= 1.
    cell_size : float or array-like of shape (d,), optional
        Says that the locations are the centres of cells of one regular grid.
    covariates : array-like of shape (m, p), optional
        Numbers that the latent mean is linear in, and text or categories, which are classes with an
        effect each. Rows at one place with different covariates, such as age bands, stay separate
        rows. A data frame's column names are kept.
    bounds : (low, high), optional
        Each a number or an array, on the scale of `values`, ends included and infinite if open.
        They are read only where the value is missing, and say in what range it lies.
    period : array-like of shape (m,), optional
        Each row's year, month or the like: numbers, dates or pandas periods, spaced in any way.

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
    bounds: tuple[Floats, Floats] | None = None
    areas: Areas | None = None
    _provenance = Provenance()
    _covariates = cast("Floats | None", None)  # with classes as the legend says
    _periods = cast("Periods | None", None)

    def __init__(
        self,
        locations: ArrayLike | Areas,
        values: ArrayLike,
        count: ArrayLike,
        variance: ArrayLike | None = None,
        cell_size: ArrayLike | None = None,
        *,
        covariates: Any = None,
        bounds: Any = None,
        period: Any = None,
    ) -> None:
        self.__setstate__(
            _checked(locations, values, count, variance, cell_size, covariates, bounds, period)
        )

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for field in (*fields.values(), *(fields.get("bounds") or ())):
            if isinstance(field, np.ndarray):
                field.flags.writeable = False
        self.__dict__.update(fields)

    @cached_property
    def covariates(self) -> NDArray[Any] | None:
        """If any column holds classes, an array of objects."""
        if (coded := coded_covariates(self)) is None:
            return None
        table = coded.labelled()
        table.flags.writeable = False
        return table

    @cached_property
    def period(self) -> NDArray[Any] | None:
        """Numbers, or dates to the millisecond. A pandas period is its start."""
        if self._periods is None:
            return None
        shown = self._periods.shown().view()
        shown.flags.writeable = False
        return shown

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        dim = self.locations.shape[1]
        parts = [f"{len(self)} {'group' if self.areas is None else 'area'}{'s' * (len(self) != 1)}"]
        parts.append(f"{dim} {'axis' if dim == 1 else 'axes'}")
        parts.append(f"total count {self.count.sum():.10g}")
        if self.variance is not None:
            parts.append("with variances")
        if self._covariates is not None:
            p = self._provenance.legend.n_given(self._covariates.shape[1])
            parts.append(f"{p} {'covariate' if p == 1 else 'covariates'}")
        if self._periods is not None:
            n = len(np.unique(self._periods.time))
            parts.append(f"{n} {'period' if n == 1 else 'periods'}")
        if n_hidden := int(hidden_rows(self).sum()):
            parts.append(f"{n_hidden} bounded")
        if self.cell_size is not None:
            parts.append(f"cell_size={np.asarray(self.cell_size).tolist()}")
        return f"Summary({', '.join(parts)})"

    def merge(self, other: "Summary") -> "Summary":
        """The summary of the rows behind both tables.

        Groups are matched by cell or area, by label if both tables came from
        ``summarize(..., groups=...)``, and otherwise by location. The result has variances if
        both tables do. Covariates from `summarize` are averaged. Rows that differ in any other
        covariates or in their period stay separate rows, and so does each bounded row.

        Examples
        --------
        >>> from sqlgp import summarize
        >>> first = summarize([0.1, 0.2], [1.0, 3.0], cell_size=1)
        >>> first.merge(summarize([0.7], [8.0], cell_size=1)).values
        array([4.])
        """
        from sqlgp._data.merging import merge  # which makes summaries, and so imports this

        return merge(self, other)


def with_provenance(fresh: Summary, provenance: Provenance) -> Summary:
    """Complete a summary that nobody else holds yet."""
    fresh.__dict__["_provenance"] = provenance
    return fresh


def with_counts(summary: Summary, count: Floats) -> Summary:
    """The same table, in which some counts have become 0."""
    changed = Summary.__new__(Summary)
    changed.__setstate__(vars(summary) | {"count": count})
    return changed


def as_summary(X: Any, y: Any, count: Any, **columns: Any) -> Summary:
    """The summary that the arguments of ``fit`` describe, with errors that use their names."""
    if isinstance(X, Summary):
        if any(column is not None for column in (y, count, *columns.values())):
            raise ValueError(
                "A Summary holds its own y, count, variance, cell_size, covariates, bounds and "
                "period; pass it alone."
            )
        return X
    if y is None:
        raise ValueError(
            "fit requires y to be passed, but the target y is None. Pass X and y, or a Summary."
        )
    summary = Summary.__new__(Summary)
    summary.__setstate__(_checked(X, y, 1 if count is None else count, **columns, names=("X", "y")))
    return summary


def coded_covariates(summary: Summary) -> Coded | None:
    table = summary._covariates
    return None if table is None else Coded(table, summary._provenance.legend)


def hidden_rows(summary: Summary) -> Flags:
    """The rows that have a positive count, and bounds in place of a value."""
    return np.isnan(summary.values) & (summary.count > 0)


def value_ranges(summary: Summary) -> Floats:
    """(2, rows) the least and the most that each value is: its bounds, or else itself."""
    return np.where(hidden_rows(summary), summary.bounds or np.nan, [summary.values] * 2)


def varying_times(summary: Summary) -> Floats | None:
    """Each row's time, unless all that have a count are of one period."""
    if summary._periods is None:
        return None
    time = summary._periods.time
    return time if np.ptp(time[summary.count > 0]) else None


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
    covariates: Any,
    bounds: Any,
    period: Any = None,
    names: tuple[str, str] = ("locations", "values"),
) -> dict[str, Any]:
    """Private copies of the fields of a valid summary."""
    areas = locations if isinstance(locations, Areas) else None
    if areas is None:
        locations, crs = read_points(locations, names[0])
        provenance = Provenance(checks.column_names(locations), crs=crs)
    elif cell_size is None:
        locations = areas._area_set.centroids[areas._index]
        provenance = Provenance(areas._area_set.names, crs=areas._area_set.crs)
    else:
        raise ValueError("Areas have their own shapes; pass no cell_size with them.")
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
    unread = count == 0
    if bounds is not None:
        bounds, unread = own_bounds(bounds, np.isnan(values) & ~unread), unread | np.isnan(values)
    checks.require_finite(np.where(unread, 0, values), names[1], _SUPPRESSED)
    covariates, legend = _own_covariates(covariates, areas, count)

    if variance is not None:
        variance = checks.vector(variance, "variance", m, ignored=unread).copy()
        used = np.where(unread | ((count <= 1) & np.isnan(variance)), 0, variance)
        remedy = "It may be NaN only where count is 1. Fill it in, or pass no variance at all."
        checks.require_finite(used, "variance", remedy)
        checks.require(used >= 0, used, "variance", "it cannot be negative.")
    periods = None if period is None else read_periods(period, m)
    periods = periods and periods._replace(time=periods.time.copy())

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
        "_covariates": covariates,
        "bounds": bounds,
        "_periods": periods,
        "areas": areas,
        "_provenance": provenance._replace(legend=legend),
    }


def _own_covariates(data: Any, areas: Areas | None, count: Floats) -> tuple[Floats | None, Legend]:
    m, of_members = len(count), None if areas is None else areas._area_set.covariates
    if areas is None or of_members is None:
        coded = None if data is None else own_copy(read_covariates(data, m), count == 0)
        return (None, Legend()) if coded is None else (coded.table, coded.legend)
    legend, given = areas._area_set.legend, None
    if data is not None and legend.classes:
        given = own_copy(covariates_like(data, m, legend, of_members.shape[1]), count == 0).table
    elif data is not None:
        coded = own_copy(read_covariates(data, m), count == 0)
        given = None if coded.legend.classes else coded.table
    return covariates_of(areas, given, count > 0), legend
