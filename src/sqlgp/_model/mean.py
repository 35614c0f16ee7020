"""The mean part: what is the level, and how well is it known?"""

import math

import numpy as np

from sqlgp._runtime.types import Floats
from sqlgp._solvers import Trend

_UNCHANGED = np.ones((1, 1))


class Mean:
    """A prior mean that is held at `level`."""

    def __init__(self, level: float) -> None:
        self.level = level

    def columns(self, s: Floats, amplitude: float) -> Floats:
        """(c, m) what a solver is to solve for, in its units."""
        return ((s - self.level) / math.sqrt(amplitude))[None]

    def trend(self, cross_products: Floats, amplitude: float) -> Trend:
        """The best trend and its uncertainty, given (c, c) B A^-1 B' for those columns."""
        return Trend(_UNCHANGED, float(cross_products[0, 0]), 0.0)
