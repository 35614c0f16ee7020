"""Areas as targets, reduced to weighted sums of the field at a few nodes.

A target is cut into pieces along the fitted places, and each piece gets nodes by the rule of the
fit. One that is a whole place gets that place's own nodes, so a union of fitted places is exactly
the sum of them.
"""

from typing import NamedTuple

import numpy as np

from sqlgp._covariance import Sums
from sqlgp._data.pooling import Runs, number_rows
from sqlgp._predictor.latent import Shares
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Flags, Floats, Indices, Integers
from sqlgp._support import METRICS, MOST_NODES, Nearest, Nodes, Points, Support, reduce

_MOST_POINTS = 20_000  # nodes of one target, unless it has more pieces
_RINGS = 32  # about a place, at most
# In centroid and in spread, relative to a place's radius, for a piece to be all of it.
_ALIKE = 0.03


class Members(NamedTuple):
    """The located members of n targets, a run for each."""

    points: Support
    weights: Floats
    runs: Runs
    area: Integers  # (n,) equal for targets that are the same area
    is_uniform: Flags  # (n,)
    whole: Integers  # the place of the table that each member is, or -1 for a point
    time: Floats | None = None  # (n,)

    def take(self, targets: Integers) -> tuple["Members", Integers]:
        """With their members' rows."""
        rows, runs = self.runs.items_of(targets)
        own = self.area[targets], self.is_uniform[targets], self.whole[rows]
        time = None if self.time is None else self.time[targets]
        return Members(self.points.pick(rows), self.weights[rows], runs, *own, time), rows


class Cutter:
    """Cuts targets along some fitted places."""

    def __init__(self, places: Support, every: Support, per_axis: bool) -> None:
        """`every` goes on with the table's other places."""
        self._places, self._every, self._nodes = places, every, places.nodes()
        spans = np.ptp(places.positions, axis=0)
        self._unit = np.where(spans > 0, spans, 1) if per_axis else np.ones(len(spans))

    @cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self._places.positions / self._unit)

    def labels(self, points: Support) -> Integers:
        """Equal for the points in one place. Those in none go by the nearest, and are under 0."""
        label = np.full(len(points), -1)
        if self._places.is_extended:
            label = self._places.effect_labels(points)
        elif points.member_of is not None:
            label = points.member_of.astype(np.int64)
        if (loose := label < 0).any():
            label[loose] = -1 - self._nearest(points.positions[loose] / self._unit)[0]
        return label

    def rings(self, points: Support, label: Integers) -> Integers:
        """How far each point in no place is from the nearest, in gaps between the places."""
        own = self._places.positions / self._unit
        distance = np.linalg.norm(points.positions / self._unit - own[-1 - label], axis=1)
        # A tenth of the points are among the places, even where most lie beyond them.
        gap = max(5 * float(np.quantile(distance, 0.1)), float(distance.max()) / _RINGS, 1e-300)
        return (distance / gap).astype(np.int64)

    def cut(self, members: Members, tilt: Floats) -> tuple[Sums, Shares]:
        """`tilt` is how much each member's latent value matters, beside its weight."""
        places, kept = self._places, np.flatnonzero(members.weights > 0)
        points, target = members.points.pick(kept), members.runs.number[kept]
        positions, label = points.positions, self.labels(points)
        first, number = number_rows(np.column_stack([target, label]))
        order = np.argsort(number, kind="stable")
        of_piece, runs, weights = (
            Runs(number[order]),
            Runs(target[first]),
            members.weights[kept][order],
        )
        place = (
            np.full(len(first), -1, np.int32)
            if points.member_of is None
            else points.member_of[first]
        )
        tilted = Runs(target[order]).shares(weights * tilt[kept][order] + 1e-300)
        share = piece_weights = of_piece.sums(tilted)
        if not places.is_extended:  # each member has a nugget of its own, and a uniform area none
            squares, total = (runs.sums(x * (place < 0)) for x in (of_piece.sums(tilted**2), share))
            gain = np.sqrt(squares) * ~members.is_uniform / np.maximum(total, 1e-300)
            share = piece_weights * np.where(place < 0, runs.spread(gain), 1)
        effect = np.where(label[first] < 0, -1 - members.area[runs.number], label[first])
        most = np.clip(_MOST_POINTS // runs.spread(runs.sizes), 1, MOST_NODES).astype(np.int64)
        nodes = self._reduce(positions[order], of_piece.shares(weights), of_piece, most, place)
        whole = members.whole[kept][first]
        if self._nodes is not None and (at := np.flatnonzero(whole >= 0)).size:
            _put(nodes, at, self._every.take(whole[at]).nodes())
        piece, node = np.nonzero(nodes.weights)
        where = nodes.centres[piece] + nodes.offsets[piece, node]
        of_nodes = nodes.weights[piece, node] * piece_weights[piece]
        sums = Sums(Points(METRICS["euclidean"], where, place[piece]), of_nodes, Runs(piece), runs)
        first, number = number_rows(np.column_stack([runs.number, effect]))
        return sums, Shares(
            runs.number[first],
            effect[first],
            place[first],
            np.bincount(number, share).astype(np.float64),
            None if members.time is None else members.time[runs.number[first]],
        )

    def _reduce(
        self, positions: Floats, weights: Floats, runs: Runs, most: Integers, place: Indices
    ) -> Nodes:
        n, dim, fitted = len(most), positions.shape[1], self._nodes
        width = max(int(most.max()), 0 if fitted is None else fitted.weights.shape[1])
        nodes = Nodes(np.empty((n, dim)), np.zeros((n, width, dim)), np.zeros((n, width)))

        for k in np.unique(most).tolist():
            rows, some = runs.items_of(at := np.flatnonzero(most == k))
            _put(nodes, at, reduce(positions[rows], weights[rows], some, k, self._unit))
        if fitted is not None:
            at = np.flatnonzero((place >= 0) & (most >= min(width, MOST_NODES)))
            own, theirs = (
                Nodes(*(part[rows] for part in x)) for x, rows in ((nodes, at), (fitted, place[at]))
            )
            radii = [np.sqrt(np.sum(x.spreads / self._unit**2, axis=1)) for x in (own, theirs)]
            gap = np.linalg.norm((own.centres - theirs.centres) / self._unit, axis=1)
            is_whole = np.maximum(gap, np.abs(radii[0] - radii[1])) <= _ALIKE * radii[1]
            _put(nodes, at[is_whole], Nodes(*(part[is_whole] for part in theirs)))
        return nodes


def _put(nodes: Nodes, at: Integers, found: Nodes | None) -> None:
    assert found is not None
    k = found.weights.shape[1]
    nodes.weights[at] = 0
    nodes.centres[at], nodes.offsets[at, :k], nodes.weights[at, :k] = found
