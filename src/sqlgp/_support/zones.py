"""Irregular areas."""

from collections.abc import Callable
from typing import Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.atlas import Atlas
from sqlgp._support.nodes import FEWEST_NODES, Nodes
from sqlgp._support.points import Interior, Points, Support


class Reduction:
    """The k nodes of every area of an atlas. They are made when first needed, unless given."""

    def __init__(self, atlas: Atlas, k: int, nodes: Nodes | None = None) -> None:
        self.atlas, self.k = atlas, k
        if nodes is not None:
            self.nodes = nodes

    @cached_property
    def nodes(self) -> Nodes:
        return self.atlas.nodes(self.k)


class Zones(Support):
    """Averages over a few weighted nodes. Every point in an area shares its effect."""

    shape = kernels.PATCH
    is_extended = has_members = True

    def __init__(self, reduction: Reduction, index: Integers) -> None:
        self.reduction, self.atlas, self.index = reduction, reduction.atlas, index
        super().__init__(self.atlas.metric, self.atlas.locations[index])

    def take(self, rows: Integers | Indices | slice) -> Self:
        return type(self)(self.reduction, self.index[rows])

    def keys(self) -> Integers:
        return self.index[:, None]

    def nodes(self) -> Nodes:
        return Nodes(*(part[self.index] for part in self.reduction.nodes))

    def rough(self) -> Self:
        if self.reduction.nodes.weights.shape[1] <= FEWEST_NODES:
            return self
        return type(self)(Reduction(self.atlas, FEWEST_NODES), self.index)

    def features_of(self, places: Self) -> Floats:
        centres, offsets, weights = places.nodes()
        weighted = np.dstack([(centres - self.origin)[:, None] + offsets, weights])
        return np.hstack([weighted.reshape(len(places), -1), np.zeros((len(places), 2))])

    @cached_property
    def reach(self) -> Floats:
        return np.sqrt(12 * np.median(self.nodes().spreads, axis=0))

    def farthest(self, stretch: Callable[[Floats], Floats]) -> float:
        return float(self.atlas.farthest(stretch)[self.index].max())

    @cached_property
    def _group_of(self) -> Indices:
        """Of each area and, last, of none."""
        group = np.full(len(self.atlas) + 1, -1, dtype=np.int32)
        group[self.index] = np.arange(len(self))
        return group

    def locate(self, X: Floats, zone: Integers | None = None) -> Points:
        zone = self.atlas.find(X) if zone is None else zone
        points = Points(self.metric, X, self._group_of[zone])
        points.zone = zone
        return points

    def slots(self, points: Support) -> Integers:
        assert points.zone is not None
        return points.zone

    def effect_labels(self, points: Support) -> Integers:
        return np.where((zone := self.slots(points)) < 0, -1 - np.arange(len(points)), zone)

    def holding(self, points: Support) -> Self:
        return type(self)(self.reduction, self.slots(points))

    @property
    def n_slots(self) -> int:
        return len(self.atlas)

    def interior(self) -> Interior:
        return self.atlas.interior(self.index)

    @property
    def interior_size(self) -> int:
        return int(self.atlas.zoning.sizes[self.index].mean())
