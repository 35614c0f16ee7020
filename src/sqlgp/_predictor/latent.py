"""The Gaussian posterior of the latent values, in the units of the sites."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqlgp._core import rows
from sqlgp._covariance import Sums
from sqlgp._data.pooling import Runs
from sqlgp._likelihoods import Normal
from sqlgp._mean import Mean
from sqlgp._predictor.effects import Effects
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers import Joint, Posterior
from sqlgp._support import Support

_BATCH_POINTS = 128  # whose correlations with one another cost no more than a call does


class Field(NamedTuple):
    """The posterior at n places, for central covariates and before the trend's uncertainty."""

    mean: Floats
    variance: Floats  # in units of the amplitude
    kriged: Floats  # (q, n) how much of each uncertain direction of the trend the field takes up

    @classmethod
    def joined(cls, fields: Sequence["Field"]) -> "Field":
        if len(fields) == 1:
            return fields[0]
        return cls(*(np.concatenate(part, axis=-1) for part in zip(*fields, strict=True)))


class Shares(NamedTuple):
    """The effects in some sums, with an entry for each pair of a sum and an effect that it has."""

    of_sum: Integers
    effect: Integers  # a number for it
    place: Indices  # the fitted place whose effect it is, or -1
    share: Floats
    time: Floats | None = None  # in a model with periods

    def take(self, sums: Integers) -> "Shares":
        """For those sums, if the entries are sorted by theirs."""
        rows, runs = Runs(self.of_sum).items_of(sums)
        time = None if self.time is None else self.time[rows]
        return Shares(runs.number, self.effect[rows], self.place[rows], self.share[rows], time)


class Latent:
    """Mean, field and effects given the sites. Immutable apart from caches.

    Covariates are (n, p) float64 rows, or None in a model that has none.

    Attributes
    ----------
    level : the posterior of the level, for the covariates `centre`.
    slopes : that of the slopes.
    effects : all that the covariates add.
    inner : (m,) the prior variance of the field about its average over each place.
    """

    def __init__(self, posterior: Posterior, mean: Mean, amplitude: float) -> None:
        self.posterior, self._covariance, self.tangent = (
            posterior,
            posterior.covariance,
            mean.tangent,
        )
        self._amplitude, self._root, trend = amplitude, math.sqrt(amplitude), posterior.trend.rows
        self.places, self.n_directions = posterior.covariance.places, len(trend) - 1
        at_centre = trend[:, mean.columns_of(mean.level)].sum(axis=1)
        self._at_centre, self._level = at_centre[1:], mean.level.mean - self._root * at_centre[0]
        self.level = float(self._level), self._amplitude * float(np.sum(self._at_centre**2))
        self.effects = Effects(mean, trend, amplitude)
        self.centre, self.slopes = self.effects.centre, self.effects.slopes
        self.converged, self.jitter = posterior.converged, posterior.jitter * self._amplitude

    @cached_property
    def inner(self) -> Floats:
        return self._amplitude * self._covariance.inner

    def joint_with(self, others: Support, time: Floats | None, place: Integers) -> Joint:
        """Of the sites and then others: these places or, with times, occasions at these numbers.

        The numbers go on from the fitted places through the others.
        """
        return self.posterior.joint(others, self._covariance.nugget)

    def mean(self, points: Support, covariates: Floats | None = None) -> Floats:
        mean = self.posterior.score(points, False)[0][0]
        rows.rescale(mean, self._root, self._level)
        if covariates is not None:
            self.effects.add_means(covariates, mean)
        return mean

    def interior_mean(self, places: Support, points: Support) -> Floats:
        """At the points of these places' `interior`, for central covariates."""
        return self._level + self._root * self.posterior.interior_means(places, points)

    def field(self, targets: Support, are_queries: bool = False) -> Field:
        """At places of any kind or, more quickly, at query points."""
        posterior = self.posterior
        means, explained = (posterior.score if are_queries else posterior.predict)(targets, True)
        assert explained is not None
        rows.rescale(means[0], self._root, self._level)
        variance = np.maximum(self._covariance.variance(targets) - explained, 0)
        return Field(means[0], variance, means[1:])

    def fields(self, places: Support) -> Field:
        """`field` at one or more places, in blocks."""
        return Field.joined(
            run_blocks(lambda a, b: self.field(places.take(slice(a, b))), len(places), 512)
        )

    def with_trend(
        self, field: Field, covariates: Floats | None, index: Integers | None = None
    ) -> Normal:
        """The posterior of f in each place of the field, or in those that `index` lists."""
        mean, variance, kriged = field
        mean, variance = (x.copy() if index is None else x.take(index) for x in (mean, variance))
        if covariates is not None:
            self.effects.add(covariates, mean, variance, kriged.T, index, self._at_centre)
            return Normal(mean, variance)
        for at_centre, taken in zip(self._at_centre, kriged, strict=True):
            variance += (at_centre - (taken if index is None else taken.take(index))) ** 2
        return Normal(mean, self._amplitude * variance)

    def at(self, points: Support, covariates: Floats | None = None) -> Normal:
        """At query points."""
        return self.with_trend(self.field(points, True), covariates)

    def covariance(self, points: Support, covariates: Floats | None) -> Floats:
        """Of some points."""
        prior = self._covariance.joint(points)
        return self._less_what_is_known(prior, Sums.of_points(points), covariates)

    def _effect_variances(self, shares: Shares) -> Floats:
        return np.append(self._covariance.effects, self._covariance.nugget)[shares.place]

    def variance_of_sums(
        self, sums: Sums, shares: Shares, covariates: Floats | None
    ) -> tuple[Floats, Floats]:
        """With the prior variance of the field within each sum."""
        variance, kriged, prior = self.field_of_sums(sums, shares)
        variance += np.sum(self.loadings(kriged, covariates) ** 2, axis=0)
        return self._amplitude * variance, self._inner_of(prior)

    def _inner_of(self, correlations: Floats) -> Floats:
        return self._amplitude * np.maximum(1 - correlations, 0)

    def field_of_sums(self, sums: Sums, shares: Shares) -> tuple[Floats, Floats, Floats]:
        """The last two parts of a `Field`, and the prior variance without the effects."""
        batches = Runs(
            (np.cumsum(sums.runs.sums(sums.pieces.sizes), dtype=np.int64) - 1) // _BATCH_POINTS
        ).edges
        prior = np.concatenate(
            [
                self._covariance.among_sums(sums.take(np.arange(begin, end))).diagonal()
                for begin, end in itertools.pairwise(batches)
            ]
        )
        of_effects = np.bincount(shares.of_sum, shares.share**2 * self._effect_variances(shares))
        with blas_threads(1):
            means, explained = self.posterior.explain(sums)
        return np.maximum(prior + of_effects - explained, 0), means[1:], prior

    def covariance_of_sums(
        self, sums: Sums, shares: Shares, covariates: Floats | None
    ) -> tuple[Floats, Floats]:
        """The same, jointly."""
        prior = self._covariance.among_sums(sums)
        inner = self._inner_of(prior.diagonal())
        loads, order = (
            shares.share * np.sqrt(self._effect_variances(shares)),
            np.argsort(shares.effect),
        )
        for some in np.split(order, np.flatnonzero(np.diff(shares.effect[order])) + 1):
            prior[np.ix_(shares.of_sum[some], shares.of_sum[some])] += np.outer(
                loads[some], loads[some]
            )
        return self._less_what_is_known(prior, sums, covariates), inner

    def loadings(self, kriged: Floats, covariates: Floats | None) -> Floats:
        """(q, n) how far each uncertain direction of the trend moves each target."""
        loadings = self._at_centre[:, None] - kriged
        return loadings if covariates is None else loadings + self.effects.loadings(covariates)

    def _less_what_is_known(self, prior: Floats, sums: Sums, covariates: Floats | None) -> Floats:
        with blas_threads():
            means, matrix = self.posterior.explain_jointly(sums)
        return self._with_loadings(np.subtract(prior, matrix, out=matrix), means, covariates)

    def _with_loadings(self, matrix: Floats, means: Floats, covariates: Floats | None) -> Floats:
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        loadings = self.loadings(means[1:], covariates)
        for begin in range(0, len(matrix), _BATCH_POINTS):
            some = slice(begin, begin + _BATCH_POINTS)
            matrix[some] += np.einsum("qi,qj->ij", loadings[:, some], loadings)
        matrix *= self._amplitude
        return matrix
