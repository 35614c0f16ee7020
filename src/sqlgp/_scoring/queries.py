"""From what a user asks about to a table of query points."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks
from sqlgp._data.area_set import AreaSet
from sqlgp._data.areas import Areas, covariates_of
from sqlgp._data.classes import Legend
from sqlgp._data.covariates import Coded, covariates_like, recoded, require_finite_covariates
from sqlgp._data.geometry import Crs, check_crs, common_crs, read_points
from sqlgp._data.periods import Periods, by_period, read_periods
from sqlgp._data.summary import Summary
from sqlgp._predictor import AreaGeometry, AreaQueries, Averages, Predictor, Queries
from sqlgp._runtime.types import Floats, Integers
from sqlgp._scoring.blocks import Block


def ask(predictor: Predictor, X: Any, covariates: Any, area: Any, period: Any) -> "Asked":
    """What one call asks about."""
    if not isinstance(X, Areas):
        return Asked(predictor, X, covariates, area, period)
    if area is not None:
        raise ValueError("area= says which area each point is in; pass none with Areas as X.")
    area_set, summary = X._area_set, predictor.summary
    _check_crs(area_set.crs, predictor)
    _check_names(area_set.names, predictor)
    _query_table(area_set.members[:0], predictor)
    geometry = AreaGeometry(area_set, predictor.form.metric)
    geometry.check("X")
    if area_set.covariates is not None:
        legend = _fitted_legend(area_set.covariates, summary)
        checks.require_same_columns(area_set.legend.names, legend.names, "The members' covariates")
        members = Coded(area_set.covariates, area_set.legend)
        table, _ = _covariates(members, len(members.table), summary)
        if table is not members.table:
            area_set = _with_covariates(area_set, table, legend)
            X, geometry = Areas._of(area_set, X._index), AreaGeometry(area_set, geometry.metric)
    if area_set.covariates is None or covariates is not None:
        covariates, legend = _covariates(covariates, len(X), summary)
        if covariates is not None:
            require_finite_covariates(covariates := checks.as_float64(covariates), legend)
    covariates = covariates_of(X, covariates)
    coded = None if covariates is None else Coded(covariates, summary._provenance.legend)
    if not predictor.form.averages:
        is_mixed = area_set.legend.are_mixed(area_set.covariates, area_set.weights, area_set.runs)
        for row in np.flatnonzero(is_mixed[X._index])[:1]:
            raise ValueError(
                f"The members of the area in row {row} of X differ in class, but method='sql' "
                "answers for an area at one point. Predict at the members, or use 'refined'."
            )
        return Asked(predictor, geometry.locations[X._index], coded, None, period)
    return AskedAreas(predictor, geometry, X._index, coded, period)


class Asked:
    """Points, as matrices of any real dtype that blocks will convert."""

    __slots__ = (
        "_area",
        "_covariates",
        "_legend",
        "_time",
        "answerer",
        "doubt",
        "predictor",
        "table",
    )
    _by_row: tuple[str, ...] = "table", "_covariates", "_area", "_time"
    size = 1.0  # how many points each stands for

    def __init__(
        self, predictor: Predictor, X: Any, covariates: Any, area: Any, period: Any
    ) -> None:
        if type(X) is not np.ndarray or X.ndim != 2:
            X, crs = read_points(X, "X")
            _check_crs(crs, predictor)
        self.predictor, self.table = predictor, _query_table(X, predictor)
        self.answerer: Any = predictor
        self._covariates, self._legend = _covariates(covariates, len(self.table), predictor.summary)
        self._area, given = None, _periods(period, len(self.table), predictor)
        self._time = None if given is None else given.time
        # A warning for the rows that have been asked about.
        self.doubt = None if given is None else predictor.doubt_periods(given)
        if area is not None:
            if predictor.summary.areas is None:
                raise ValueError("The model was not fitted on Areas, so it takes no area=.")
            self._area = predictor.summary.areas._area_set.find(area, "area", len(self.table))

    def __len__(self) -> int:
        return len(self.table)

    @property
    def scores_points(self) -> bool:
        """Whether the answers need what the predictor prepares for points."""
        places = self.predictor.places
        if self.predictor.summary._periods is None or places.is_extended:
            return True
        for rows in slice(1), slice(None):  # fitted points have their answers already
            member_of = places.locate(self.points(rows)).member_of
            if member_of is None or member_of.min() < 0:
                return True
        return False

    def points(self, rows: Block, first_row: int = 0) -> Floats:
        points = checks.as_float64(np.ascontiguousarray(self.table[rows], dtype=np.float64))
        checks.require_finite(points, "X", first_row=first_row)
        self.predictor.check_points(points, "X", first_row)
        return points

    def queries(self, rows: Block) -> Any:
        """For the `answerer`, which itself refuses covariates that are not finite."""
        covariates, area = self._covariates, self._area
        if covariates is not None:
            self._look_at(covariates := checks.as_float64(covariates[rows]))
        time = None if self._time is None else self._time[rows]
        return Queries(self.points(rows), covariates, None if area is None else area[rows], time)

    def by_period(self) -> Iterator[tuple[Block, "Asked"]]:
        """Its rows in each period, and what they ask of that period's predictor."""
        assert self._time is not None
        for time, rows in by_period(self._time):
            part = copy.copy(self)
            for name in self._by_row:
                if (column := getattr(self, name)) is not None:
                    setattr(part, name, column[rows])
            part._enter(time)
            yield rows, part
            self.doubt = self.doubt or part.doubt

    def _enter(self, time: float) -> None:
        self.answerer = self.predictor = self.predictor.in_period(time)
        self._time = None

    @property
    def has_periods(self) -> bool:
        return self._time is not None

    def _look_at(self, covariates: Floats) -> None:
        assert self.predictor.reach is not None
        if doubt := self.predictor.reach.doubt(covariates):
            self.doubt = doubt

    def check(self, block: int = 1 << 16) -> None:
        """Raise for the first bad row, by its place in the whole."""
        for begin in range(0, len(self), block):
            self.points(rows := slice(begin, begin + block), begin)
            if self._covariates is not None:
                covariates = checks.as_float64(self._covariates[rows])
                require_finite_covariates(covariates, self._legend, begin)


class AskedAreas(Asked):
    """Areas, whose centroids are the table."""

    _by_row = *Asked._by_row, "_areas"

    def __init__(
        self,
        predictor: Predictor,
        geometry: AreaGeometry,
        area: Integers,
        coded: Coded | None,
        period: Any,
    ) -> None:
        super().__init__(predictor, geometry.locations[area], coded, None, period)
        self.answerer, self._areas = Averages(predictor, geometry, area), area
        self.size = float(geometry.area_set.sizes[area].sum()) / max(len(area), 1)
        if (covariates := geometry.area_set.covariates) is not None:
            self._look_at(covariates[geometry.area_set.runs.items_of(np.unique(area))[0]])

    @property
    def scores_points(self) -> bool:
        return bool(self.answerer.has_points)

    def queries(self, rows: Block) -> AreaQueries:
        return AreaQueries(self._areas[rows], *super().queries(rows)[1::2])

    def _enter(self, time: float) -> None:
        """The averages find the period's predictor themselves, if they need it."""


def _periods(period: Any, n: int, predictor: Predictor) -> Periods | None:
    """None unless the model has several periods."""
    if (fitted := predictor.summary._periods) is None:
        if period is not None:
            raise ValueError("The model was fitted without periods, so it takes none.")
        return None
    if period is None:
        raise ValueError("The model was fitted with periods; pass period= too, one or one a row.")
    given = read_periods(period, n)
    if n and given.are_dates != fitted.are_dates:
        raise ValueError(f"period holds {given.kind}, but the model was fitted on {fitted.kind}.")
    return None if predictor.values.trend is None else given


def _check_crs(crs: Crs | None, predictor: Predictor) -> None:
    if (fitted := predictor.summary._provenance.crs) is None:
        check_crs(crs, predictor.form.metric.is_flat, "X")
    common_crs(crs, fitted, "X", "the fitted locations")


def _fitted_legend(data: Any, summary: Summary) -> Legend:
    """Once it is clear that covariates are given just if the model has any."""
    legend = summary._provenance.legend
    if summary._covariates is None and data is not None:
        raise ValueError("The model was fitted without covariates, so it takes none.")
    if summary._covariates is not None and data is None:
        p = legend.n_given(summary._covariates.shape[1])
        listed = list(legend.names) if legend.names else f"{p} column{'s' * (p != 1)}"
        raise ValueError(f"The model was fitted with covariates ({listed}); pass covariates= too.")
    return legend


def _covariates(data: Any, n: int, summary: Summary) -> tuple[NDArray[Any] | None, Legend]:
    legend = _fitted_legend(data, summary)
    if summary._covariates is None:
        return None, legend
    coded = covariates_like(data, n, legend, summary._covariates.shape[1])
    return coded.table, coded.legend


def _with_covariates(area_set: AreaSet, table: Any, legend: Legend) -> AreaSet:
    """The members' classes as the model knows them."""
    other = area_set.on_sphere
    if other is not None and other.covariates is not None:
        other = _with_covariates(
            other, recoded(Coded(other.covariates, other.legend), legend), legend
        )
    return dataclasses.replace(area_set, covariates=table, legend=legend, on_sphere=other)


def _check_names(names: tuple[str, ...] | None, predictor: Predictor) -> None:
    predictor.form.metric.check_names(names or ())
    checks.require_same_columns(names, predictor.summary._provenance.names, "X")


def _query_table(X: Any, predictor: Predictor) -> NDArray[Any]:
    dim = predictor.summary.locations.shape[1]
    if type(X) is np.ndarray and X.ndim == 2 and X.shape[1] == dim and X.dtype.kind == "f":
        return X
    if isinstance(X, Summary):
        where = "locations" if X.areas is None else "areas"
        raise ValueError(
            f"X is a Summary. Pass its {where}, or call predict_groups for the fitted table."
        )
    _check_names(checks.column_names(X), predictor)
    table = checks.numeric(X, "X")
    if table.shape == (0,):  # an empty list cannot say how many columns it has
        return table.reshape(0, dim)
    if table.ndim < 2 and predictor.summary.areas is not None:
        raise ValueError(
            f"X must be Areas, or a 2D array with one row a point, but its shape is {table.shape}. "
            "For fitted areas, pass summary_.areas[labels]; for one point, X.reshape(1, -1)."
        )
    table = checks.matrix(table, "X", vector_is_column=False)
    if table.shape[1] != dim:
        raise ValueError(
            f"X has {table.shape[1]} features, but SummaryGP is expecting {dim} features as input."
        )
    return table
