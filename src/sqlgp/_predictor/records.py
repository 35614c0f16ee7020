"""What the points of a cell need in order to add up to it."""

from typing import NamedTuple, Self

import numpy as np

from sqlgp._predictor.latent import Field
from sqlgp._runtime.types import Floats, Integers


class Records(NamedTuple):
    """Of some cells. Below, q is the number of the trend's directions, or None without covariates.

    Without covariates there is only the shift, and the rest is empty.
    """

    shift: Floats  # NaN until the rest is known
    gain: Floats  # on the link that the cell as a whole has for a point's covariates
    field: Field

    @classmethod
    def blank(cls, n: int, q: int | None) -> Self:
        size = 0 if q is None else n
        gain, mean, variance = np.zeros((3, size))
        return cls(np.full(n, np.nan), gain, Field(mean, variance, np.zeros((size, q or 0)).T))

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """The inverse of `matrix`."""
        if len(matrix) == 1:
            return cls.blank(0, None)._replace(shift=matrix[0])
        return cls(matrix[0], matrix[1], Field(matrix[2], matrix[3], matrix[4:]))

    def matrix(self, q: int | None) -> Floats:
        """With a column for each cell."""
        return self.shift[None] if q is None else np.vstack([self.shift, self.gain, *self.field])

    @staticmethod
    def units(q: int | None, deviation: float) -> Floats:
        """Of the rows of `matrix`, if f has this prior deviation."""
        return np.array([deviation] if q is None else [deviation, 1, deviation, 1, *[1] * q])

    def put(self, at: Integers, source: "Records", rows: Integers) -> None:
        """The shift goes last, since another thread takes it as the sign that all is there."""
        if len(self.gain):
            for old, new in zip(
                (self.gain, *self.field), (source.gain, *source.field), strict=True
            ):
                old[..., at] = new[..., rows]
        self.shift[at] = source.shift[rows]
