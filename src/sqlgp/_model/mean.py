"""The mean part: what are the level and the slopes, and how well are they known?"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sqlgp._model.slopes import Slopes
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Trend, with_least_jitter

_UNCHANGED = np.ones((1, 1))


class Tangent(NamedTuple):
    """What its members' covariates add to each area's latent value, as linear in the slopes.

    That is `covariates` @ slopes + `offsets`. Under a curved link it touches the true function,
    and under the identity the covariates are the members' means.
    """

    covariates: Floats  # NaN for an area without members
    offsets: Floats


class Mean(NamedTuple):
    """A level with the prior N(`level`, `variance`), and any slopes; both are integrated out.

    At a variance of 0 the level is held. A solver sees a column of s less the prior's mean, one of
    ones unless the level is held, and one for each direction of the slopes.
    """

    level: float
    variance: float = 0.0
    slopes: Slopes | None = None
    tangent: Tangent | None = None

    @property
    def first_slope(self) -> int:
        """The place of its column."""
        return 2 if self.variance else 1

    def trend(
        self, cross_products: Floats, amplitude: float, departed: Floats | None = None
    ) -> Trend:
        """Generalised least squares, given (c, c) B A^-1 B' for those columns.

        `departed` is the same for the groups' departures from the means of their places.
        """
        if departed is None and len(cross_products) == 1:
            squares = float(cross_products[0, 0])
            return Trend(_UNCHANGED, squares, 0.0, squares)
        if departed is None and self.slopes is None:
            (rr, _), (hr, hh) = cross_products.tolist()
            prior = amplitude / self.variance
            precision = hh + prior
            shift = hr / precision
            rows, quadratic = np.array([[1, -shift], [0, precision**-0.5]]), rr - shift * hr
            squares = quadratic - prior * shift**2 + hh / precision
            return Trend(rows, quadratic, math.log1p(hh / prior), squares)
        variances = np.full(len(cross_products), self.slopes.variance if self.slopes else 0.0)
        variances[: self.first_slope] = self.variance
        return _trend(cross_products, departed, amplitude / variances[1:])


def _trend(between: Floats, departed: Floats | None, priors: Floats) -> Trend:
    between = (between + between.T) / 2
    total, rows, log_det = (
        between if departed is None else between + departed,
        np.eye(len(between)),
        0,
    )
    if len(priors):

        def factor(jitter: float) -> Floats | None:
            diagonal = priors + jitter * np.abs(total.diagonal()[1:])
            root, failed = lapack.dpotrf(total[1:, 1:] + np.diag(diagonal), lower=True)
            return None if failed else root

        root = with_least_jitter(factor)[0]
        rows[1:, 1:] = inverse = lapack.dtrtri(root, lower=True)[0]
        rows[0, 1:] = -(inverse @ total[1:, 0]) @ inverse
        log_det = np.log(root.diagonal() ** 2 / priors).sum()
    return Trend(
        rows,
        float(rows[0] @ total[0]),
        float(log_det),
        float(np.sum(rows @ between * rows)),
        0.0 if departed is None else float(np.sum(rows @ departed * rows)),
    )
