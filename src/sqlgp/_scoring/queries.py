"""From what a user asks about to a table of query points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks
from sqlgp._data.covariates import Names, covariate_table, require_finite_covariates
from sqlgp._data.summary import Summary
from sqlgp._model import Model, Queries
from sqlgp._runtime.types import Floats
from sqlgp._scoring.blocks import Rows


class Asked:
    """The rows of one call, as matrices of any real dtype that blocks will convert."""

    __slots__ = ("_covariates", "_model", "_names", "table")

    def __init__(self, model: Model, X: Any, covariates: Any) -> None:
        self._model, self.table = model, _query_table(X, model.summary)
        self._covariates, self._names = _covariates(covariates, len(self.table), model.summary)

    def __len__(self) -> int:
        return len(self.table)

    def points(self, rows: Rows, first_row: int = 0) -> Floats:
        points = checks.as_float64(np.ascontiguousarray(self.table[rows], dtype=np.float64))
        checks.require_finite(points, "X", first_row=first_row)
        self._model.check_points(points, "X", first_row)
        return points

    def queries(self, rows: Rows) -> Queries:
        """The model itself refuses covariates that are not finite, as it reads them."""
        covariates = self._covariates
        if covariates is None:
            return Queries(self.points(rows))
        return Queries(self.points(rows), checks.as_float64(covariates[rows]))

    def check(self, block: int = 1 << 16) -> None:
        """Raise for the first bad row, by its place in the whole."""
        for begin in range(0, len(self), block):
            self.points(rows := slice(begin, begin + block), begin)
            if self._covariates is not None:
                covariates = checks.as_float64(self._covariates[rows])
                require_finite_covariates(covariates, self._names, begin)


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
    checks.require_same_columns(names, fitted_names, "covariates")
    if table.shape[1] != p:
        raise ValueError(
            f"covariates has {table.shape[1]} columns, but the model was fitted with {p}."
        )
    return table, names


def _query_table(X: Any, summary: Summary) -> NDArray[Any]:
    dim = summary.locations.shape[1]
    if type(X) is np.ndarray and X.ndim == 2 and X.shape[1] == dim and X.dtype.kind == "f":
        return X
    if isinstance(X, Summary):
        raise ValueError(
            "X is a Summary. Pass its locations, or call predict_groups for the fitted table."
        )
    checks.require_same_columns(checks.column_names(X), summary._provenance.names, "X")
    table = checks.numeric(X, "X")
    if table.shape == (0,):  # an empty list cannot say how many columns it has
        return table.reshape(0, dim)
    table = checks.matrix(table, "X", vector_is_column=False)
    if table.shape[1] != dim:
        raise ValueError(
            f"X has {table.shape[1]} features, but SummaryGP is expecting {dim} features as input."
        )
    return table
