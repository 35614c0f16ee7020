"""Vecchia's approximation of the noisy values on all occasions, and Q under it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqlgp._core import series, sparse
from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Occasions
from sqlgp._data.pooling import sums_by
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import with_least_jitter
from sqlgp._solvers.conjugate import Operator, solve_by_blocks
from sqlgp._solvers.in_time.shared import SharedTrend, knots_of
from sqlgp._solvers.in_time.swings import SPELL, Swings
from sqlgp._solvers.observed import Observed
from sqlgp._solvers.ordered import Terms

_BLOCK = 1 << 12  # terms


class Whitened(NamedTuple):
    cross_products: Floats  # (c, c) B A^-1 B'
    pulls: Floats  # (knots, c) U' times the whitened columns


class _Regressions(NamedTuple):
    terms: Terms
    weights: Floats
    variance: Floats

    def rows(self, begin: int, end: int) -> tuple[Indices, Floats]:
        """Each term's occasions, its own last, and the weights on them that whiten it."""
        some, (places, near, weight) = slice(begin, end), self.terms
        at = np.column_stack(
            [np.where(near[some] < 0, places[some, None], near[some]), places[some]]
        )
        gains = np.sqrt(weight / self.variance[some, None])
        return at, np.column_stack([-gains * self.weights[some], gains])


class Noisy:
    """The regressions, and the trend that they imply.

    Attributes
    ----------
    noise : with any jitter.
    knot : that of each occasion.
    """

    def __init__(self, covariance: Occasions, noise: Floats, terms: list[Terms]) -> None:
        self.covariance, self.knot = covariance, knots_of(covariance)
        self._found, self.jitter = with_least_jitter(lambda x: self._regress(noise + x, terms))
        self.noise, n = noise + self.jitter, len(covariance.calendar.knots)

        def work(at: Indices, weights: Floats) -> Floats:
            series.add_gram(self.knot[at], weights, gram := np.zeros((n, n)))
            return gram

        self.trend = SharedTrend(covariance, self._add_up(work, max(_BLOCK, 8 * n * n // 100)))
        own = sum(x.terms.weight * np.log(x.variance).sum() for x in self._found)
        self.log_det = float(own) + self.trend.log_det

    def _observed(self, noise: Floats) -> Observed:
        covariance: Any = self.covariance
        return Observed(covariance, noise, np.empty((0, len(noise))))

    def _regress(self, noise: Floats, terms: list[Terms]) -> list[_Regressions] | None:
        observed, found = self._observed(noise), []
        own = self.covariance.local_variance(self.covariance.panel.place)
        for each in terms:
            if (regressions := each.regressions(observed, own)) is None:
                return None
            found.append(_Regressions(each, *regressions))
        return found

    def _add_up(self, work: Callable[[Indices, Floats], Floats], block: int = _BLOCK) -> Floats:
        """Over the `rows` of all the terms."""

        def over(found: _Regressions) -> list[Floats]:
            return run_blocks(lambda a, b: work(*found.rows(a, b)), len(found.variance), block)

        first, *others = (part for found in self._found for part in over(found))
        return sum(others, first)

    def whitened(self, table: Floats) -> Whitened:
        """For (m, c) columns."""
        n = len(self.trend.spread)

        def work(at: Indices, weights: Floats) -> Floats:
            errors, bins = sparse.weighted_rows(at, weights, table), self.knot[at].ravel()
            pulls = [np.bincount(bins, (weights * x[:, None]).ravel(), n) for x in errors.T]
            return np.vstack([errors.T @ errors, np.transpose(pulls)])

        products, pulls = np.split(self._add_up(work), [table.shape[1]])
        return Whitened(products - pulls.T @ self.trend.spread @ pulls, pulls)

    def derivatives(
        self, whitened: Whitened, table: Floats, rows: Floats, directions: Floats
    ) -> tuple[Floats, Floats]:
        """Those of an `Evaluation`. `table` is (m, c) `rows` @ B."""
        of_trend, its_information, means = self.trend.derivatives(whitened.pulls @ rows.T)
        table, n = table - means[self.knot], len(directions) + self.covariance.n_slopes

        def joined(found: _Regressions) -> Floats:
            """As `Terms.joined_column`, with the directions in which the trend is uncertain."""

            def work(begin: int, end: int) -> Floats:
                at, weights = found.rows(begin, end)
                column = sparse.row_products(at, sparse.weighted_rows(at, weights, table), table)
                column += series.times_matrix(self.knot[at], weights, self.trend.spread)
                squares = np.einsum("ij,ij->i", column, weights)
                return column / np.sqrt(np.maximum(squares, 1e-300))[:, None]

            return np.concatenate(run_blocks(work, len(found.variance), _BLOCK))

        observed = self._observed(self.noise)
        total: Any = sum(x.terms.sums(observed, directions, joined(x)) for x in self._found)
        sums, local = np.reshape(total[: 2 * n + 2], (-1, 2)), np.zeros((n + 3, n + 3))
        local[1:-2, 1:-2], local[-2:, -2:] = total[2 * n + 2 :].reshape(n, n), its_information
        local[0, 0], local[0, 1:-2], local[1:-2, 0] = self.covariance.m / 2, *[sums[1:, 0] / 2] * 2
        basis = np.eye(n + 3)
        basis[0, -2] = 1  # a factor on all of A is one on the trend too
        return np.append(sums[1:, 1] - sums[1:, 0] / 2, of_trend), basis @ local @ basis.T

    @cached_property
    def _factor(self) -> SparseFactor:
        ((terms, weights, variance),) = self._found
        return SparseFactor(terms.places, terms.near, weights, variance)

    @cached_property
    def _swings(self) -> Swings | None:
        is_long = len(self.covariance.calendar.times) >= 2 * SPELL
        return Swings(self.covariance, self.noise) if is_long else None

    def _precondition(self, X: Floats) -> Floats:
        """Roughly A^-1 X. The trend enters by Woodbury's identity, and is no part of a swing."""
        X = X - self._trend_from(self._factor.times_precision(X))
        if self._swings is None:
            return self._factor.times_precision(X)
        slow = self._swings.times_precision(X)
        return self._factor.times_precision(X - self._trend_from(slow)) + slow

    def _trend_from(self, X: Floats) -> Floats:
        """Its spread times the totals at the knots, on each occasion."""
        width = X.shape[1]
        pulls = sums_by((self.knot[:, None] * width + np.arange(width)).ravel(), X.ravel())
        return (self.trend.spread @ pulls.reshape(-1, width)).take(self.knot, axis=0)

    def solve(self, multiply: Operator, B: Floats, tolerance: float) -> tuple[Floats, bool]:
        """A^-1 B, where `multiply` gives K X, and whether it converged."""
        noise = self.noise[:, None]
        return solve_by_blocks(lambda X: multiply(X) + noise * X, self._precondition, B, tolerance)
