"""The mean part: what is the level, and how well is it known?"""

import math
from typing import NamedTuple

import numpy as np

from sqlgp._runtime.types import Floats
from sqlgp._solvers import Trend

_UNCHANGED = np.ones((1, 1))


class Mean(NamedTuple):
    """A level with the prior N(`level`, `variance`), which is integrated out. At 0 it is held.

    A solver sees the column (s - level) and, if the level is not held, a column of ones.
    """

    level: float
    variance: float = 0.0

    def columns(self, s: Floats, amplitude: float) -> Floats:
        """(c, m) what a solver is to solve for, in its units."""
        columns = np.ones((2 if self.variance else 1, len(s)))
        columns[0] = (s - self.level) / math.sqrt(amplitude)
        return columns

    def trend(self, cross_products: Floats, amplitude: float) -> Trend:
        """Generalised least squares, given (c, c) B A^-1 B' for those columns."""
        if not self.variance:
            squares = float(cross_products[0, 0])
            return Trend(_UNCHANGED, squares, 0.0, squares)
        (rr, _), (hr, hh) = cross_products.tolist()
        prior = amplitude / self.variance
        precision = hh + prior
        shift = hr / precision
        rows, quadratic = np.array([[1, -shift], [0, precision**-0.5]]), rr - shift * hr
        squares = quadratic - prior * shift**2 + hh / precision
        return Trend(rows, quadratic, math.log1p(hh / prior), squares)

    def at_targets(self, trend: Trend) -> Floats:
        """(c, 1) what the columns `trend.rows @ B` would hold for a target with s = level."""
        return trend.rows[:, 1:].sum(axis=1, keepdims=True)
