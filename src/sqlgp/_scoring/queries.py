"""From what a user asks about to a table of query points."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlgp._data import checks
from sqlgp._data.summary import Summary


def query_table(X: Any, summary: Summary) -> NDArray[Any]:
    """Queries to a model of `summary`, as a matrix of any real dtype that blocks will convert."""
    dim = summary.locations.shape[1]
    if type(X) is np.ndarray and X.ndim == 2 and X.shape[1] == dim and X.dtype.kind == "f":
        return X
    if isinstance(X, Summary):
        raise ValueError(
            "X is a Summary. Pass its locations, or call predict_groups for the fitted table."
        )
    names, fitted_names = checks.column_names(X), summary._provenance.names
    if names is not None and fitted_names is not None and names != fitted_names:
        raise ValueError(
            f"X has columns {list(names)}, but the model was fitted on {list(fitted_names)}. "
            "The feature names should match those that were passed during fit, in order."
        )
    table = checks.numeric(X, "X")
    if table.shape == (0,):  # an empty list cannot say how many columns it has
        return table.reshape(0, dim)
    table = checks.matrix(table, "X", vector_is_column=False)
    if table.shape[1] != dim:
        raise ValueError(
            f"X has {table.shape[1]} features, but SummaryGP is expecting {dim} features as input."
        )
    return table
