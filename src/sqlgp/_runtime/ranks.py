"""Quantiles as numpy's, which take ten times as long as this on the arrays of a small table."""

from typing import Any

import numpy as np

from sqlgp._runtime.types import Floats


def quantile(x: Floats, share: float) -> Any:
    """Along the last axis, which has no NaN."""
    at, part = divmod(share * (x.shape[-1] - 1), 1)
    if not part:
        return np.partition(x, int(at))[..., int(at)][()]
    ordered = np.partition(x, (int(at), int(at) + 1))
    return (1 - part) * ordered[..., int(at)] + part * ordered[..., int(at) + 1]


def median(x: Floats) -> Any:
    return quantile(x, 0.5)
