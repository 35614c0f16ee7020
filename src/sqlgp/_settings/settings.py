"""What the user chose."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from sqlgp._covariance import CovarianceModel, Kernel, PeriodModel
from sqlgp._likelihoods import BaseFamily
from sqlgp._parameters import Held
from sqlgp._runtime.types import Floats
from sqlgp._support import Metric, Support


class Form(NamedTuple):
    """The kind of each part of a model."""

    kernel: Kernel
    family: BaseFamily
    metric: Metric
    anisotropic: bool  # whether each axis has its own length scale, and perhaps its own units
    is_rotated: bool
    # Whether a cell or an area is an average and a prediction a mean, rather than each a centre.
    averages: bool
    solver: str  # which is "auto" until the places are counted
    n_neighbors: int
    is_tiled: bool = True  # as in `Solver.condition`

    def seen(self, places: Support) -> Support:
        """These places as the model takes them."""
        return places if self.averages else places.centres()

    def covariance_of(self, places: Support, time: Floats | None) -> CovarianceModel:
        """With times, which may go on beyond them, the places are those of occasions."""
        if time is not None:
            axes = self.anisotropic, self.is_rotated
            return PeriodModel(self.kernel, places, time[: len(places)], *axes)
        return CovarianceModel(self.kernel, self.seen(places), self.anisotropic, self.is_rotated)


@dataclass(frozen=True, eq=False)
class Settings:
    """The estimator's arguments, checked."""

    arguments: Mapping[str, Any]  # as they were given
    form: Form
    method: str
    held: Held
    prior_mean: float | None
