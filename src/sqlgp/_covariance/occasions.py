"""The covariance of a table by period at given hyperparameters, in units of the amplitude."""

from typing import Any, NamedTuple

import numpy as np

from sqlgp._covariance.covariance import Covariance
from sqlgp._covariance.memory import Memory
from sqlgp._covariance.panel import Calendar, Panel
from sqlgp._data.pooling import Runs
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.lazy import lapack
from sqlgp._runtime.types import Floats, Indices
from sqlgp._support import Support


class Variances(NamedTuple):
    """The variances over the amplitude, and the correlations in time."""

    lasting: float
    moving_field: float
    moving_place: float
    passing: float
    trend: float
    memory: Memory
    trend_memory: Memory

    def of_field(self, R: Floats) -> Floats:
        return 1 + self.moving_field * R

    def of_place(self, R: Floats) -> Floats:
        return self.lasting + self.moving_place * R

    def of_trend(self, a: Floats, b: Floats) -> Floats:
        return self.trend * self.trend_memory.between(a, b)

    def trend_slope(self, a: Floats, b: Floats) -> Floats:
        """By the log of its time scale."""
        return self.trend * self.trend_memory.slopes(a, b)[0]


class Occasions:
    """K = that of sq_occasions in kernels.h, plus the trend, plus diag(effects).

    Its slopes are those of sq_occasions, and then by the logs of the trend's variance and scale.

    Attributes
    ----------
    space : the correlations of the places, which have no effects there.
    places : the place of each of the m occasions.
    """

    def __init__(
        self,
        space: Covariance,
        panel: Panel,
        calendar: Calendar,
        shares: Variances,
        places: Support,
    ) -> None:
        self.space, self.panel, self.calendar, self.shares = space, panel, calendar, shares
        self.places, self.m, self.nugget = places, len(panel.place), shares.passing
        self.effects, self.axes = np.full(self.m, shares.passing), space.axes
        self.most_variance = (
            1 + shares.lasting + shares.moving_field + shares.moving_place + shares.trend
        )
        self.n_slopes = space.n_slopes + 5  # without the trend's

    @property
    def rough(self) -> "Occasions":
        return Occasions(self.space.rough, self.panel, self.calendar, self.shares, self.places)

    def with_others(self, others: Panel, places: Support | None = None) -> "Occasions":
        """These occasions and then others, which may lie at some further `places`."""
        space = self.space
        if places is not None and len(places):
            space = space.on(space.places.joined(places), np.zeros(space.m + len(places)))
        panel = self.panel.joined(others)
        return Occasions(space, panel, self.calendar, self.shares, self.places)

    def local_variance(self, place: Indices, is_apart: bool = False) -> Floats:
        """Of sq_occasions at these places."""
        shares = self.shares
        own = (shares.lasting + shares.moving_place) * (not is_apart)
        return self.space.own_correlations[place] * (1 + shares.moving_field) + own

    @cached_property
    def own_correlations(self) -> Floats:
        """(m,) the diagonal without the effects."""
        return self.local_variance(self.panel.place) + self.shares.trend

    @property
    def inner(self) -> Floats:
        return (1 + self.shares.moving_field) * self.space.inner[self.panel.place]

    def regress(
        self, responses: Indices, near: Indices, diagonal: Floats, *rest: Any, **results: Any
    ) -> bool:
        """`Covariance.regress`, without the trend. It may be told that a response `is_apart`."""
        lasting, moving_field, moving_place, _, _, memory, _ = self.shares
        own = lasting, moving_field, moving_place, *memory, results.pop("is_apart", False)
        occasions = self.panel.place, self.panel.time, *own
        return self.space.regress(responses, near, diagonal, *rest, occasions=occasions, **results)

    @cached_property
    def trend_root(self) -> Floats:
        """The lower root of the trend's covariance at the knots."""
        knots, shares = self.calendar.knots, self.shares
        return shares.trend_memory.times(knots, np.eye(len(knots)), True) * shares.trend**0.5

    def trend_loadings(self, times: Floats) -> Floats:
        """(knots, n) the rows that `trend_root` would have at these times, transposed."""
        between = self.shares.of_trend(self.calendar.knots, times)
        return lapack.dtrtrs(self.trend_root.T, between, trans=1)[0]

    # The rest is for dense matrices.

    @cached_property
    def in_space(self) -> Floats:
        return self.space.dense()[0]

    @cached_property
    def _slopes_in_space(self) -> Floats:
        return self.space.dense(True)[1:]

    def cross(self, targets: Panel, of_field: Floats, of_place: Floats, rows: Panel) -> Floats:
        """Without the trend, between some targets and some occasions.

        `of_field` has each target's correlation with the place of each of those, and `of_place`
        its share in that place's effects.
        """
        shares, at = self.shares, np.nonzero(of_place)
        R = _by_distinct(shares.memory.between, targets.time, rows.time)
        own = shares.of_place(R[at]) + shares.passing * (targets.time[at[0]] == rows.time[at[1]])
        K = shares.of_field(R) * of_field
        K[at] += of_place[at] * own
        return K

    def trend_between(self, a: Panel, b: Panel) -> Floats:
        return _by_distinct(self.shares.of_trend, a.trend_time, b.trend_time)

    def between(self, a: Panel, b: Panel, is_apart: bool = False) -> Floats:
        """All of K, the effects included."""
        same = (a.place[:, None] == b.place) & (not is_apart)
        K = self.cross(a, self.in_space[a.place].take(b.place, axis=1), same, b)
        K += self.trend_between(a, b)
        return K

    def fill(self, A: Floats, begin: int, end: int) -> None:
        """As a `Covariance`."""
        some, rest = slice(begin, end), slice(begin, self.m)
        A[some, rest] = self.between(self.panel.take(some), self.panel.take(rest))
        A[np.arange(begin, end), np.arange(begin, end)] -= self.shares.passing

    def contract(self, inverse: Floats, alpha: Floats, begin: int, end: int) -> Floats:
        """As a `Covariance`."""
        shares, n, m = self.shares, end - begin, self.m
        a, b = self.panel.take(slice(begin, end)), self.panel.take(slice(begin, m))
        own, rest = alpha[begin:end], alpha[begin:m]
        half = (np.sign(np.arange(n) - np.arange(n)[:, None]) + 1) / 2  # of the diagonal block
        W = np.outer(own, rest) - inverse[begin:end, begin:m]
        W[:, :n][half == 0] = 0

        def share(slope: Floats) -> Floats:
            slope[:, :n] *= half
            found = np.zeros(m + 1)
            found[begin:m], found[m] = own @ slope, np.vdot(slope, W)
            found[begin:end] += slope @ rest
            return found

        def in_space(matrix: Floats) -> Floats:
            return matrix[a.place].take(b.place, axis=1)

        R, same = _by_distinct(shares.memory.between, a.time, b.time), a.place[:, None] == b.place
        gain, field = shares.of_field(R), in_space(self.in_space)
        moving = shares.moving_field * field + shares.moving_place * same
        slopes = [share(in_space(layer) * gain) for layer in self._slopes_in_space]
        slopes += map(share, (same * 1.0, field * R, same * R))
        slopes += (share(x * moving) for x in _by_distinct(shares.memory.slopes, a.time, b.time))
        by_scale = _by_distinct(shares.trend_slope, a.trend_time, b.trend_time)
        return np.array([*slopes, share(self.trend_between(a, b)), share(by_scale)])

    @cached_property
    def series(self) -> Runs:
        return Runs(self.panel.place.astype(np.int64))


def _by_distinct(function: Any, a: Floats, b: Floats) -> Floats:
    """function(a, b), worked out once for each time in b."""
    distinct, number = np.unique(b, return_inverse=True)
    return function(a, distinct).take(number, axis=-1)
