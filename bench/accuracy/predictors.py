"""What the refined estimator is compared with. Each sees the summary alone."""

import warnings
from importlib.util import find_spec

import joblib
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

import sqlgp
from bench.data import RESULTS, Array
from bench.harness import import_gpboost


def published(summary: sqlgp.Summary, family: str = "gaussian") -> sqlgp.SummaryGP:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sqlgp.BoundaryWarning)  # the bias that is being measured
        return sqlgp.SummaryGP(family=family, method="sql").fit(summary)


def nearest_cell(summary: sqlgp.Summary, X: Array) -> NDArray[np.intp]:
    # The nudge puts a point on an edge in the upper cell, as summarize does.
    return KDTree(summary.locations).query(X + 1e-9 * summary.cell_size)[1]


def lookup(summary: sqlgp.Summary, X: Array, prior_count: float = 0) -> Array:
    """The mean of each point's own cell, or of the nearest one if that is empty.

    `prior_count` rows at the overall mean are added to every cell.
    """
    overall = np.average(summary.values, weights=summary.count)
    values = overall + (summary.values - overall) * summary.count / (summary.count + prior_count)
    return values[nearest_cell(summary, X)]


def gpboost(summary: sqlgp.Summary, X: Array, likelihood: str = "gaussian") -> Array:
    """GPBoost's prediction, or NaN if it is not installed. Kept on disk, since it is slow."""
    if find_spec("gpboost") is None:
        return np.full(len(X), np.nan)
    import_gpboost()
    cached = joblib.Memory(RESULTS / "cache", verbose=0).cache(_gpboost)
    # Rounded, so that a change in the last bits of a summary does not empty the cache.
    table = np.column_stack([summary.locations, summary.values, summary.count])
    return cached(table.round(9), X, likelihood)


def _gpboost(table: Array, X: Array, likelihood: str) -> Array:
    from gpboost import GPModel

    # Copies, because GPBoost misreads strided arrays.
    locations, values, count = table[:, :-2].copy(), table[:, -2].copy(), table[:, -1].copy()
    model = GPModel(likelihood, gp_coords=locations, cov_function="exponential", weights=count)
    model.fit(values, X=np.ones((len(values), 1)))
    # In chunks, because it holds the whole covariance of the queries with the groups.
    chunks = np.array_split(X, -(-len(X) // 2000))
    return np.concatenate(
        [model.predict(gp_coords_pred=x, X_pred=np.ones((len(x), 1)))["mu"] for x in chunks]
    )
