"""Reading the source of random numbers."""

from typing import Any

import numpy as np

from sqlgp._runtime.lazy import imported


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
