"""Named hyperparameters as one vector, in the order in which they were declared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sqlgp._data import checks
from sqlgp._parameters.declaration import Values
from sqlgp._runtime.types import Flags, Floats


def flatten(values: Mapping[str, Any]) -> Floats:
    entries: list[float] = []
    for value in values.values():
        entries += value.tolist() if isinstance(value, np.ndarray) else [value]
    return np.array(entries)


def unflatten(vector: Floats, like: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flatten`, with the names and shapes of `like`."""
    values, at = dict[str, Any](), 0
    for name, example in like.items():
        if isinstance(example, np.ndarray):
            values[name], at = vector[at : at + len(example)], at + len(example)
        else:
            values[name], at = float(vector[at]), at + 1
    return values


def _entries_of(name: str, like: Values) -> Flags:
    return flatten({each: 0 * value + (each == name) for each, value in like.by_name().items()}) > 0


def to_theta(values: Values) -> Floats:
    """The logarithms of the hyperparameters, and any angle as it is."""
    entries = flatten(values.by_name())
    with np.errstate(divide="ignore"):  # a nugget may be held at 0
        return np.log(entries, out=entries, where=~_entries_of("angle", values))


def by_theta(gradient: Floats, values: Values) -> Floats:
    """A gradient by the values, as one by `to_theta` of them."""
    return gradient * np.where(_entries_of("angle", values), 1, flatten(values.by_name()))


def from_theta(theta: object, like: Values) -> Values:
    """The inverse of `to_theta`, for a user's vector."""
    entries = checks.numeric(theta, "theta").astype(np.float64)
    is_nugget, is_angle = _entries_of("nugget", like), _entries_of("angle", like)
    if entries.shape != is_nugget.shape:
        own = len(like.length_scale) + 3
        more = len(is_angle) - own - any(is_angle)
        rest = f", and then the {more} other entries of theta_" * (more > 0)
        raise ValueError(
            f"theta must be the {own} logarithms of amplitude, length scale(s), "
            f"nugget and dispersion{', and then the angle' * any(is_angle)}{rest}, but its shape "
            f"is {entries.shape}."
        )
    may_vanish = is_nugget | _entries_of("moving_place", like) | _entries_of("passing", like)
    valid = (np.abs(entries) < 230) | (may_vanish & (entries < 0))  # exp(230) is 1e100
    checks.require(valid, entries, "theta", "it must be the logarithm of a positive number.")
    valid = ~_entries_of("roughness", like) | (entries < np.log(2))
    checks.require(valid, entries, "theta", "a roughness of 2 or more gives no correlation.")
    return Values(**unflatten(np.exp(entries, out=entries, where=~is_angle), like.by_name()))
