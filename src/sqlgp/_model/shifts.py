"""Making the points of a cell or an area add up to it.

A cell's value is its mean of g(f), which is not g of its mean of f. So the posterior mean of f
gives only the shape within a cell. One shift on the latent scale then makes g of it average to the
value that the model has for the cell. Covariates move a point as they would move its whole cell.

Areas need this even under the identity link, since their nodes are not their members. Below, they
are cells too.
"""

import zlib
from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import number_rows
from sqlgp._likelihoods import Normal
from sqlgp._model.calibration import Calibrated
from sqlgp._model.latent import Field, Latent
from sqlgp._model.problem import Problem
from sqlgp._model.table import Table
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Points, Support

_BLOCK_POINTS = 1 << 14


class _Records(NamedTuple):
    """What the points of each of some cells need. Without covariates, that is the shift alone."""

    shift: Floats  # NaN until the rest is known
    gain: Floats  # on the link that the cell as a whole has for a point's covariates
    field: Field


class Shifts:
    """The shift of any cell, fitted or not. Each is worked out when a point first falls in it.

    It depends on the cell alone, so threads that race for one find the same number.
    """

    def __init__(
        self, latent: Latent, table: Table, problem: Problem, calibrated: Calibrated
    ) -> None:
        self._latent, self._table, self._groups = latent, table, problem.support
        self._family, self._lift = calibrated.of_places, calibrated.lift
        self._tangent = problem.mean.tangent
        self._level, self._inner = latent.level[0], float(latent.inner.mean())
        self._slope = self._family.flattening(self._inner)
        self._has_covariates = len(latent.centre) > 0
        self._known: _Records | None = None  # for the fitted groups, no slot, and each slot

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_known": None}

    def prepare(self) -> None:
        _ = self._table.places, self._has_covariates and self._latent.fitted

    def _blank(self, n: int) -> _Records:
        size, q = (n, len(self._latent.fitted.kriged)) if self._has_covariates else (0, 0)
        gain, mean, variance = np.zeros((3, size))
        return _Records(np.full(n, np.nan), gain, Field(mean, variance, np.zeros((size, q)).T))

    def _copy(self, source: _Records, taken: Integers, target: _Records, put: Integers) -> None:
        if self._has_covariates:
            for new, old in zip(
                (source.gain, *source.field), (target.gain, *target.field), strict=True
            ):
                old[..., put] = new[..., taken]
        target.shift[put] = source.shift[taken]

    def _whole(self, field: Field, covariates: Floats, index: Integers | None = None) -> Floats:
        """The link of the value that cells would have with these covariates throughout."""
        return self._family.link_of_mean(*self._latent.with_trend(field, covariates, index))

    def _added(self, records: _Records, index: Integers, covariates: Floats | None) -> Floats:
        added = records.shift.take(index)
        if covariates is not None:
            added += records.gain.take(index) * self._whole(records.field, covariates, index)
        return added

    def link_at(self, points: Support, covariates: Floats | None) -> Floats:
        """The link of the prediction at located points."""
        return self.from_mean(points, self._latent.mean(points), covariates)

    def from_mean(self, points: Support, mean: Floats, covariates: Floats | None) -> Floats:
        """The same, given the posterior mean of f there for central covariates."""
        groups, member_of = self._groups, points.member_of
        assert member_of is not None
        known = self._known
        if known is None:
            known = self._known = self._blank(len(groups) + 1 + groups.n_slots)
        slot = np.where(member_of < 0, groups.slots(points) + (len(groups) + 1), member_of)
        added = self._added(known, slot, covariates)
        new = np.flatnonzero(np.isnan(added))
        is_loose = (slot[new] == len(groups)) & groups.has_members
        new, loose = new[~is_loose], new[is_loose]
        if len(new):
            found = self._find(points.pick(new), slot[new], known)
            added[new] = self._added(*found, None if covariates is None else covariates[new])
        link = self._slope * (mean - self._level) + added
        if len(loose):
            link[loose] = self._alone(
                points.pick(loose), None if covariates is None else covariates[loose]
            )
        return link

    def _alone(self, points: Support, covariates: Floats | None) -> Floats:
        """For points in no area: the link for an area of typical size that is like each."""
        if self._family.is_linear:
            return self._latent.mean(points, covariates)
        mean, variance = self._latent.at(points, covariates)
        return self._family.link_of_mean(
            *self._lift(Normal(mean, np.maximum(variance - self._inner, 0)))
        )

    def _find(self, points: Support, slot: Integers, known: _Records) -> tuple[_Records, Integers]:
        """The records of the cells that hold these points, and each point's number among them."""
        cells, member_of, no_slot = (
            self._groups.holding(points),
            points.member_of,
            len(self._groups),
        )
        assert member_of is not None
        first, number = number_rows(np.column_stack([cells.keys(), slot]).astype(np.int64))
        slot, group, found = slot[first], member_of[first], self._blank(len(first))
        # Threads that race for the same cells start at different ones, and so share the work.
        turn = np.roll(
            np.arange(len(first)), zlib.crc32(points.locations[0].tobytes()) % len(first)
        )

        def work(begin: int, end: int) -> None:
            some = turn[begin:end]
            is_new = np.isnan(known.shift[slot[some]])
            self._copy(known, slot[some[~is_new]], found, some[~is_new])
            if (some := some[is_new]).size:
                solved = self._solve(cells.take(first[some]), group[some].astype(np.int64))
                self._copy(solved, np.arange(len(some)), found, some)
                some = some[slot[some] != no_slot]  # that entry stays unknown
                self._copy(found, some, known, slot[some])

        run_blocks(work, len(first), max(_BLOCK_POINTS // cells.interior_size, 1))
        return found, number

    def _solve(self, cells: Support, group: Integers) -> _Records:
        latent, family, (values, typical) = self._latent, self._family, self._table.places
        target, others = values[group], np.flatnonzero(group < 0)
        covariates, offsets = (None if typical is None else typical[group]), np.zeros(len(others))
        if len(others):
            if covariates is not None:
                covariates[others], offsets = self._terms_of(cells.take(others))
            elsewhere = latent.field(cells.take(others))
            mean, variance = latent.with_trend(
                elsewhere, None if covariates is None else covariates[others]
            )
            target[others] = family.mean(*self._lift(Normal(mean + offsets, variance)))
        nodes, weights, runs, of_members = cells.interior()
        points = Points(cells.metric, nodes, group[runs.number].astype(np.int32))
        f = self._slope * (latent.mean(points) - self._level)
        if covariates is None:
            shift = family.shift_to_average(f, weights, runs, target)
            return self._blank(len(cells))._replace(shift=shift)
        field = Field(*(part[..., group] for part in latent.fitted))
        for part, other in zip(field, elsewhere if len(others) else (), strict=False):
            part[..., others] = other
        squares = runs.sums(weights * (f - runs.spread(runs.sums(weights * f))) ** 2)
        gain = np.sqrt(family.stretch(squares) * np.ones(len(cells)))
        if of_members is None:
            whole = runs.spread(self._whole(field, covariates))
        else:
            of_members = np.where(np.isnan(of_members), covariates[runs.number], of_members)
            whole = self._whole(field, of_members, runs.number)
        shift = family.shift_to_average(f + runs.spread(gain) * whole, weights, runs, target)
        return _Records(shift, gain, field)

    def _terms_of(self, cells: Support) -> tuple[Floats, Floats]:
        """As `Problem.terms`, for cells that were not fitted."""
        if self._tangent is None:
            return self._latent.centre, np.zeros(len(cells))
        own, offsets = (part[cells.keys().ravel().astype(int)] for part in self._tangent)
        return np.where(np.isnan(own), self._latent.centre, own), offsets
