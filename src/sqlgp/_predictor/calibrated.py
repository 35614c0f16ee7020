"""From the latent posterior to the data's scale, under the ceiling and the tilt of a fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sqlgp._likelihoods import BaseFamily, Normal
from sqlgp._parameters import Values
from sqlgp._predictor.latent import Latent
from sqlgp._runtime.types import Floats


class Calibration(NamedTuple):
    """What a fit decides of the answers at new places."""

    ceiling: float = math.inf  # on f
    tilt: float = 0.0  # standard deviations, by which f is raised


class Calibrated:
    """The families for points and for whole places under a calibration."""

    def __init__(
        self, calibration: Calibration, family: BaseFamily, values: Values, latent: Latent
    ) -> None:
        self._tilt, self._prior = calibration.tilt, values.total
        self.of_points = self.of_places = family
        if calibration.ceiling < math.inf:
            self.of_points = family.with_ceiling(calibration.ceiling)
            self.of_places = family.with_ceiling(calibration.ceiling, float(latent.inner.mean()))

    def lift(self, f: Normal) -> Normal:
        """The law of f at new places."""
        if not self._tilt:
            return f
        raised = self._tilt * np.sqrt(np.minimum(f.variance, self._prior))
        return Normal(f.mean + raised, f.variance)


def on_data_scale(
    family: BaseFamily, averages: bool, f: Normal, with_std: bool
) -> Sequence[Floats]:
    """The prediction for a latent posterior and, if asked, its standard deviation."""
    centre = family.mean(*f) if averages else family.inverse_link(f.mean)
    return (centre, family.std(*f)) if with_std else (centre,)


def matching_mean(family: BaseFamily, mean: float, variance: float, other_variance: float) -> float:
    """The mean at which a normal f of the other variance gives g(f) the same expectation."""
    link = family.link_of_mean(np.array([mean]), np.array([variance]))
    return float(family.centre(link, np.array([other_variance]))[0])
