"""What a part tells the optimiser about each of its hyperparameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from sqlgp._runtime.types import Floats

Values: TypeAlias = Mapping[str, Any]
"""A float or an array for each hyperparameter by name, in the user's units."""


class Scales(NamedTuple):
    """Sizes read from a table. Parameters are stated in them, so that a fit is free of units."""

    spread: float  # the mean square of the sites about the prior mean
    signal: float  # a moment estimate of the part of that which is not noise
    least_noise: float  # the variance of the most precise sites, or 0 if that is not known


class Parameter(NamedTuple):
    """A positive hyperparameter, searched as x = log(value / unit + shift).

    `unit` is a float, or an array for a parameter with several entries. `low`, `high` and `shift`
    are in that unit, and `starts` in the user's.
    """

    name: str
    unit: float | Floats
    low: float | Floats
    high: float
    starts: Sequence[float | Floats]
    curvature: float  # roughly, of the log likelihood in x; it only sets the first steps
    ridge: float = 0.0  # its weight in the one combination that the data fix far better
    shift: float = 0.0  # lets the value reach 0, where a plain logarithm loses its slope
    has_hard_bounds: bool = False  # whether the optimum is often on a bound
    is_signed: bool = False  # any number instead, searched as x = value / unit
