"""Making the points of a cell or an area add up to it.

A cell's value is its mean of g(f), which is not g of its mean of f. So the posterior mean of f
gives only the shape within a cell. One shift on the latent scale then makes g of it average to the
value that the model has for the cell. Covariates move a point as they would move its whole cell.

Areas need this even under the identity link, since their nodes are not their members. Below, they
are cells too.
"""

import math
import threading

import numpy as np

from sqlgp._data.pooling import number_rows
from sqlgp._likelihoods import Normal
from sqlgp._parameters import Values
from sqlgp._predictor.calibrated import Calibrated
from sqlgp._predictor.latent import Field, Latent
from sqlgp._predictor.records import Records
from sqlgp._predictor.table import Table
from sqlgp._runtime.saved import Arrays, Saved, under
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._solvers import Mosaic, Sketch
from sqlgp._support import Points, Support

_BLOCK_POINTS = 1 << 14
_ORDERS, _ROUGH_ORDERS = (7, 11), (4, 7)  # the latter suit an error of a percent
_MOST_AHEAD = 24_000  # cells that are worked out before any point falls in them


class Shifts:
    """The record of any cell, fitted or not. Each is worked out when a point first falls in it.

    It depends on the cell alone, so threads that race for one find the same numbers. Far from the
    table's cells the records are smooth, and come from a sketch.
    """

    def __init__(
        self,
        latent: Latent,
        table: Table,
        calibrated: Calibrated,
        values: Values,
        saved: Saved | None,
    ) -> None:
        self._latent, self._table, self._places = latent, table, latent.places
        self._family, self._lift = calibrated.of_places, calibrated.lift
        self._level, self._inner = latent.level[0], float(latent.inner.mean())
        self._slope = self._family.flattening(self._inner)
        self._q = latent.n_directions if len(latent.centre) else None
        self._allowed = latent.posterior.error * Records.units(self._q, math.sqrt(values.total))
        self._orders = _ORDERS if latent.posterior.error < 0.01 else _ROUGH_ORDERS
        # For the fitted places, then for no slot, which stays unknown, and then for each slot.
        self._known, self._sketch = Once[Records](), Once[Sketch | None]()
        self._is_restored = saved is not None
        if saved is not None:
            self._restore(saved)

    def _records(self) -> Records:
        return self._known(
            lambda: Records.blank(len(self._places) + 1 + self._places.n_slots, self._q)
        )

    def _far(self) -> Sketch | None:
        def make() -> Sketch | None:
            avoided = np.concatenate([self._places.locations, self._table.empty.locations])
            mosaic = Mosaic.for_cells(self._latent.posterior.covariance, avoided)
            return mosaic and Sketch(mosaic, len(self._allowed), self._orders)

        return self._sketch(make)

    def _others(self) -> Integers:
        """The keys of cells that were not fitted, but that points are likely to fall in."""
        places, empty = self._places, self._table.empty
        most, keys = min(5 * len(places) + 4000, _MOST_AHEAD), empty.keys().astype(np.int64)
        if places.has_members:
            return np.flatnonzero(~np.isin(np.arange(places.n_slots), places.keys()))[:, None]
        if (far := self._far()) is not None:
            near = places.locate(far.mosaic.near_cells(most))
            cells = places.holding(near.pick(np.flatnonzero(np.asarray(near.member_of) < 0)))
            keys = np.concatenate([cells.keys().astype(np.int64), keys])
            # On the sphere, a near cell at the mosaic's end may be a far one at its start.
            keys = keys[~far.mosaic.holds(places.with_keys(keys).locations)]
        return keys[places.slots_of(keys) >= 0][:most]

    def _complete(self, with_all: bool) -> tuple[Records, Integers, Records]:
        """The records of the fitted cells, unless they are many, and `_others` with theirs."""
        places, keys, m = self._places, self._others(), len(self._places)
        fitted = np.arange(m if with_all or m <= _MOST_AHEAD else 0)
        own = self._find(places.take(fitted), fitted, fitted)
        slot = places.slots_of(keys) + (m + 1)
        others = self._find(places.with_keys(keys), np.full(len(keys), -1), slot)
        if (far := self._far()) is not None:
            far.complete(self._at_centres)
        return own, keys, others

    def prepare(self, thoroughly: bool) -> None:
        if np.isnan(self._records().shift[: len(self._places)]).any():
            _ = self._table.places, self._q is not None and self._table.fitted
        if thoroughly and not self._is_restored:
            self._complete(False)

    def arrays(self) -> Arrays:
        (own, keys, others), far = self._complete(True), self._far()
        arrays = {"fitted": own.matrix(self._q), "keys": keys, "others": others.matrix(self._q)}
        return arrays | (
            {} if far is None else {"mosaic": far.mosaic.rows} | under("far", far.arrays())
        )

    def _restore(self, saved: Saved) -> None:
        places, m, width = self._places, len(self._places), len(self._allowed)
        keys = saved.integers("keys", 1 << 52, None, places.keys().shape[1], least=-1 << 52)
        own, others = saved.floats("fitted", width, m), saved.floats("others", width, len(keys))
        self._keep(Records.of(own), np.arange(m))
        self._keep(Records.of(others), places.slots_of(keys) + (m + 1))
        far = None
        if "mosaic" in saved and places.cell_size is not None:
            mosaic = Mosaic.restored(self._latent.posterior.covariance, saved, places.cell_size)
            far = Sketch(mosaic, width, self._orders, saved.part("far"))
        self._sketch(lambda: far)

    def _keep(self, found: Records, slot: Integers) -> None:
        rows = np.flatnonzero(slot != len(self._places))
        self._records().put(slot[rows], found, rows)

    def _whole(self, field: Field, covariates: Floats, index: Integers | None = None) -> Floats:
        """The link of the value that cells would have with these covariates throughout."""
        return self._family.link_of_mean(*self._latent.with_trend(field, covariates, index))

    def _added(self, records: Records, index: Integers, covariates: Floats | None) -> Floats:
        added = records.shift.take(index)
        if covariates is not None:
            added += records.gain.take(index) * self._whole(records.field, covariates, index)
        return added

    def link_at(self, points: Support, covariates: Floats | None) -> Floats:
        """The link of the prediction at located points."""
        return self.from_mean(points, self._latent.mean(points), covariates)

    def from_mean(self, points: Support, mean: Floats, covariates: Floats | None) -> Floats:
        """The same, given the posterior mean of f there for central covariates."""
        places, member_of = self._places, points.member_of
        assert member_of is not None
        slot = np.where(member_of < 0, places.slots(points) + (len(places) + 1), member_of)
        added = self._added(self._known.known or self._records(), slot, covariates)
        new = np.flatnonzero(np.isnan(added))
        is_loose = (slot[new] == len(places)) & places.has_members
        new, loose = new[~is_loose], new[is_loose]
        if len(new):
            found = self._of_points(points.pick(new), slot[new])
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

    def _of_points(self, points: Support, slot: Integers) -> tuple[Records, Integers]:
        """The records of the cells that hold these points, and each point's number among them."""
        cells, place = self._places.holding(points), points.member_of
        assert place is not None
        if place.min() < 0 and (far := self._far()) is not None:
            found = Records.of(far(cells.locations, self._at_centres))
            self._keep(found, np.where(np.isnan(found.shift), len(self._places), slot))
        else:
            found = Records.blank(len(points), self._q)
        index = np.arange(len(points))
        if (near := np.flatnonzero(np.isnan(found.shift))).size:
            first, number = number_rows(
                np.column_stack([cells.take(near).keys(), slot[near]]).astype(np.int64)
            )
            first = near[first]
            found.put(
                first, self._find(cells.take(first), place[first], slot[first]), index[: len(first)]
            )
            index[near] = first[number]
        return found, index

    def _at_centres(self, X: Floats) -> tuple[Floats, Floats]:
        """The `Function` of the sketch."""
        cells, none = self._places.holding(self._places.locate(X)), np.full(len(X), -1)
        found = self._find(cells, none, np.full(len(X), len(self._places))).matrix(self._q)
        return found, np.broadcast_to(self._allowed[:, None], found.shape)

    def _find(self, cells: Support, place: Integers | Indices, slot: Integers) -> Records:
        """Of distinct cells, each with its fitted place or -1."""
        known, found = self._records(), Records.blank(len(cells), self._q)
        if not len(cells):
            return found
        # Threads that race for the same cells start at different ones, and so share the work.
        turn = np.roll(np.arange(len(cells)), threading.get_native_id() * 7919 % len(cells))

        def work(begin: int, end: int) -> None:
            some = turn[begin:end]
            is_new = np.isnan(known.shift[slot[some]])
            found.put(some[~is_new], known, slot[some[~is_new]])
            if (some := some[is_new]).size:
                solved = self._solve(cells.take(some), place[some].astype(np.int64))
                found.put(some, solved, np.arange(len(some)))
                self._keep(solved, slot[some])

        run_blocks(work, len(cells), max(_BLOCK_POINTS // cells.interior_size, 1))
        return found

    def _solve(self, cells: Support, place: Integers) -> Records:
        latent, family, others = self._latent, self._family, np.flatnonzero(place < 0)
        target, offsets, own = (
            np.empty(len(cells)),
            np.zeros(len(others)),
            np.flatnonzero(place >= 0),
        )
        covariates = None if self._q is None else np.empty((len(cells), len(latent.centre)))
        field = Records.blank(len(cells), self._q).field
        if len(own):
            values, typical = self._table.places
            target[own] = values[place[own]]
            if covariates is not None and typical is not None:
                covariates[own] = typical[place[own]]
                for part, fitted in zip(field, self._table.fitted, strict=True):
                    part[..., own] = fitted[..., place[own]]
        if len(others):
            if covariates is not None:
                covariates[others], offsets = self._terms_of(cells.take(others))
            elsewhere = latent.field(cells.take(others))
            mean, variance = latent.with_trend(
                elsewhere, None if covariates is None else covariates[others]
            )
            target[others] = family.mean(*self._lift(Normal(mean + offsets, variance)))
        nodes, weights, runs, of_members = cells.interior()
        points = Points(cells.metric, nodes, place[runs.number].astype(np.int32))
        f = self._slope * (latent.interior_mean(cells, points) - self._level)
        if covariates is None:
            shift = family.shift_to_average(f, weights, runs, target)
            return Records.of(shift[None])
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
        return Records(shift, gain, field)

    def _terms_of(self, cells: Support) -> tuple[Floats, Floats]:
        """As `Evidence.covariates`, for cells that were not fitted."""
        if (tangent := self._latent.tangent) is None:
            return self._latent.centre, np.zeros(len(cells))
        own, offsets = (part[cells.keys().ravel().astype(int)] for part in tangent)
        return np.where(np.isnan(own), self._latent.centre, own), offsets
