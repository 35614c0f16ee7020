"""The posterior in one period, as one in space alone, which tiles can then score.

Its means are the true ones. Its variances are those of a model in space alone, whose noise is
chosen to leave the true variance at each place.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sqlgp._covariance import Covariance, CovarianceModel
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import Posterior, Solver, System, Trend
from sqlgp._solvers.in_time.base import PeriodPosterior
from sqlgp._solvers.local import Neighborhoods
from sqlgp._support import Points, Support

_NEIGHBORS, _ROUNDS = 40, 10
_PLAIN = Trend(np.eye(1), 0.0, 0.0, 0.0)


_Answer: TypeAlias = Callable[[Posterior, Support], tuple[Floats, Floats | None]]


class _Surface(NamedTuple):
    inner: Posterior  # whose last mean is that of a column of ones
    trend: Floats  # (c, 1) what all points add to the other means
    effects: Floats  # (c, places + 1) what those in each place add, and last those in none
    shared: float  # the deviation of the trend in time, which that column stands for
    added: float  # to every variance


def _plain(cross_products: Floats) -> Trend:
    return _PLAIN


def _matching_noise(
    near: Neighborhoods, covariance: Covariance, wanted: Floats, shared: float
) -> Floats:
    """`shared` is the prior variance of a level that all the places have."""
    wanted, ones = np.maximum(wanted, 1e-12), np.ones((1, covariance.m))
    precision = 0.3 / wanted
    for _ in range(_ROUNDS):
        left = near.left_out(System(covariance, 1 / precision, ones, _plain), _PLAIN)
        cavity = left.variance + covariance.effects + shared * left.misses[0] ** 2
        precision = 0.4 * precision + 0.6 * np.maximum(1 / wanted - 1 / (cavity + 1e-12), 1e-4)
    return 1 / precision


class PeriodView:
    """A `Posterior` for query points and places, in units of the field's variance in one period.

    It has one more uncertain direction than the mean has, for the trend in time.
    """

    jitter, converged = 0.0, True

    def __init__(
        self,
        posterior: PeriodPosterior,
        time: float,
        at_places: tuple[Floats, Floats],
        model: CovarianceModel,
        make_solver: Callable[[], Solver],
    ) -> None:
        """`at_places` is that of the posterior in this period, for every place."""
        whole, self._posterior, self._model = posterior.covariance, posterior, model
        shares, self._make_solver, self._time = whole.shares, make_solver, time
        self._unit, self._is_extended = 1 + shares.moving_field, model.places.is_extended
        self._effect = (shares.lasting + shares.moving_place + shares.passing) / self._unit
        gain = self._unit**-0.5
        self._means, self._variance = at_places[0] * gain, at_places[1] / self._unit
        # A point shares the effect of a cell or an area that holds it, but not of a nearby point.
        self.covariance = Covariance(
            model.layout, whole.axes, self._effect * self._is_extended, None
        )
        self.trend = Trend(np.pad(posterior.trend.rows * gain, ((0, 1), (0, 0))), 0.0, 0.0, 0.0)

    @cached_property
    def _surface(self) -> _Surface:
        """Only points that are not fitted ones need it."""
        posterior, covariance, unit, m = self._posterior, self.covariance, self._unit, self._model.m
        whole, solver = posterior.covariance, self._make_solver()
        panel = whole.calendar.in_period(self._time, m)
        with blas_threads(solver.blas_threads):
            at_knots = float(np.sum(whole.trend_loadings(panel.trend_time[:1]) ** 2))
            fresh = max(whole.shares.trend - at_knots, 0.0) / unit  # which no place can tell
            shared = max(posterior.trend_variance(self._time) / unit - fresh, 0.0)
            wanted = (
                self._variance if self._is_extended else posterior.at_places(panel, True)[1] / unit
            )
            near = Neighborhoods(self._model, whole.axes, _NEIGHBORS)
            noise = _matching_noise(near, covariance, wanted - fresh, shared)
            weights, effects, trend = (x / math.sqrt(unit) for x in posterior.in_period(self._time))
            own, system = (
                covariance.nugget * weights,
                System(covariance, noise, np.ones((1, m)), _plain),
            )
            inner = solver.with_solution(system, weights, posterior.in_space(weights) + own)
        added = fresh + self._effect - covariance.nugget
        return _Surface(
            inner, trend, np.pad(effects - own, ((0, 0), (0, 1))), math.sqrt(shared), added
        )

    @property
    def error(self) -> float:
        return self._surface.inner.error

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        return self._surface.inner.regions

    def prepare(self, with_variance: bool, thoroughly: bool = False) -> float:
        return self._surface.inner.prepare(with_variance, thoroughly)

    def _at_stations(self, place: Indices, with_variance: bool) -> tuple[Floats, Floats | None]:
        if not with_variance:
            return self._means[:1].take(place, axis=1), None
        means = np.pad(self._means.take(place, axis=1), ((0, 1), (0, 0)))
        return means, 1 - self._variance[place]

    def _completed(
        self, answer: _Answer, targets: Support, with_variance: bool
    ) -> tuple[Floats, Any]:
        place, own, stations = targets.member_of, targets, np.empty(0, dtype=np.int64)
        if place is not None and not self._is_extended:
            own, stations = Points(targets.metric, targets.locations), np.flatnonzero(place >= 0)
            if len(stations) == len(place):
                return self._at_stations(place, with_variance)
        inner, trend, effects, shared, added = self._surface
        means, explained = answer(inner, own)
        c = len(trend) if with_variance else 1
        means[:c] += trend[:c]
        if explained is not None:
            means[c] = shared * (means[c] - 1)
            explained -= added
        if place is not None and self._is_extended:
            means[:c] += effects[:c].take(place, axis=1)
        elif place is not None and len(stations):
            means[:, stations], of_stations = self._at_stations(place[stations], with_variance)
            if explained is not None:
                explained[stations] = of_stations
        return means, explained

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        return self._completed(lambda by, x: by.score(x, with_variance), points, with_variance)

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        return self._completed(lambda by, x: by.predict(x, with_variance), targets, with_variance)

    def interior_means(self, places: Support, points: Support) -> Floats:
        def answer(inner: Posterior, points: Support) -> tuple[Floats, None]:
            return inner.interior_means(places, points)[None], None

        return self._completed(answer, points, False)[0][0]
