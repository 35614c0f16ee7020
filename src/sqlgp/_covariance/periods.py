"""The covariance of a table by period, with the hyperparameters that it declares."""

import math
from typing import Any, cast

import numpy as np

from sqlgp._covariance.covariance import Covariance
from sqlgp._covariance.kernels import Kernel
from sqlgp._covariance.memory import Memory
from sqlgp._covariance.model import RANGE, CovarianceModel, axes_of
from sqlgp._covariance.occasions import Occasions, Variances
from sqlgp._covariance.panel import Calendar, series_of
from sqlgp._parameters import (
    LogNormal,
    NearOne,
    NearZero,
    OffZero,
    Parameter,
    Prior,
    Scales,
    Values,
)
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.ranks import median
from sqlgp._runtime.types import Floats
from sqlgp._support import Support

# One series says little of its own shape, and one taken to be smooth forecasts too boldly.
_TREND_ROUGHNESS = 0.1
_ROUGHEST = 0.8  # R is then within 0.01 of that at 1, where it has no slope and a search sticks


class PeriodModel(CovarianceModel):
    """With C the correlation in space, I "the same place" and R a `Memory`:

    C (amplitude + moving_field R) + I (nugget + moving_place R) + passing [same occasion]
    + trend R, where the last has a memory of its own.
    """

    effect = "passing"

    def __init__(
        self, kernel: Kernel, support: Support, time: Floats, anisotropic: bool, is_rotated: bool
    ) -> None:
        """`support` has the place of each occasion."""
        self.series = series_of(np.asarray(support.keys(), np.float64), time)
        super().__init__(kernel, support.take(self.series.starts), anisotropic, is_rotated)
        self.n_sites, self.support, self.calendar = len(time), support, Calendar.of(time)
        self.panel = self.calendar.panel(self.series.number.astype(np.int32), time)

    @cached_property
    def in_space(self) -> CovarianceModel:
        return CovarianceModel(self.kernel, self.places, self.n_scales > 1, self.is_rotated)

    def at(self, values: Values, outlying: Floats | None = None) -> Covariance:
        """To a solver's caller it is as a `Covariance`, whose places are the occasions."""
        given: Any = values
        names = "nugget", "moving_field", "moving_place", "passing", "trend"
        variances: Any = (getattr(given, x) / values.amplitude for x in names)
        memories = map(Memory.of, given.time_scales, (given.roughness, _TREND_ROUGHNESS))
        shares = Variances(*variances, *memories)
        space = Covariance(self.layout, axes_of(values), 0.0, None)
        return cast(Covariance, Occasions(space, self.panel, self.calendar, shares, self.support))

    def jacobian(self, values: Values) -> Floats:
        """The second slope is by `passing`, and those of `Occasions` follow the core's."""
        given: Any = values
        spatial, amplitude, n = super().jacobian(values), values.amplitude, len(values.length_scale)
        size, first = spatial.shape
        rows = np.zeros((size + 7, first + 7))
        rows[:size, 0], rows[:size, 2:first] = spatial[:, 0], spatial[:, 2:]
        linear = [n + 1, size, size + 1, size + 2], [first, first + 1, first + 2, 1]
        variances = given.nugget, given.moving_field, given.moving_place, given.passing
        rows[linear], rows[0, linear[1]] = (
            1 / amplitude,
            -np.array(variances) / amplitude / amplitude,
        )
        rows[size + 3, first + 5], rows[0, first + 5] = 1 / given.trend, -1 / amplitude
        rows[[size + 4, size + 5], [first + 3, first + 6]] = 1 / given.time_scales
        rows[size + 6, [first + 3, first + 4]] = 1 / (2 - given.roughness), -1
        return rows

    @property
    def _span(self) -> float:
        return float(np.ptp(self.calendar.times))

    def priors(self, scale: float) -> dict[str, Prior]:
        return super().priors(scale) | {
            "moving_field": OffZero(scale),
            "moving_place": NearZero(scale),
            "passing": NearZero(scale),
            "trend": OffZero(scale),
            "time_scales": LogNormal(np.array([self._span / 2]), 1.5),
            "roughness": NearOne(0.5),
        }

    def parameters(self, scales: Scales) -> list[Parameter]:
        return super().parameters(scales._replace(signal=scales.signal / 2))

    def later_parameters(self, scales: Scales, holds_lengths: bool) -> list[Parameter]:
        (spread, signal, _), unit = scales, np.full(2, self._span)
        negligible, step = (
            self.parameters(scales)[2].negligible,
            median(np.diff(self.calendar.times)),
        )
        return [
            *super().later_parameters(scales, holds_lengths),
            Parameter("moving_field", spread, 1 / RANGE, RANGE, [0.15 * signal]),
            Parameter("moving_place", spread, 0, RANGE, [0.1 * signal], "variance", negligible),
            Parameter("passing", spread, 0, RANGE, [0.05 * signal], "variance", negligible),
            Parameter("trend", spread, 1 / RANGE, RANGE, [0.3 * signal]),
            Parameter(
                "time_scales",
                unit,
                step / self._span / 20,
                1e3,
                [unit * math.sqrt(step / self._span)],
            ),
            Parameter("roughness", 1.0, 1e-3, _ROUGHEST, [0.3]),
        ]
