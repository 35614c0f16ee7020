"""Regressions of targets or places on a few neighbours."""

from typing import Any

import numpy as np

from sqlgp._core import kernels, sparse
from sqlgp._covariance import Covariance
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import MIN_PIVOT, with_least_jitter
from sqlgp._support import Support

MANY_COLUMNS = 16  # from which they are multiplied by a regression's weights, and not solved for


def regression_cost(k: int) -> float:
    """Roughly the nanoseconds of one regression on k neighbours."""
    return 100 + k * k * (0.7 + k / 100)


def block_size(k: int) -> int:
    """Regressions in a block of about a millisecond's work."""
    return max(int(1e6 / regression_cost(k)) // kernels.PAD, 1) * kernels.PAD


class Observed:
    """(c, m) columns that observe the places with (m,) variances `noise`."""

    def __init__(self, covariance: Covariance, noise: Floats, columns: Floats) -> None:
        self.covariance, self.noise, self.columns = covariance, noise, columns
        self.diagonal = covariance.effects + noise

    @cached_property
    def table(self) -> Floats:
        """(m, c) the columns."""
        return np.ascontiguousarray(self.columns.T)

    def regress(
        self,
        responses: Support | Indices,
        near: Indices,
        jitter: float = 0.0,
        n_columns: int | None = None,
        **results: Any,
    ) -> bool:
        """`Covariance.regress` on the first columns, by default all."""
        diagonal = self.diagonal + jitter if jitter else self.diagonal
        columns = self.columns[:n_columns]
        return self.covariance.regress(responses, near, diagonal, columns, MIN_PIVOT, **results)

    def regress_runs(
        self,
        points: Support,
        near: Indices,
        starts: Indices,
        means: Floats,
        explained: Floats | None,
    ) -> None:
        """`Covariance.regress_runs` on as many columns as `means` has rows."""
        arguments = self.diagonal, self.columns[: len(means)], MIN_PIVOT, means, explained
        self.covariance.regress_runs(points, near, starts, *arguments)

    def krige(
        self, responses: Support | Indices, near: Indices, n_columns: int, *wanted: str
    ) -> dict[str, Floats]:
        """The "means", "explained" and any `wanted` results of `regress`, a row a response.

        Each response gets the least jitter that works for it, whatever else is in the batch.
        """
        if n_columns >= MANY_COLUMNS:
            found = self.krige(responses, near, 0, "weights")
            means = sparse.weighted_rows(near, found["weights"], self.table)
            return found | {"means": means.T[:n_columns]}
        n = len(near)
        shapes = {"means": (n_columns, n), "explained": (n,), "weights": near.shape}
        results = {name: np.empty(shapes[name]) for name in ("means", "explained", *wanted)}

        def attempt(jitter: float) -> dict[str, Floats] | None:
            if not jitter:
                return results if self.regress(responses, near, 0, n_columns, **results) else None
            failed = np.flatnonzero(np.isnan(results["explained"]))
            some = (
                responses[failed] if isinstance(responses, np.ndarray) else responses.pick(failed)
            )
            again = {name: np.ascontiguousarray(_rows(results, name)[failed]) for name in results}
            again["means"] = np.empty((n_columns, len(failed)))
            ok = self.regress(some, near[failed], jitter, n_columns, **again)
            for name in results:
                _rows(results, name)[failed] = _rows(again, name)
            return results if ok else None

        return with_least_jitter(attempt)[0]


def _rows(results: dict[str, Floats], name: str) -> Floats:
    return results[name].T if name == "means" else results[name]
