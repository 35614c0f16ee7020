"""Expectation propagation: sites that match each group's exact likelihood where it matters.

All sites are updated at once from the same cavities, so a sweep costs one factorisation. At the
fixed point, the gradient of the marginal likelihood by the kernel's parameters is that of Q.
"""

import numpy as np

from sqlgp._core import quadrature, steps
from sqlgp._data.pooling import Pooled, Runs
from sqlgp._likelihoods.base import BaseFamily, ExactFamily
from sqlgp._likelihoods.dispersion import Within
from sqlgp._likelihoods.marginals import NODES, quantiles_at
from sqlgp._likelihoods.plug_in import Likelihood, Misfit, Reading, normal_misfit
from sqlgp._likelihoods.ranges import Bounds, Ranges, events_are_whole
from sqlgp._likelihoods.sites import Cavities, Normal, Review, Sites, Sweep, Tilted
from sqlgp._runtime.caching import cached_property
from sqlgp._runtime.lazy import special
from sqlgp._runtime.threads import run_blocks
from sqlgp._runtime.types import Flags, Floats, Integers

_EXACT_PLUG_IN = 1e-9  # a site this precise is Gaussian, and quadrature would add only rounding
_NARROW = 1e-9  # a standard deviation, relative to the mean
_BLOCK = 300  # groups integrated together, in about half a millisecond


def tilted_moments(
    family: ExactFamily,
    y: Floats,
    n: Floats,
    cavity: Normal,
    start: Floats,
    on_data_scale: bool = False,
) -> Tilted:
    """Integrate the cavity times exp(n * log-likelihood), searching its mode from `start`.

    The mean and variance are of f or, with `on_data_scale`, of g(f).
    """
    groups, out = np.array([y, n, *cavity, start]).T, np.empty((len(y), 4))

    def work(begin: int, end: int) -> None:
        quadrature.tilted_moments(family.density, groups[begin:end], on_data_scale, out[begin:end])

    run_blocks(work, len(y), _BLOCK)
    return Tilted(*out.T.copy())


class Propagated(Likelihood):
    """The exact likelihood of each group.

    A bounded group has the probability of its range. The others keep their plug-in sites if the
    family has no exact likelihood.
    """

    is_iterative = True

    def __init__(
        self,
        family: BaseFamily,
        data: Pooled,
        reading: Reading,
        within: Within | None,
        bounds: Bounds | None,
    ) -> None:
        super().__init__(family, data, reading, within)
        self.n_moved, self._exact = 0, family if isinstance(family, ExactFamily) else None
        self._last_normaliser = 0.0, (0.0, 0.0)
        self._is_bounded = np.zeros(len(data.values), dtype=bool)
        self._is_bounded[[] if bounds is None else bounds.rows] = True
        self._seen = slice(None) if bounds is None else np.flatnonzero(~self._is_bounded)
        self._bounds = bounds
        self._ranges = None if bounds is None else self._ranges_of(bounds)
        # The sites that get `Sites.noise`.
        self._is_rigid = np.zeros(len(data.values), dtype=bool)
        if bounds is not None:
            self._is_rigid[bounds.rows] = bounds.are_alone
        self._has_rigid = bool(self._is_rigid.any())
        # The sites that move, and that the dispersion scales as a whole.
        self._scaled = (self._is_bounded | bool(self._exact)) & ~self._is_rigid
        if self._exact and reading.has_level_prior:
            self.counted = self._exact.with_level_prior(self.data, self.dispersion or 1)
        self._y, self._n = self.counted.values[self._seen], self.counted.count[self._seen]

    def _ranges_of(self, bounds: Bounds) -> Ranges:
        are_whole = events_are_whole(self.data.values[self._seen], self.data.count[self._seen])
        return Ranges(self.family, self.data, bounds, are_whole)

    def first_sites(self, level: float) -> Sites:
        """For events, matched under a wide prior: the plug-in misleads if most groups have none."""
        if not (self._exact and self._exact.has_boundary) or self.dispersion is None:
            return self.plug_in
        variance = np.full(len(self._inside), 4 * self._exact.natural_variance(level))
        cavity = Normal(self.family.centre(np.full(len(variance), level), variance), variance)
        return self.sweep(self.plug_in, cavity, self.dispersion).take()

    def _moments(
        self,
        sites: Sites,
        cavity: Normal,
        dispersion: float,
        on_data_scale: bool = False,
        with_slope: bool = False,
    ) -> tuple[Normal, Normal, Tilted]:
        """The cavities, cavity times site, and cavity times likelihood."""
        cavity = Normal(cavity.mean, np.maximum(cavity.variance, 1e-14 * self._least(dispersion)))
        posterior, seen = sites.times(cavity, dispersion), self._seen
        tilted = np.zeros((4, len(sites.s)))
        if self._exact:
            some, start = Normal(cavity.mean[seen], cavity.variance[seen]), posterior.mean[seen]
            tilted[:, seen] = tilted_moments(
                self._exact, self._y, self._n / dispersion, some, start, on_data_scale
            )
        if self._ranges:
            rows = self._ranges.rows
            some = Normal(cavity.mean[rows], cavity.variance[rows])
            tilted[:, rows] = self._ranges.tilted(some, dispersion, on_data_scale, with_slope)
        return cavity, posterior, Tilted(*tilted)

    def _least(self, dispersion: float) -> Floats | float:
        """A variance of f beside which a far smaller one is as good as 0."""
        return 1.0 if self._exact else dispersion * self.plug_in.v

    def _is_gaussian(self, dispersion: float) -> Flags:
        if not self._exact:
            return ~self._is_bounded
        return self._inside & ~self._is_bounded & (dispersion * self.plug_in.v < _EXACT_PLUG_IN)

    def sweep(self, sites: Sites, cavity: Normal, dispersion: float) -> Sweep:
        sites = sites.at(dispersion)
        return self._sweep(sites, *self._moments(sites, cavity, dispersion), dispersion)[0]

    def _sweep(
        self, sites: Sites, cavity: Normal, posterior: Normal, tilted: Tilted, dispersion: float
    ) -> tuple[Sweep, Floats, float]:
        """With the last two rows and the last number of `match_sites`."""
        gaussian, exact = self._is_gaussian(dispersion), Normal(tilted.mean, tilted.variance)
        if gaussian.any():
            exact = Normal(*np.where(gaussian, posterior, exact))
        rows, largest, squares, level, by_variance = steps.match_sites(
            sites.s, dispersion * sites.v, cavity, posterior, exact
        )
        if gaussian.any():
            s, v = np.where(gaussian, self.plug_in[:2], sites[:2])
            sites = sites._replace(s=s, v=v)
        if self._has_rigid:
            sites = sites._replace(
                noise=(np.where(self._is_rigid, self.plug_in.v, np.inf), dispersion)
            )
        errors = level, max(largest, level / 10), squares + level * level
        sweep = Sweep(sites, dispersion, cavity.mean, rows[2], rows[3], gaussian, rows[:2], *errors)
        return sweep, rows[4:], by_variance

    def review(
        self, sites: Sites, cavities: Cavities, dispersion: float, with_slope: bool
    ) -> Review:
        """Adds the log ratio of each likelihood to its site, under its cavity.

        That makes EP's log evidence, whose error is of second order in that of the sites.
        """
        value, slope, information, *_ = super().review(sites, cavities, dispersion, with_slope)
        cavity, posterior, tilted = self._moments(sites, cavities(), dispersion, False, with_slope)
        sweep, (of_sites, squares), by_variance = self._sweep(
            sites, cavity, posterior, tilted, dispersion
        )
        noise, ratio = dispersion * sites.v, tilted.log_mass - of_sites
        if self._exact:
            ratio[self._seen] -= self._saturated / dispersion
        if sweep.settled.any():
            ratio = np.where(sweep.settled, np.log(2 * np.pi * noise) / 2, ratio)
        normaliser, its_slope = self._normaliser(dispersion)
        value += float(ratio[self._scaled | self._is_rigid].sum()) + normaliser
        if with_slope:
            # What the sites add to Q's slope gives way to what the likelihood does.
            slope += its_slope - float((squares[self._scaled] - 1).sum()) / 2
            slope += self._expected_deviance(tilted, squares, sweep.settled, dispersion)
            if self._ranges:
                slope += self._range_slope(tilted) + self._missed_slope(
                    cavity, tilted, noise, dispersion
                )
        return Review(value, slope, information, sweep, by_variance)

    def _range_slope(self, tilted: Tilted) -> float:
        """That of the scaled ranges' expected log probability, by the log dispersion."""
        return float(tilted.expected[self._is_bounded & self._scaled].sum())

    def _missed_slope(
        self, cavity: Normal, tilted: Tilted, site_variance: Floats, dispersion: float
    ) -> float:
        """The same for the sites with `Sites.noise`, less Q's part: all, if it is normal."""
        if not (self._exact and self._has_rigid):
            return 0.0
        pull = (tilted.mean - cavity.mean) / cavity.variance
        by_variance = (pull**2 - (1 - tilted.variance / cavity.variance) / cavity.variance) / 2
        in_q = by_variance * np.minimum(dispersion * self.plug_in.v, site_variance)
        return float(np.sum((tilted.expected - in_q)[self._is_rigid]))

    def _expected_deviance(
        self, tilted: Tilted, squares: Floats, gaussian: Flags, dispersion: float
    ) -> float:
        """The sum of count / dispersion times half the deviance, under an exact likelihood."""
        if not self._exact:
            return 0.0
        seen = self._seen
        exact = self._saturated / dispersion - tilted.expected[seen]
        return float(np.where(gaussian[seen], squares[seen] / 2, exact).sum())

    @cached_property
    def _saturated(self) -> Floats:
        assert self._exact is not None
        return self._n * self._exact.saturated(self._y)

    def _normaliser(self, dispersion: float) -> tuple[float, float]:
        """The last result is kept, since the dispersion is often held."""
        last = self._last_normaliser
        if self._exact and last[0] != dispersion:
            last = self._last_normaliser = (
                dispersion,
                self._exact.log_normaliser(self._y, self._n, dispersion),
            )
        return last[1]

    def misfit(self, mean: Floats, places: Runs) -> Misfit:
        """A bounded group counts as the value in its range that fits best."""
        data, plug_in = self.data, self.plug_in[:2]
        if self._ranges:
            data = data._replace(values=data.values.copy())
            data.values[self._ranges.rows] = self._ranges.nearest(mean[self._ranges.rows])
        if self._exact and not places.are_single:
            data, mean = self._exact.pooled_about(data, mean, places)
        s, v = plug_in if data is self.data else self.family.plug_in(data.values, data.count)
        if not self._exact:
            return normal_misfit(s - mean, v, places)
        return Misfit(s - mean, v, 2 * data.count * self._exact.half_deviance(mean, data.values))

    def smoothed(self, sites: Sites, cavity: Normal, dispersion: float) -> Normal:
        """Under the exact likelihood: where no event was seen, a Gaussian's upper tail is false."""
        _, posterior, tilted = self._moments(sites, cavity, dispersion, True)
        gaussian = self._is_gaussian(dispersion)
        moments = [moment[gaussian] for moment in posterior]
        tilted.mean[gaussian] = self.family.mean(*moments)
        tilted.variance[gaussian] = self.family.std(*moments) ** 2
        return Normal(tilted.mean, tilted.variance)

    def quantiles(
        self, posterior: Normal, cavity: Normal, dispersion: float, groups: Integers, z: Floats
    ) -> Floats:
        """Those of the cavity times the exact likelihood."""
        found, is_bounded = (
            super().quantiles(posterior, cavity, dispersion, groups, z),
            self._is_bounded,
        )
        std = np.sqrt(posterior.variance)
        is_wide = std > _NARROW * np.abs(posterior.mean)  # or rounding would merge the nodes
        at = np.flatnonzero(is_wide & ~(self._is_gaussian(dispersion) | is_bounded)[groups])
        if self._exact and len(at):
            y, n = (column[groups[at], None] for column in self.counted[:2])
            f = posterior.mean[at, None] + std[at, None] * NODES
            density = n / dispersion * self._exact.log_likelihood(f, y)
            density -= (f - cavity.mean[at, None]) ** 2 / (2 * cavity.variance[at, None])
            found[at] = quantiles_at(z, f, density)
        if self._ranges and (at := np.flatnonzero(is_wide & is_bounded[groups])).size:
            ranges, some = (
                np.searchsorted(self._ranges.rows, groups[at]),
                Normal(*np.take(cavity, at, 1)),
            )
            found[at] = quantiles_at(z, *self._ranges.density(ranges, some, dispersion))
        return found

    def expected_values(self, cavity: Normal, dispersion: float) -> Floats:
        values = self.data.values.copy()
        if ranges := self._ranges:
            some = Normal(*np.take(cavity, ranges.rows, axis=1))
            values[ranges.rows] = ranges.expected_values(some, dispersion)
        return values

    def residuals(self, sites: Sites, cavity: Normal, dispersion: float, at_random: bool) -> Floats:
        """The normal quantile of each value under its cavity, which is normal for few events too.

        A value that has a probability of its own, as a range does, is placed in that `at_random`,
        or else in the middle.
        """
        if not self._exact:
            return super().residuals(sites, cavity, dispersion, at_random)
        low, high = np.array([self.data.values] * 2)
        if self._bounds:
            low[self._bounds.rows], high[self._bounds.rows] = self._bounds.low, self._bounds.high
        rows, far = np.arange(len(low)), np.full(len(low), np.inf)
        under, over = (
            self._ranges_of(Bounds(rows, *ends)).tilted(cavity, dispersion, False, False).log_mass
            for ends in ((-far, high), (low, far))
        )
        # From the nearer tail, which has the value's own probability at its inner end.
        tail, other = np.minimum(under, over), np.maximum(under, over)
        beyond = np.clip(-np.expm1(other) * np.exp(np.minimum(-tail, 20)), 0, 1)
        beyond[tail < -20] = 1
        within = np.random.default_rng(0).random(len(low)) if at_random else 0.5
        share = beyond + (1 - beyond) * within
        return np.where(under < over, 1, -1) * special.ndtri_exp(
            np.minimum(tail + np.log(share), -1e-16)
        )
