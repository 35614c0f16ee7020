"""Priors on hyperparameters. Each gives its log density, less the greatest, and the slope."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from sqlgp._runtime.types import Floats

Prior: TypeAlias = Callable[[Any], tuple[float, Any]]


def _off_zero(scale: float, variance: float) -> tuple[float, float]:
    root = math.sqrt(variance / scale)
    return math.log(root) - root + 1, (1 - root) / (2 * variance)


def off_zero(scale: float) -> Prior:
    """An exponential standard deviation, as a density of the log variance. It peaks at `scale`."""
    return partial(_off_zero, scale)


def _near_zero(scale: float, variance: float) -> tuple[float, float]:
    root = math.sqrt(1 + variance / scale)
    return 1 - root, -1 / (2 * scale * root)


def near_zero(scale: float) -> Prior:
    """The same upper tail as `off_zero`, but with its peak at a variance of 0."""
    return partial(_near_zero, scale)


def _log_normal(median: Floats, deviation: float, value: Floats) -> tuple[float, Floats]:
    z = np.log(value / median) / deviation
    return -float(z @ z) / 2, z / (-deviation * value)


def log_normal(median: Floats, deviation: float) -> Prior:
    """Independent normal logarithms."""
    return partial(_log_normal, median, deviation)
