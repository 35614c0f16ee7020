"""The mean, and its best fit to some sites."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from sqlgp._mean.terms import Classes, Level, Slopes, Term
from sqlgp._parameters import EachOffZero, Parameter, Prior, Values
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.lazy import lapack
from sqlgp._runtime.types import Floats
from sqlgp._solvers import Trend, with_least_jitter

_RANGE = 1e8  # of a learned variance about its typical size
_MANY = 64  # coefficients
_UNCHANGED = np.ones((1, 1))


class Tangent(NamedTuple):
    """What its members' covariates add to each area's latent value, as linear in the slopes.

    That is `covariates` @ slopes + `offsets`. Under a curved link it touches the true function,
    and under the identity the covariates are the members' means.
    """

    covariates: Floats  # NaN for an area without members
    offsets: Floats


class Mean(NamedTuple):
    """A sum of terms, the level first and any classes last. All coefficients are integrated out.

    A solver sees a column of s less what is known, and then the columns of each term.
    """

    terms: tuple[Term, ...]
    tangent: Tangent | None = None

    @property
    def level(self) -> Level:
        level = self.terms[0]
        assert isinstance(level, Level)
        return level

    @property
    def slopes(self) -> Slopes | None:
        return next((term for term in self.terms if isinstance(term, Slopes)), None)

    @property
    def classes(self) -> list[Classes]:
        return [term for term in self.terms if isinstance(term, Classes)]

    @property
    def numbering(self) -> list[int]:
        """The columns of covariates that hold the numbers of classes."""
        return [term.factor.column for term in self.classes if not term.factor.is_spread]

    def parameters(self) -> list[Parameter]:
        if not self.classes:
            return []
        unit = np.array([term.variance for term in self.classes])
        return [Parameter("classes", unit, 1 / _RANGE, _RANGE, [unit / 4], "variance")]

    def priors(self) -> dict[str, Prior]:
        return {p.name: EachOffZero(np.asarray(p.unit)) for p in self.parameters()}

    def at(self, values: Values) -> "Mean":
        """With the variances that are learned."""
        if values.classes is None:
            return self
        learned = map(Classes, (term.factor for term in self.classes), values.classes.tolist())
        return self._replace(terms=(*self.terms[: -len(values.classes)], *learned))

    def derivatives(self, trend: Trend, amplitude: float) -> tuple[Floats, Floats]:
        """The slopes of Q by the log of each variance of classes, and Fisher's information."""
        sizes = np.array([term.width for term in self.classes])
        gains = np.sqrt([amplitude / term.variance for term in self.classes]).repeat(sizes)
        rows, starts = trend.rows[:, -len(gains) :] * gains, np.cumsum(sizes) - sizes
        known = np.eye(len(gains)) - rows[1:].T @ rows[1:]  # of each effect's prior variance
        information = np.add.reduceat(np.add.reduceat(known**2, starts), starts, axis=1)
        return np.add.reduceat(rows[0] ** 2 - known.diagonal(), starts) / 2, information / 2

    @property
    def n_columns(self) -> int:
        return 1 + sum(term.width for term in self.terms)

    def columns_of(self, term: Term) -> slice:
        at = next(at for at, each in enumerate(self.terms) if each is term)
        first = 1 + sum(each.width for each in self.terms[:at])
        return slice(first, first + term.width)

    def at_level(self, level: float) -> "Mean":
        return self._replace(terms=(self.level._replace(mean=level), *self.terms[1:]))

    def trend(
        self, cross_products: Floats, amplitude: float, departed: Floats | None = None
    ) -> Trend:
        """Generalised least squares, given (c, c) B A^-1 B' for those columns.

        `departed` is the same for the groups' departures from the means of their places.
        """
        if departed is None and len(cross_products) == 1:
            squares = float(cross_products[0, 0])
            return Trend(_UNCHANGED, squares, 0.0, squares)
        variances = [term.variance for term in self.terms for _ in range(term.width)]
        if departed is None and len(variances) == 1:
            (rr, _), (hr, hh) = cross_products.tolist()
            prior = amplitude / variances[0]
            precision = hh + prior
            shift = hr / precision
            rows, quadratic = np.array([[1, -shift], [0, precision**-0.5]]), rr - shift * hr
            squares = quadratic - prior * shift**2 + hh / precision
            return Trend(rows, quadratic, math.log1p(hh / prior), squares)
        return _trend(cross_products, departed, amplitude / np.array(variances))


def _trend(between: Floats, departed: Floats | None, priors: Floats) -> Trend:
    total = between + between.T
    total /= 2
    if departed is not None:
        total += departed
    rows, log_det = np.zeros(total.shape), 0.0
    rows[0, 0] = 1
    if len(priors):

        def factor(jitter: float) -> Floats | None:
            matrix = total[1:, 1:].copy()
            matrix.flat[:: len(matrix) + 1] += priors + jitter * np.abs(matrix.diagonal())
            root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            return None if failed else root

        # SciPy's threads would wait on numpy's, which spin.
        with blas_threads(1) if len(priors) > _MANY else nullcontext():
            root = with_least_jitter(factor)[0]
            log_det = float(np.log(root.diagonal() ** 2 / priors).sum())
            rows[1:, 1:] = inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        rows[0, 1:] = -(inverse @ total[1:, 0]) @ inverse
    first, spread = rows[0], rows[1:].T @ rows[1:]
    sums = [
        0.0 if x is None else float(first @ x @ first + np.vdot(spread, x))
        for x in (between, departed)
    ]
    return Trend(rows, float(first @ total[0]), log_det, *sums)
