"""A set of areas under a metric: its members' weights, its nodes, and which area a point is in."""

from collections.abc import Callable

import numpy as np

from sqlgp._data.area_set import AreaSet
from sqlgp._data.outlines import Finder
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.threads import Once
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support.metrics import Metric
from sqlgp._support.neighbors import Nearest
from sqlgp._support.nodes import Nodes, reduce
from sqlgp._support.points import Interior

_WELL_OUTSIDE = 2.0  # from the nearest member, in root mean square radii of its area
_MOST_DEGREES = 1440.0  # an unwrapped ring may run past a turn, and each turn costs a copy of it


class AreaGeometry:
    """Immutable apart from caches."""

    def __init__(
        self,
        area_set: AreaSet,
        metric: Metric,
        per_axis: bool = False,
        is_fitted: Flags | None = None,
        locations: Floats | None = None,
    ) -> None:
        """With `per_axis`, the axes may have different units. `locations` may be known already."""
        self.area_set = area_set if metric.is_flat else area_set.on_sphere or area_set
        self.metric, self._per_axis, self._is_fitted = metric, per_axis, is_fitted
        if locations is not None:
            self.locations = locations
        self._finder = Once[Finder | _ByMembers]()

    def __len__(self) -> int:
        return len(self.area_set.labels)

    def check(self, name: str) -> None:
        """Raise unless the members, and any outlines, are valid locations."""
        outlines = None if self.metric.is_flat else self.area_set.outlines
        if outlines is not None and (reach := np.abs(outlines.vertices).max()) > _MOST_DEGREES:
            raise ValueError(
                f"A polygon of {name} reaches {reach:g}, but metric='lonlat' takes degrees. For "
                "projected coordinates, use metric='euclidean'."
            )
        try:
            self.metric.check(self.area_set.members, name)
        except ValueError:
            for label, members in zip(
                self.area_set.labels.tolist(),
                np.split(self.area_set.members, self.area_set.runs.starts[1:]),
                strict=True,
            ):
                self.metric.check(members, f"The area {label!r} of {name}")

    @cached_property
    def weights(self) -> Floats:
        area_set, runs = self.area_set, self.area_set.runs
        if self.metric.is_flat or not area_set.is_uniform.any():
            return area_set.weights
        sizes = np.where(area_set.is_uniform[runs.number], self.metric.area(area_set.members), 1)
        return runs.shares(area_set.weights * sizes)

    @cached_property
    def sizes(self) -> Floats:
        """The ground of each polygon, in the units of `Metric.area`."""
        area_set, outlines = self.area_set, self.area_set.outlines
        assert outlines is not None
        stretch = area_set.runs.sums(area_set.weights * self.metric.area(area_set.members))
        return np.bincount(outlines.area, outlines.part_sizes()) * stretch

    @cached_property
    def unit(self) -> Floats:
        """Of each axis of the positions."""
        if not self._per_axis:
            return np.ones(self.metric.embed(self.area_set.members[:1]).shape[1])
        spans = np.ptp(self.area_set.members, axis=0)
        return np.where(spans > 0, spans, 1)

    @cached_property
    def _centres(self) -> Floats:
        return self.area_set.means(self.metric.embed(self.area_set.members), self.weights)

    @cached_property
    def locations(self) -> Floats:
        """Each area's weighted centroid."""
        return self.metric.location_of(self._centres)

    def nodes(self, k: int) -> Nodes:
        positions, runs = self.metric.embed(self.area_set.members), self.area_set.runs
        # The compiled core takes a place of one node for a point, whose effect nothing shares.
        k = max(min(k, int(runs.sizes.max())), 2)
        return reduce(positions, self.weights, runs, k, self.unit)

    def interior(self, areas: Integers) -> Interior:
        (rows, runs), covariates = self.area_set.runs.items_of(areas), self.area_set.covariates
        covariates = None if covariates is None else covariates[rows]
        return Interior(self.area_set.members[rows], self.weights[rows], runs, covariates)

    def farthest(self, stretch: Callable[[Floats], Floats]) -> Floats:
        """How far each area's members lie from its centroid at most, once space is stretched."""
        runs, embed = self.area_set.runs, self.metric.embed
        offsets = stretch(embed(self.area_set.members) - embed(self.locations)[runs.number])
        return np.maximum.reduceat(np.linalg.norm(offsets, axis=1), runs.starts)

    def find(self, X: Floats) -> Integers:
        """The area of each point, or -1."""
        return self._finder(self._make_finder).first(X)

    def _make_finder(self, saved: Saved | None = None) -> "Finder | _ByMembers":
        """Where polygons overlap, one with data wins, and then the smaller."""
        outlines, on_sphere = self.area_set.outlines, not self.metric.is_flat
        if outlines is None:
            return _ByMembers(self, saved)
        if saved is not None:
            return Finder.restored(saved, len(self), on_sphere)
        sizes = np.bincount(outlines.area, outlines.part_sizes())
        sizes = np.ldexp(sizes, -np.frexp(sizes.max())[1]).astype(np.float32)  # rounding is no size
        order = np.lexsort([sizes] if self._is_fitted is None else [sizes, ~self._is_fitted])
        return Finder.of(outlines, order, on_sphere)

    def arrays(self) -> Arrays:
        return self._finder(self._make_finder).arrays()

    def restore(self, saved: Saved) -> None:
        self._finder(lambda: self._make_finder(saved))


class _ByMembers:
    """A point is in the area of the nearest member, unless it is well outside."""

    def __init__(self, geometry: AreaGeometry, saved: Saved | None) -> None:
        runs, members = geometry.area_set.runs, geometry.area_set.members
        self._embed, self._unit, self._area = geometry.metric.embed, geometry.unit, runs.number
        self._first = self._embed(members[:1])[0]
        positions, n = self._scaled(members), len(members)
        offsets = positions - runs.means(positions.T, np.ones(n)).T[runs.number]
        radii = np.sqrt(runs.sums(np.sum(offsets**2, axis=1)) / runs.sizes)
        self._reach = _WELL_OUTSIDE * radii + 1e-12 * np.abs(positions).max()
        self._nearest = Nearest(positions, None if saved is None else saved.indices("order", n, n))

    def _scaled(self, X: Floats) -> Floats:
        return (self._embed(X) - self._first) / self._unit

    def first(self, X: Floats) -> Integers:
        member, distance = self._nearest(self._scaled(X))
        area = self._area[member]
        return np.where(distance <= self._reach[area], area, -1)

    def arrays(self) -> Arrays:
        return {"order": self._nearest.order}
