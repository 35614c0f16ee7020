"""Finding the sites behind rows whose coordinates differ only by a little scatter."""

import numpy as np

from sqlgp._data.pooling import Pooled, pool
from sqlgp._runtime.types import Floats, Integers
from sqlgp._support import Neighbors

_TIGHT = 0.1  # a site's radius, at most, over the typical distance from one site to the next
_PATTERN = 3.0  # standard deviations of the test for a pattern within the sites


def find_sites(positions: Floats, data: Pooled, per_axis: bool) -> Integers | None:
    """Number m distinct positions in spatial order by site, if they crowd into at most m / 2.

    In max-min order the gaps then drop sharply after the last site. Crowds whose values have a
    spatial pattern of their own, such as two distant towns, are not sites.
    """
    if len(positions) < 4:
        return None
    spans = np.ptp(positions, axis=0)
    search = Neighbors(positions, np.where(spans > 0, spans, 1) if per_axis else np.ones(1))
    gaps, sizes = search.gaps(), np.arange(2, len(positions) // 2 + 1)
    sizes = sizes[(gaps[sizes] <= _TIGHT * gaps[sizes // 2]) & (gaps[sizes - 1] > 0)]
    if not len(sizes):
        return None
    nearest = search.of_groups(np.arange(len(positions), dtype=np.int32), 1)[:, 0]
    for run in np.split(sizes, np.flatnonzero(np.diff(sizes) > 1) + 1):
        number = search.clusters(int(run[np.argmin(gaps[run] / gaps[run - 1])]))
        means = pool(number, data.values, data.count).values
        residuals = (data.values - means[number]) * np.sqrt(data.count / data.count.max())
        residuals /= np.abs(residuals).max() or 1.0
        products = residuals * residuals[nearest]
        # A product may stand twice, once from each side, which at most doubles the variance.
        if products.sum() <= _PATTERN * np.sqrt(2 * products @ products):
            return number
    return None
