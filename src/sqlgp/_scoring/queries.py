"""From what a user asks about to a table of query points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks
from sqlgp._data.areas import Areas, covariates_of
from sqlgp._data.covariates import Names, covariate_table, require_finite_covariates
from sqlgp._data.geometry import Crs, check_crs, common_crs, read_points
from sqlgp._data.summary import Summary
from sqlgp._predictor import AreaGeometry, AreaQueries, Averages, Predictor, Queries
from sqlgp._runtime.types import Floats, Integers
from sqlgp._scoring.blocks import Rows

_DUMMIES = (
    " Before pandas.get_dummies, give each factor all of its categories, in the fitted order."
)


def ask(predictor: Predictor, X: Any, covariates: Any, area: Any) -> "Asked":
    """What one call asks about."""
    if not isinstance(X, Areas):
        return Asked(predictor, X, covariates, area)
    if area is not None:
        raise ValueError("area= says which area each point is in; pass none with Areas as X.")
    area_set, summary = X._area_set, predictor.summary
    _check_crs(area_set.crs, predictor)
    _check_names(area_set.names, predictor)
    _query_table(area_set.members[:0], predictor)
    geometry = AreaGeometry(area_set, predictor.form.metric)
    geometry.check("X")
    if area_set.covariates is not None:
        _covariates(area_set.covariates[:1], 1, summary)
        fitted = summary._provenance.covariate_names
        checks.require_same_columns(area_set.covariate_names, fitted, "The members' covariates")
    if area_set.covariates is None or covariates is not None:
        covariates, names = _covariates(covariates, len(X), summary)
        if covariates is not None:
            require_finite_covariates(covariates := checks.as_float64(covariates), names)
    covariates = covariates_of(X, covariates)
    if not predictor.form.averages:
        return Asked(predictor, geometry.locations[X._index], covariates, None)
    return AskedAreas(predictor, geometry, X._index, covariates)


class Asked:
    """Points, as matrices of any real dtype that blocks will convert."""

    __slots__ = ("_area", "_covariates", "_names", "_predictor", "answerer", "doubt", "table")
    size = 1.0  # how many points each stands for

    def __init__(self, predictor: Predictor, X: Any, covariates: Any, area: Any) -> None:
        if type(X) is not np.ndarray or X.ndim != 2:
            X, crs = read_points(X, "X")
            _check_crs(crs, predictor)
        self._predictor, self.table = predictor, _query_table(X, predictor)
        self.answerer: Any = predictor
        self._covariates, self._names = _covariates(covariates, len(self.table), predictor.summary)
        self._area = None
        self.doubt: str | None = None  # a warning for the rows that have been asked about
        if area is not None:
            if predictor.summary.areas is None:
                raise ValueError("The model was not fitted on Areas, so it takes no area=.")
            self._area = predictor.summary.areas._area_set.find(area, "area", len(self.table))

    def __len__(self) -> int:
        return len(self.table)

    def points(self, rows: Rows, first_row: int = 0) -> Floats:
        points = checks.as_float64(np.ascontiguousarray(self.table[rows], dtype=np.float64))
        checks.require_finite(points, "X", first_row=first_row)
        self._predictor.check_points(points, "X", first_row)
        return points

    def queries(self, rows: Rows) -> Any:
        """For the `answerer`, which itself refuses covariates that are not finite."""
        covariates, area = self._covariates, self._area
        if covariates is not None:
            self._look_at(covariates := checks.as_float64(covariates[rows]))
        return Queries(self.points(rows), covariates, None if area is None else area[rows])

    def _look_at(self, covariates: Floats) -> None:
        assert self._predictor.reach is not None
        if doubt := self._predictor.reach.doubt(covariates):
            self.doubt = doubt

    def check(self, block: int = 1 << 16) -> None:
        """Raise for the first bad row, by its place in the whole."""
        for begin in range(0, len(self), block):
            self.points(rows := slice(begin, begin + block), begin)
            if self._covariates is not None:
                covariates = checks.as_float64(self._covariates[rows])
                require_finite_covariates(covariates, self._names, begin)


class AskedAreas(Asked):
    """Areas, whose centroids are the table."""

    def __init__(
        self,
        predictor: Predictor,
        geometry: AreaGeometry,
        area: Integers,
        covariates: Floats | None,
    ) -> None:
        super().__init__(predictor, geometry.locations[area], covariates, None)
        self.answerer, self._areas = Averages(predictor, geometry), area
        self.size = float(geometry.area_set.sizes[area].sum()) / max(len(area), 1)
        if (covariates := geometry.area_set.covariates) is not None:
            self._look_at(covariates[geometry.area_set.runs.items_of(np.unique(area))[0]])

    def queries(self, rows: Rows) -> AreaQueries:
        return AreaQueries(self._areas[rows], super().queries(rows).covariates)


def _check_crs(crs: Crs | None, predictor: Predictor) -> None:
    if (fitted := predictor.summary._provenance.crs) is None:
        check_crs(crs, predictor.form.metric.is_flat, "X")
    common_crs(crs, fitted, "X", "the fitted locations")


def _covariates(data: Any, n: int, summary: Summary) -> tuple[NDArray[Any] | None, Names]:
    if summary.covariates is None:
        if data is not None:
            raise ValueError("The model was fitted without covariates, so it takes none.")
        return None, None
    p, fitted_names = summary.covariates.shape[1], summary._provenance.covariate_names
    if data is None:
        listed = list(fitted_names) if fitted_names else f"{p} columns"
        raise ValueError(f"The model was fitted with covariates ({listed}); pass covariates= too.")
    if not n and not len(data):
        return np.empty((0, p)), None
    table, names = covariate_table(data, n)
    checks.require_same_columns(names, fitted_names, "covariates", _DUMMIES)
    if table.shape[1] != p:
        raise ValueError(
            f"covariates has {table.shape[1]} columns, but the model was fitted with {p}."
        )
    return table, names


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
    table = checks.matrix(table, "X", vector_is_column=False)
    if table.shape[1] != dim:
        raise ValueError(
            f"X has {table.shape[1]} features, but SummaryGP is expecting {dim} features as input."
        )
    return table
