"""How distance is measured: a length along each axis, and the angle by which the axes turn."""

import math
from typing import NamedTuple

import numpy as np

from sqlgp._runtime.types import Floats


class Scaling(NamedTuple):
    """Multiplies each axis by its factor, and adds `shear` times the second to the first."""

    factors: Floats
    shear: float | None = None

    def __call__(self, offsets: Floats) -> Floats:
        """For coordinates along the last axis."""
        scaled = offsets * self.factors
        if self.shear is not None:
            scaled[..., 0] += offsets[..., 1] * self.shear
        return scaled

    @property
    def gains(self) -> Floats:
        """The scaled length of a unit step along each axis."""
        return self.factors if self.shear is None else np.hypot(self.factors, [0, self.shear])


class Axes(NamedTuple):
    """With an angle, the first of two lengths is in that direction, in radians anticlockwise."""

    lengths: Floats
    angle: float | None = None

    def turned(self, positions: Floats) -> Floats:
        """The coordinates along these axes."""
        if self.angle is None:
            return positions
        (x, y), cos, sin = positions.T, math.cos(self.angle), math.sin(self.angle)
        return np.column_stack([cos * x + sin * y, cos * y - sin * x])

    def is_like(self, other: "Axes") -> bool:
        """Whether both agree on what is nearest."""
        same = self.angle == other.angle and np.array_equal(self.lengths, other.lengths)
        return same or len(self.lengths) == 1

    def _factored(self) -> tuple[Floats, Floats]:
        """The map to lengths along the axes, as a rotation after an upper triangular map."""
        whole = (self.turned(np.eye(2)) / self.lengths).T
        cos, sin = whole[:, 0] / (first := math.hypot(*whole[:, 0]))
        second = 1 / (first * self.lengths.prod())  # from the determinant, without cancellation
        triangle = np.array([[first, cos * whole[0, 1] + sin * whole[1, 1]], [0, second]])
        return np.array([[cos, -sin], [sin, cos]]), triangle

    def scaling(self, rates: Floats) -> Scaling:
        """The map after which distance is `rates` times the number of lengths."""
        if self.angle is None:
            return Scaling(rates / self.lengths)
        triangle = rates[0] * self._factored()[1]
        return Scaling(triangle.diagonal().copy(), float(triangle[0, 1]))

    def jacobian(self) -> Floats:
        """Takes the slopes of the core (see kernels.h) to those by the lengths and angle."""
        if self.angle is None:
            return np.diag(1 / self.lengths)
        rotation, ratio = self._factored()[0], self.lengths[0] / self.lengths[1]
        along = rotation @ np.eye(3)[:, [[0, 2], [2, 1]]] @ rotation.T
        by_lengths = along[:, [0, 1], [0, 1]] / self.lengths
        return np.vstack([by_lengths.T, along[:, 0, 1] * (ratio - 1 / ratio)])
