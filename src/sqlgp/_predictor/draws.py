"""Drawing from a multivariate normal distribution."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from sqlgp._likelihoods import BaseFamily, Normal
from sqlgp._runtime import limits
from sqlgp._runtime.types import Floats

Source: TypeAlias = Callable[[tuple[int, int]], Floats]
"""Gives standard normal numbers in this shape."""


def check_joint_size(n: int) -> None:
    remedy = "Use return_std=True or predict_interval, which take any number of rows."
    limits.refuse_above(limits.JOINT_ROWS, n, "The joint covariance of {} rows", 8 * n * n, remedy)


def square_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular."""
    try:
        return np.asarray(np.linalg.cholesky(covariance), np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))


def _on_data_scale(family: BaseFamily, f: Normal, errors: Floats) -> Floats:
    errors += f.mean[:, None]
    if family.ceiling < math.inf:
        np.minimum(errors, family.cap(*f)[:, None], out=errors)
    return family.inverse_link(errors)


def draws_from(family: BaseFamily, mean: Floats, covariance: Floats, normal: Floats) -> Floats:
    """Of g(f), under any ceiling."""
    f = Normal(mean, covariance.diagonal())
    return _on_data_scale(family, f, square_root(covariance) @ normal)


def at_scores(family: BaseFamily, f: Normal, scores: Floats) -> Floats:
    """The same where each f is at a row of normal scores."""
    return _on_data_scale(family, f, np.sqrt(f.variance)[:, None] * scores)
