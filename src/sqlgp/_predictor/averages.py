"""The posterior of averages over areas, with the methods that a `Predictor` has for points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import Runs, sums_by
from sqlgp._likelihoods import Normal
from sqlgp._predictor.cover import Entries, cover
from sqlgp._predictor.draws import Source, at_scores, check_joint_size, draws_from, square_root
from sqlgp._predictor.periods import PeriodPredictor
from sqlgp._predictor.pieces import Cutter, Members
from sqlgp._predictor.predictor import Predictor, Queries
from sqlgp._predictor.regions import Regions, Rows
from sqlgp._predictor.vast import vast_covariance
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support import AreaGeometry, AreaPlaces

_VAST = 2_000  # pieces of a target, beyond which pairs of them are too many
_BLOCK = 1 << 15  # points


class AreaQueries(NamedTuple):
    """n areas of a set, with covariates for those whose members have none."""

    area: Integers
    covariates: Floats | None
    time: Floats | None = None


class _Mean(NamedTuple):
    members: Members
    covariates: Floats | None  # of each member
    values: Floats  # the prediction at each member
    mean: Floats  # of each area

    def take(self, targets: Integers) -> "_Mean":
        members, rows = self.members.take(targets)
        covariates = None if self.covariates is None else self.covariates[rows]
        return _Mean(members, covariates, self.values[rows], self.mean[targets])


class _Found(NamedTuple):
    means: _Mean
    is_region: Flags  # whether each area is made of groups of the table
    regions: Regions  # those that are


class Averages:
    """An area's prediction is the weighted mean of its members', and its variance its pieces'.

    One that is made of groups of the table has their answers. It serves one call, about `areas`.
    """

    def __init__(self, predictor: Predictor, geometry: AreaGeometry, areas: Integers) -> None:
        self._predictor, self._geometry, self._family = predictor, geometry, predictor.family
        self._places, self._rows, self._areas = predictor.places, Rows(predictor), np.unique(areas)
        self._are_fitted = isinstance(self._places, AreaPlaces) and (
            self._places.geometry.area_set.has_the_areas_of(geometry.area_set)
        )

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self._places, self._predictor.table.every, self._predictor.form.anisotropic)

    @cached_property
    def _cover(self) -> tuple[Entries, Runs]:
        entries = cover(self._predictor.table.every, self._geometry, self._areas)
        return entries, Runs(np.searchsorted(self._areas, entries.area))

    @property
    def has_points(self) -> bool:
        """Whether any member is less than a place of the table."""
        return bool((self._cover[0].whole < 0).any())

    @cached_property
    def _groups(self) -> tuple[Runs, Integers, Floats, list[Floats]]:
        """A run of groups for each place of the table, with their counts, and their `_kinds`."""
        summary, table = self._predictor.summary, self._predictor.table
        of_row, site = table.grouping[:2]
        order, row = np.argsort(table.place_of[site], kind="stable"), np.empty(len(site), np.int64)
        row[of_row] = np.arange(len(of_row))
        covariates = None if summary._covariates is None else summary._covariates[row[order]]
        kinds = _kinds(covariates, None if table.times is None else table.times[site[order]])
        return (
            Runs(table.place_of[site[order]]),
            order,
            sums_by(of_row, summary.count)[order],
            kinds,
        )

    def _matches(self, whole: Integers, asked: Queries) -> tuple[Integers, Regions]:
        """The members that are places with groups of the same kind, and those groups."""
        if not (at := np.flatnonzero(whole >= 0)).size:
            return at, Regions.of_groups(at)
        of_places, group, count, kinds = self._groups
        rows, runs = of_places.items_of(whole[at])
        member = at[runs.number]
        for ours, theirs in zip(_kinds(asked.covariates, asked.time), kinds, strict=True):
            is_same = np.isclose(
                ours[member], theirs[rows], rtol=1e-12 * (ours is not asked.time), atol=0
            )
            rows, member = rows[is_same], member[is_same]
        at, number = np.unique(member, return_inverse=True)
        return at, Regions.of(number, group[rows], count[rows]) if len(at) else Regions.of_groups(
            at
        )

    def _at_points(self, asked: Queries) -> Floats:
        def work(begin: int, end: int) -> Floats:
            return self._predictor.predict(asked.take(slice(begin, end)), False)[0]

        return np.concatenate(run_blocks(work, len(asked.X), _BLOCK))

    def _in_periods(self, whole: Integers, asked: Queries) -> Floats:
        """As `PeriodPredictor.at_places`, and NaN for any other members."""
        found, predictor = np.full((2, len(whole)), np.nan), self._predictor
        # Members' covariates, or those that a tangent stands for, are not those of a whole place.
        is_plain = self._geometry.area_set.covariates is None and predictor.gaussian.tangent is None
        if isinstance(predictor, PeriodPredictor) and is_plain:
            _, covariates, _, time = asked.take(
                at := np.flatnonzero((whole >= 0) & (whole < len(self._places)))
            )
            assert time is not None
            found[:, at] = predictor.at_places(whole[at], time, covariates)
        return found

    def _over_places(self, whole: Integers, asked: Queries) -> Floats:
        """The means of whole places, as a kind that none of their groups is."""
        values = self._in_periods(whole, asked)[0]
        rest = np.flatnonzero(np.isnan(values))

        def work(begin: int, end: int) -> None:
            some = rest[begin:end]
            X, weights, runs, own = self._predictor.table.every.take(whole[some]).interior()
            points = asked.take(some[runs.number])._replace(X=X)
            if own is not None and self._geometry.area_set.covariates is not None:
                assert points.covariates is not None
                # A column whose mean is that of the fitted members is taken to be theirs.
                means = runs.means(own.T, weights + 1e-300).T[runs.number]
                size = runs.means(np.abs(own.T), weights + 1e-300).T[runs.number]
                is_theirs = np.abs(points.covariates - means) <= 1e-9 * size
                points = points._replace(covariates=np.where(is_theirs, own, points.covariates))
            values[some] = runs.sums(weights * self._at_points(points))

        run_blocks(work, len(rest), _BLOCK // self._places.interior_size + 1)
        return values

    def _find(self, queries: AreaQueries) -> _Found:
        entries, of_areas = self._cover
        rows, runs = of_areas.items_of(np.searchsorted(self._areas, queries.area))
        area, X, weights, whole, own = entries.take(rows)
        covariates = own if own.shape[1] else None
        if queries.covariates is not None:
            given = queries.covariates[runs.number]
            covariates = given if covariates is None else np.where(np.isnan(own), given, own)
        if isinstance(every := self._predictor.table.every, AreaPlaces) and not self._are_fitted:
            area = np.where(whole < 0, every.geometry.find(X), every.index[whole])
        points = self._places.locate(X, area if isinstance(every, AreaPlaces) else None)
        time = None if queries.time is None else queries.time[runs.number]
        asked = Queries(X, covariates, points.area, time)
        values, (matched, groups) = np.empty(len(X)), self._matches(whole, asked)
        is_open = np.ones(len(X), dtype=bool)
        is_open[matched] = False
        is_region = runs.sums(1 * (is_open & (weights > 0))) == 0
        if not self._places.is_extended:  # other members at such a point do not share its effect
            is_open |= ~runs.spread(is_region)
            whole = np.full(len(X), -1)
        if len(matched):
            values[matched] = self._rows.mean(groups)
        if (at := np.flatnonzero(is_open & (whole < 0))).size:
            values[at] = self._at_points(asked.take(at))
        if (at := np.flatnonzero(is_open & (whole >= 0))).size:
            values[at] = self._over_places(whole[at], asked.take(at))
        member = groups.runs.spread(matched)
        target, shares = runs.number[member], weights[member] * groups.weights
        regions, kept = Regions.of_groups(target[:0]), is_region[target]
        if is_region.any():
            number = (np.cumsum(is_region) - 1)[target[kept]]
            regions = Regions.of(number, groups.group[kept], shares[kept])
        is_uniform = self._geometry.area_set.is_uniform[queries.area]
        members = Members(points, weights, runs, queries.area, is_uniform, whole, queries.time)
        return _Found(
            _Mean(members, covariates, values, runs.sums(weights * values)), is_region, regions
        )

    def _tilted(self, found: _Mean) -> tuple[Floats, Floats | None]:
        """How much each member matters, and the covariates that the trend's uncertainty acts on."""
        members, family = found.members, self._family
        tilt = family.steepness(family.finite_link(np.maximum(found.values, family.least)))
        if found.covariates is None:
            return tilt, None
        effects, weights = self._predictor.gaussian.effects, members.weights * tilt + 1e-300
        return tilt, effects.averaged(found.covariates, weights, members.runs)

    def _are_vast(self, members: Members) -> Flags:
        is_vast = (members.runs.sizes > _VAST) & (members.time is None)
        for at in np.flatnonzero(is_vast):
            points = members.take(np.array([at]))[0].points
            is_vast[at] = len(np.unique(self._cutter.labels(points))) > _VAST
        return is_vast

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
        predictor, is_vast = self._predictor, self._are_vast(found.members)
        variance, inner = np.full((2, len(is_vast)), predictor.values.amplitude)
        variance[:] = self._of_single_places(found)
        inner[~np.isnan(variance)] = predictor.inner.mean()
        if (at := np.flatnonzero(~is_vast & np.isnan(variance))).size:
            tilt, covariates = self._tilted(some := found.take(at))
            pieces = self._cutter.cut(some.members, tilt)
            variance[at], inner[at] = predictor.gaussian.variance_of_sums(*pieces, covariates)
            variance[at] *= self._factor(some.members, inner[at])
        if (at := np.flatnonzero(is_vast)).size:
            variance[at] = self._vast(found.take(at)).diagonal()
        return Normal(self._centred(found, variance), variance), inner

    def _of_single_places(self, found: _Mean) -> Floats:
        """The latent variance of each target that is one place in some period, or else NaN."""
        (points, _, runs, *_, whole, time), first = found.members, found.members.runs.starts
        covariates = None if found.covariates is None else found.covariates[first]
        asked = Queries(points.locations[first], covariates, None, time)
        return self._in_periods(np.where(runs.sizes == 1, whole[first], -1), asked)[1]

    def _vast(self, found: _Mean) -> Floats:
        return vast_covariance(self._predictor, self._cutter, found.members, *self._tilted(found))

    def _joint(self, found: _Mean) -> tuple[Floats, Floats]:
        if self._are_vast(found.members).any():
            matrix = self._vast(found)
        else:
            tilt, covariates = self._tilted(found)
            pieces = self._cutter.cut(found.members, tilt)
            matrix, inner = self._predictor.gaussian.covariance_of_sums(*pieces, covariates)
            factor = np.sqrt(self._factor(found.members, inner))
            own = self._of_single_places(found) / np.maximum(matrix.diagonal(), 1e-300)
            factor = np.where(np.isnan(own), factor, np.sqrt(own))
            matrix *= np.outer(factor, factor)
        return self._centred(found, matrix.diagonal()), matrix

    def latent(self, queries: AreaQueries) -> Normal:
        return self._posterior(self._find(queries).means)[0]

    def latent_mean(self, queries: AreaQueries) -> Floats:
        return (
            self._find(queries).means.mean if self._family.is_linear else self.latent(queries).mean
        )

    def joint(self, queries: AreaQueries) -> tuple[Floats, Floats]:
        return self._joint(self._find(queries).means)

    def predict(self, queries: AreaQueries, with_std: bool) -> Sequence[Floats]:
        found, is_region, regions = self._find(queries)
        if not with_std:
            return (found.mean,)
        std = np.empty(len(is_region))
        if is_region.any():
            std[is_region] = self._rows.std(regions)
        if (at := np.flatnonzero(~is_region)).size:
            std[at] = self._family.std(*self._posterior(found.take(at))[0])
        return found.mean, std

    def interval(self, queries: AreaQueries, z: float, count: Floats | None) -> Sequence[Floats]:
        found, is_region, regions = self._find(queries)
        ends = np.empty((2, len(is_region)))
        if is_region.any():
            own = None if count is None else count[is_region]
            ends[:, is_region] = self._rows.interval(regions, z, own)
        if (at := np.flatnonzero(~is_region)).size:
            found, new = found.take(at), None
            (f, inner), (points, weights, runs, *_) = self._posterior(found), found.members
            if count is not None:  # new rows lie all over the area, so its variation is their noise
                dispersion, of_places = (
                    runs.sums(weights * x) for x in self._predictor.scatter_at(points)
                )
                new = count[at], dispersion, np.maximum(of_places - inner, 0)
            ends[:, at] = self._predictor.quantiles(f, z, new)
        return list(ends)

    def sample(self, queries: AreaQueries, n: int, normal: Source) -> Floats:
        found, is_region, regions = self._find(queries)
        if is_region.all():
            return self._rows.sample(regions, n, normal)
        check_joint_size(len(is_region))
        mean, matrix = self._joint(found)
        noise = normal((len(mean), n))
        if not is_region.any():
            return draws_from(self._family, mean, matrix, noise)
        std = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
        scores = square_root(matrix / np.outer(std, std)) @ noise
        draws = at_scores(self._family, Normal(mean, std**2), scores)
        draws[is_region] = self._rows.at_scores(regions, scores[is_region])
        return draws


def _kinds(covariates: Floats | None, time: Floats | None) -> list[Floats]:
    """The columns in which the groups at one place differ."""
    return [*([] if time is None else [time]), *([] if covariates is None else covariates.T)]
