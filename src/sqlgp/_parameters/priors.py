"""Priors on hyperparameters.

Each gives its log density, less the greatest, the slope, and a curvature by the logarithm.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from sqlgp._runtime.types import Floats


class OffZero(NamedTuple):
    """An exponential standard deviation, as a density of the log variance. It peaks at `scale`."""

    scale: float

    def __call__(self, variance: float) -> tuple[float, float, float]:
        root = math.sqrt(variance / self.scale)
        return math.log(root) - root + 1, (1 - root) / (2 * variance), max(root / 4, 0.5)


class EachOffZero(NamedTuple):
    """`OffZero` for several variances."""

    scale: Floats

    def __call__(self, variance: Floats) -> tuple[float, Floats, Floats]:
        each = (OffZero(scale)(x) for scale, x in zip(self.scale, variance, strict=True))
        values, slopes, curvatures = np.array(list(each)).T
        return float(values.sum()), slopes, curvatures


class NearZero(NamedTuple):
    """The same upper tail as `OffZero`, but with its peak at a variance of 0."""

    scale: float

    def __call__(self, variance: float) -> tuple[float, float, float]:
        root = math.sqrt(1 + variance / self.scale)
        return 1 - root, -1 / (2 * self.scale * root), 0.0


class NearOne(NamedTuple):
    """For a share: a density in proportion to this power of it."""

    power: float

    def __call__(self, share: float) -> tuple[float, float, float]:
        return self.power * math.log(share), self.power / share, self.power


class LogNormal(NamedTuple):
    """Independent normal logarithms."""

    median: Floats
    deviation: float

    def __call__(self, value: Floats) -> tuple[float, Floats, Floats]:
        z = np.log(value / self.median) / self.deviation
        return -float(z @ z) / 2, z / (-self.deviation * value), 0 * z + self.deviation**-2


Prior: TypeAlias = OffZero | EachOffZero | NearZero | NearOne | LogNormal
PRIORS = {
    "off_zero": OffZero,
    "each_off_zero": EachOffZero,
    "near_zero": NearZero,
    "near_one": NearOne,
    "log_normal": LogNormal,
}
