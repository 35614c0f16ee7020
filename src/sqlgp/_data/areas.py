"""Irregular areas, as users give them."""

import dataclasses
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sqlgp._data import checks
from sqlgp._data.area_set import AreaSet, UnknownLabelError, plain
from sqlgp._data.classes import Legend, Names
from sqlgp._data.covariates import read_covariates, require_finite_covariates
from sqlgp._data.geometry import (
    Crs,
    as_geometries,
    check_coordinates,
    common_crs,
    import_shapely,
    read_points,
)
from sqlgp._data.labels import read_labels
from sqlgp._data.outlines import Finder, Outlines
from sqlgp._data.polygons import check_geometries, differ_on_sphere, outlines_of, warn_of_strips
from sqlgp._data.pooling import Runs
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Floats, Integers
from sqlgp._runtime.warnings import SqlgpWarning, warn


class Areas:
    """An immutable list of labelled areas, to fit on or to predict for.

    An area's value is the weighted mean over its members. Make one with `from_points` or
    `from_polygons`; ``areas[labels]`` then gives an entry for each label, in that order.

    Examples
    --------
    >>> import sqlgp
    >>> areas = sqlgp.Areas.from_points([0.0, 1.0, 4.0], ["west", "west", "east"])
    >>> areas.labels.tolist()
    ['east', 'west']
    >>> sqlgp.Summary(areas[["west", "east"]], values=[3.1, 4.2], count=[12, 40])
    Summary(2 areas, 1 axis, total count 52)
    """

    __slots__ = ("_area_set", "_index")
    _area_set: AreaSet
    _index: Integers

    def __init__(self, *arguments: object, **keywords: object) -> None:
        raise TypeError("Make areas with Areas.from_points or Areas.from_polygons.")

    @classmethod
    def _of(cls, area_set: AreaSet, index: Integers | None = None) -> Self:
        areas = cls.__new__(cls)
        object.__setattr__(areas, "_area_set", area_set)
        object.__setattr__(
            areas, "_index", np.arange(len(area_set.labels)) if index is None else index
        )
        return areas

    @classmethod
    def from_points(
        cls,
        X: ArrayLike,
        labels: ArrayLike,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Self:
        """Areas that are known by where their members are, in sorted order of their labels.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,), or GeoSeries of points
        labels : array-like of shape (n,)
            The area of each member.
        weights : array-like of shape (n,), optional
            Such as each member's population. An area whose weights are all 0 gets equal ones.
        covariates : array-like of shape (n, p), optional
            They serve in place of a summary's, for fitting and for areas as targets.
        """
        members = _read_members(X, "X", weights, covariates)
        if not len(members.points):
            raise ValueError("X has no rows; an area needs at least one member.")
        distinct, number = read_labels(labels, "labels", len(members.points))
        return cls._of(_area_set(distinct, members, np.arange(len(number)), number))

    @classmethod
    def from_polygons(
        cls,
        polygons: Any,
        points: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> Self:
        """Areas with boundaries. Needs the extra ``sqlgp[geo]``.

        Parameters
        ----------
        polygons : GeoSeries, GeoDataFrame or sequence of shapely geometries
            The index gives the labels; a sequence is labelled 0, 1, ...
        points : array-like of shape (n, 2), or GeoSeries of points, optional
            An area is the weighted points inside it. Without any, it is uniform.
        weights, covariates : optional
            Of the points, as in `from_points`.
        """
        geometries, labels, crs = _read_polygons(polygons)
        members = None
        if points is not None:
            members = _read_members(points, "points", weights, covariates)
            if members.points.shape[1] != 2:
                raise ValueError(f"points must have 2 columns, not {members.points.shape[1]}.")
            if members.crs is None:
                check_coordinates(members.points, crs, "points", "the polygons'")
            elif crs is None:
                vertices = import_shapely().get_coordinates(geometries)
                check_coordinates(vertices, members.crs, "polygons", "the points'")
            crs = common_crs(crs, members.crs, "the polygons", "the points")
        elif weights is not None or covariates is not None:
            raise ValueError("weights and covariates are those of points; pass points too.")
        if in_degrees := bool(crs and crs.is_geographic):
            warn_of_strips(geometries, labels)
        area_set, outside = _within(geometries, labels, members, crs, in_degrees)
        if crs is None and differ_on_sphere(geometries, members and members.points):
            other, fewer = _within(geometries, labels, members, crs, True)
            area_set, outside = (
                dataclasses.replace(area_set, on_sphere=other),
                min(outside, fewer, key=len),
            )
        if members and len(outside):
            warn(
                f"{len(outside):,} of the {len(members.points):,} points lie in no polygon, and "
                f"are left out; the first is in row {outside[0]}.",
                SqlgpWarning,
            )
        return cls._of(area_set)

    @property
    def labels(self) -> NDArray[Any]:
        """The label of each entry."""
        labels = self._area_set.labels[self._index]
        labels.flags.writeable = False
        return labels

    def __len__(self) -> int:
        return len(self._index)

    def __getitem__(self, labels: Any) -> Self:
        if isinstance(labels, slice):
            raise TypeError("Areas are chosen by label: pass areas.labels[...] for a slice.")
        if isinstance(labels, str | tuple) or not hasattr(labels, "__len__"):
            labels = [labels]
        index = self._area_set.find(labels, "the labels")
        for row in np.flatnonzero(~np.isin(index, self._index))[:1]:
            label = plain(self._area_set.labels[index[row : row + 1]])[0]
            raise UnknownLabelError(
                f"The area {label!r} is not among those chosen earlier, as for a table's rows."
            )
        return self._of(self._area_set, index)

    def __iter__(self) -> NoReturn:
        raise TypeError("Areas cannot be iterated over; use their labels.")

    def __array__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise TypeError("Areas are not an array. They serve as a Summary's locations, or as X.")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("Areas are immutable.")

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (self._area_set, self._index)

    def __repr__(self) -> str:
        area_set, kind = self._area_set, "area" if self._area_set.outlines is None else "polygon"
        n = int(area_set.sizes[self._index] @ ~area_set.is_uniform[self._index])
        kind += "s" * (len(self) != 1)
        return f"Areas({len(self):,} {kind}, {f'{n:,} members' if n else 'uniform'})"


class _Members(NamedTuple):
    points: Floats
    weights: Floats
    covariates: Floats | None = None
    legend: Legend = Legend()
    names: Names = None
    crs: Crs | None = None


def _read_members(X: Any, name: str, weights: Any, covariates: Any) -> _Members:
    X, crs = read_points(X, name)
    points = checks.as_float64(checks.matrix(X, name, vector_is_column=True))
    checks.require_finite(points, name)
    weights = (
        np.ones(len(points)) if weights is None else checks.vector(weights, "weights", len(points))
    )
    table, legend = None, Legend()
    if covariates is not None:
        coded = read_covariates(covariates, len(points), is_spread=True)
        table, legend = np.array(coded.table, dtype=np.float64, order="C"), coded.legend
    return _Members(points, weights, table, legend, checks.column_names(X), crs)


def _read_polygons(polygons: Any) -> tuple[NDArray[Any], NDArray[Any], Crs | None]:
    import_shapely()
    found = as_geometries(polygons)
    if found is None or not len(found[0]):
        raise ValueError(
            "polygons must be a GeoSeries, a GeoDataFrame or a sequence of shapely geometries, "
            "with at least one that is not missing."
        )
    geometries, crs = found
    index = polygons.index if hasattr(polygons, "iloc") else np.arange(len(geometries))
    distinct, number = read_labels(index, "The index of polygons", len(geometries))
    for label in plain(distinct[np.bincount(number) > 1][:1]):
        raise ValueError(f"Several polygons have the label {label!r}. Join them, as dissolve does.")
    check_geometries(geometries, distinct[number])
    check_coordinates(import_shapely().get_coordinates(geometries), crs, "polygons", "their")
    return geometries, distinct[number], crs


def _within(
    geometries: NDArray[Any],
    labels: NDArray[Any],
    members: _Members | None,
    crs: Crs | None,
    on_sphere: bool,
) -> tuple[AreaSet, Integers]:
    """The areas of some polygons, and the members that none of them holds."""
    outlines, every = outlines_of(geometries, labels, on_sphere), np.arange(len(labels))
    members = (members or _Members(np.empty((0, 2)), np.empty(0)))._replace(crs=crs)
    rows, area = np.empty((2, 0), dtype=np.int64)
    if n := len(members.points):
        rows, area = Finder.of(outlines, every, on_sphere).every(members.points)
    outside = np.flatnonzero(np.bincount(rows, minlength=n) == 0)
    return _area_set(labels, members, rows, area, outlines), outside


def _area_set(
    labels: NDArray[Any],
    members: _Members,
    rows: Integers,
    area: Integers,
    outlines: Outlines | None = None,
) -> AreaSet:
    """These rows of the members are in these areas. Any other area is uniform."""
    points, weights, covariates = members[:3]
    for row in np.flatnonzero(~((weights >= 0) & (weights <= LARGEST_NUMBER)))[:1]:
        where = "".join(f", in area {x!r}" for x in plain(labels[area[rows == row][:1]]))
        raise ValueError(
            f"weights is {weights[row]:g} in row {row}{where}, but it must be finite and not "
            "negative."
        )
    is_uniform = np.bincount(area, minlength=len(labels)) == 0
    if covariates is not None:
        counts = np.zeros(len(points), dtype=bool)
        counts[rows[(weights[rows] > 0) | (np.bincount(area, weights[rows])[area] == 0)]] = True
        used = covariates if counts.all() else np.where(counts[:, None], covariates, 0)
        require_finite_covariates(used, members.legend)
    if outlines is not None and is_uniform.any():
        added, sizes, their_area = outlines.scatter(np.flatnonzero(is_uniform))
        rows, area = (
            np.append(rows, len(points) + np.arange(len(added))),
            np.append(area, their_area),
        )
        points, weights = np.vstack([points, added]), np.append(weights, sizes)
        if covariates is not None:
            covariates = np.vstack([covariates, np.full((len(added), covariates.shape[1]), np.nan)])
    order = np.argsort(area, kind="stable")
    rows, runs = rows[order], Runs(area[order])
    weights = weights[rows]
    weights = runs.shares(weights + runs.spread(runs.sums(weights) == 0))
    return AreaSet(
        labels.copy(),
        runs.sizes,
        points[rows],
        weights,
        is_uniform,
        covariates=None if covariates is None else covariates[rows],
        legend=members.legend,
        names=members.names,
        outlines=outlines,
        crs=members.crs,
    )


def covariates_of(areas: Areas, given: Floats | None, needed: Any = True) -> Floats | None:
    """Each entry's covariates: the means of its members' if they have any, or else those given."""
    means = areas._area_set.mean_covariates
    if means is None:
        return given
    means = means[areas._index]
    if given is not None and given.shape == means.shape:
        return np.where(np.isnan(means), given, means)
    for label in plain(areas.labels[np.isnan(means[:, 0]) & needed][:1]):
        p = areas._area_set.legend.n_given(means.shape[1])
        raise ValueError(
            f"The area {label!r} holds no point, so it has no covariates. Leave it out, or also "
            f"pass covariates= with the same {p} columns."
        )
    return means
