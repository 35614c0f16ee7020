"""The joint posterior of the table's own groups, and of weighted sums of them.

Each group keeps its own law, under its exact likelihood. The normal scores of those laws have the
correlations of the Gaussian posterior.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np

from sqlgp._covariance import Sums
from sqlgp._data.pooling import Runs, number_rows, sums_by
from sqlgp._likelihoods import Normal
from sqlgp._predictor.draws import Source, at_scores, square_root
from sqlgp._predictor.latent import Shares
from sqlgp._predictor.predictor import Predictor
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers import Joint
from sqlgp._support import Points, Support

_STEP = 0.5
_SCORES = np.arange(-4, 4.1, _STEP)  # at which each law is tabulated
_BLOCK_ENTRIES = 1 << 22  # of an array with a column for each of some sums or draws
_BLOCK_ROWS = _BLOCK_ENTRIES // 512  # of one with a column for each class
_MOST_SOLVES = 512  # over all the places, under Vecchia; smaller sums are kriged from around them
_DRAWS = 256  # at a time: wider products are no quicker, and their fresh memory is slow
_FEW = 500  # groups, whose own covariance is cheaper to draw from than that of all the places


class Regions(NamedTuple):
    """Weighted sums, each a run of distinct groups whose weights add up to 1."""

    group: Integers
    weights: Floats
    runs: Runs

    @classmethod
    def of_groups(cls, group: Integers) -> Self:
        return cls(group, np.ones(len(group)), Runs(np.arange(len(group))))

    @classmethod
    def of(cls, region: Integers, group: Integers, weights: Floats) -> Self:
        """From entries in any order. In a region without any weight, they count as equal."""
        weights = weights + (np.bincount(region, weights) == 0)[region]
        region, group, weights = (x[weights > 0] for x in (region, group, weights))
        first, number = number_rows(np.column_stack([region, group]))
        runs = Runs(region[first])
        return cls(group[first], runs.shares(sums_by(number, weights)), runs)

    @property
    def n(self) -> int:
        return len(self.runs.starts)

    def take(self, regions: Integers) -> "Regions":
        rows, runs = self.runs.items_of(regions)
        return Regions(self.group[rows], self.weights[rows], runs)


class Rows:
    """For one call, during which it keeps the joint posterior of the places."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor, self._table, self._latent = predictor, predictor.table, predictor.gaussian
        self._family, self._grouping = predictor.form.family, predictor.table.grouping
        self._amplitude, self._m = predictor.values.amplitude, self._grouping.m

    def _joint_with(self, rest: slice) -> Joint:
        table, n = self._table, len(self._predictor.places)
        place, time = table.place_of[rest], None if table.times is None else table.times[rest]
        return self._latent.joint_with(
            table.every.take(slice(n, None if len(place) else n)), time, place
        )

    @cached_property
    def _of_fitted(self) -> Joint:
        return self._joint_with(slice(0))

    @cached_property
    def _of_all(self) -> Joint:
        return self._joint_with(slice(self._m, None))

    def _located(self, site: Integers) -> tuple[Support, Integers, Indices]:
        """The places of some sites, their numbers, and those again if they are fitted, or -1."""
        place = self._table.place_of[site]
        member_of = np.where(place < len(self._predictor.places), place, -1).astype(np.int32)
        return self._table.every.take(place), place, member_of

    def _joint(self, place: Integers) -> Joint:
        return self._of_fitted if place.max() < self._m else self._of_all

    def _idle_law(self, group: Integers) -> Normal:
        """The normal f whose capped g(f) has the mean of each of these groups without data."""
        mean, variance = (x[group] for x in self._table.laws.f)
        link = self._predictor.calibrated.of_places.link_of_mean(mean, variance)
        is_capped = self._predictor.family.ceiling < math.inf
        return Normal(
            self._predictor.family.centre(link, variance) if is_capped else mean, variance
        )

    def _latent_quantiles(self, group: Integers, z: Floats) -> tuple[Floats, Floats]:
        """(groups, len(z)), and the most that each f can count for."""
        is_idle, family = group >= self._grouping.n_fitted, self._predictor.family
        found, cap = np.empty((len(group), len(z))), np.full(len(group), np.inf)
        found[~is_idle] = self._table.quantiles(group[~is_idle], z)
        if is_idle.any():
            mean, variance = self._idle_law(group[is_idle])
            found[is_idle] = mean[:, None] + np.sqrt(variance)[:, None] * z
            cap[is_idle] = family.cap(mean, variance)
        return found, cap

    def _quantiles(self, group: Integers, z: Floats) -> Floats:
        found, cap = self._latent_quantiles(group, z)
        return self._family.inverse_link(np.minimum(found, cap[:, None]))

    def _loadings(self, group: Integers) -> Floats:
        _, field, covariates = self._table.laws
        kriged = field.kriged.take(self._grouping.place_of[group], axis=1)
        return self._latent.loadings(kriged, None if covariates is None else covariates[group])

    def _sums_of(self, place: Integers, weights: Floats, runs: Runs) -> tuple[Sums, Shares]:
        (places, number, member_of), times = self._located(place), self._table.times
        shares = Shares(
            runs.number, number, member_of, weights, None if times is None else times[place]
        )
        return Sums.of_places(places, member_of, weights, runs), shares

    # Moments.

    def mean(self, regions: Regions) -> Floats:
        return regions.runs.sums(regions.weights * self._table.of_groups[0, regions.group])

    def std(self, regions: Regions) -> Floats:
        std = self._table.of_groups[1, regions.group[regions.runs.starts]]
        if (several := np.flatnonzero(regions.runs.sizes > 1)).size:
            std[several] = np.sqrt(self._variance(regions.take(several)))
        return std

    def _linear_parts(self, group: Integers) -> Floats:
        """The standard deviation of the part of each group's value that is linear in its score."""
        std, weights = self._table.of_groups[1, group], _SCORES * np.exp(-(_SCORES**2) / 2)
        if self._family.is_linear and self._predictor.summary.bounds is None:
            return std

        def work(begin: int, end: int) -> Floats:
            return self._quantiles(group[begin:end], _SCORES) @ weights / (weights @ _SCORES)

        return np.minimum(np.abs(np.concatenate(run_blocks(work, len(group), 1 << 14))), std)

    def _variance(self, regions: Regions) -> Floats:
        """Exact in the linear parts. The rest are correlated by the square of their correlation."""
        order = np.lexsort((self._grouping.place_of[regions.group], regions.runs.number))
        group, weights, region = regions.group[order], regions.weights[order], regions.runs.number
        place, laws = self._grouping.place_of[group], self._table.laws
        at = Runs(
            np.cumsum(np.diff(region * len(self._grouping.leaders) + place, prepend=-1) > 0) - 1
        )
        place, runs = place[at.starts], Runs(region[at.starts])
        linear = weights * self._linear_parts(group)
        rest = np.sqrt(np.maximum((weights * self._table.of_groups[1, group]) ** 2 - linear**2, 0))
        # The weights on f, in prior deviations. Their scale is kept apart from their shares.
        on_f = linear / np.maximum(np.sqrt(laws.f.variance[group] / self._amplitude), 1e-150)
        scale = np.maximum(regions.runs.sums(on_f), 1e-300)
        on_f /= regions.runs.spread(scale)
        trend, step = np.zeros((regions.n, self._latent.n_directions)), _BLOCK_ROWS
        for some in (slice(begin, begin + step) for begin in range(0, len(group), step)):
            part = Runs(region[some] - region[some][0])
            trend[region[some][part.starts]] += part.sums(
                self._loadings(group[some]) * on_f[some]
            ).T
        variance = self._of_places(place, at.sums(on_f), runs) + np.sum(trend**2, axis=1)
        variance *= scale**2
        (apart, together), (own, joined) = (
            (runs.sums(x**2), runs.sums(x) ** 2) for x in (at.sums(linear), at.sums(rest))
        )
        correlation = np.clip((variance - apart) / np.maximum(together - apart, 1e-300), 0, 1)
        return variance + own + correlation**2 * (joined - own)

    def _of_places(self, place: Integers, weights: Floats, runs: Runs) -> Floats:
        """The variance of sums of distinct places, given the trend."""
        variance = (weights**2 * self._table.laws.field.variance[place])[runs.starts]
        is_exact = self._predictor.form.solver == "exact"
        is_large = runs.sizes > (
            1 if is_exact else max(len(self._grouping.leaders) // _MOST_SOLVES, 1)
        )
        if (small := np.flatnonzero(~is_large & (runs.sizes > 1))).size:
            rows, some = runs.items_of(small)
            sums = self._sums_of(place[rows], weights[rows], some)
            variance[small] = self._latent.field_of_sums(*sums)[0]
        if (large := np.flatnonzero(is_large)).size:
            joint = self._joint(place[runs.items_of(large)[0]])
            for batch in np.array_split(large, -(-len(large) // _columns(joint.n))):
                (rows, some), W = runs.items_of(batch), np.zeros((joint.n, len(batch)))
                W[place[rows], some.number] = weights[rows]
                variance[batch] = joint.variances(W)
        return variance

    # Intervals.

    def law(self, regions: Regions) -> Normal:
        """A normal f whose g(f) has the mean and the standard deviation of each region."""
        group, mean, std = regions.group[regions.runs.starts], self.mean(regions), self.std(regions)
        is_single = regions.runs.sizes == 1
        law = np.array(self._family.matching(mean, std))
        # The published method's value is no mean, and a capped one is far from log-normal.
        is_own = (group >= self._grouping.n_fitted) | (not self._predictor.form.averages)
        if (at := np.flatnonzero(is_single & is_own)).size:
            law[:, at] = self._idle_law(group[at])
        return Normal(*law)

    def interval(self, regions: Regions, z: float, count: Floats | None) -> tuple[Floats, Floats]:
        """As a predictor's."""
        group, weights, runs = regions
        if count is not None:
            places, _, member_of = self._located(self._grouping.place_of[group])
            points = Points(places.metric, places.locations, member_of)
            dispersion = runs.sums(weights * self._predictor.scatter_at(points)[0])
            return self._predictor.quantiles(self.law(regions), z, (count, dispersion, 0 * count))
        ends = self._at(
            regions,
            np.tile([z, -z], (regions.n, 1)),
            lambda x: self._quantiles(x, np.array([z, -z])),
        )
        return ends.min(axis=1), ends.max(axis=1)

    def _at(
        self, regions: Regions, scores: Floats, of_groups: Callable[[Integers], Floats]
    ) -> Floats:
        """`of_groups` answers for the regions of one group."""
        found, is_single = np.empty(scores.shape), regions.runs.sizes == 1
        found[is_single] = of_groups(regions.group[regions.runs.starts[is_single]])
        if (several := np.flatnonzero(~is_single)).size:
            law = self.law(regions.take(several))
            found[several] = at_scores(self._predictor.family, law, scores[several])
        return found

    def at_scores(self, regions: Regions, scores: Floats) -> Floats:
        """Each region's value at a row of normal scores."""
        own = scores[regions.runs.sizes == 1]
        return self._at(
            regions, scores, lambda x: self._values(*self._latent_quantiles(x, _SCORES), own)
        )

    def _values(self, table: Floats, cap: Floats, scores: Floats) -> Floats:
        return self._family.inverse_link(np.minimum(_interpolated(table, scores), cap[:, None]))

    # Draws.

    def _scores(self, group: Integers, n: int, normal: Source) -> Iterator[Floats]:
        """Joint draws of these distinct groups' normal scores, some columns at a time."""
        place, (f, _, covariates) = self._grouping.place_of[group], self._table.laws
        if len(group) <= min(_FEW, self._m / 2):
            each = Runs(np.arange(len(group)))
            own = None if covariates is None else covariates[group]
            sums = self._sums_of(place, np.ones(len(group)), each)
            matrix = self._latent.covariance_of_sums(*sums, own)[0]
            matrix[np.diag_indices(len(group))] += 1e-15 * self._amplitude
            root = square_root(matrix)
            yield root / np.linalg.norm(root, axis=1, keepdims=True) @ normal((len(group), n))
            return
        joint, step = self._joint(place), _BLOCK_ROWS
        gain = 1 / np.maximum(np.sqrt(f.variance[group] / self._amplitude), 1e-150)
        most = min(_columns(max(joint.n_normals, len(group))), _DRAWS)
        for batch in np.array_split(np.arange(n), -(-n // most)):
            width = len(batch)
            draws = joint.draws(normal((joint.n_normals, width)), normal((self._m, width))).take(
                place, 0
            )
            trend = normal((self._latent.n_directions, width))
            for some in (slice(begin, begin + step) for begin in range(0, len(group), step)):
                draws[some] += self._loadings(group[some]).T @ trend
            draws *= gain[:, None]
            yield draws

    def sample(self, regions: Regions, n: int, normal: Source) -> Floats:
        """(regions, n) joint draws on the data's scale."""
        group, entry = np.unique(regions.group, return_inverse=True)
        table, cap = self._latent_quantiles(group, _SCORES)
        draws, done = np.empty((regions.n, n)), 0
        for scores in self._scores(group, n, normal):

            def work(begin: int, end: int, scores: Floats = scores) -> None:
                some = slice(begin, end)
                scores[some] = self._values(table[some], cap[some], scores[some])

            run_blocks(work, len(group), (1 << 15) // scores.shape[1] + 1)
            values = scores.take(entry, axis=0)
            if not regions.runs.are_single:
                values = np.add.reduceat(values * regions.weights[:, None], regions.runs.starts)
            draws[:, done : done + scores.shape[1]] = values
            done += scores.shape[1]
        return draws


def _columns(rows: int) -> int:
    return max(_BLOCK_ENTRIES // rows // 32, 1) * 32


def _interpolated(table: Floats, scores: Floats) -> Floats:
    """Each row's quantiles at its scores: parabolas between the table's, and lines at the ends.

    Chords would lie under a skewed law's quantiles throughout, and so lower its mean.
    """
    rise = np.diff(table, axis=1, append=0)
    bend = np.zeros(table.shape)
    bend[:, 1:-2] = (rise[:, 2:-1] - rise[:, :-3]) / 4
    bend = np.clip(bend, -np.abs(rise), np.abs(rise))  # which keeps them in order
    steps = (scores - _SCORES[0]) / _STEP
    at = steps.astype(np.int64).clip(0, len(_SCORES) - 2)
    steps -= at
    at += len(_SCORES) * np.arange(len(table))[:, None]
    return table.take(at) + steps * ((rise - bend).take(at) + steps * bend.take(at))
