"""Places in an order, each regressed on some that come before it."""

import math
from typing import Any, NamedTuple

import numpy as np

from sqlgp._core import sparse
from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Covariance
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import MIN_PIVOT, with_least_jitter
from sqlgp._solvers.observed import Observed, block_size

# The latent field keeps this much of the noise, which bounds its condition number.
LATENT_NOISE = 1e-5
_BLOCK = 128  # terms, with many columns each


class Terms(NamedTuple):
    """Terms of Vecchia's likelihood, each of which stands for `weight` others."""

    places: Indices
    near: Indices
    weight: float = 1.0

    def regressions(
        self, observed: Observed, own: Floats | None = None
    ) -> tuple[Floats, Floats] | None:
        """The weights on the neighbours and the variance left, unless a pivot is too small.

        `own` is the diagonal of the correlations, if that is not the covariance's.
        """
        places, near, _ = self
        weights, explained = np.empty(near.shape), np.empty(len(places))

        def work(begin: int, end: int) -> bool:
            rows = slice(begin, end)
            return observed.regress(
                places[rows], near[rows], 0.0, 0, weights=weights[rows], explained=explained[rows]
            )

        if not all(run_blocks(work, len(places), block_size(near.shape[1]))):
            return None
        own = observed.covariance.own_correlations if own is None else own
        variance = (own + observed.diagonal)[places] - explained
        return (weights, variance) if variance.min() >= MIN_PIVOT else None

    def factor(self, covariance: Covariance, noise: Floats) -> tuple[SparseFactor, float]:
        """With the least jitter that works, and that. The terms are those of all the places."""
        nothing = np.empty((0, covariance.m))
        found, jitter = with_least_jitter(
            lambda jitter: self.regressions(Observed(covariance, noise + jitter, nothing))
        )
        return SparseFactor(self.places, self.near, *found), jitter

    def sums(
        self, observed: Observed, directions: Floats | None, own_column: Floats | None = None
    ) -> Floats:
        """The `sums` of the sq_local in kernels.h, and then its `information`; NaN on failure."""
        (places, near, weight), c = self, len(observed.columns) if own_column is None else 1
        n_slopes = 0 if directions is None else len(directions) + observed.covariance.n_slopes
        size = (1 + n_slopes) * (1 + c * c)

        def work(begin: int, end: int) -> Floats:
            found, rows = np.zeros(size + n_slopes**2), slice(begin, end)
            results: Any = {"sums": found[:size], "information": found[size:]}
            if own_column is not None:
                results["own_column"] = own_column[rows]
            is_sound = observed.regress(places[rows], near[rows], directions=directions, **results)
            return found if is_sound else found + math.nan

        parts = run_blocks(work, len(places), block_size(near.shape[1]))
        return weight * sum(parts[1:], parts[0])

    def whitened(self, weights: Floats, variance: Floats, table: Floats) -> tuple[Floats, Floats]:
        """(n, c) what the regressions leave of the (m, c) columns, and its cross products."""
        errors, gains = np.empty((len(weights), table.shape[1])), np.sqrt(self.weight / variance)

        def work(begin: int, end: int) -> Floats:
            for rows in (slice(at, min(at + _BLOCK, end)) for at in range(begin, end, _BLOCK)):
                means = sparse.weighted_rows(self.near[rows], weights[rows], table)
                means -= table.take(self.places[rows], axis=0)
                np.multiply(means, -gains[rows, None], out=errors[rows])
            return errors[begin:end].T @ errors[begin:end]

        parts = run_blocks(work, len(weights), max(-(-len(weights) // 8), 4 * _BLOCK))
        return errors, sum(parts[1:], parts[0])

    def joined_column(self, errors: Floats, rows: Floats, table: Floats) -> Floats:
        """(n, k + 1) for each term, one column with the same slopes as all of `rows` @ B together.

        Those slopes are linear in each column times its own error, so the columns can be added up.
        """
        spread, at = rows[1:].T @ rows[1:], np.column_stack([self.near, self.places])

        def work(begin: int, end: int) -> Floats:
            own = errors[begin:end]
            first, pulls = own @ rows[0], own @ spread
            squares = first**2 + np.maximum(np.einsum("ij,ij->i", pulls, own), 0)
            pulls += first[:, None] * rows[0]
            found = sparse.row_products(at[begin:end], pulls, table)
            return found / np.sqrt(np.maximum(squares, 1e-300))[:, None]

        return np.concatenate(run_blocks(work, len(at), _BLOCK))
