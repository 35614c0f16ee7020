"""Between the groups, which have sites, and their places, which are all that a solver sees.

The groups at one place share its field and its effect. So their precision-weighted mean says all
that they know of those, and their departures from it speak of the slopes and the dispersion alone.
That is exact, and makes the cost of a fit follow the number of places.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sqlgp._data.classes import Indicators
from sqlgp._data.pooling import Runs
from sqlgp._likelihoods import Normal, Sites
from sqlgp._mean.mean import Mean
from sqlgp._parameters import Values
from sqlgp._runtime.blas import blas_threads
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Floats
from sqlgp._solvers import LeftOut

_BLOCK_ENTRIES = 1 << 16


class Collapsed(NamedTuple):
    """The sites of m places. The last three are absent if each has one group."""

    columns: Floats  # (c, m) those of `Mean`, in the units of the sites
    v: Floats
    # Each group's from those, over the root of its v. Numbered classes are left out.
    departures: Floats | None = None
    departed: Floats | None = None  # (c, c) the cross products of all departures
    log_ratio: float = 0.0  # of the product of the groups' v to that of the places'


def in_solver_units(columns: Floats, amplitude: float) -> Floats:
    """The factor on each column."""
    factors = np.ones(len(columns))
    factors[0] = 1 / math.sqrt(amplitude)
    return factors


class Design:
    """The mean at each group."""

    def __init__(
        self, mean: Mean, by_place: Runs, covariates: Floats | None, offsets: Floats
    ) -> None:
        self._by_place, n = by_place, len(by_place.number)
        self.n_extra = n - len(by_place.starts)  # groups beyond one a place
        covariates = None if covariates is None else covariates[:n]
        self._known: Floats | float = sum(term.known(covariates) for term in mean.terms)
        if mean.tangent is not None:
            self._known = self._known + offsets[:n]
        self._columns = [column for term in mean.terms for column in term.spanned(n, covariates)]
        self._classes: Indicators | None = None
        if mean.numbering and covariates is not None:
            self._classes = Indicators(covariates, [term.factor for term in mean.classes])
        self._last: tuple[Floats, Floats, Collapsed] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def collapse(self, sites: Sites) -> Collapsed:
        """The last result is kept, since a search holds the sites for many steps."""
        last = self._last
        if last is None or last[0] is not sites.s or last[1] is not sites.v:
            last = self._last = None  # so that two are never in memory
            last = self._last = sites.s, sites.v, self._collapse(sites)
        return last[2]

    def _collapse(self, sites: Sites) -> Collapsed:
        columns, runs = [sites.s - self._known, *self._columns], self._by_place
        if runs.are_single:
            if self._classes is not None:
                columns.extend(self._classes.by_run(np.ones(len(sites.v)), runs))
            return Collapsed(np.array(columns), sites.v)
        precision = 1 / sites.v
        shares, root, v = runs.shares(precision), np.sqrt(precision), 1 / runs.sums(precision)
        means, departures = np.empty((len(columns), len(v))), np.empty((len(columns), len(root)))
        for column, mean, departure in zip(columns, means, departures, strict=True):
            mean[:] = runs.sums(shares * column)
            np.multiply(column - runs.spread(mean), root, out=departure)
        log_ratio = float(np.log(sites.v).sum() - np.log(v).sum())
        departed = departures @ departures.T
        if (classes := self._classes) is not None:
            own = classes.by_run(shares, runs)
            across = np.array([classes.sums(departure * root) for departure in departures])
            scaled = own / np.sqrt(v)
            among = classes.gram(precision) - scaled @ scaled.T
            means, departed = (
                np.vstack([means, own]),
                np.block([[departed, across], [across.T, among]]),
            )
        return Collapsed(means, v, departures, departed, log_ratio)

    def _departing(self, rows: Floats, sites: Sites) -> Callable[[slice], Floats]:
        """For some groups, `rows` times all their departures."""
        (columns, _, departures, *_), classes = self.collapse(sites), self._classes
        assert departures is not None
        if classes is None:
            return lambda some: rows @ departures[:, some]
        plain, of_classes = rows[:, : -classes.k], np.ascontiguousarray(rows[:, -classes.k :].T)
        of_places, root = columns[-classes.k :].T @ of_classes, np.sqrt(sites.v)

        def departing(some: slice) -> Floats:
            found = classes.added(of_classes, some)
            found -= of_places.take(self._by_place.number[some], axis=0)
            found /= root[some, None]
            found += departures[:, some].T @ plain.T
            return found.T

        return departing

    def trend(self, gains: Floats) -> Floats:
        """The mean of each group, with these multiples of the columns after the first."""
        total = np.zeros(len(self._by_place.number)) + self._known
        for gain, column in zip(gains, self._columns, strict=False):
            total += gain * column
        if self._classes is not None:
            total += self._classes.added(gains[len(self._columns) :])
        return total

    def apart(self, values: Values, sites: Sites, left: LeftOut) -> Normal:
        """Each group's latent mean given the other places, and each place's variance about it.

        The trend is as given, and the effects are ordinary.
        """
        amplitude, runs = values.amplitude, self._by_place
        variance = amplitude * (left.variance + np.square(left.misses[1:]).sum(axis=0))
        collapsed, first = self.collapse(sites), left.trend.rows[0]
        if collapsed.departures is None:
            means = left.means[0] - first[1:] @ collapsed.columns[1:]
            return Normal(self._known + math.sqrt(amplitude) * means, variance + values.effect)
        rows = first * in_solver_units(first, amplitude)
        departures = self._departing(rows[None], sites)(slice(None))[0]
        misses = departures * np.sqrt(sites.v) + runs.spread(left.misses[0])
        return Normal(sites.s - math.sqrt(amplitude) * misses, variance + values.effect)

    def cavities(
        self, values: Values, sites: Sites, left: LeftOut, is_ordinary: bool = False
    ) -> Normal:
        """Each group given all the others.

        With `is_ordinary`, a place that is left without groups has no outlying effect.
        """
        amplitude, runs = values.amplitude, self._by_place
        prior = left.variance + values.effect / amplitude
        extra = 0 if sites.outlying is None else sites.outlying / amplitude
        if runs.are_single:
            mean, variance, total = self.apart(values, sites, left).mean, prior + extra, left.total
            miss, squares = left.misses[0], np.square(left.misses[1:]).sum(axis=0)
        else:
            variance, miss, squares = self._among_groups(values, sites, left, prior + extra)
            mean, total = sites.s - math.sqrt(amplitude) * miss, None
            if left.total is not None:
                total = variance + sites.v * (values.dispersion / amplitude)
                total[runs.starts[runs.sizes == 1]] = left.total[runs.sizes == 1]
        if is_ordinary:
            variance = np.where(runs.spread(runs.sizes) == 1, runs.spread(prior), variance)
        if total is not None:  # learn the trend from the others too; its prior always remains
            squares = squares / np.maximum(
                1 - squares / total, max(math.exp(-left.trend.log_det), 1e-14)
            )
            mean = mean - math.sqrt(amplitude) * miss * squares / total
        return Normal(mean, amplitude * (variance + squares))

    def _among_groups(
        self, values: Values, sites: Sites, left: LeftOut, prior: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Given the trend: each group's variance, its first miss, and the squares of its others."""
        runs, rows = self._by_place, left.trend.rows
        own = (values.amplitude / values.dispersion) / sites.v
        outside, place = runs.spread(1 / np.maximum(prior, 1e-30)), runs.spread(runs.sums(own))
        variance = 1 / (outside + (place - own))
        on_departure, on_place = (outside + place) * variance * np.sqrt(sites.v), outside * variance
        departing = self._departing(rows * in_solver_units(rows, values.amplitude), sites)
        first, squares = np.empty((2, len(own)))
        # Whichever way round makes the rows of a block contiguous.
        of_places = left.misses if self._classes is None else np.asfortranarray(left.misses)

        def work(begin: int, end: int) -> None:
            misses, at = departing(some := slice(begin, end)), runs.number[begin:end]
            misses *= on_departure[some]
            own = of_places.take(at, 1) if self._classes is None else of_places.T.take(at, 0).T
            own *= on_place[some]
            misses += own
            first[some], squares[some] = misses[0], np.einsum("ij,ij->j", misses[1:], misses[1:])

        with blas_threads(1):
            run_blocks(work, len(own), _BLOCK_ENTRIES // len(rows) + 1)
        return variance, first, squares
