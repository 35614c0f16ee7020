"""What covariates add to the posterior: slopes on numbers, and an effect for each class."""

import math

import numpy as np

from sqlgp._core import kernels
from sqlgp._data.pooling import Runs, sums_by
from sqlgp._likelihoods import Normal
from sqlgp._mean import Mean
from sqlgp._runtime.limits import LARGEST_NUMBER
from sqlgp._runtime.types import Floats, Integers

_BLOCK_ENTRIES = 1 << 16


class Effects:
    """`trend` is the `rows` of the posterior's `Trend`, which is uncertain in q directions.

    Attributes
    ----------
    centre : (p,) the covariates that add nothing.
    slopes : the posterior of each column's slope, which is 0 if the column numbers classes.
    coefficients : the same, with such a column replaced by the effects of its classes.
    """

    def __init__(self, mean: Mean, trend: Floats, amplitude: float) -> None:
        self._amplitude, root, prior = amplitude, math.sqrt(amplitude), mean.slopes
        if prior is None:
            self.centre = np.empty(0)
            self.slopes = self.coefficients = Normal(self.centre, self.centre)
            return
        gains = trend[:, mean.columns_of(prior)] @ prior.basis.T
        parts = list(np.hsplit(gains, gains.shape[1]))
        # For each column of numbered classes: their means and loadings, and last those of none.
        self._classes: list[tuple[int, Floats, Floats]] = []
        for term in mean.classes:
            own, factor = trend[:, mean.columns_of(term)], term.factor
            if factor.is_spread:
                gains[:, factor.columns] = own
            else:
                parts[factor.column], own = own, np.pad(own, ((0, 0), (0, 1)))
                self._classes.append((factor.column, -root * own[0], own[1:].T.copy()))

        def posterior(gains: Floats, sizes: list[int] | int) -> Normal:
            variance = amplitude * np.sum(gains[1:] ** 2, axis=0) + prior.unseen.repeat(sizes)
            return Normal(prior.start.repeat(sizes) - root * gains[0], variance)

        self.centre, self._gains, self.slopes = prior.centre, gains[1:], posterior(gains, 1)
        self.coefficients = posterior(np.hstack(parts), [part.shape[1] for part in parts])

    def _add_slopes(self, covariates: Floats, mean: Floats, *uncertain: object) -> None:
        slopes = self.centre, self.slopes.mean, LARGEST_NUMBER
        if not kernels.add_trend(covariates, *slopes, mean, *uncertain):  # type: ignore[arg-type]
            raise ValueError("A covariate is not finite.")
        for column, means, _ in self._classes:
            mean += means.take(_numbers(covariates, column))

    def add_means(self, covariates: Floats, mean: Floats) -> None:
        self._add_slopes(covariates, mean)

    def add(
        self,
        covariates: Floats,
        mean: Floats,
        variance: Floats,
        kriged: Floats,
        index: Integers | None,
        at_centre: Floats,
    ) -> None:
        """As `kernels.add_trend`, with the classes."""
        directions = at_centre, self._gains, self._amplitude
        if not self._classes:
            return self._add_slopes(covariates, mean, variance, kriged, index, *directions)
        if not np.isfinite(covariates).all():
            raise ValueError("A covariate is not finite.")
        step = _BLOCK_ENTRIES // len(at_centre) + 1
        for some in (slice(begin, begin + step) for begin in range(0, len(mean), step)):
            left = np.array(kriged[some], order="C") if index is None else kriged[index[some]]
            for column, _, loadings in self._classes:
                left -= loadings.take(_numbers(covariates[some], column), axis=0)
            self._add_slopes(covariates[some], mean[some], variance[some], left, None, *directions)

    def averaged(self, covariates: Floats, weights: Floats, runs: Runs) -> Floats:
        """A row for each run, which only `loadings` takes.

        The numbers of classes have no mean, so each numbered class gets a column with its share.
        """
        parts, n = [runs.means(covariates.T, weights).T], len(runs.starts)
        for column, means, _ in self._classes:
            keys = runs.number * len(means) + _numbers(covariates, column) % len(means)
            parts.append(sums_by(keys, runs.shares(weights), n * len(means)).reshape(n, -1))
        return np.hstack(parts)

    def loadings(self, covariates: Floats) -> Floats:
        """(q, n) how far each direction moves what these covariates add."""
        covariates, shares = np.hsplit(covariates, [len(self.centre)])
        total = self._gains @ (covariates - self.centre).T
        if shares.shape[1]:
            return total + (shares @ np.vstack([own for *_, own in self._classes])).T
        for column, _, loadings in self._classes:
            total += loadings.take(_numbers(covariates, column), axis=0).T
        return total


def _numbers(covariates: Floats, column: int) -> Integers:
    """Rounded, since an area's are means of equal ones."""
    return np.rint(covariates[:, column]).astype(np.int64)
