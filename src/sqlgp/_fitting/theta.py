"""Named hyperparameters as one vector, in the order in which they were declared."""

from typing import Any

import numpy as np

from sqlgp._data import checks
from sqlgp._parameters import Values
from sqlgp._runtime.types import Floats


def flatten(values: Values) -> Floats:
    entries: list[float] = []
    for value in values.values():
        entries += value.tolist() if isinstance(value, np.ndarray) else [value]
    return np.array(entries)


def unflatten(vector: Floats, like: Values) -> dict[str, Any]:
    """The inverse of `flatten`, with the names and shapes of `like`."""
    values, at = dict[str, Any](), 0
    for name, example in like.items():
        if isinstance(example, np.ndarray):
            values[name], at = vector[at : at + len(example)], at + len(example)
        else:
            values[name], at = float(vector[at]), at + 1
    return values


def from_theta(theta: object, like: Values) -> Values:
    """The hyperparameters behind a user's vector of their logarithms."""
    logs = checks.numeric(theta, "theta").astype(np.float64)
    is_nugget = flatten({name: 0 * value + (name == "nugget") for name, value in like.items()}) > 0
    if logs.shape != is_nugget.shape:
        raise ValueError(
            f"theta must be the {len(is_nugget)} logarithms of amplitude, length scale(s), nugget "
            f"and dispersion, but its shape is {logs.shape}."
        )
    valid = (np.abs(logs) < 230) | (is_nugget & (logs < 0))  # exp(230) is 1e100
    checks.require(valid, logs, "theta", "it must be the logarithm of a positive number.")
    return unflatten(np.exp(logs), like)
