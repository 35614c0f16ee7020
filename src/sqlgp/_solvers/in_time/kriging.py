"""The posterior of Vecchia's solver for occasions. Variances are from the noisy values around."""

import numpy as np

from sqlgp._core import sparse
from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Occasions, Panel
from sqlgp._runtime import limits
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers.base import MIN_PIVOT, LeftOut, Trend, with_least_jitter
from sqlgp._solvers.conjugate import by_blocks
from sqlgp._solvers.in_time.base import PeriodPosterior, Targets
from sqlgp._solvers.in_time.noisy import Noisy
from sqlgp._solvers.in_time.products import Products, in_space
from sqlgp._solvers.in_time.templates import Templates
from sqlgp._solvers.joint import Joint, Ordered, warn_unless
from sqlgp._solvers.observed import block_size
from sqlgp._solvers.ordered import Terms
from sqlgp._support import Support

_LOUD = 100.0  # as for places
_MOST_TOGETHER = 2_500  # occasions in one solve, unless each piece of a target has only one


def kriged(
    noisy: Noisy,
    whole: Occasions,
    rows: Indices,
    near: Indices,
    table: Floats | None = None,
    is_apart: bool = False,
) -> tuple[Floats, Floats]:
    """For some rows of `whole`, which starts with the noisy occasions: (n, c) the local means of
    any columns, and the variance without the passing effect.
    """
    diagonal = np.zeros(whole.m)
    diagonal[: len(noisy.noise)] = noisy.noise + whole.nugget
    table = np.empty((len(noisy.noise), 0)) if table is None else np.ascontiguousarray(table)
    prior, nothing = whole.local_variance(whole.panel.place[rows], is_apart), np.empty((0, whole.m))
    means, variance = np.empty((len(rows), table.shape[1])), np.empty(len(rows))

    def work(begin: int, end: int) -> None:
        some = slice(begin, end)
        weights, explained = np.empty(near[some].shape), np.empty(end - begin)
        results = {"weights": weights, "explained": explained, "is_apart": is_apart}
        with_least_jitter(
            lambda jitter: (
                whole.regress(
                    rows[some],
                    near[some],
                    diagonal + jitter if jitter else diagonal,
                    nothing,
                    MIN_PIVOT,
                    **results,
                )
                or None
            )
        )
        of_trend = noisy.trend.variance(
            whole.panel.take(rows[some]), noisy.knot[near[some]], weights
        )
        variance[some] = np.maximum(prior[some] - explained, 0)
        if whole is noisy.covariance:  # a cavity learns the trend from the others too
            known = 1 - of_trend / (variance[some] + diagonal[rows[some]])
            of_trend = np.minimum(of_trend / np.maximum(known, 1e-9), of_trend + whole.shares.trend)
        variance[some] += of_trend
        if table.shape[1]:
            means[some] = sparse.weighted_rows(near[some], weights, table)

    run_blocks(work, len(rows), max(8 * block_size(near.shape[1]), whole.m // 64))
    return means, variance


class VecchiaPosterior(PeriodPosterior):
    error = 0.03

    def __init__(
        self,
        noisy: Noisy,
        space: Ordered,
        templates: Templates,
        around: Indices,
        trend: Trend,
        columns: Floats,
        solution: Floats,
    ) -> None:
        super().__init__(noisy.covariance, trend, solution, noisy.jitter)
        self._noisy, self._space, self._templates = noisy, space, templates
        self._around, self._columns = around, columns

    def in_space(self, weights: Floats) -> Floats:
        return by_blocks(lambda X: self._space.times(SparseFactor.times_covariance, X), weights.T).T

    def left_out(self, roughly: bool = False) -> LeftOut:
        return self._left_out

    @cached_property
    def _left_out(self) -> LeftOut:
        covariance, noise = self.covariance, self._noisy.noise
        every = np.arange(covariance.m, dtype=np.int32)
        variance = kriged(self._noisy, covariance, every, self._around)[1]
        own = variance + covariance.nugget
        misses = self.solution * (own + noise)
        means = self._columns - misses
        if (loud := noise >= _LOUD).any():  # the noise is then too large to subtract
            smoothed = by_blocks(Products(covariance, self._space).times, self.solution.T).T
            means[:, loud] = (smoothed - self.solution * own)[:, loud]
        return LeftOut(self.trend, means, misses, variance, own + noise)

    def at_places(self, targets: Panel, is_apart: bool = False) -> tuple[Floats, Floats]:
        whole, m = self.covariance.with_others(targets), self.covariance.m
        near = self._templates.near(targets, self._around.shape[1] + 1, "all")
        rows = np.arange(m, whole.m, dtype=np.int32)
        variance = kriged(self._noisy, whole, rows, near, None, is_apart)[1]
        if np.ptp(targets.time):
            padded = np.pad(self.solution, ((0, 0), (0, len(rows))))
            means = by_blocks(Products(whole, self._space).times, padded.T)[m:].T
        else:
            weights, effects, trend = self.in_period(targets.time[0])
            means = (self.in_space(weights) + effects + trend).take(targets.place, axis=1)
        return means, variance + whole.nugget * (not is_apart)

    def trend_variance(self, time: float) -> float:
        when = self.covariance.calendar.in_period(time)
        return float(
            self._noisy.trend.variance(when, np.empty((1, 0), np.int32), np.empty((1, 0)))[0]
        )

    def _occasions_around(self, targets: Targets) -> Integers:
        """Those of the pieces' places. The more pieces there are, the fewer each has."""
        centres = targets.sums.centres()
        place = self._templates.search.of_positions(centres.positions, 1)[:, 0]
        if centres.member_of is not None:
            place = np.where(centres.member_of < 0, place, centres.member_of)
        pieces = self.covariance.calendar.panel(place, targets.sums.runs.spread(targets.time))
        near = self._templates.near(pieces, self._around.shape[1] + 1, "all")
        while len(found := np.unique(near[near >= 0])) > _MOST_TOGETHER and near.shape[1] > 1:
            near = near[:, : near.shape[1] * 2 // 3]
        what = "Under solver='vecchia', a joint covariance that draws on {} places in periods"
        remedy = "Ask for fewer, or add them to the table as rows of count 0."
        limits.refuse_above(limits.JOINT_ROWS, len(found), what, 24 * len(found) ** 2, remedy)
        return found.astype(np.int64)

    def jointly(self, targets: Targets) -> tuple[Floats, Floats, Floats]:
        covariance, noisy, trend = self.covariance, self._noisy, self._noisy.trend
        rows, panel = self._occasions_around(targets), targets.panel(covariance)
        some, bins = covariance.panel.take(rows), noisy.knot[rows]
        places, number = np.unique(some.place, return_inverse=True)
        among = covariance.space.between(places, places)[number].take(number, axis=1)
        A = covariance.cross(some, among, number[:, None] == number, some)
        A.flat[:: len(A) + 1] += noisy.noise[rows] + 1e-12
        K = targets.cross(covariance, some)
        (matrix, own), W = targets.prior(covariance), np.linalg.solve(A, K.T).T
        knots = covariance.calendar.knots
        on_knots = W @ (bins[:, None] == np.arange(len(knots)))
        matrix += trend.covariance(panel.trend_time, on_knots) - W @ K.T
        totals, at_knots = self._trend_means
        means = self._columns[:, rows] @ W.T - at_knots @ on_knots.T
        means += totals @ covariance.shares.of_trend(knots, panel.trend_time)
        return means, (matrix + matrix.T) / 2, own

    @cached_property
    def _trend_means(self) -> tuple[Floats, Floats]:
        """(c, knots) the solution's totals, and the trend that they give."""
        knots = self.covariance.calendar.knots
        totals = np.array([np.bincount(self._noisy.knot, x) for x in self.solution], np.float64)
        return totals, totals @ self.covariance.shares.of_trend(knots, knots)

    def joint_with(self, others: Panel, places: Support) -> Joint:
        whole = self.covariance.with_others(others, places)
        space = in_space(whole, self._around.shape[1] // 2 + 1) if len(places) else self._space
        return _Joint(self._noisy, whole, space)


class _Joint(Joint):
    def __init__(self, noisy: Noisy, whole: Occasions, space: Ordered) -> None:
        super().__init__(noisy.noise, whole.m)
        self._noisy, self._products = noisy, Products(whole, space)
        self.n_normals = self._products.n_normals

    def _times(self, X: Floats, rows: Integers | slice = slice(None)) -> Floats:
        return by_blocks(self._products.times, X)[rows]

    def _times_root(self, Z: Floats) -> Floats:
        return by_blocks(self._products.times_root, Z, self.n)

    def _solve(self, B: Floats, tolerance: float) -> Floats:
        def multiply(X: Floats) -> Floats:
            return self._products.times(np.pad(X, ((0, self.n - self._m), (0, 0))))[: self._m]

        X, converged = self._noisy.solve(multiply, B, tolerance)
        warn_unless(converged)
        return X


def joint_by_neighbors(covariance: Occasions, whole: Occasions, noise: Floats, k: int) -> Joint:
    """For the exact solver, if `whole` has too many occasions for it."""
    positions, axes = covariance.space.places.positions, covariance.axes
    templates = Templates(covariance.panel, covariance.series, positions, axes)
    order = templates.order
    terms = Terms(order, templates.near(covariance.panel.take(order), k, "before"))
    return _Joint(Noisy(covariance, noise, [terms]), whole, in_space(whole, k))
