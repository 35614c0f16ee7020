"""Irregular areas."""

from collections.abc import Callable
from typing import Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._data.pooling import Runs
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.area_geometry import AreaGeometry
from sqlgp._support.nodes import FEWEST_NODES, Nodes
from sqlgp._support.points import Interior, Points, Support


class Reduction:
    """The k nodes of every area of a set. They are made when first needed, unless given."""

    def __init__(self, geometry: AreaGeometry, k: int, nodes: Nodes | None = None) -> None:
        self.geometry, self.k = geometry, k
        if nodes is not None:
            self.nodes = nodes

    @cached_property
    def nodes(self) -> Nodes:
        return self.geometry.nodes(self.k)


class AreaPlaces(Support):
    """Averages over a few weighted nodes. Every point in an area shares its effect."""

    shape = kernels.PATCH
    is_extended = has_members = True

    def __init__(self, reduction: Reduction, index: Integers) -> None:
        self.reduction, self.geometry, self.index = reduction, reduction.geometry, index
        super().__init__(self.geometry.metric, self.geometry.locations[index])

    def take(self, rows: Integers | Indices | slice) -> Self:
        return type(self)(self.reduction, self.index[rows])

    def joined(self, others: Self) -> Self:
        return type(self)(self.reduction, np.append(self.index, others.index))

    def keys(self) -> Integers:
        return self.index[:, None]

    def nodes(self) -> Nodes:
        return Nodes(*(part[self.index] for part in self.reduction.nodes))

    def rough(self) -> Self:
        if self.reduction.nodes.weights.shape[1] <= FEWEST_NODES:
            return self
        return type(self)(Reduction(self.geometry, FEWEST_NODES), self.index)

    def features_of(self, places: Self) -> Floats:
        centres, offsets, weights = places.nodes()
        weighted = np.dstack([(centres - self.origin)[:, None] + offsets, weights])
        in_no_table = np.tile([0.0, -1.0], (len(places), 1))
        return np.hstack([weighted.reshape(len(places), -1), in_no_table])

    @cached_property
    def reach(self) -> Floats:
        return np.sqrt(12 * np.median(self.nodes().spreads, axis=0))

    def farthest(self, stretch: Callable[[Floats], Floats]) -> float:
        return float(self.geometry.farthest(stretch)[self.index].max())

    @cached_property
    def _place_of(self) -> Indices:
        """Of each area and, last, of none."""
        place = np.full(len(self.geometry) + 1, -1, dtype=np.int32)
        place[self.index] = np.arange(len(self))
        return place

    def locate(self, X: Floats, area: Integers | None = None) -> Points:
        area = self.geometry.find(X) if area is None else area
        points = Points(self.metric, X, self._place_of[area])
        points.area = area
        return points

    def slots(self, points: Support) -> Integers:
        assert points.area is not None
        return points.area

    def effect_labels(self, points: Support) -> Integers:
        return np.where((area := self.slots(points)) < 0, -1 - np.arange(len(points)), area)

    def holding(self, points: Support) -> Self:
        return type(self)(self.reduction, self.slots(points))

    def with_keys(self, keys: Integers) -> Self:
        return type(self)(self.reduction, keys[:, 0])

    def slots_of(self, keys: Integers) -> Integers:
        return np.where((keys[:, 0] >= 0) & (keys[:, 0] < self.n_slots), keys[:, 0], -1)

    def arrays(self) -> Arrays:
        return self.geometry.arrays()

    def restore(self, saved: Saved) -> None:
        self.geometry.restore(saved)

    @property
    def n_slots(self) -> int:
        return len(self.geometry)

    def interior(self) -> Interior:
        return self.geometry.interior(self.index)

    def inner_points(self) -> Floats:
        area_set = self.geometry.area_set
        return area_set.members[(area_set.runs.starts + area_set.sizes // 2)[self.index]]

    def probes(self) -> tuple[Floats, Runs]:
        return self.interior()[::2]

    def sizes(self) -> Floats:
        return self.geometry.sizes[self.index]

    @property
    def interior_size(self) -> int:
        return int(self.geometry.area_set.sizes[self.index].mean())
