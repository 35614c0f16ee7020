"""Drawing from a multivariate normal distribution."""

from typing import Any

import numpy as np

from sqlgp._runtime.lazy import imported
from sqlgp._runtime.types import Floats


def generator(random_state: Any) -> "np.random.Generator | np.random.RandomState":
    imported("numpy.random")
    if isinstance(random_state, np.random.RandomState):
        return random_state
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "random_state must be None, a whole number of 0 or more, or a numpy generator, not "
            f"{random_state!r}."
        ) from error


def square_root(covariance: Floats) -> Floats:
    """R with R R' = covariance, which may be singular."""
    if not len(covariance):
        return covariance
    try:
        return np.asarray(np.linalg.cholesky(covariance), np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return vectors * np.sqrt(np.maximum(values, 0))
