"""What every support can say, with the answers of the simplest: points."""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sqlgp._core import kernels
from sqlgp._data.pooling import Runs
from sqlgp._runtime.saved import Arrays, Saved
from sqlgp._runtime.types import Floats, Indices, Integers
from sqlgp._support.axes import Scaling
from sqlgp._support.metrics import Metric
from sqlgp._support.nodes import Nodes


def padded(m: int) -> int:
    """The length of an array along m places in the compiled core."""
    return -(-m // kernels.PAD) * kernels.PAD


def rows_of(X: Floats, rows: Integers | Indices | slice) -> Floats:
    """X[rows], several times as quickly."""
    return X[rows] if isinstance(rows, slice) else X.take(rows, axis=0)


def by_feature(rows: Floats) -> Floats:
    """(m, width) features as (width, padded), with the last place repeated as padding."""
    out = np.empty((rows.shape[1], padded(len(rows))))
    out[:, : len(rows)] = rows.T
    out[:, len(rows) :] = rows[-1][:, None]
    return out


class TablePlan(NamedTuple):
    """Places whose correlations make up the table of kernels.h, and the arguments of `tabulate`."""

    shape: tuple[int, ...]
    features: Floats  # (n, width), where n is padded
    rows: int
    stride: int
    length: int


class Interior(NamedTuple):
    """Points all over some places, a run for each, and weights that average over it."""

    locations: Floats
    weights: Floats
    runs: Runs
    covariates: Floats | None = None  # NaN in a place whose points have none of their own


class Support:
    """n places. The value at each is a weighted average of the field over some nodes.

    The compiled core sees a place as a row of features, whose meaning `shape` gives (kernels.h).

    Attributes
    ----------
    locations : (n, d) representative points, in the user's coordinates.
    member_of : (n,) for targets, the fitted place whose effect each one shares, or -1.
    area : (n,) for points that areas have located, the area of each, fitted or not, or -1.
    cell_size : (d,) the sides of each place in the user's coordinates, if all are alike.
    """

    shape = kernels.POINT
    is_extended = False  # whether a place holds other points than its location
    has_members = False  # whether it is some given points, so that other points may be in none
    member_of: Indices | None = None
    area: Integers | None = None
    cell_size: Floats | None = None

    def __init__(self, metric: Metric, locations: Floats) -> None:
        self.metric, self.locations = metric, locations

    def __len__(self) -> int:
        return len(self.locations)

    @property
    def positions(self) -> Floats:
        """(n, dim) the locations in the space that the kernels measure."""
        return self.metric.embed(self.locations)

    def take(self, rows: Integers | Indices | slice) -> Self:
        """Some of these places, as targets that share no effect."""
        taken = copy.copy(self)
        taken.locations, taken.member_of, taken.area = rows_of(self.locations, rows), None, None
        return taken

    def pick(self, rows: Integers | slice) -> Self:
        """Some of these targets, each still with the place that holds it."""
        picked = self.take(rows)
        picked.member_of = None if self.member_of is None else self.member_of[rows]
        picked.area = None if self.area is None else self.area[rows]
        return picked

    def joined(self, others: Self) -> Self:
        """These places, and then others of their kind."""
        both = self.take(slice(0))
        both.locations = np.concatenate([self.locations, others.locations])
        return both

    def centres(self) -> "Points":
        """Each place reduced to its location."""
        return Points(self.metric, self.locations)

    def keys(self) -> Floats | Integers:
        """(n, k) rows that are equal where the places are, and sort by position."""
        return self.locations

    # The rest is asked of the places of a fit, which are distinct and in spatial order.

    def locate(self, X: Floats, area: Integers | None = None) -> "Points":
        """Query points, each with the place that holds it. Areas may be told which that is."""
        return Points(self.metric, X)

    def effect_labels(self, points: "Support") -> Integers:
        """A number for each located point, equal for those that share an effect."""
        return np.arange(len(points))

    @property
    def origin(self) -> Floats:
        """(dim,) the position from which features are measured, so that they lose no digits."""
        return self.metric.embed(self.locations[:1])[0].copy()

    def features_of(self, places: Self) -> Floats:
        """(n, width) the features of these places or others of their kind, before any scaling."""
        return places.positions - self.origin

    def nodes(self) -> Nodes | None:
        """Those over which each place is an average, if it has several."""
        return None

    def rough(self) -> Self:
        """These places with fewer nodes, if that saves work."""
        return self

    def farthest(self, stretch: Callable[[Floats], Floats]) -> float | None:
        """How far a point of a place can be from its location once space is stretched, if known."""
        return None

    def scaled(self, features: Floats, scaling: Scaling) -> Floats:
        """(n, width) features of places of this kind, once space is scaled."""
        if self.shape != kernels.PATCH:
            return scaling(features)
        step = len(scaling.factors) + 1
        factors = np.tile(np.append(scaling.factors, 1), (features.shape[1] - 2) // step)
        scaled = features * np.append(factors, [1, 1])
        if scaling.shear is not None:
            scaled[:, 0:-2:step] += scaling.shear * features[:, 1:-2:step]
        return scaled

    def holding(self, points: "Support") -> Self:
        """The place of this kind that holds each located point, whether it was fitted or not."""
        raise NotImplementedError("Only an extended place holds points.")

    def with_keys(self, keys: Integers) -> Self:
        """The places of this kind that have these `keys`."""
        raise NotImplementedError("Only an extended place has others of its kind.")

    def slots_of(self, keys: Integers) -> Integers:
        """As `slots`, for the places with these keys."""
        return np.full(len(keys), -1)

    def slots(self, points: "Support") -> Integers:
        """For each located point, a number under `n_slots` that stands for its place, or -1."""
        return np.full(len(points), -1)

    @property
    def n_slots(self) -> int:
        return 0

    def arrays(self) -> Arrays:
        """What takes long to make, among the things that scoring points needs."""
        return {}

    def restore(self, saved: Saved) -> None:
        """Take those from a file."""

    def interior(self) -> Interior:
        raise NotImplementedError("Only an extended place has an interior.")

    def inner_points(self) -> Floats:
        """(n, d) a point within each place."""
        return self.locations

    def probes(self) -> tuple[Floats, Runs]:
        """A run of points for each place, such that a polygon which holds them holds the place."""
        raise NotImplementedError("Only an extended place has ground.")

    def sizes(self) -> Floats:
        """The ground of each place, in the units of `Metric.area`."""
        raise NotImplementedError("Only an extended place has ground.")

    @property
    def interior_size(self) -> int:
        """The points in a typical place's `interior`."""
        return 1

    def box_sides(self, scale: Floats) -> tuple[float, ...]:
        """The `step` of kernels.h."""
        return ()

    def plan_table(self, is_turned: bool = False, is_wide: bool = False) -> TablePlan | None:
        """How to tabulate the correlations, if they depend on few offsets.

        A wide table may also reach the places of this kind that lie around these.
        """
        return None

    @property
    def reach(self) -> Floats:
        """(dim,) or (d,) the sides of a place, at most, in units of distance."""
        return np.zeros(1)

    def as_targets_of(self, places: Self, scaling: Scaling) -> Floats:
        """The rows of sq_targets in kernels.h."""
        if self.shape == kernels.POINT:
            return np.ascontiguousarray(self.positions)
        return np.ascontiguousarray(places.scaled(places.features_of(self), scaling))


class Points(Support):
    """Each value is the field at one location. No query point shares a place's effect."""

    def __init__(self, metric: Metric, locations: Floats, member_of: Indices | None = None) -> None:
        self.metric, self.locations, self.member_of = metric, locations, member_of
