"""The posterior of averages over areas, with the methods that a `Predictor` has for points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqlgp._covariance import Sums
from sqlgp._likelihoods import Normal
from sqlgp._predictor.latent import Shares
from sqlgp._predictor.pieces import Cutter, Members
from sqlgp._predictor.predictor import Predictor, Queries
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import AreaGeometry, AreaPlaces


class AreaQueries(NamedTuple):
    """n areas of a set, with covariates for those whose members have none."""

    area: Integers
    covariates: Floats | None


class _Mean(NamedTuple):
    members: Members
    covariates: Floats | None  # of each member
    values: Floats  # the prediction at each member
    mean: Floats  # of each area


class Averages:
    """An area's prediction is the weighted mean of its members', and its variance its pieces'."""

    def __init__(self, predictor: Predictor, geometry: AreaGeometry) -> None:
        self._predictor, self._geometry, self._family = predictor, geometry, predictor.family
        self._places = places = predictor.places
        self._are_fitted = isinstance(
            places, AreaPlaces
        ) and places.geometry.area_set.has_the_areas_of(geometry.area_set)

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self._places, self._predictor.form.anisotropic)

    def _mean(self, queries: AreaQueries) -> _Mean:
        X, weights, runs, covariates = self._geometry.interior(queries.area)
        if queries.covariates is not None:
            given = queries.covariates[runs.number]
            covariates = (
                given if covariates is None else np.where(np.isnan(covariates), given, covariates)
            )
        points = self._places.locate(X, queries.area[runs.number] if self._are_fitted else None)
        (values,) = self._predictor.predict(Queries(X, covariates, points.area), False)
        is_uniform = self._geometry.area_set.is_uniform[queries.area]
        members = Members(points, weights, runs, queries.area, is_uniform)
        return _Mean(members, covariates, values, runs.sums(weights * values))

    def _cut(self, found: _Mean) -> tuple[Sums, Shares, Floats | None]:
        """The pieces, and the covariates that the slopes' uncertainty acts through."""
        members, family = found.members, self._family
        tilt = family.steepness(family.finite_link(np.maximum(found.values, family.least)))
        covariates = None
        if found.covariates is not None:
            covariates = members.runs.means(found.covariates.T, members.weights * tilt + 1e-300).T
        return *self._cutter.cut(members, tilt), covariates

    def _factor(self, members: Members, inner: Floats) -> Floats:
        """That of the members' variances, as far as the area is smaller than a fitted place."""
        runs, typical = members.runs, self._predictor.gaussian.inner.mean()
        of_members = self._predictor.variance_factor(members.points)
        smallness = 1 - np.minimum(inner / max(typical, 1e-300), 1)
        return 1 + (runs.sums(members.weights * of_members) - 1) * smallness

    def _centred(self, found: _Mean, variance: Floats) -> Floats:
        family = self._family
        return family.centre(family.finite_link(np.maximum(found.mean, family.least)), variance)

    def _posterior(self, found: _Mean) -> tuple[Normal, Floats]:
        """With the prior variance of the field within each area."""
        variance, inner = self._predictor.gaussian.variance_of_sums(*self._cut(found))
        variance *= self._factor(found.members, inner)
        return Normal(self._centred(found, variance), variance), inner

    def latent(self, queries: AreaQueries) -> Normal:
        return self._posterior(self._mean(queries))[0]

    def latent_mean(self, queries: AreaQueries) -> Floats:
        return self._mean(queries).mean if self._family.is_linear else self.latent(queries).mean

    def predict(self, queries: AreaQueries, with_std: bool) -> Sequence[Floats]:
        found = self._mean(queries)
        if not with_std:
            return (found.mean,)
        return found.mean, self._family.std(*self._posterior(found)[0])

    def joint(self, queries: AreaQueries) -> tuple[Floats, Floats]:
        found = self._mean(queries)
        matrix, inner = self._predictor.gaussian.covariance_of_sums(*self._cut(found))
        factor = np.sqrt(self._factor(found.members, inner))
        matrix *= np.outer(factor, factor)
        return self._centred(found, matrix.diagonal()), matrix

    def interval(
        self, queries: AreaQueries, z: float, count: Floats | None
    ) -> tuple[Floats, Floats]:
        found = self._mean(queries)
        (f, inner), (points, weights, runs, *_) = self._posterior(found), found.members
        if count is None:
            return self._predictor.quantiles(f, z, None)
        # New rows lie all over the area, so its own variation stays in their noise.
        dispersion, of_places = (runs.sums(weights * x) for x in self._predictor.scatter_at(points))
        return self._predictor.quantiles(
            f, z, (count, dispersion, np.maximum(of_places - inner, 0))
        )
