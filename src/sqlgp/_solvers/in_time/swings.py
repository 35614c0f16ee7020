"""The slow swings of each place's series, as a term of the preconditioner.

A regression on the last few periods cannot tell what lasts from what swings slowly, so it gives
the swings far too much variance. Left at that, conjugate gradients take ever more steps as the
series grow longer.
"""

from functools import partial

import numpy as np

from sqlgp._core.sparse import SparseFactor
from sqlgp._covariance import Occasions
from sqlgp._data.pooling import sums_by
from sqlgp._runtime.types import Floats
from sqlgp._solvers.conjugate import by_blocks
from sqlgp._solvers.joint import Ordered
from sqlgp._solvers.ordered import LATENT_NOISE

SPELL = 10  # periods
_NEIGHBORS = 10


class Swings:
    """Roughly the precision of each place's means over spells, less the mean of those.

    Nothing that lasts is left in them. The spells are taken as independent, each with the most
    variance that the moving terms can give it.
    """

    def __init__(self, covariance: Occasions, noise: Floats) -> None:
        place, time = covariance.panel.place.astype(np.int64), covariance.panel.time
        times, m, shares = covariance.calendar.times, covariance.space.m, covariance.shares
        n = len(times) // SPELL
        self._cell = place * n + np.searchsorted(times, time) * n // len(times)
        memory = shares.memory.times(times, np.ones((len(times), 1))).max()  # in periods
        weights = 1 / (noise + shares.passing + memory * shares.moving_place + LATENT_NOISE)
        totals = sums_by(self._cell, weights, m * n)
        weights /= totals[self._cell]
        self._weights, self._is_seen = weights[:, None], totals.reshape(m, n, 1) > 0
        self._n_seen = self._is_seen.sum(axis=1, keepdims=True)

        def by_place(terms: Floats) -> Floats:
            return sums_by(place, weights * terms, m) / self._n_seen.ravel()

        # Uneven weights leave a place its own share of the field's quick moves.
        unevenness = np.maximum(by_place(weights - n / len(times)), 0)
        own = by_place(1 / totals[self._cell]) + shares.moving_field * unevenness
        self._variance = max(shares.moving_field * memory * n / len(times), LATENT_NOISE)
        self._space = Ordered(covariance.space, own / self._variance + LATENT_NOISE, _NEIGHBORS)

    def _centred(self, means: Floats) -> Floats:
        means = means * self._is_seen
        return means - self._is_seen * (means.sum(axis=1, keepdims=True) / self._n_seen)

    def times_precision(self, X: Floats) -> Floats:
        (m, n, _), width = self._is_seen.shape, X.shape[1]
        bins = (self._cell[:, None] * width + np.arange(width)).ravel()
        means = sums_by(bins, (self._weights * X).ravel(), m * n * width).reshape(m, n, width)
        product = partial(self._space.times, SparseFactor.times_precision)
        found = by_blocks(product, self._centred(means).reshape(m, -1)) / self._variance
        found = self._centred(found.reshape(m, n, width)).reshape(-1, width)
        return self._weights * found.take(self._cell, axis=0)
