"""What a part tells the optimiser about each of its hyperparameters."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from sqlgp._runtime.types import Floats


class Values(NamedTuple):
    """The hyperparameters in the user's units, or slopes by them, in the order of `theta_`."""

    amplitude: float
    length_scale: Floats
    nugget: float
    dispersion: float
    angle: float | None = None
    # With periods; see `PeriodModel`. The time scales are of the moving terms and of the trend.
    moving_field: float | None = None
    moving_place: float | None = None
    passing: float | None = None
    trend: float | None = None
    time_scales: Floats | None = None
    roughness: float | None = None
    classes: Floats | None = None  # the variance of the effects in each set of classes

    @property
    def effect(self) -> float:
        """The variance of what only the groups at one place, and of one period, share."""
        return self.nugget if self.passing is None else self.passing

    @property
    def in_one_period(self) -> "Values":
        """Those of the model in space alone that one period has, apart from the trend."""
        field = self.amplitude + (self.moving_field or 0)
        effects = self.nugget + (self.moving_place or 0) + (self.passing or 0)
        return Values(field, self.length_scale, effects, self.dispersion, self.angle)

    @property
    def total(self) -> float:
        """The prior variance of f at a point, about the mean."""
        own = self.in_one_period
        return own.amplitude + own.nugget

    def by_name(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class Held(NamedTuple):
    """Those that the user gave."""

    amplitude: float | None = None
    length_scale: Floats | None = None
    nugget: float | None = None
    dispersion: float | None = None

    def by_name(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def states_the_field(self) -> bool:
        """The law of f is then the user's, and the table is not asked about it."""
        return self.amplitude is not None and self.nugget is not None


class Scales(NamedTuple):
    """Sizes read from a table. Parameters are stated in them, so that a fit is free of units."""

    spread: float  # the mean square of the sites about the prior mean
    signal: float  # a moment estimate of the part of that which is not noise
    least_noise: float  # the variance of the most precise sites, or 0 if that is not known


class Parameter(NamedTuple):
    """A hyperparameter, and the kind of coordinate in which it is searched.

    That is the logarithm for a "factor", and the value itself if it is "signed" or a "variance" in
    which the covariance is linear. `unit` is a float, or an array if there are several entries.
    `low`, `high` and `negligible` are in that unit, and `starts` in the user's.
    """

    name: str
    unit: float | Floats
    low: float | Floats
    high: float
    starts: Sequence[float | Floats]
    kind: Literal["factor", "variance", "signed"] = "factor"
    negligible: float = 0.0  # a variance that is as good as 0
