"""The correlation in time, of the moving terms or of the trend."""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._core import series
from sqlgp._runtime.types import Floats


class Memory(NamedTuple):
    """R = (1 + smooth a) exp(-a), for a = |t - t'| / unit.

    It is the Laplacian kernel at `smooth` = 0, Matern's 3/2 at 1, and a mixture of them between.
    """

    unit: float
    smooth: float

    @classmethod
    def of(cls, time_scale: float, roughness: float) -> Self:
        """The time scale is the area under R, so that the two can be learned apart."""
        return cls(time_scale / (2 - roughness), 1 - roughness)

    def _gaps(self, a: Floats, b: Floats) -> Floats:
        """They level off, as the correlations in space do."""
        return np.minimum(np.abs(a[:, None] - b) / self.unit, 60)

    def between(self, a: Floats, b: Floats) -> Floats:
        """(len(a), len(b))."""
        gaps = self._gaps(a, b)
        return np.exp(-gaps) * (1 + self.smooth * gaps)

    def slopes(self, a: Floats, b: Floats) -> Floats:
        """(2, len(a), len(b)) by the log of `unit`, and by `smooth`."""
        gaps = self._gaps(a, b)
        by_smooth = gaps * np.exp(-gaps)
        return np.array([by_smooth * (1 + self.smooth * (gaps - 1)), by_smooth])

    def times(self, times: Floats, X: Floats, is_root: bool = False) -> Floats:
        """R, or its lower root, times an X that has a row for each of these rising times."""
        steps = np.minimum(np.diff(times) / self.unit, 60)
        return series.times_memory(np.ascontiguousarray(X), steps, self.smooth, is_root)
