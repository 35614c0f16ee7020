"""Costly functions of a location, as polynomials over the far tiles of a mosaic."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._solvers.mosaic import Mosaic

Function: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
"""For n locations, (q, n) values and the error that each may have."""

_UNMADE, _REFUSED = -1, 0  # as the order of a tile
_MOST_ORDER = 24  # that the core takes


class Sketch:
    """A tile's polynomials are made when a point first needs them, from the tile alone.

    So threads that race for one find the same numbers. Each order is tried in turn, until the last
    coefficients are within the error allowed.
    """

    def __init__(
        self, mosaic: Mosaic, q: int, orders: tuple[int, ...], saved: Saved | None = None
    ) -> None:
        self.mosaic, self._tried, n = mosaic, orders, len(mosaic.rows)
        self._orders = np.where(mosaic.is_far, _UNMADE, _REFUSED).astype(np.int32)
        if saved is not None:
            self._orders = saved.indices("orders", _MOST_ORDER + 1, n)
        most = max(orders) if saved is None else max(int(self._orders.max()), 1)
        self._coefficients = np.zeros((n, q, *[most] * len(mosaic.chart.origin)))
        self._beyond: Floats | None = None
        if saved is not None:
            used = self._used()
            self._coefficients[used] = saved.floats("coefficients", int(used.sum()))
            self._beyond = saved.floats("beyond", q, 1)

    def __call__(self, X: Floats, function: Function) -> Floats:
        """(q, n) the values, which are NaN where the polynomials cannot vouch for them."""
        X, tiling, n = np.ascontiguousarray(X), self.mosaic.tiling, len(self._orders)
        orders = self._orders.copy()  # another thread may go on with them
        leaves, values = tiling.evaluate(X, orders, self._coefficients)
        gaps = np.flatnonzero(np.isnan(values[0]))
        outside, gaps = gaps[leaves[gaps] == n], gaps[leaves[gaps] < n]
        if len(outside) and not self.mosaic.chart.radius:
            values[:, outside] = self._limit(function)
        if (gaps := gaps[orders[leaves[gaps]] == _UNMADE]).size:
            self._make(np.flatnonzero(np.bincount(leaves[gaps])), function)
            values[:, gaps] = tiling.evaluate(X[gaps], self._orders.copy(), self._coefficients)[1]
        return values

    def complete(self, function: Function) -> None:
        self._limit(function)
        self._make(np.flatnonzero(self._orders == _UNMADE), function)

    def arrays(self) -> Arrays:
        """Once it is complete."""
        coefficients = self._coefficients[self._used()]
        return {"orders": self._orders, "coefficients": coefficients, "beyond": self._beyond}

    def _used(self) -> Flags:
        degree = np.indices(self._coefficients.shape[2:]).max(axis=0)
        orders = self._orders.reshape(-1, *[1] * (degree.ndim + 1))
        return np.broadcast_to(degree < orders, self._coefficients.shape)

    def _limit(self, function: Function) -> Floats:
        """The values beyond the mosaic, which are those at its corner."""
        if self._beyond is None:
            chart = self.mosaic.chart
            self._beyond = function((chart.origin + chart.high - chart.cell / 2)[None])[0]
        return self._beyond

    def _nodes(self, tile: int, order: int) -> list[Floats] | None:
        """Along each axis, as shares of the side: Chebyshev's extremes, or cells near those."""
        shares, cell = (1 - np.cos(np.linspace(0, np.pi, order))) / 2, self.mosaic.chart.cell
        if not cell.any():
            return [shares] * len(cell)
        sides = np.round(np.ptp(self.mosaic.ends(tile), axis=0) / cell)
        if sides.min() < order:
            return None
        return [(np.arange(order) + np.round((n - order) * shares + 1e-9) + 0.5) / n for n in sides]

    def _make(self, tiles: Integers, function: Function) -> None:
        waiting = [tile for tile in tiles.tolist() if self._orders[tile] == _UNMADE]
        refused = set(waiting)
        for order in self._tried:
            nodes = {tile: found for tile in waiting if (found := self._nodes(tile, order))}
            if not nodes:
                break
            X = np.concatenate([self._lattice(tile, shares) for tile, shares in nodes.items()])
            parts = (np.split(part, len(nodes), axis=1) for part in function(X))
            for (tile, shares), values, allowed in zip(nodes.items(), *parts, strict=True):
                coefficients, error = _interpolate(shares, values)
                if (error <= allowed.min(axis=1)).all():
                    self._coefficients[tile][(..., *[slice(order)] * len(shares))] = coefficients
                    self._orders[tile] = order
                    refused.remove(tile)
            waiting = [tile for tile in nodes if tile in refused]
        self._orders[list(refused)] = _REFUSED

    def _lattice(self, tile: int, shares: list[Floats]) -> Floats:
        low, high = self.mosaic.ends(tile)
        lattice = np.stack(np.meshgrid(*shares, indexing="ij"), axis=-1).reshape(-1, len(low))
        return self.mosaic.chart.origin + low + (high - low) * lattice


def _interpolate(shares: list[Floats], values: Floats) -> tuple[Floats, Floats]:
    """Chebyshev's coefficients of each function on a lattice, and a generous estimate of its error.

    Symmetry may hide every other degree, so the last two count.
    """
    order, q = len(shares[0]), len(values)
    terms = values.reshape(q, *[order] * len(shares)).copy()
    for share in reversed(shares):
        basis = np.cos(np.arccos(2 * share - 1)[:, None] * np.arange(order))
        terms = np.moveaxis(terms @ np.linalg.inv(basis).T, -1, 1)
    degree = np.indices(terms.shape[1:]).max(axis=0)
    weights = (degree == order - 1) + (degree == order - 2) / 4
    return terms, (np.abs(terms) * weights).reshape(q, -1).sum(axis=1)
