"""The exact posterior at points beyond the tiles, in a time that does not grow with the places."""

from functools import partial

import numpy as np

from sqlgp._covariance import Covariance
from sqlgp._runtime.saved import Arrays, Saved, part_of, under
from sqlgp._runtime.threads import Once, run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers.mosaic import Mosaic
from sqlgp._solvers.sketch import Sketch
from sqlgp._solvers.tiles import rounding_of
from sqlgp._support import Points, Support

_MEAN_ERROR, _VARIANCE_ERROR = 5e-8, 1.5e-4  # as in expand.h
_ORDERS, _NAMES = ((15, 21), (8, 12)), ("mean", "rest")


class Outskirts:
    """A sketch of the first mean, and one of the other means with the explained variance."""

    def __init__(
        self,
        covariance: Covariance,
        alpha: Floats,
        packed: Floats,
        precision: Floats,
        saved: Saved | None,
    ) -> None:
        self._covariance, self._alpha, self._packed = covariance, alpha, packed
        self._precision = precision
        self._mosaic, self._sketches = Once[Mosaic | None](), (Once[Sketch](), Once[Sketch]())
        if saved is not None:
            self._mosaic(lambda: Mosaic.restored(covariance, saved))
            self._sketch(False, saved)
            self._sketch(True, saved)

    def _sketch(self, is_rest: bool, saved: Saved | None = None) -> Sketch:
        def make() -> Sketch:
            mosaic = self._mosaic(lambda: Mosaic.for_points(self._covariance))
            assert mosaic is not None  # as there are tiles
            q = len(self._alpha) if is_rest else 1
            return Sketch(mosaic, q, _ORDERS[is_rest], part_of(saved, _NAMES[is_rest]))

        return self._sketches[is_rest](make)

    def _direct(self, is_rest: bool, X: Floats) -> tuple[Floats, Floats]:
        covariance, c = self._covariance, len(self._alpha)

        def work(begin: int, end: int) -> Floats:
            points = Points(covariance.places.metric, X[begin:end])
            if not is_rest:
                return covariance.weighted_sums(points, self._alpha[:1])[0]
            means, explained = covariance.weighted_sums(points, self._alpha, self._packed)
            assert explained is not None
            means[0] = explained
            return means

        values = np.hstack(run_blocks(work, len(X), 128 * max(2000 // covariance.m, 1)))
        if not is_rest:
            return values, np.full(values.shape, _MEAN_ERROR - rounding_of(self._alpha[:1]))
        variance = np.maximum(1 + covariance.nugget - values[0], 0)
        # A mean's error d moves a variance V by at most 2 d sqrt(V).
        allowed = np.tile(0.1 * _VARIANCE_ERROR / c * np.sqrt(variance), (c, 1))
        allowed -= rounding_of(self._alpha[1:])
        # No point's kriging weights have a squared norm over the trace of the inverse.
        allowed[0] = 0.8 * _VARIANCE_ERROR * variance - rounding_of(np.sqrt(self._precision))
        return values, allowed

    def fill(self, points: Support, means: Floats, explained: Floats | None) -> None:
        """Replace those NaN of a posterior's `score` that the sketches can vouch for."""
        is_free = True if points.member_of is None else points.member_of < 0
        if (rows := np.flatnonzero(np.isnan(means[0]) & is_free)).size:
            X = points.locations.take(rows, axis=0)
            means[0, rows] = self._sketch(False)(X, partial(self._direct, False))[0]
        if explained is not None and (rows := np.flatnonzero(np.isnan(explained) & is_free)).size:
            found = self._sketch(True)(
                points.locations.take(rows, axis=0), partial(self._direct, True)
            )
            explained[rows], means[1:, rows] = found[0], found[1:]

    def complete(self, with_variance: bool) -> None:
        for is_rest in {False, with_variance}:
            self._sketch(is_rest).complete(partial(self._direct, is_rest))

    def arrays(self) -> Arrays:
        self.complete(True)
        mean, rest = self._sketch(False), self._sketch(True)
        return (
            {"mosaic": mean.mosaic.rows}
            | under("mean", mean.arrays())
            | under("rest", rest.arrays())
        )
