"""Turned axes in coordinates that stay smooth where the two lengths are equal.

An angle means nothing there. So the search has one "length_scale", the geometric mean, and a
"skew": half the log ratio of the lengths, as a vector that points at twice the angle.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from sqlgp._runtime.types import Floats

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


def turning_jacobian(values: Named) -> Floats:
    """How the two lengths and the angle move with the geometric mean and the skew: (3, 3)."""
    searched, (cos, sin) = searched_values(values), _direction(values)
    longer, shorter = values["length_scale"]
    mean, across = searched["length_scale"][0], 1 / (2 * math.hypot(*searched["skew"]))
    return np.array(
        [
            [longer / mean, shorter / mean, 0],
            [longer * cos, -shorter * cos, -across * sin],
            [longer * sin, -shorter * sin, across * cos],
        ]
    )


def _direction(values: Named) -> Any:
    return np.array([math.cos(2 * values["angle"]), math.sin(2 * values["angle"])])
