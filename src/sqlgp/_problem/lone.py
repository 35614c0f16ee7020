"""Places that stand out alone from calm neighbours, as read from the table before any fit.

Such a place has either a wild row or an effect of its own, and should not bend the map. One whose
neighbours stand out too is part of a peak or an edge, which the field must follow.
"""

from typing import NamedTuple

import numpy as np

from sqlgp._data.pooling import Runs
from sqlgp._likelihoods import Likelihood, Sites
from sqlgp._runtime.ranks import median, quantile
from sqlgp._runtime.types import Floats
from sqlgp._support import Neighbors

_NEIGHBORS = 6  # as many as border on a typical area
ORDINARY = 3.5  # standard deviations
_MOST, _ITS_SQUARE = 0.9, 2.7055  # the share of places that set the scale; chi-square's quantile


class Lone(NamedTuple):
    calm: Floats  # 1 if nothing stands out among a place's neighbours, down to 0
    outlying: Floats  # the variance of its effect beyond the nugget


def find_lone(
    likelihood: Likelihood, sites: Sites, trend: Floats, places: Runs, search: Neighbors
) -> Lone:
    """`trend` is roughly what each group's covariates add to its site."""
    if (m := len(places.starts)) < 3:
        return Lone(np.ones(m), np.zeros(m))
    near = search.of_places(np.arange(m, dtype=np.int32), min(_NEIGHBORS, m - 1))
    own, v = places.means(sites.s - trend, 1 / sites.v), 1 / places.sums(1 / sites.v)
    centre = median(own[near])
    misfit = likelihood.misfit(trend + places.spread(centre), places)
    known, squares = likelihood.known_dispersion, misfit.departure**2
    dispersion = known or float(quantile(misfit.deviance, _MOST)) / _ITS_SQUARE
    if not dispersion:
        return Lone(np.ones(m), np.zeros(m))
    of_centre = dispersion * median(v[near]) / 4
    noise = likelihood.noise_over(misfit, dispersion, places) + of_centre

    # How far a place is from its neighbours apart from noise. With the dispersion unknown, the
    # same scatter may be all that or all noise.
    spread = max(float(quantile(squares / _ITS_SQUARE - noise * bool(known), _MOST)), 0)
    combined = np.add if known else np.maximum
    of_neighbors = combined(spread, dispersion * v[near] + of_centre[:, None])
    # A neighbour counts for no more than it would without any one of its rows.
    low, high = (own + places.means(end, 1 / sites.v) for end in likelihood.one_row_moves())
    gaps = np.maximum(low[near] - centre[:, None], centre[:, None] - high[near])
    worst = np.max(gaps / np.sqrt(of_neighbors), axis=1)
    beyond = np.maximum(squares - ORDINARY * np.sqrt(squares * combined(spread, noise)), 0)

    # The ring around a summit may agree with itself, but it stands above the ring beyond.
    if m > 3 * _NEIGHBORS and (far := np.flatnonzero(beyond).astype(np.int32)).size:
        wider = search.of_places(far, 3 * _NEIGHBORS)
        is_inner = (wider[:, :, None] == near[far, None]).any(axis=2)
        outer = np.nanmedian(np.where(is_inner, np.nan, own[wider]), axis=1)
        rise = np.sign(misfit.departure[far]) * (centre[far] - outer)
        worst[far] = np.maximum(worst[far], rise / np.sqrt(median(of_neighbors[far]) / 2))
    calm = np.clip(ORDINARY + 1 - worst, 0, 1)
    return Lone(calm, calm * beyond)
