"""Areas as targets, reduced to weighted sums of the field at a few nodes.

A target is cut into pieces along the fitted places, and each piece gets nodes by the rule of the
fit. One that is a whole place gets that place's own nodes, so a union of fitted places is exactly
the sum of them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sqlgp._data.pooling import Runs, number_rows
from sqlgp._model.latent import Sums
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Flags, Floats, Indices, Integers
from sqlgp._support import METRICS, MOST_NODES, Nodes, Points, Support, reduce

_MOST_POINTS = 20_000  # nodes of one target, unless it has more pieces
_ALIKE = (
    0.03  # in centroid and in spread, relative to a place's radius, for a piece to be all of it
)


class Members(NamedTuple):
    """The located members of n targets, a run for each."""

    points: Support
    weights: Floats
    runs: Runs
    area: Integers  # (n,) equal for targets that are the same area
    is_uniform: Flags  # (n,)


class Pieces(NamedTuple):
    """Of n targets, with a run of pieces for each."""

    runs: Runs
    weights: Floats  # which add up to 1 in each target
    group: Indices  # the fitted place that holds each, or -1
    effect: Integers  # a number for the effect that it has
    share: Floats  # of that effect
    nodes: Nodes

    def sums(self, begin: int, end: int) -> Sums:
        """Of the targets in this range."""
        some = slice(*self.runs.edges[[begin, end]])
        centres, offsets, weights = (part[some] for part in self.nodes)
        piece, node = np.nonzero(weights)
        target, group = self.runs.number[some] - begin, self.group[some]
        points = Points(METRICS["euclidean"], centres[piece] + offsets[piece, node], group[piece])
        _, first, effect = np.unique(self.effect[some], return_index=True, return_inverse=True)

        def matrix(entries: Floats, rows: Integers, columns: Integers) -> Any:
            return scipy.sparse.csr_array((entries, (rows, columns)))

        weights = weights[piece, node] * self.weights[some][piece]
        by_point = matrix(weights, target[piece], np.arange(len(piece)))
        return Sums(points, by_point, matrix(self.share[some], target, effect), group[first])


class Cutter:
    """Cuts targets along some fitted places."""

    def __init__(self, places: Support, per_axis: bool) -> None:
        self._places, self._nodes = places, places.nodes()
        spans = np.ptp(places.positions, axis=0)
        self._unit = np.where(spans > 0, spans, 1) if per_axis else np.ones(len(spans))

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._places.positions / self._unit)

    def cut(self, members: Members, tilt: Floats) -> Pieces:
        """`tilt` is how much each member's latent value matters, beside its weight."""
        places, kept = self._places, np.flatnonzero(members.weights > 0)
        points, target = members.points.pick(kept), members.runs.number[kept]
        positions, label = points.positions, np.full(len(kept), -1)
        if places.is_extended:
            label = places.effect_labels(points)
        if (loose := label < 0).any():  # those go by the nearest place, but do not share its effect
            label[loose] = -1 - self._tree.query(positions[loose] / self._unit)[1]
        first, number = number_rows(np.column_stack([target, label]))
        order = np.argsort(number, kind="stable")
        of_piece, runs, weights = (
            Runs(number[order]),
            Runs(target[first]),
            members.weights[kept][order],
        )
        group = (
            np.full(len(first), -1, np.int32)
            if points.member_of is None
            else points.member_of[first]
        )
        tilted = Runs(target[order]).shares(weights * tilt[kept][order] + 1e-300)
        share = piece_weights = of_piece.sums(tilted)
        if not places.is_extended:  # each member has a nugget of its own, and a uniform area none
            squares = runs.sums(of_piece.sums(tilted**2)) * ~members.is_uniform
            share = piece_weights * runs.spread(np.sqrt(squares))
        effect = np.where(loose[first], -1 - members.area[runs.number], label[first])
        most = np.clip(_MOST_POINTS // runs.spread(runs.sizes), 1, MOST_NODES).astype(np.int64)
        nodes = self._reduce(positions[order], of_piece.shares(weights), of_piece, most, group)
        return Pieces(runs, piece_weights, group, effect, share, nodes)

    def _reduce(
        self, positions: Floats, weights: Floats, runs: Runs, most: Integers, group: Indices
    ) -> Nodes:
        n, dim, fitted = len(most), positions.shape[1], self._nodes
        width = max(int(most.max()), 0 if fitted is None else fitted.weights.shape[1])
        nodes = Nodes(np.empty((n, dim)), np.zeros((n, width, dim)), np.zeros((n, width)))

        def put(at: Integers, found: Nodes) -> None:
            k = found.weights.shape[1]
            nodes.weights[at] = 0
            nodes.centres[at], nodes.offsets[at, :k], nodes.weights[at, :k] = found

        for k in np.unique(most).tolist():
            rows, some = runs.items_of(at := np.flatnonzero(most == k))
            put(at, reduce(positions[rows], weights[rows], some, k, self._unit))
        if fitted is not None:
            at = np.flatnonzero((group >= 0) & (most >= min(width, MOST_NODES)))
            own, theirs = (
                Nodes(*(part[rows] for part in x)) for x, rows in ((nodes, at), (fitted, group[at]))
            )
            radii = [np.sqrt(np.sum(x.spreads / self._unit**2, axis=1)) for x in (own, theirs)]
            gap = np.linalg.norm((own.centres - theirs.centres) / self._unit, axis=1)
            is_whole = np.maximum(gap, np.abs(radii[0] - radii[1])) <= _ALIKE * radii[1]
            put(at[is_whole], Nodes(*(part[is_whole] for part in theirs)))
        return nodes
