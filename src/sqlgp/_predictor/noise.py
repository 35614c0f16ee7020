"""The dispersion from place to place."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.errstate import allow_underflow
from sqlgp._runtime.types import Floats
from sqlgp._support import Support

if TYPE_CHECKING:
    from sqlgp._predictor.predictor import Predictor


class Source(Protocol):
    @property
    def predictor(self) -> "Predictor": ...


class LocalNoise:
    """`ratios` models each place's dispersion over the typical one, with a row for each place."""

    def __init__(self, ratios: Source, dispersion: float, least: float) -> None:
        self._ratios, self._dispersion, self._least = ratios, dispersion, least

    def prepare(self, thoroughly: bool) -> None:
        _ = self.of_places
        self._ratios.predictor.prepare(True, False, thoroughly)

    @property
    def dof(self) -> Floats:
        """The degrees of freedom of each place's own scatter."""
        return 2 * self._ratios.predictor.summary.count

    @cached_property
    def of_places(self) -> Floats:
        with allow_underflow():
            ratios = self._ratios.predictor.table.smoothed()[0]
        return np.maximum(self._dispersion * ratios, self._least)

    def at(self, points: Support) -> Floats:
        """A fitted cell's own, and elsewhere that of the surface which the places share."""
        place = np.full(len(points), -1) if points.member_of is None else points.member_of
        dispersion, outside = self.of_places[place], np.flatnonzero(place < 0)
        if len(outside):
            ratios = self._ratios.predictor.mean_at(points.locations[outside])
            dispersion[outside] = np.maximum(self._dispersion * ratios, self._least)
        return dispersion
