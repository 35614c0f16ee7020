"""Weighted sums of the field at some points, which is how areas are targets."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sqlgp._data.pooling import Runs
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support import METRICS, Points, Support

_BLOCK_ENTRIES = 1 << 19


class Sums(NamedTuple):
    """n sums. Each is a run of pieces, and each piece a run of points that lie close together."""

    points: Support
    weights: Floats  # of each point
    pieces: Runs
    runs: Runs
    are_points: bool = False  # that were asked for as such

    @classmethod
    def of_points(cls, points: Support) -> Self:
        """Each on its own."""
        each = Runs(np.arange(len(points)))
        return cls(points, np.ones(len(points)), each, each, True)

    @classmethod
    def of_places(cls, places: Support, member_of: Indices, weights: Floats, runs: Runs) -> Self:
        """Each piece is a whole place, which is the fitted one `member_of`, or -1."""
        nodes = places.nodes()
        if nodes is None:
            piece, at, shares = np.arange(len(places)), places.positions, np.ones(len(places))
        else:
            piece, node = np.nonzero(nodes.weights)
            at, shares = (
                nodes.centres[piece] + nodes.offsets[piece, node],
                nodes.weights[piece, node],
            )
        points = Points(METRICS["euclidean"], at, member_of[piece])
        return cls(points, shares * weights[piece], Runs(piece), runs)

    @property
    def n(self) -> int:
        return len(self.runs.starts)

    def take(self, sums: Integers) -> "Sums":
        pieces, runs = self.runs.items_of(sums)
        return self.of_pieces(pieces, runs)

    def of_pieces(self, pieces: Integers, runs: Runs) -> "Sums":
        """Other sums, which are runs of these pieces."""
        rows, of_points = self.pieces.items_of(pieces)
        return Sums(self.points.pick(rows), self.weights[rows], of_points, runs)

    def centres(self) -> Support:
        """Of the pieces."""
        if self.pieces.are_single:
            return self.points
        starts, X, holder = self.pieces.starts, self.points.locations, self.points.member_of
        offsets = self.pieces.means((X - X[starts][self.pieces.number]).T, self.weights + 1e-300)
        holder = None if holder is None else holder[starts]
        return Points(self.points.metric, X[starts] + offsets.T, holder)

    def add_up(self, rows_of: Callable[[slice], Floats], width: int) -> Floats:
        """(n, width) the sums of a row for each point. Those are asked for a block at a time."""
        number, out = self.runs.number[self.pieces.number], np.zeros((self.n, width))
        step = max(_BLOCK_ENTRIES // width, 1)
        for begin in range(0, len(number), step):
            some = slice(begin, begin + step)
            runs = Runs(number[some] - number[begin])
            rows = rows_of(some) * self.weights[some, None]
            out[number[begin] : number[begin] + len(runs.starts)] += (
                rows if runs.are_single else np.add.reduceat(rows, runs.starts)
            )
        return out
