"""Areas as targets, laid over the places of the table.

A place that lies wholly within a target is one member of it, with its true weight. What is left of
a polygon gets as many points as the places in it call for.
"""

from typing import NamedTuple

import numpy as np

from sqlgp._data.classes import Legend
from sqlgp._data.outlines import POINTS, Finder
from sqlgp._data.pooling import Runs, number_rows, sums_by
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats, Integers
from sqlgp._support import AreaGeometry, AreaPlaces, Cells, Support

_EACH, _SPARE = 32, 1 << 16  # points for each place in a polygon, until it has so many
_CRUMBS = 1e-4  # of a target; no more than rounding leaves between borders that are shared
_PROBES = 1 << 15  # in a block


class Entries(NamedTuple):
    """Members of some areas, in any order."""

    area: Integers
    locations: Floats
    weights: Floats
    whole: Integers  # the place that each is, or -1 for a point
    covariates: Floats  # (n, p), or (n, 0) if the areas have none

    def take(self, rows: Integers | Flags) -> "Entries":
        return Entries._make(part[rows] for part in self)


def cover(places: Support, geometry: AreaGeometry, areas: Integers) -> Entries:
    """Those of some distinct areas, by area, with weights that add up to 1 in each."""
    area_set, parts = geometry.area_set, list[Entries]()
    if isinstance(places, AreaPlaces) and places.geometry.area_set.has_the_areas_of(area_set):
        place = places.locate(geometry.locations[areas], areas).member_of
        assert place is not None
        is_mixed = area_set.legend.are_mixed(area_set.covariates, area_set.weights, area_set.runs)
        place = np.where(is_mixed[areas], -1, place)
        own, means = areas[place >= 0], area_set.mean_covariates
        covariates = np.empty((len(own), 0)) if means is None else means[own]
        whole = place[place >= 0].astype(np.int64)
        parts.append(Entries(own, places.locations[whole], np.ones(len(own)), whole, covariates))
        parts.append(_members(geometry, areas[place < 0]))
    else:
        is_uniform = area_set.is_uniform[areas]
        if is_uniform.any():
            parts += _of_polygons(places, geometry, areas[is_uniform])
        if not is_uniform.all():
            members = _members(geometry, areas[~is_uniform])
            if places.is_extended:
                parts += _joined_areas(places, members, area_set.legend)
            else:
                parts += _joined_points(places, members)
    entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
    entries = entries.take(np.argsort(entries.area, kind="stable"))
    return entries._replace(
        weights=entries.weights / np.bincount(entries.area, entries.weights)[entries.area]
    )


def _members(geometry: AreaGeometry, areas: Integers) -> Entries:
    X, weights, runs, covariates = geometry.interior(areas)
    covariates = np.empty((len(X), 0)) if covariates is None else covariates
    return Entries(areas[runs.number], X, weights, np.full(len(X), -1), covariates)


def _joined_points(places: Support, members: Entries) -> list[Entries]:
    """An area whose members are all at places of the table is made of those."""
    m = len(places)
    first, number = number_rows(np.concatenate([places.locations, members.locations]))
    place = first[number[m:]]
    is_loose = np.bincount(members.area, members.weights * (place >= m)) > 0
    return [members._replace(whole=np.where(is_loose[members.area] | (place >= m), -1, place))]


def _joined_areas(places: Support, members: Entries, legend: Legend) -> list[Entries]:
    """A target's members in a place are that place, if they have its centroid and its spread."""
    if not isinstance(places, AreaPlaces):
        return [members]
    holder = places.locate(members.locations).member_of
    assert holder is not None
    first, number = number_rows(np.column_stack([members.area, holder]))
    sizes, place = places.geometry.area_set.sizes[places.index], holder[first].astype(np.int64)
    is_whole = (place >= 0) & (np.bincount(number, members.weights > 0) <= sizes[place])
    if not (pieces := np.flatnonzero(is_whole)).size:
        return [members]
    rows, runs = Runs(np.sort(number)).items_of(pieces)
    some = members.take(np.argsort(number, kind="stable")[rows])
    X, weights, of_places, _ = places.take(place[pieces]).interior()
    origin = X[of_places.starts]
    ours = _moments(some.locations - origin[runs.number], some.weights, runs)
    theirs = _moments(X - origin[of_places.number], weights, of_places)
    is_same = np.isclose(ours, theirs, 1e-7, 1e-7 * theirs[-1]).all(axis=0)
    is_whole[pieces] = is_same = is_same & ~legend.are_mixed(some.covariates, some.weights, runs)
    pieces = pieces[is_same]
    covariates = runs.means(some.covariates.T, some.weights + 1e-300).T[is_same]
    whole, total = place[pieces], runs.sums(some.weights)[is_same]
    joined = Entries(members.area[first[pieces]], places.locations[whole], total, whole, covariates)
    return [joined, members.take(~is_whole[number])]


def _moments(offsets: Floats, weights: Floats, runs: Runs) -> Floats:
    """The mean along each axis, and last the root mean square."""
    means = runs.means(np.vstack([offsets.T, np.sum(offsets**2, axis=1)]), weights + 1e-300)
    return np.vstack([means[:-1], np.sqrt(means[-1])])


def _of_polygons(places: Support, geometry: AreaGeometry, areas: Integers) -> list[Entries]:
    outlines, metric, own = (
        geometry.area_set.outlines,
        geometry.metric,
        geometry.area_set.covariates,
    )
    assert outlines is not None
    finder = Finder.of(outlines, np.arange(len(geometry)), not metric.is_flat)
    is_asked = np.bincount(areas, minlength=len(geometry)) > 0
    place, area = finder.every(places.inner_points())
    place, area = place[is_asked[area]], area[is_asked[area]]
    inside = np.bincount(area, minlength=len(geometry))
    place, area, sizes = _wholly_within(places, finder, np.unique(place))
    kept = is_asked[area]
    place, area, sizes = place[kept], area[kept], sizes[kept]

    def entries(area: Integers, X: Floats, weights: Floats, whole: Integers) -> Entries:
        covariates = np.full((len(area), 0 if own is None else own.shape[1]), np.nan)
        return Entries(area, X, weights, whole, covariates)

    n = np.minimum(_EACH * inside, _SPARE + 2 * inside)
    is_laid = (n > POINTS) | (np.bincount(area, minlength=len(n)) > 0)
    parts = [_members(geometry, areas[~is_laid[areas]])]
    if not (laid := areas[is_laid[areas]]).size:
        return parts
    X, weights, of_point = outlines.scatter(laid, np.maximum(n, POINTS))
    rest = entries(of_point, X, weights * metric.area(X), np.full(len(X), -1))
    if len(place):
        holder = places.locate(X).member_of
        assert holder is not None
        pairs = area * (len(places) + 1) + place + 1
        rest = rest.take(~np.isin(of_point * (len(places) + 1) + holder + 1, pairs))
        left, held = (np.bincount(*x, len(n)) for x in (rest[0:3:2], (area, sizes)))
        rest = rest.take((left > _CRUMBS * held)[rest.area])
    return [*parts, rest, entries(area, places.locations[place], sizes, place)]


def _wholly_within(
    places: Support, finder: Finder, some: Integers
) -> tuple[Integers, Integers, Floats]:
    """Each pair of one of these places and a polygon that holds all its ground, with its size."""
    if isinstance(places, AreaPlaces):
        some = some[places.geometry.area_set.is_uniform[places.index[some]]]
    elif not isinstance(places, Cells):
        some = some[:0]
    if not len(some):
        return some, some, np.empty(0)

    def work(begin: int, end: int) -> Integers:
        X, runs = places.take(own := some[begin:end]).probes()
        # Where areas overlap, one that has lost its ground to others would count it twice.
        is_own = (
            sums_by(runs.number, own[runs.number] == places.locate(X).member_of) > 0.9 * runs.sizes
        )
        rows, area = finder.every(X)
        first, number = number_rows(pairs := np.column_stack([runs.number[rows], area]))
        at, area = pairs[first].T
        return np.array([own[at], area])[:, (np.bincount(number) == runs.sizes[at]) & is_own[at]]

    place, area = np.hstack(run_blocks(work, len(some), _PROBES // places.interior_size + 1))
    return place, area, places.take(place).sizes()
