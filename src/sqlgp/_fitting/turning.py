"""Turned axes in coordinates that stay smooth where the two lengths are equal.

An angle means nothing there. So the search has one "length_scale", the geometric mean, and a
"skew": half the log ratio of the lengths, as a vector that points at twice the angle.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Named: TypeAlias = Mapping[str, Any]

_LEAST_SKEW = 1e-7  # keeps the angle's slope from vanishing altogether


def turned_values(searched: Named) -> dict[str, Any]:
    """The longer and the shorter length and the angle, in place of what is searched."""
    values = dict(searched)
    x, y = values.pop("skew")
    half = max(math.hypot(x, y), _LEAST_SKEW)
    values["length_scale"] = values["length_scale"] * np.exp([half, -half])
    return values | {"angle": math.atan2(y, x) / 2}


def searched_values(values: Named) -> dict[str, Any]:
    """The inverse of `turned_values`."""
    longer, shorter = values["length_scale"]
    skew = math.log(longer / shorter) / 2 * _direction(values)
    return {**values, "length_scale": np.sqrt([longer]) * math.sqrt(shorter), "skew": skew}


def searched_gradient(values: Named, gradient: Named) -> dict[str, Any]:
    """A gradient by the turned values, as one by those that are searched."""
    searched, (cos, sin) = searched_values(values), _direction(values)
    by_longer, by_shorter = gradient["length_scale"] * values["length_scale"]
    along, across = by_longer - by_shorter, gradient["angle"] / (2 * math.hypot(*searched["skew"]))
    return {
        **gradient,
        "length_scale": (by_longer + by_shorter) / searched["length_scale"],
        "skew": np.array([along * cos - across * sin, along * sin + across * cos]),
    }


def _direction(values: Named) -> Any:
    return np.array([math.cos(2 * values["angle"]), math.sin(2 * values["angle"])])
