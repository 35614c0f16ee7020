"""The posterior in one period, as one in space alone, which tiles can then score.

Its means are the true ones. Its variances are those of a model in space alone, whose noise is
chosen to leave the true variance at each place.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sqlgp._covariance import Covariance, CovarianceModel
from sqlgp._runtime.types import Floats, Indices
from sqlgp._solvers.base import Solver, System, Trend
from sqlgp._solvers.in_time.base import PeriodPosterior
from sqlgp._solvers.local import Neighborhoods
from sqlgp._support import Points, Support

_NEIGHBORS, _ROUNDS = 40, 10
_PLAIN = Trend(np.eye(1), 0.0, 0.0, 0.0)


def _matching_noise(
    near: Neighborhoods, covariance: Covariance, wanted: Floats, shared: float
) -> Floats:
    """`shared` is the prior variance of a level that all the places have."""
    wanted, ones = np.maximum(wanted, 1e-12), np.ones((1, covariance.m))
    precision = 0.3 / wanted
    for _ in range(_ROUNDS):
        left = near.left_out(System(covariance, 1 / precision, ones, lambda _: _PLAIN), _PLAIN)
        cavity = left.variance + covariance.effects + shared * left.misses[0] ** 2
        precision = 0.4 * precision + 0.6 * np.maximum(1 / wanted - 1 / (cavity + 1e-12), 1e-4)
    return 1 / precision


class PeriodView:
    """A `Posterior` for query points and places, in units of the field's variance in one period.

    It has one more uncertain direction than the mean has, for the trend in time.
    """

    def __init__(
        self,
        posterior: PeriodPosterior,
        time: float,
        at_places: tuple[Floats, Floats],
        model: CovarianceModel,
        solver: Solver,
    ) -> None:
        """`at_places` is that of the posterior in this period, for every place."""
        whole, m = posterior.covariance, model.m
        shares, panel = (
            whole.shares,
            whole.calendar.panel(np.arange(m, dtype=np.int32), np.full(m, time)),
        )
        unit, self._is_extended = 1 + shares.moving_field, model.places.is_extended
        effect, gain = (shares.lasting + shares.moving_place + shares.passing) / unit, unit**-0.5
        bridged = whole.calendar.bridge(panel.trend_time[:1], shares.trend_scale)
        fresh = float(bridged[2][0]) * shares.trend / unit
        shared = max(posterior.trend_variance(time) / unit - fresh, 0.0)
        self._means, self._variance = at_places[0] * gain, at_places[1] / unit
        # A point shares the effect of a cell or an area that holds it, but not of a nearby point.
        wanted = self._variance if self._is_extended else posterior.at_places(panel, True)[1] / unit
        self.covariance = Covariance(model.layout, whole.axes, effect * self._is_extended, None)
        self._added = fresh + effect - self.covariance.nugget
        near = Neighborhoods(model, whole.axes, _NEIGHBORS)
        noise = _matching_noise(near, self.covariance, wanted - fresh, shared)
        weights, effects, trend = (x * gain for x in posterior.in_period(time))
        own = self.covariance.nugget * weights
        system = System(self.covariance, noise, np.ones((1, m)), lambda _: _PLAIN)
        self._inner = solver.with_solution(system, weights, posterior.in_space(weights) + own)
        self._gain, self._trend = math.sqrt(shared), trend
        self._effects = np.pad(effects - own, ((0, 0), (0, 1)))
        self.trend = Trend(np.pad(posterior.trend.rows * gain, ((0, 1), (0, 0))), 0.0, 0.0, 0.0)
        self.jitter, self.converged, self.error = 0.0, True, self._inner.error
        self.prepare = self._inner.prepare

    @property
    def regions(self) -> Callable[[Floats], Indices] | None:
        return self._inner.regions

    def _completed(self, answer: Any, targets: Support, with_variance: bool) -> tuple[Floats, Any]:
        place, own = targets.member_of, targets
        if place is not None and not self._is_extended:
            own = Points(targets.metric, targets.locations)
        means, explained = answer(own, with_variance)
        c = len(self._trend) if with_variance else 1
        means[:c] += self._trend[:c]
        if with_variance:
            means[c] = self._gain * (means[c] - 1)
            explained -= self._added
        if place is not None and self._is_extended:
            means[:c] += self._effects[:c].take(place, axis=1)
        elif place is not None and (rows := np.flatnonzero(place >= 0)).size:
            means[:c, rows], means[c:, rows] = self._means[:c, place[rows]], 0
            if with_variance:
                explained[rows] = 1 - self._variance[place[rows]]
        return means, explained

    def score(self, points: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        return self._completed(self._inner.score, points, with_variance)

    def predict(self, targets: Support, with_variance: bool) -> tuple[Floats, Floats | None]:
        return self._completed(self._inner.predict, targets, with_variance)

    def interior_means(self, places: Support, points: Support) -> Floats:
        def answer(points: Support, _: bool) -> tuple[Floats, None]:
            return self._inner.interior_means(places, points)[None], None

        return self._completed(answer, points, False)[0][0]
